"""One run for each change of the data or the configuration. Safe to call at any time."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

from leverwise import records
from leverwise.components import alerts
from leverwise.components.job import Project, Snapshot
from leverwise.components.store import Store
from leverwise.config import load_config
from leverwise.errors import DamagedError, LeverwiseError
from leverwise.evaluation.live import quality
from leverwise.pipelines.cluster import Cluster
from leverwise.runtime import storage
from leverwise.runtime.layout import Own, Shared

UNCHANGED = "Nothing has changed since the last run."


@dataclass(frozen=True)
class State:
    """`triggers/<name>.json`: the change being handled. Plans say which ones are done."""

    fingerprint: str = ""
    change: int = 0  # counts them, so that data restated to an earlier form is a new one
    attempts: int = 0

    @classmethod
    def read(cls, home: str, name: str) -> "State":
        # Stored format 1 had one file. A fingerprint covers the name, so no other takes it as its.
        for file in (Own.TRIGGER.of(home, name), Shared.FORMAT_1_TRIGGER.of(home)):
            with suppress(FileNotFoundError, DamagedError):  # all that is lost is a count
                stored = storage.read_json(file)
                records.require_format(stored.pop("format"), "The trigger's state")
                return cls(**stored)
        return cls()

    def write(self, home: str, name: str) -> None:
        content = {"format": records.FORMAT, **asdict(self)}
        storage.write_json(Own.TRIGGER.of(home, name), content)

    @property
    def run_name(self) -> str:
        return f"weekly-{self.fingerprint[:12]}-{self.change}.{self.attempts}"


def look_locally(project: Project, run: Callable[[Snapshot], None]) -> str | None:
    """Call `run` if there is a change to handle, or else say why not."""
    found = _settled_change(project)
    if isinstance(found, str):
        return found
    state = _next_attempt(_state_for(found, project), found)
    state.write(project.home, found.config.name)
    run(found)
    replace(state, attempts=0).write(project.home, found.config.name)
    return None


def look_on_cluster(project: Project, cluster: Cluster) -> str:
    """Submit a run if there is a change to handle, and alert of any that has failed.

    Only from outside can every failure be seen: a pod that never starts cannot report its own.
    """
    for run in cluster.latest_failures() if alerts.ADDRESSES in os.environ else ():
        alerts.failed(project, run.failure(), run.name.partition(".")[0])  # its attempts are one
    found = _settled_change(project)
    if isinstance(found, str):
        return found
    state = _state_for(found, project)
    last = cluster.find(state.run_name) if state.attempts else None
    if last and last.state == "SUCCEEDED":
        return UNCHANGED
    if going := cluster.busy_with():
        return f"Waiting: the run {going.name} is still going."
    if last or not state.attempts:  # otherwise the last submission never arrived: repeat it
        state = _next_attempt(state, found)
        state.write(project.home, found.config.name)
    return f"Submitted {cluster.submit('weekly', project, state.run_name).name}."


def _settled_change(project: Project) -> Snapshot | str:
    """The inputs, if they are new, whole and valid; or why there is nothing to do yet."""
    config = project.open()
    seen = project.fingerprint(config).run
    project.keep_digests(config)
    state = Store(project.home, config.name).state()
    # A plan that a person put forward trained on nothing, so it stands in for no run.
    trained = [event for event in state.events if not event.by_hand]
    if trained and trained[-1].fingerprint == seen:
        return f"{UNCHANGED} Its plan waits for approval." if state.waiting else UNCHANGED
    time.sleep(config.watch.settle_seconds)
    if project.fingerprint(load_config(project.config)).run != seen:
        return "Waiting: a table is still being written."
    snapshot = Snapshot.for_run(project)
    figures = quality(snapshot.inputs.panel)
    newest, usual = figures["cities_in_newest_week"], figures["cities_in_usual_week"]
    if newest < config.watch.min_reported * usual:
        return f"Waiting: only {newest} of the usual {usual} cities have reported the newest week."
    snapshot.require_feasible()
    return snapshot


def _state_for(snapshot: Snapshot, project: Project) -> State:
    state = State.read(project.home, snapshot.config.name)
    same = state.fingerprint == snapshot.reading.fingerprint.run
    return state if same else State(snapshot.reading.fingerprint.run, state.change + 1)


def _next_attempt(state: State, snapshot: Snapshot) -> State:
    if state.attempts >= snapshot.config.watch.attempts:
        raise LeverwiseError(
            f"The run on this data has failed {state.attempts} times, and will not be tried again "
            "until something changes. Fix the cause, then start it by hand with `leverwise run`."
        )
    return replace(state, attempts=state.attempts + 1)
