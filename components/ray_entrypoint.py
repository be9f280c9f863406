"""What a RayJob runs: solve the problem in an exchange folder, and leave the solution there."""

import sys
import tempfile
from pathlib import Path

from leverwise.components.job import Job
from leverwise.components.steps import solve_here
from leverwise.runtime import storage


def main(exchange: str) -> None:
    """Solve the problem in the folder `exchange`."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        storage.download(exchange, folder)
        solve_here(Job(folder / "job"), folder / "student", folder / "solution")
        storage.upload(folder / "solution", f"{exchange}/solution")


if __name__ == "__main__":
    main(sys.argv[1])
