"""Starting a run from a page, and following it. The run is `leverwise run`, in its own process."""

import os
import re
import subprocess
import sys
import tempfile
import threading
from typing import IO, NamedTuple

from fastapi import APIRouter, Request, Response

from leverwise.cli.workbench.pages import page, problems, redirect
from leverwise.components.job import Project
from leverwise.errors import LeverwiseError

router = APIRouter()
COMMAND = "from leverwise.cli.main import main; main()"
FINISHED = re.compile(r" (\d+\.\d s|unchanged)$")  # a step's other lines are of work under way
STAGES = {
    "validate": "Check the tables",
    "features": "Gather what the model learns from",
    "train": "Learn what spend causes",
    "backtest": "Test that on weeks that it has not seen",
    "smooth": "Smooth the curves",
    "optimize": "Find the best split",
    "drift": "Look for unusual data",
    "register": "Judge the new model",
    "publish": "Write the plan",
}


class Progress(NamedTuple):
    """How far the newest run has come."""

    status: int | None  # its exit status; None while it goes on
    done: set[str]  # of the `STAGES`
    said: list[str]  # whatever else it has reported


class Runs:
    """One run at a time."""

    def __init__(self, project: Project) -> None:
        self._project = project
        self._newest: tuple[subprocess.Popen[bytes], IO[bytes]] | None = None
        self._while_starting = threading.Lock()

    def start(self) -> None:
        """Unless one is under way. It writes to a file, so that it can outlast the workbench."""
        line = [sys.executable, "-P", "-c", COMMAND, "run", self._project.config]
        with self._while_starting:
            if self._newest and self._newest[0].poll() is None:
                return
            log = tempfile.TemporaryFile()  # noqa: SIM115
            process = subprocess.Popen(
                [*line, "--out", self._project.out],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=log,
                env=os.environ | {"COLUMNS": "10000"},  # the page wraps its lines
            )
            self._newest = process, log

    def progress(self) -> Progress | None:
        """None if no run was started from here."""
        if self._newest is None:
            return None
        process, log = self._newest
        status = process.poll()
        text = os.pread(log.fileno(), os.fstat(log.fileno()).st_size, 0).decode(errors="replace")
        lines = [line.strip() for line in text.splitlines() if line.strip()]
        done = {line.split()[0] for line in lines if FINISHED.search(line)} & {*STAGES}
        return Progress(status, done, [line for line in lines if line.split()[0] not in STAGES])


@router.post("/run")
def start(request: Request) -> Response:
    """Learn from the newest data, and plan again."""
    request.app.state.runs.start()
    return redirect("run")


@router.get("/run")
def run(request: Request) -> Response:
    """The newest run's progress. It must show even where the tables or settings are broken."""
    session = request.app.state.sessions.current
    progress = request.app.state.runs.progress()
    said = problems(session, LeverwiseError("\n".join(progress.said))) if progress else []
    return page(session, "run.html", progress=progress, stages=STAGES, said=said)
