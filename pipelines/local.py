"""A pipeline on this machine, by `kfp.local`: one run at a time, with its chatter in a log."""

import hashlib
import io
import os
import shutil
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout

from leverwise.components import events
from leverwise.errors import DISK_FULL, InputError, LeverwiseError
from leverwise.runtime import machine, storage, workers
from leverwise.runtime.interpreters import Interpreter, interpreter
from leverwise.runtime.layout import Shared

if TYPE_CHECKING:
    from leverwise.components.job import Project

Listener = Callable[[dict[str, Any]], None]
LOGS_KEPT = 50
MLFLOW_URIS = ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI")
# What two or more steps import. Feast and Evidently serve one step each, and go when it ends.
SHARED = [
    "kfp.dsl.executor",
    "leverwise.components.steps",
    "leverwise.pipelines.unchecked",
    "mlflow.store.model_registry.sqlalchemy_store",
    "mlflow.store.tracking.sqlalchemy_store",
    "pyarrow.dataset",
]
# While a step runs, the server imports what the next ones need. torch would have each of them
# import `tabulate` as it exits.
AHEAD = {
    "validate": ["scipy.stats", "sklearn.metrics", "torch"],
    "features": ["leverwise.evaluation.replay", "tabulate"],
}
NETWORK = "leverwise.estimator.learner"  # Lightning takes seconds, and a short table needs none
# A request to an MLflow server loads MLflow's plug-ins, and one of them is all of Feast.
PLUG_INS = "mlflow.tracking.request_header.registry"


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
    # Kubeflow's commands set the second, which leaves its compiler and client unimported.
    with interpreter(threads | {events.SUPERVISED: "1", "_KFP_RUNTIME": "true"}) as server:
        served = any(os.environ.get(name, "").startswith("http") for name in MLFLOW_URIS)
        server.preload(SHARED + [PLUG_INS] * served)
        yield Runner(pipeline, server)


@dataclass(frozen=True)
class Runner:
    """A compiled pipeline, and the interpreter that runs its steps."""

    pipeline: str
    server: Interpreter

    def run(self, project: "Project", listen: Listener, network: bool, **parameters: Any) -> None:
        """Call this during a `turn`. `listen` hears each step's events, and `network` says whether
        the fits will try one."""
        from leverwise.pipelines import schedule
        from leverwise.pipelines.definitions import build

        def hear(event: dict[str, Any]) -> None:
            if event["event"] == "started" and self.pipeline != "monitoring":
                also = [NETWORK] * (network and event["step"] == "features")
                self.server.preload([*AHEAD.get(event["step"], []), *also])
            listen(event)

        folder, pipeline = _workplace(project), build(self.pipeline, on_cluster=False)
        artifacts, log = folder / Shared.WORK, _Log(folder, self.pipeline, hear)
        shutil.rmtree(artifacts, ignore_errors=True)
        try:
            with (
                workers.environment(self.server.environment),
                # `kfp.local` pastes `sys.executable` over each "python3" in a step's command.
                workers.executable(self.server.command),
                redirect_stdout(log),
                redirect_stderr(log),
                warnings.catch_warnings(action="ignore"),
            ):
                arguments = vars(project) | parameters
                if failed := schedule.run(pipeline, arguments, artifacts, self.server.stop):
                    raise log.failure(failed)
        finally:
            shutil.rmtree(artifacts, ignore_errors=True)


def _workplace(project: "Project") -> Path:
    """The state folder, or a stand-in on this machine where the state is in object storage."""
    if not storage.is_remote(project.home):
        return Path(project.home)
    name = hashlib.sha256(project.home.encode()).hexdigest()[:12]
    return Path(tempfile.gettempdir(), f"leverwise-{name}")


class _Log(io.StringIO):
    """Takes all that Kubeflow and the steps print, and passes the steps' events on, in turn."""

    def __init__(self, workplace: Path, pipeline: str, listen: Listener) -> None:
        super().__init__()
        (folder := workplace / Shared.LOGS).mkdir(parents=True, exist_ok=True)
        for old in sorted(folder.glob("*.log"))[:-LOGS_KEPT]:
            old.unlink()
        self.path = folder / f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{pipeline}.log"
        self._listen, self._lock = listen, threading.RLock()
        self._last: dict[str, dict[str, Any]] = {}

    def write(self, text: str) -> int:
        if not text.strip():
            return len(text)
        step = threading.current_thread().name
        with self._lock:
            with suppress(OSError), self.path.open("a", encoding="utf-8", errors="replace") as file:
                file.writelines(f"{step:<9}| {line}\n" for line in text.splitlines())
            if event := events.parse(text):
                self._last[step] = event
                self._listen(event)
        return len(text)

    def failure(self, step: str) -> LeverwiseError:
        last = self._last.get(step, {})
        if last.get("event") == "refused":
            return InputError(*last["problems"])
        for folder in (self.path.parent, Path(tempfile.gettempdir())):
            if machine.is_full(folder):  # a step may have had no room even to say so
                return LeverwiseError(f"The step {step!r} failed in {folder}. {DISK_FULL}")
        reason = last.get("reason", "Its process ended early. It may have run out of memory.")
        return LeverwiseError(f"The step {step!r} failed. {reason}\nThe log is {self.path}")
