"""One run's inputs and settings, fixed by its first step and handed to all the others."""

import os
import secrets
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from leverwise import records
from leverwise.budget.feasibility import require_feasible
from leverwise.components import copies
from leverwise.components.memory import Memory
from leverwise.components.reuse import Entry
from leverwise.components.store import RUN_TIME, Event, State, Store
from leverwise.config import Config, load_config
from leverwise.config.scenario import Scenario
from leverwise.config.schema import Budget
from leverwise.errors import InputError, LeverwiseError
from leverwise.inputs.reading import Fingerprint, Inputs, with_budget, with_plans
from leverwise.planning.decision import Decision, next_period
from leverwise.planning.model import FittedModel
from leverwise.runtime import databases, storage
from leverwise.runtime.layout import Own
from leverwise.smoothing.student import Student


@dataclass(frozen=True)
class Project:
    """Where a configuration, its state and its results are: absolute paths, or s3:// ones."""

    config: str
    home: str
    out: str

    @classmethod
    def at(cls, config: str, out: str | None = None, home: str | None = None) -> "Project":
        config = storage.absolute(config)
        folder = config.rpartition("/")[0]
        home = home or os.environ.get("LEVERWISE_HOME") or f"{folder}/.leverwise"
        return cls(config, storage.absolute(home), storage.absolute(out or f"{folder}/out"))

    def open(self) -> Config:
        """Read the configuration, and bring the copies of its plan into line if they can be."""
        config = load_config(self.config)
        for sentence in self.align(config):
            print(f"warning: {sentence}", file=sys.stderr)
        return config

    def align(self, config: Config) -> list[str]:
        """See `copies.align`. Another command's output folder is not made again once it is gone."""

        def folder_of(event: Event) -> str | None:
            folder = self.beside(event.out) if event.out else self.out
            return folder if folder == self.out or storage.is_folder(folder) else None

        return copies.align(Store(self.home, config.name), config.publishing, folder_of)

    def beside(self, path: str) -> str:
        """Where a path in the configuration leads."""
        if storage.is_remote(path):
            return storage.absolute(path)
        given = Path(path).expanduser()
        folder = self.config.rpartition("/")[0]
        return storage.absolute(str(given) if given.is_absolute() else f"{folder}/{given}")

    def portable(self, location: str) -> str:
        """The inverse of `beside`, so that a place in the project's folder moves with it."""
        return location.removeprefix(f"{self.config.rpartition('/')[0]}/")

    def with_outside_context(self, inputs: Inputs, config: Config) -> Inputs:
        """With the columns that the configuration takes from a team's own feature store."""
        if not config.feast:
            return inputs
        from leverwise.feature_repo.outside import with_context

        folder = self.beside(config.feast.path)
        return replace(inputs, panel=with_context(inputs.panel, folder, config.feast.context))

    def fingerprint(self, config: Config) -> Fingerprint:
        """Tables that an earlier command hashed are not read again, unless they were touched."""
        with suppress(OSError, ValueError):
            for location, known in storage.read_json(self._digests(config)).items():
                storage.DIGESTS.setdefault(location, known)
        return Fingerprint.of(config)

    def keep_digests(self, config: Config) -> None:
        """For later commands, which on a cluster would otherwise download every table."""
        with suppress(OSError):  # it only saves time
            storage.write_json(self._digests(config), dict(storage.DIGESTS))

    def _digests(self, config: Config) -> str:
        return f"{Own.CACHE.of(self.home, config.name)}/digests.json"


@dataclass(frozen=True)
class Reading:
    """The configuration as it is written, and its history and tests. They serve any period."""

    config: Config
    inputs: Inputs
    fingerprint: Fingerprint
    is_new: bool  # whether the tables had to be parsed

    @classmethod
    def of(cls, project: Project, config: Config, to_plan: bool = True) -> Self:
        """Tables that were kept before are not parsed again. See `read_inputs` for `to_plan`."""
        with databases.one_reading(), tempfile.TemporaryDirectory() as scratch:
            fingerprint = project.fingerprint(config)
            if to_plan and _kept_tables(project, config, fingerprint).restore(Path(scratch)):
                return cls(config, records.load(Inputs, Path(scratch)), fingerprint, False)
            memory = Memory.of(project.home, config.name)
            try:
                inputs = memory.read_inputs(config.model_copy(update={"budget": Budget()}), to_plan)
            except InputError:
                memory.read_inputs(config, to_plan)  # which names the limits' problems as well
                raise
            if Fingerprint.of(config) != fingerprint:
                raise LeverwiseError("A table changed while it was being read. Run again.")
        return cls(config, inputs, fingerprint, True)

    def keep(self, project: Project) -> None:
        """For the next command."""
        project.keep_digests(self.config)
        if self.is_new:
            with tempfile.TemporaryDirectory() as scratch:
                records.save(self.inputs, Path(scratch))
                _kept_tables(project, self.config, self.fingerprint).keep(Path(scratch))


def _kept_tables(project: Project, config: Config, fingerprint: Fingerprint) -> Entry:
    return Entry(project.home, config.name, "validate", [fingerprint.history])


@dataclass(frozen=True)
class Snapshot:
    """What is to be planned at one moment: the tables, under the decision in force."""

    reading: Reading
    state: State
    decision: Decision | None  # the one in force
    config: Config  # with the `budget` that holds
    inputs: Inputs  # over its period
    is_proposed: bool = False  # whether that decision still waits for approval

    @classmethod
    def for_run(cls, project: Project) -> Self:
        """A run must not sweep away a proposal that waits. So it plans within it, and waits too."""
        reading = Reading.of(project, project.open())
        return cls.of(project, reading, takes_proposal=True)

    @classmethod
    def take(cls, project: Project, period: Scenario | None = None) -> Self:
        """Of the tables as they are now. See `of`."""
        return cls.of(project, Reading.of(project, project.open()), period)

    @classmethod
    def of(
        cls,
        project: Project,
        reading: Reading,
        period: Scenario | None = None,
        takes_proposal: bool = False,
    ) -> Self:
        """For a plan to publish, or else for questions about a scenario's `period`.

        Once a fixed period is over, a plan is refused, and a question is about the next one. If it
        `takes_proposal`, a decision that waits takes the place of the one in force.
        """
        store = Store(project.home, reading.config.name)
        state = store.state()
        calendar = reading.inputs.panel.schema.calendar
        coming = reading.inputs.panel.coming
        budget = reading.config.budget

        def applied(
            decision: Decision | None, event: Event | None
        ) -> tuple[Budget | None, list[str]]:
            is_alike = event is not None and event.period == calendar.period
            if decision and is_alike and not decision.has_ended(calendar, coming):
                return decision.applied_to(budget)
            return None, []

        decision = state.proposal.decision if takes_proposal and state.proposal else None
        decided, warnings = applied(decision, state.proposal)
        is_proposed = decided is not None
        if not is_proposed:
            decision = state.decision
            decided, warnings = applied(decision, state.in_force)
        budget = decided or budget
        if period is not None:
            budget = next_period(budget, calendar, coming).under(period)
        config = reading.config.model_copy(update={"budget": budget})

        inputs = with_budget(reading.inputs.over(budget), config)
        inputs = replace(inputs, table_warnings=[*warnings, *inputs.table_warnings])
        plans = store.earlier_cells(state, calendar, inputs.panel.week)
        inputs = with_plans(project.with_outside_context(inputs, config), plans)
        return cls(reading, state, decision if decided else None, config, inputs, is_proposed)

    def require_feasible(self) -> None:
        require_feasible(self.inputs.limits(self.config.budget))


class Job:
    """The folder that `validate` writes."""

    def __init__(self, folder: Path) -> None:
        stored = storage.read_json(folder / "job.json")
        self.folder = folder
        self.project = Project(**stored["project"])
        self.run: str = stored["run"]
        self.fingerprint: str = stored["fingerprint"]
        self.in_force: str | None = stored["in_force"]  # the run of the plan that was, as it began
        self.decision: str | None = stored["decision"]  # likewise, in words
        self.proposal: str | None = stored["proposal"]  # likewise, the run of one that waited
        self.is_proposed: bool = stored["is_proposed"]  # whether it plans within that
        self.config = Config.model_validate(stored["config"])

    @staticmethod
    def write(folder: Path, project: Project, snapshot: Snapshot) -> None:
        records.save(snapshot.inputs, folder / "inputs")
        in_force = snapshot.state.in_force
        content = {
            "run": f"{datetime.now(UTC):{RUN_TIME}}-{secrets.token_hex(3)}",
            "fingerprint": snapshot.reading.fingerprint.run,
            "in_force": in_force and in_force.run,
            "decision": snapshot.decision and str(snapshot.decision),
            "proposal": snapshot.state.proposal and snapshot.state.proposal.run,
            "is_proposed": snapshot.is_proposed,
            "project": vars(project),
            "config": snapshot.config.model_dump(),
        }
        storage.write_json(folder / "job.json", content)

    @cached_property
    def inputs(self) -> Inputs:
        return records.load(Inputs, self.folder / "inputs")

    def model(self, trained: Path, student: Path | None = None) -> FittedModel:
        """The model that the step `train` wrote, with the splines that `smooth` did."""
        model = FittedModel.stored(trained, self.inputs, self.config)
        if student is None:
            return model
        return replace(model, load_student=lambda: records.load(Student, student))

    def with_secrets(self) -> Config:
        """Its configuration, with the login to `publishing.table`, which no artifact holds."""
        if not self.config.publishing.table:
            return self.config
        present = load_config(self.project.config).publishing
        login = {key: value for key, value in present if key not in ("approval", "approvers")}
        return self.config.changed("publishing", **login)

    def reusing(self, step: str, target: Path, work: Callable[[], None], *key: object) -> None:
        """Have `work` fill `target`, unless it has been done on these tables before.

        The `key` must hold every setting and artifact that `work` depends on.
        """
        tables = [self.folder / "inputs" / part for part in ("panel", "evidence")]
        Entry(self.project.home, self.config.name, step, [*tables, *key]).fill(target, work)


def unpack(job: Any, *others: Any) -> Any:
    """From a component's arguments to its step's: the `Job`, then each artifact as a path."""
    return Job(Path(job.path)), *(Path(o.path) if hasattr(o, "path") else o for o in others)
