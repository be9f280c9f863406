"""The stored models and plans that nothing needs any more."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Self

from leverwise.components.job import Project
from leverwise.components.store import State, Store, started
from leverwise.errors import DamagedError
from leverwise.model_registry import tracking
from leverwise.model_registry.registry import Registry
from leverwise.model_registry.version import Version
from leverwise.runtime import storage
from leverwise.runtime.layout import Shared

ABANDONED = timedelta(days=7)  # since a run began, after which it will add no event


@dataclass(frozen=True)
class Unneeded:
    """The versions and plans that `prune` would delete."""

    registry: Registry
    versions: list[Version]
    plans: list[str]  # their runs

    @classmethod
    def of(cls, project: Project, keep: int) -> Self:
        """All but the newest so many versions, and what a champion or the ledger needs.

        The ledger needs each week's last plan. A champion needs the one that it replaced, to be
        rolled back. A plan is explained by the model of the week before.
        """
        name = project.open().name
        registry = Registry(name, project.home)
        store = Store(project.home, name)
        state = store.state()
        weekly = state.weekly_plans()
        present = [event for event in state.published if event.week == weekly[-1].week]
        kept = [*weekly, *present, *filter(None, [state.waiting])]
        latest = [*weekly[-2:], *filter(None, [state.waiting])]

        versions = registry.versions()
        needed = {store.summary(event)["model_version"] for event in latest if store.has(event)}
        needed |= {version.version for version in versions[-keep:]}
        for version in (version for version in versions if version.aliases):
            needed |= {version.version, int(version.tags.get("replaced", 0))}
        needed |= {event.version for event in state.events[-1:]}
        old = [version for version in versions if version.version not in needed]
        runs = {event.run for event in state.events if store.has(event)}
        runs -= {event.run for event in kept}
        return cls(registry, old, sorted(runs | _abandoned(store, state)))

    def delete(self) -> None:
        """A version goes after its files, so that a second try finds what a killed one left."""
        for version in self.versions:
            tracking.delete_files(self.registry.connection, version.run_id)
            self.registry.delete(version)
        for run in self.plans:
            folder = Store(self.registry.home, self.registry.name).place(run)
            storage.remove(f"{folder}/summary.json")  # without it, the rest is no plan
            storage.remove(folder)


def _abandoned(store: Store, state: State) -> set[str]:
    """This name's runs that stored a plan, and were then killed or overtaken."""
    found = set()
    for run in {*storage.children(Shared.PLANS.of(store.home))} - {e.run for e in state.events}:
        with suppress(FileNotFoundError, DamagedError, ValueError):
            is_own = storage.read_json(store.place(run, "summary.json")).get("name") == store.name
            if is_own and datetime.now(UTC) - started(run) > ABANDONED:
                found.add(run)
    return found
