"""Versions and aliases in MLflow.

Each run registers two models: `<name>-estimator`, and the student `<name>`, which is tagged with
its estimator's version. Aliases live on the student alone, so one move, here or in MLflow's own
interface, changes the champion whole.
"""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

from leverwise import records
from leverwise.errors import DamagedError, InputError, LeverwiseError
from leverwise.model_registry.connection import Connection, every, if_exists, local_path
from leverwise.model_registry.version import (
    CHALLENGER,
    CHAMPION,
    Version,
    joined_tags,
    split_tags,
    stamped,
)
from leverwise.runtime import storage
from leverwise.runtime.layout import Own
from leverwise.tables.markets import Schema

if TYPE_CHECKING:
    from mlflow import MlflowClient

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
RECORD = "artifacts/record"  # where a packaged model keeps its record
DESCRIPTIONS = {
    "estimator": "Leverwise's estimator: forecasts a city's outcome from its context and spend.",
    "student": "Leverwise's student: the outcome and each lever's return at given budgets.",
}


def _explained(
    method: Callable[Concatenate["Registry", Arguments], Result],
) -> Callable[Concatenate["Registry", Arguments], Result]:
    @wraps(method)
    def call(registry: "Registry", /, *given: Arguments.args, **named: Arguments.kwargs) -> Result:
        with registry.connection.explained(registry.connection.registry_uri):
            return method(registry, *given, **named)

    return call


class Registry:
    """One configuration's registered students and estimators."""

    def __init__(self, name: str, home: str) -> None:
        self.name, self.home, self.connection = name, home, Connection(home)
        self.models = {"estimator": f"{name}-estimator", "student": name}

    @property
    def client(self) -> "MlflowClient":
        return self.connection.client

    def versions(self) -> list[Version]:
        """The student's, oldest first."""
        return self._versions("student")

    def champion(self) -> Version | None:
        return next((found for found in self.versions() if CHAMPION in found.aliases), None)

    def champion_for(self, schema: Schema) -> Version | None:
        """The champion, if it was trained on these columns and so can plan with them."""
        champion = self.champion()
        return champion if champion and champion.fits(schema) else None

    def made_by(self, run: str) -> Version | None:
        return next((found for found in self.versions() if found.tags.get("run") == run), None)

    def get(self, wanted: str) -> Version:
        """By number or by alias."""
        versions = self.versions()
        for found in versions:
            if wanted == str(found.version) or wanted in found.aliases:
                return found
        known = f"the newest is {versions[-1].version}" if versions else "`leverwise run` makes one"
        raise InputError(f"The model {self.name!r} has no version {wanted!r}: {known}.")

    def load(self, kind: type[Result], version: Version) -> Result:
        """A version's `Student`, or its `Estimator`."""
        with self.record(kind.__name__.lower(), version) as folder:
            return records.load(kind, folder)

    @contextmanager
    def record(self, part: str, version: Version) -> Iterator[Path]:
        """The folder that holds a version's "student" or "estimator"."""
        what, stored = f"Version {version.version} of {self.name!r}", version
        records.require_format(int(version.tags.get("format", 0)), what)
        remedy = (
            "Restore it, or promote another version with `leverwise models CONFIG promote`. If it "
            "is the champion, `leverwise models CONFIG demote` lets the next run start afresh."
        )
        if part == "estimator":
            number = int(version.tags["estimator_version"])
            if not (found := [v for v in self._versions(part) if v.version == number]):
                raise LeverwiseError(f"{what} has lost its estimator, which was deleted. {remedy}")
            (stored,) = found
        with tempfile.TemporaryDirectory() as scratch:
            folder = self._fetch(self.models[part], stored, scratch)
            if not (folder / "record.json").exists():
                raise LeverwiseError(f"{what} has lost its files in {stored.source}. {remedy}")
            try:
                yield folder
            except DamagedError as error:
                file = f"{stored.source}/{RECORD}/{Path(error.location).relative_to(folder)}"
                raise DamagedError(file, f"{what} needs it. {remedy}") from None

    def require_whole(self, version: Version) -> None:
        """Raise unless every file of its student and its estimator can be read."""
        for part in self.models:
            with self.record(part, version) as folder:
                records.read(folder, f"{part} of version {version.version}")

    @_explained
    def prepare(self) -> None:
        """Make both registered models if need be, and prove that this user may change them."""
        for part, name in self.models.items():
            if if_exists(self.client.get_registered_model, name) is None:
                self.client.create_registered_model(name, description=DESCRIPTIONS[part])
            self.client.set_registered_model_tag(name, "leverwise_part", part)

    @_explained
    def register(self, run: Any, tags: Mapping[str, str]) -> int:
        """Register the `estimator` and `student` among a run's files. No alias moves."""
        self.prepare()
        for part, name in self.models.items():
            source = f"{run.artifact_uri}/{part}"
            made = self.client.create_model_version(name, source, run.run_id, self._fitting(tags))
            tags = {**tags, "estimator_version": str(made.version)}
        return int(made.version)

    @_explained
    def set_alias(self, alias: str, version: Version) -> None:
        self.client.set_registered_model_alias(self.name, alias, str(version.version))

    @_explained
    def tag(self, version: Version, tags: Mapping[str, str]) -> None:
        for key, value in self._fitting(tags).items():
            self.client.set_model_version_tag(self.name, str(version.version), key, value)

    @_explained
    def demote(self, reason: str | None = None) -> Version:
        """Leave the champion's place empty. Returns the version that had it."""
        champion = self.get(CHAMPION)
        self.tag(champion, {"demotion": stamped(reason or "demoted")})
        self.client.delete_registered_model_alias(self.name, CHAMPION)
        return champion

    @_explained
    def delete(self, version: Version) -> None:
        """Its student and its estimator. Their files belong to its run."""
        estimator = self.models["estimator"], version.tags["estimator_version"]
        if_exists(self.client.delete_model_version, *estimator)
        self.client.delete_model_version(self.name, str(version.version))

    @_explained
    def promote(self, version: Version, reason: str | None = None) -> None:
        """Make a version the champion. One that failed the gate takes a reason."""
        if not version.passed and not (reason or "").strip():
            failed = " ".join(check["advice"] for check in version.checks if not check["passed"])
            raise InputError(
                f"Version {version.version} did not pass the gate. {failed} "
                "To promote it anyway, say why with --reason."
            )
        before = self.champion()
        if before is None or before.version != version.version:
            replaced = {"replaced": str(before.version)} if before else {}
            self.tag(version, replaced | {"promotion": stamped(reason or "passed the gate")})
            self.set_alias(CHAMPION, version)
        if any(CHALLENGER in v.aliases and v.version <= version.version for v in self.versions()):
            self._tidy(self.client.delete_registered_model_alias, CHALLENGER)

    def roll_back(self, reason: str | None = None) -> Version:
        """Return to the champion that the present one replaced."""
        earlier = self.predecessor()
        self.require_whole(earlier)
        self.tag(earlier, self.restoration(reason))
        self.set_alias(CHAMPION, earlier)
        return earlier

    def restoration(self, reason: str | None) -> dict[str, str]:
        """The tag of a version that takes back the present champion's place."""
        return {"restored": stamped(reason or f"rolled back from {self.get(CHAMPION).version}")}

    def predecessor(self) -> Version:
        """The champion that the present one replaced."""
        present = self.get(CHAMPION)
        # An alias that was moved by hand leaves no such tag: take the last champion before it.
        earlier = [
            v for v in self.versions() if "promotion" in v.tags and v.version != present.version
        ]
        earlier.sort(key=lambda found: found.tags["promotion"])
        if "promotion" in present.tags:
            earlier = [v for v in self.versions() if str(v.version) == present.tags.get("replaced")]
        if not earlier:
            raise InputError(
                f"Version {present.version} replaced no champion, so there is none to go back to. "
                "Promote the version that you want."
            )
        return earlier[-1]

    @_explained
    def names_of_first_format(self) -> dict[str, str]:
        """The name that each run of stored format 1 was made under. Its plans do not say."""
        if self._is_unmade() or self.connection.is_catalog:
            return {}  # no run of that format could register there
        found = every(self.client.search_model_versions, filter_string="tags.format = '1'")
        return {v.tags["run"]: v.name for v in found if {"run", "estimator_version"} <= {*v.tags}}

    def _tidy(self, delete: Callable[..., None], *arguments: str) -> None:
        """Deleting needs more than the right to edit, and a label that stays harms no plan."""
        with suppress(LeverwiseError), self.connection.explained(self.connection.registry_uri):
            delete(self.name, *arguments)

    def _fitting(self, tags: Mapping[str, str]) -> dict[str, str]:
        return split_tags(tags) if self.connection.is_catalog else dict(tags)

    @_explained
    def _fetch(self, name: str, stored: Version, scratch: str) -> Path:
        source = stored.source
        if self.connection.is_catalog:  # these keep a copy, behind their own door
            source = f"models:/{name}/{stored.version}"
        elif path := local_path(source):
            return path / RECORD
        from mlflow.artifacts import download_artifacts

        tracking = self.connection.tracking_uri
        return Path(download_artifacts(f"{source}/{RECORD}", None, None, scratch, tracking))

    def _is_unmade(self) -> bool:
        """Reading must not create the state folder's database."""
        self.connection.require_database()
        return self.connection.registers_in_state and not self.connection.database.exists()

    def _versions(self, part: str) -> list[Version]:
        """Opening MLflow takes seconds, so its answer is kept until its database's bytes change."""
        if not self.connection.registers_in_state:
            return self._search(self.models[part])
        if self._is_unmade():
            return []
        database = self.connection.database
        kept = f"{Own.CACHE.of(self.home, self.name)}/versions.json"
        files = [file for file in (str(database), f"{database}-wal") if storage.exists(file)]
        key = [records.FORMAT, self.home, *map(storage.digest, files)]
        with suppress(OSError, ValueError, LookupError, TypeError):
            if (listed := storage.read_json(kept))["key"] == key:
                return [Version(**found) for found in listed[part]]
        found = {each: self._search(name) for each, name in self.models.items()}
        with suppress(OSError):
            plain = {each: list(map(asdict, versions)) for each, versions in found.items()}
            storage.write_json(kept, {"key": key, **plain})
        return found[part]

    @_explained
    def _search(self, name: str) -> list[Version]:
        client, versions = self.client, []
        if (model := if_exists(client.get_registered_model, name)) is None:
            return []
        for found in every(client.search_model_versions, filter_string=f"name = '{name}'"):
            if not isinstance(found.tags, dict):  # Unity Catalog's search leaves them out
                found = client.get_model_version(name, found.version)
            number = int(found.version)
            aliases = sorted(alias for alias, at in model.aliases.items() if int(at) == number)
            created = (
                f"{datetime.fromtimestamp(found.creation_timestamp / 1e3, UTC):%Y-%m-%d %H:%M}"
            )
            tags, source = joined_tags(found.tags), str(found.source)
            versions.append(Version(number, aliases, created, tags, source, found.run_id or ""))
        return sorted(versions, key=lambda found: found.version)
