"""A pipeline on this machine, by `kfp.local`: one run at a time, with its chatter in a log."""

import hashlib
import io
import os
import shlex
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from leverwise.components import events
from leverwise.components.job import Project
from leverwise.errors import InputError, LeverwiseError
from leverwise.runtime import storage, workers

Listener = Callable[[dict[str, Any]], None]
LOGS_KEPT = 50


@contextmanager
def turn(project: Project, say: Callable[[str], None]) -> Iterator[None]:
    """Wait for any other run on this state. The system frees the lock of a run that dies."""
    lock = FileLock(_workplace(project) / "run.lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        say("Another run is using this state. Waiting for it to finish.")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def run(pipeline: str, project: Project, listen: Listener, **parameters: Any) -> None:
    """Call this during a `turn`. `listen` hears each step's events."""
    from kfp import local

    from leverwise.pipelines.definitions import build

    folder = _workplace(project)
    artifacts, log = folder / "artifacts-in-progress", _Log(folder / "logs", pipeline, listen)
    shutil.rmtree(artifacts, ignore_errors=True)
    try:
        with _this_python(), redirect_stdout(log), redirect_stderr(log), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            local.init(
                local.SubprocessRunner(use_venv=False), str(artifacts), str(artifacts / "work")
            )
            build(pipeline, on_cluster=False)(**vars(project), **parameters)
    except RuntimeError as error:
        raise log.failure() from error
    finally:
        shutil.rmtree(artifacts, ignore_errors=True)


def _workplace(project: Project) -> Path:
    """The state folder, or a stand-in on this machine where the state is in object storage."""
    if not storage.is_remote(project.home):
        return Path(project.home)
    name = hashlib.sha256(project.home.encode()).hexdigest()[:12]
    return Path(tempfile.gettempdir(), f"leverwise-{name}")


@contextmanager
def _this_python() -> Iterator[None]:
    """Make `python3` this interpreter.

    `kfp.local` pastes `sys.executable`, unquoted, over each "python3" in a step's command and
    arguments. That breaks on a space in the path, so it is given nothing to change.
    """
    with tempfile.TemporaryDirectory() as folder:
        shim = Path(folder, "python3")
        shim.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -P "$@"\n')
        shim.chmod(0o755)
        path = os.pathsep.join([folder, os.environ.get("PATH", os.defpath)])
        variables = {"PATH": path, "TMPDIR": folder, events.SUPERVISED: "1"}
        with workers.environment(variables), workers.executable("python3"):
            yield


class _Log(io.StringIO):
    """Takes all that Kubeflow and the steps print, and passes the steps' events on."""

    def __init__(self, folder: Path, pipeline: str, listen: Listener) -> None:
        super().__init__()
        folder.mkdir(parents=True, exist_ok=True)
        for old in sorted(folder.glob("*.log"))[:-LOGS_KEPT]:
            old.unlink()
        self.path = folder / f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{pipeline}.log"
        self._listen, self._last = listen, {"step": "validate", "event": "finished"}

    def write(self, text: str) -> int:
        with suppress(OSError), self.path.open("a", encoding="utf-8", errors="replace") as file:
            file.write(text)
        if event := events.parse(text):
            self._last = event
            self._listen(event)
        return len(text)

    def failure(self) -> LeverwiseError:
        last: dict[str, Any] = self._last
        if last["event"] == "refused":
            return InputError(*last["problems"])
        reason = last.get("reason", "Its process ended early. It may have run out of memory.")
        which = "A step" if last["event"] == "finished" else f"The step {last['step']!r}"
        return LeverwiseError(f"{which} failed. {reason}\nThe log is {self.path}")
