"""Whatever can stop a run's last steps, tried before its first."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from leverwise.components import plan_table
from leverwise.components.job import Project
from leverwise.components.store import Store
from leverwise.config import Config
from leverwise.errors import LeverwiseError, counted, explain, without_secrets
from leverwise.feature_repo.settings import try_database
from leverwise.model_registry import tracking
from leverwise.model_registry.registry import Registry
from leverwise.runtime import storage

Probe = Callable[[], str]  # says what it found, or raises with the remedy


@dataclass(frozen=True)
class Check:
    """One thing that a run needs: whether it works, and what was found or what to do."""

    name: str
    passed: bool
    advice: str  # what was found and, after a failure, the remedy


def checks(project: Project, config: Config) -> list[Check]:
    """Try each store as a run would use it. A failure is a result, and never an exception.

    It makes the MLflow experiment and registered models, empty, where they do not exist yet.
    """
    stores = _Stores(project, config)
    return _attempt(stores.folders() | stores.mlflow() | stores.table() | stores.feast())


def require(project: Project, config: Config, registers: bool) -> None:
    """Feast is left to the features step: that is before training too, and alone has its secret."""
    stores = _Stores(project, config)
    found = _attempt(stores.folders() | (stores.mlflow() | stores.table() if registers else {}))
    if failures := [check.advice for check in found if not check.passed]:
        raise LeverwiseError("\n".join(dict.fromkeys(failures)))


def attempt(name: str, probe: Probe) -> Check:
    """Run a probe, and turn any failure into advice."""
    try:
        return Check(name, True, probe())
    except Exception as error:
        return Check(name, False, explain(error))


def _attempt(probes: dict[str, Probe]) -> list[Check]:
    return [attempt(name, probe) for name, probe in probes.items()]


class _Stores:
    def __init__(self, project: Project, config: Config) -> None:
        self.project, self.config = project, config

    def folders(self) -> dict[str, Probe]:
        return {
            "state folder": lambda: _writable(self.project.home),
            "output folder": lambda: _writable(self.project.out),
            "published plans": self._plans,
        }

    def mlflow(self) -> dict[str, Probe]:
        return {"MLflow experiment": self._experiment, "model registry": self._models}

    def table(self) -> dict[str, Probe]:
        settings = self.config.publishing
        return {"plan table": lambda: plan_table.try_writing(settings)} if settings.table else {}

    def feast(self) -> dict[str, Probe]:
        own: dict[str, Probe] = {
            "feature store": lambda: try_database(self.project.home, self.config.name)
        }
        return own | ({"outside context": self._outside} if self.config.feast else {})

    @cached_property
    def _registry(self) -> Registry:
        return Registry(self.config.name, self.project.home)

    def _plans(self) -> str:
        behind = self.project.align(self.config)
        store = Store(self.project.home, self.config.name)
        state = store.state()
        store.present(state)  # the last step compares with it
        weeks = state.weekly_plans()
        return " ".join([f"Plans were published for {counted(len(weeks), 'week')}.", *behind])

    def _experiment(self) -> str:
        connection = self._registry.connection
        found = tracking.experiment(connection, self.config)
        tracking.try_writing(connection, found)
        said = f"{found.name!r} at {without_secrets(connection.tracking_uri)} can be written."
        return " ".join([said, *tracking.privacy_warnings(connection, found.artifact_location)])

    def _models(self) -> str:
        registry = self._registry
        registry.prepare()
        if (champion := registry.champion()) is None:
            return f"{registry.name!r} can be written, and has no champion yet."
        registry.require_whole(champion)
        return f"{registry.name!r} can be written, and its champion {champion.version} read."

    def _outside(self) -> str:
        from leverwise.feature_repo.outside import try_views

        assert self.config.feast
        return try_views(self.project.beside(self.config.feast.path), self.config.feast.context)


def _writable(folder: str) -> str:
    place = folder
    while not storage.is_remote(place) and not storage.exists(place):  # leave no folder behind
        place = place.rpartition("/")[0] or "/"
    draft, probe = (f"{place}/.probe-{secrets.token_hex(4)}" for _ in range(2))
    try:
        storage.put(draft, b"probe")
        storage.move(draft, probe)
        storage.remove(probe)
    except Exception as error:  # object storage has kinds of its own
        raise LeverwiseError(
            f"{folder} cannot be written: {getattr(error, 'strerror', None) or error}. Allow "
            "reading, writing and deleting there, or name another folder."
        ) from error
    return f"{folder} can be written."
