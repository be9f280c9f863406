"""A run's temporary folder. Its owner holds a lock on it, which the system frees if that dies."""

import fcntl
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PREFIX = "leverwise-run-"
FOLLOWED = "LEVERWISE_SCRATCH"  # a process that has this calls `follow_the_owner`


@contextmanager
def owned() -> Iterator[Path]:
    """A new folder. Those that killed runs left are deleted first."""
    for folder in Path(tempfile.gettempdir()).glob(f"{PREFIX}*/owned"):
        with suppress(OSError):
            _delete_when_free(folder.parent, fcntl.LOCK_NB)
    with (
        tempfile.TemporaryDirectory(prefix=PREFIX, ignore_cleanup_errors=True) as name,
        Path(name, "new").open("w") as lock,
    ):
        fcntl.flock(lock, fcntl.LOCK_EX)
        Path(name, "new").rename(Path(name, "owned"))  # so no other run sees it unlocked
        yield Path(name)


def follow_the_owner() -> None:
    """End this process's group when the owner of its scratch folder ends, if it was told of one."""

    def follow(folder: Path) -> None:
        with suppress(OSError):
            _delete_when_free(folder)
        os.killpg(0, signal.SIGKILL)

    if folder := os.environ.get(FOLLOWED):
        threading.Thread(target=follow, args=[Path(folder)], daemon=True).start()


def _delete_when_free(folder: Path, flags: int = 0) -> None:
    with (folder / "owned").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_SH | flags)
        shutil.rmtree(folder, ignore_errors=True)
