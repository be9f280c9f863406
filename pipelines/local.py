"""A pipeline on this machine: one run at a time, with its chatter in a log.

    this process --request--> `supervisor` --fork--> a process for each step
                 <--output and events--

The supervisor and all that it starts are one process group, which ends when this process does.
"""

import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout

from leverwise.components import events
from leverwise.errors import DISK_FULL, InputError, LeverwiseError
from leverwise.runtime import machine, scratch, storage
from leverwise.runtime.layout import Shared

if TYPE_CHECKING:
    from leverwise.components.job import Project

Listener = Callable[[dict[str, Any]], None]
LOGS_KEPT = 50
SUPERVISOR = "leverwise.pipelines.supervisor"


@contextmanager
def turn(project: "Project", say: Callable[[str], None]) -> Iterator[None]:
    """Wait for any other run on this state. The system frees the lock of a run that dies."""
    lock = FileLock(_workplace(project) / Shared.LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        say("Another run is using this state. Waiting for it to finish.")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def runner(pipeline: str) -> Iterator["Runner"]:
    """For one run. Its steps' libraries load from now on, so enter this before reading tables."""
    fits = 2 if pipeline == "weekly" else 1  # at once: the model's own, and the gate's
    threads = machine.thread_settings(max(1, machine.processors() // fits))
    with scratch.owned() as folder:
        own = {events.SUPERVISED: "1", scratch.FOLLOWED: str(folder), "TMPDIR": str(folder)}
        supervisor = subprocess.Popen(
            [sys.executable, "-P", "-u", "-m", SUPERVISOR, pipeline],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | threads | machine.memory_settings() | own,
            start_new_session=True,
        )
        with supervisor:
            started = Runner(pipeline, supervisor)
            try:
                yield started
            finally:
                started.stop()


@dataclass(frozen=True)
class Runner:
    """A pipeline, and the process that waits to run it."""

    pipeline: str
    supervisor: "subprocess.Popen[bytes]"

    def run(self, project: "Project", listen: Listener, network: bool, **parameters: Any) -> None:
        """Call this once, during a `turn`.

        Args:
            project: The pipeline's `config`, `home` and `out`.
            listen: It hears each step's events.
            network: Whether the fits will try one.
            parameters: The pipeline's others.
        """
        assert self.supervisor.stdin and self.supervisor.stdout
        folder = _workplace(project)
        root = folder / Shared.WORK
        log = _Log(folder, self.pipeline)
        request = {"root": str(root), "network": network, "arguments": vars(project) | parameters}
        shutil.rmtree(root, ignore_errors=True)
        try:
            # If it has ended already, its output says why.
            with suppress(BrokenPipeError), self.supervisor.stdin as asking:
                asking.write(json.dumps(request).encode())
            for line in self.supervisor.stdout:
                event = log.write(line.decode(errors="replace"))
                if event and event["event"] != "ended":
                    listen(event)
                elif event and event["step"]:
                    raise log.failure(event["step"])
                elif event:
                    return
            raise log.failure("supervisor")
        finally:
            self.stop()
            shutil.rmtree(root, ignore_errors=True)

    def stop(self) -> None:
        """End the supervisor and every step. It is harmless to call this again."""
        if self.supervisor.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.supervisor.pid, signal.SIGKILL)
            self.supervisor.wait()


def _workplace(project: "Project") -> Path:
    """The state folder, or a stand-in on this machine where the state is in object storage."""
    if not storage.is_remote(project.home):
        return Path(project.home)
    name = hashlib.sha256(project.home.encode()).hexdigest()[:12]
    return Path(tempfile.gettempdir(), f"leverwise-{name}")


class _Log:
    """All that the steps print, and why each that failed did."""

    def __init__(self, workplace: Path, pipeline: str) -> None:
        folder = workplace / Shared.LOGS
        folder.mkdir(parents=True, exist_ok=True)
        for old in sorted(folder.glob("*.log"))[:-LOGS_KEPT]:
            old.unlink()
        self.path = folder / f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{pipeline}.log"
        self._failures: dict[str, dict[str, Any]] = {}

    def write(self, line: str) -> dict[str, Any] | None:
        """Keep a line. Returns its event, if it is one."""
        if line.strip():
            with suppress(OSError), self.path.open("a", encoding="utf-8") as file:
                file.write(line)
        event = events.parse(line)
        if event and event["event"] in ("refused", "failed"):
            self._failures[event["step"]] = event
        return event

    def failure(self, step: str) -> LeverwiseError:
        last = self._failures.get(step, {})
        if last.get("event") == "refused":
            return InputError(*last["problems"])
        for folder in (self.path.parent, Path(tempfile.gettempdir())):
            if machine.is_full(folder):  # a step may have had no room even to say so
                return LeverwiseError(f"The step {step!r} failed in {folder}. {DISK_FULL}")
        reason = last.get("reason", "Its process ended early. It may have run out of memory.")
        return LeverwiseError(f"The step {step!r} failed. {reason}\nThe log is {self.path}")
