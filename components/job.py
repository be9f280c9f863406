"""One run's inputs and settings, fixed by its first step and handed to all the others."""

import os
import secrets
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from leverwise import records
from leverwise.budget.feasibility import require_feasible
from leverwise.components import journal
from leverwise.components.archive import RUN_TIME, published_cells
from leverwise.components.memory import Memory
from leverwise.components.reuse import Entry
from leverwise.config import Config, load_config
from leverwise.config.scenario import Scenario
from leverwise.errors import LeverwiseError
from leverwise.inputs.reading import Fingerprint, Inputs, with_budget, with_plans
from leverwise.planning.model import AS_CONFIGURED, FittedModel
from leverwise.runtime import databases, storage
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
        """Read the configuration, and complete or undo any publishing of its that was cut short."""
        config = load_config(self.config)
        journal.recover(self.home, config.name, config.publishing)
        return config

    def beside(self, path: str) -> str:
        """Where a path in the configuration leads."""
        if storage.is_remote(path):
            return storage.absolute(path)
        given, folder = Path(path).expanduser(), self.config.rpartition("/")[0]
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
        return f"{self.home}/cache/{config.name}/digests.json"


@dataclass(frozen=True)
class Snapshot:
    """The configuration and its tables at one moment."""

    config: Config
    inputs: Inputs
    fingerprint: Fingerprint
    parsed: Inputs | None  # the tables alone, if they were not restored from an earlier reading

    @classmethod
    @databases.one_reading()
    def take(cls, project: Project, period: Scenario = AS_CONFIGURED) -> "Snapshot":
        """Tables that were read and kept before are not parsed again.

        Another `period` is not in the `fingerprint`, which stays that of the files.
        """
        written = project.open()
        config = written.under(period)
        before = project.fingerprint(config)
        parsed = None
        with tempfile.TemporaryDirectory() as scratch:
            if _tables(project, config, before).restore(Path(scratch)):
                inputs = with_budget(records.load(Inputs, Path(scratch)), config)
            else:
                inputs = parsed = Memory.of(project.home, config.name).read_inputs(config)
                if Fingerprint.of(config) != before:
                    raise LeverwiseError("A table changed while it was being read. Run again.")
        panel = inputs.panel
        plans = published_cells(project.home, config.name, panel.schema.calendar, panel.week)
        inputs = with_plans(project.with_outside_context(inputs, config), plans)
        fingerprint = before if config == written else project.fingerprint(written)
        return cls(config, inputs, fingerprint, parsed)

    def require_feasible(self) -> None:
        require_feasible(self.inputs.limits(self.config.budget))

    def keep(self, project: Project) -> None:
        project.keep_digests(self.config)
        if self.parsed:
            with tempfile.TemporaryDirectory() as scratch:
                records.save(self.parsed, Path(scratch))
                _tables(project, self.config, self.fingerprint).keep(Path(scratch))


def _tables(project: Project, config: Config, fingerprint: Fingerprint) -> Entry:
    return Entry(project.home, config.name, "validate", [fingerprint.history])


class Job:
    """The folder that `validate` writes."""

    def __init__(self, folder: Path) -> None:
        stored = storage.read_json(folder / "job.json")
        self.folder = folder
        self.project = Project(**stored["project"])
        self.run: str = stored["run"]
        self.fingerprint: str = stored["fingerprint"]
        self.config = Config.model_validate(stored["config"])

    @staticmethod
    def write(folder: Path, project: Project, snapshot: Snapshot) -> None:
        records.save(snapshot.inputs, folder / "inputs")
        content = {
            "run": f"{datetime.now(UTC):{RUN_TIME}}-{secrets.token_hex(3)}",
            "fingerprint": snapshot.fingerprint.run,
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
        """Its configuration, with the address of `publishing.table`, which no artifact holds."""
        if not self.config.publishing.table:
            return self.config
        present = load_config(self.project.config).publishing
        return self.config.changed(
            "publishing", url=present.url, table=present.table, connect_args=present.connect_args
        )

    def reusing(self, step: str, target: Path, work: Callable[[], None], *key: object) -> None:
        """Have `work` fill `target`, unless it has been done on these tables before.

        The `key` must hold every setting and artifact that `work` depends on.
        """
        tables = [self.folder / "inputs" / part for part in ("panel", "evidence")]
        Entry(self.project.home, self.config.name, step, [*tables, *key]).fill(target, work)


def unpack(job: Any, *others: Any) -> Any:
    """From a component's arguments to its step's: the `Job`, then each artifact as a path."""
    return Job(Path(job.path)), *(Path(o.path) if hasattr(o, "path") else o for o in others)
