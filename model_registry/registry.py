"""Versions and aliases in MLflow.

Each run registers two models: `<name>-estimator`, and the student `<name>`, which is tagged with
its estimator's version. Aliases live on the student alone, so one move, here or in MLflow's own
interface, changes the champion whole.
"""

import json
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar
from urllib.parse import unquote, urlsplit

from leverwise import records
from leverwise.errors import InputError, LeverwiseError
from leverwise.model_registry import connection
from leverwise.runtime import storage
from leverwise.tables.markets import Schema

if TYPE_CHECKING:
    from mlflow import MlflowClient

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
RECORD = "artifacts/record"  # where a packaged model keeps its record
CHAMPION, CHALLENGER = "champion", "challenger"


@dataclass(frozen=True)
class Version:
    version: int
    aliases: list[str]
    created: str
    tags: dict[str, str]

    @property
    def passed(self) -> bool:
        return self.tags.get("gate") == "passed"

    @property
    def checks(self) -> list[dict[str, Any]]:
        return list(json.loads(self.tags.get("gate_checks", "[]")))

    @property
    def wmape(self) -> float | None:
        return json.loads(self.tags.get("wmape", "null"))

    def fits(self, schema: Schema) -> bool:
        """Whether it was trained on these columns, and so can plan with them."""
        return self.tags.get("columns") == schema.digest()

    def describe(self) -> dict[str, Any]:
        tags = {name: value for name, value in self.tags.items() if name != "gate_checks"}
        head = {"version": self.version, "aliases": self.aliases, "created": self.created}
        return head | tags | {"wmape": self.wmape, "checks": self.checks}


def _explained(
    method: Callable[Concatenate["Registry", Arguments], Result],
) -> Callable[Concatenate["Registry", Arguments], Result]:
    @wraps(method)
    def call(registry: "Registry", /, *given: Arguments.args, **named: Arguments.kwargs) -> Result:
        with connection.explained(registry.uri):
            return method(registry, *given, **named)

    return call


class Registry:
    def __init__(self, name: str, home: str) -> None:
        self.name, self.home, self.uri = name, home, connection.tracking_uri(home)
        if connection.is_local():
            connection.follow_move(home, name)

    @cached_property
    def client(self) -> "MlflowClient":
        import mlflow

        return mlflow.MlflowClient(self.uri, self.uri)

    @_explained
    def versions(self) -> list[Version]:
        """Oldest first."""
        versions = []
        for found in sorted(self._stored(self.name)):
            created = f"{datetime.fromtimestamp(found.milliseconds / 1e3, UTC):%Y-%m-%d %H:%M}"
            versions.append(Version(found.number, sorted(found.aliases), created, found.tags))
        return versions

    def champion(self) -> Version | None:
        return next((found for found in self.versions() if CHAMPION in found.aliases), None)

    def get(self, wanted: str) -> Version:
        """By number or by alias."""
        versions = self.versions()
        for found in versions:
            if wanted == str(found.version) or wanted in found.aliases:
                return found
        known = f"the newest is {versions[-1].version}" if versions else "`leverwise run` makes one"
        raise InputError(f"The model {self.name!r} has no version {wanted!r}: {known}.")

    @_explained
    def load(self, kind: type[Result], version: Version) -> Result:
        """A version's `Student`, or its `Estimator`."""
        records.require_format(
            int(version.tags.get("format", 0)), f"Model version {version.version}"
        )
        name, number = self.name, version.version
        if kind.__name__ == "Estimator":
            name, number = f"{name}-estimator", int(version.tags["estimator_version"])
        source = next(
            (found.source for found in self._stored(name) if found.number == number), None
        )
        if source is None:
            raise LeverwiseError(
                f"Version {number} of {name!r} was deleted. Promote another model."
            )
        if source.startswith("file:"):
            return records.load(kind, Path(unquote(urlsplit(source).path), RECORD))
        from mlflow.artifacts import download_artifacts

        with tempfile.TemporaryDirectory() as scratch:
            record = download_artifacts(
                f"{source}/{RECORD}", dst_path=scratch, tracking_uri=self.uri
            )
            return records.load(kind, Path(record))

    @_explained
    def register(
        self,
        folder: Path,
        parameters: Mapping[str, Any],
        metrics: Mapping[str, float],
        tags: Mapping[str, str],
    ) -> int:
        """Log a run with `folder`'s files, and register its `estimator` and `student`.

        No alias moves. A retry with the same `run` tag returns the version that it made before.
        """
        from mlflow.entities import Metric, Param

        if same := [found for found in self.versions() if found.tags.get("run") == tags["run"]]:
            return same[0].version
        client, tags = self.client, {**tags, "format": str(records.FORMAT)}
        experiment = client.get_experiment_by_name(self.name)
        root = connection.artifact_root(self.home)
        number = (
            experiment.experiment_id if experiment else client.create_experiment(self.name, root)
        )
        run = client.create_run(number, tags=tags, run_name=f"week of {tags['week']}").info
        client.log_batch(
            run.run_id,
            [Metric(name, value, run.start_time, 0) for name, value in metrics.items()],
            [Param(name, str(value)[:5000]) for name, value in parameters.items()],
        )
        client.log_artifacts(run.run_id, str(folder))
        for name, part in ((f"{self.name}-estimator", "estimator"), (self.name, "student")):
            if not client.search_registered_models(f"name = '{name}'"):
                client.create_registered_model(name)
            made = client.create_model_version(name, f"{run.artifact_uri}/{part}", run.run_id, tags)
            tags = {**tags, "estimator_version": str(made.version)}
        client.set_terminated(run.run_id)
        return int(made.version)

    @_explained
    def set_challenger(self, version: Version) -> None:
        self.client.set_registered_model_alias(self.name, CHALLENGER, str(version.version))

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
            self._crown(version, "promotion", reason or "passed the gate", replaced)
        if any(CHALLENGER in v.aliases and v.version <= version.version for v in self.versions()):
            self.client.delete_registered_model_alias(self.name, CHALLENGER)

    @_explained
    def roll_back(self, reason: str | None = None) -> Version:
        """Return to the champion that the present one replaced."""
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
        self._crown(earlier[-1], "restored", reason or f"rolled back from {present.version}", {})
        return earlier[-1]

    def _crown(self, version: Version, event: str, reason: str, tags: dict[str, str]) -> None:
        stamp = datetime.now(UTC).isoformat(timespec="seconds")
        for key, value in {**tags, event: f"{stamp} {reason}"}.items():
            self.client.set_model_version_tag(self.name, str(version.version), key, value)
        self.client.set_registered_model_alias(self.name, CHAMPION, str(version.version))

    def _stored(self, name: str) -> list[connection.Stored]:
        if connection.is_local():
            return connection.stored_versions(self.home, name)
        client, named = self.client, f"name = '{name}'"
        if not client.search_registered_models(named):
            return []
        aliases = client.get_registered_model(name).aliases.items()
        return [
            connection.Stored(
                int(found.version),
                [alias for alias, number in aliases if int(number) == int(found.version)],
                found.creation_timestamp,
                dict(found.tags),
                str(found.source),
            )
            for found in client.search_model_versions(named)
        ]


def gate_tags(checks: list[dict[str, Any]], wmape: float) -> dict[str, str]:
    """The tags that `Version` reads its verdicts from."""
    return {
        "gate": "passed" if all(check["passed"] for check in checks) else "failed",
        "gate_checks": storage.to_json(checks, indent=None),
        "wmape": storage.to_json(wmape),
    }
