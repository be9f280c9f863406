"""One run's inputs and settings, fixed by its first step and handed to all the others."""

import os
import secrets
import tempfile
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from leverwise import records
from leverwise.budget.limits import Limits
from leverwise.components.reuse import Entry
from leverwise.config import Config, load_config
from leverwise.errors import LeverwiseError
from leverwise.inputs.reading import Fingerprint, Inputs, read_inputs, with_budget
from leverwise.runtime import storage
from leverwise.tables.table import Findings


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


@dataclass(frozen=True)
class Snapshot:
    """The configuration and its tables at one moment."""

    config: Config
    inputs: Inputs
    fingerprint: Fingerprint
    restored: bool

    @classmethod
    def take(cls, project: Project) -> "Snapshot":
        """Writes nothing. Tables that were read and kept before are not parsed again."""
        config = load_config(project.config)
        before = Fingerprint.of(config)
        with tempfile.TemporaryDirectory() as scratch:
            if Entry(project.home, "validate", [before.history]).restore(Path(scratch)):
                inputs = with_budget(records.load(Inputs, Path(scratch)), config)
                return cls(config, inputs, before, restored=True)
        inputs = read_inputs(config, Findings())
        if Fingerprint.of(config) != before:
            raise LeverwiseError("A table changed while it was being read. Run again.")
        return cls(config, inputs, before, restored=False)

    def keep(self, project: Project) -> None:
        if not self.restored:
            with tempfile.TemporaryDirectory() as scratch:
                records.save(self.inputs, Path(scratch))
                Entry(project.home, "validate", [self.fingerprint.history]).keep(Path(scratch))


class Job:
    """The folder that `validate` writes."""

    def __init__(self, folder: Path) -> None:
        stored = storage.read_json(folder / "job.json")
        self.folder, self.project = folder, Project(**stored["project"])
        self.run: str = stored["run"]
        self.fingerprint: str = stored["fingerprint"]
        self.config = Config.model_validate(stored["config"])

    @staticmethod
    def write(folder: Path, project: Project, snapshot: Snapshot) -> None:
        records.save(snapshot.inputs, folder / "inputs")
        content = {
            "run": f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(3)}",
            "fingerprint": snapshot.fingerprint.run,
            "project": vars(project),
            "config": snapshot.config.model_dump(),
        }
        storage.write_json(folder / "job.json", content)

    @cached_property
    def inputs(self) -> Inputs:
        return records.load(Inputs, self.folder / "inputs")

    @cached_property
    def limits(self) -> Limits:
        return self.inputs.limits(self.config)

    def entry(self, step: str, sections: set[str], *others: Any) -> Entry:
        """For a step that depends on the tables, those `sections` of the settings, and `others`."""
        settings = self.config.model_dump(include=sections)
        tables = [self.folder / "inputs" / part for part in ("panel", "evidence")]
        overrides = self.inputs.overrides if "budget" in sections else None
        limits = None if overrides is None else overrides.to_dict("list")
        return Entry(self.project.home, step, [*tables, settings, limits, *others])


def unpack(job: Any, *others: Any) -> Any:
    """From a component's arguments to its step's: the `Job`, then each artifact as a path."""
    return Job(Path(job.path)), *(Path(o.path) if hasattr(o, "path") else o for o in others)
