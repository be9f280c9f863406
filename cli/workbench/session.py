"""What the workbench holds in memory between requests: the champion, and its latest answers."""

import hashlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import NamedTuple

from leverwise.components import archive
from leverwise.components.champion import ModelInUse
from leverwise.components.job import Project
from leverwise.components.proposal import newest_summary
from leverwise.components.scenarios import ScenarioStore
from leverwise.config.scenario import Scenario
from leverwise.errors import LeverwiseError
from leverwise.model_registry.registry import Registry
from leverwise.planning.result import Plan

PERIODS = 3  # that are held ready
ANSWERS = 32


class State(NamedTuple):
    """All on which an answer or a decision rests, and which another command can change."""

    fingerprint: str
    champion: int | None
    published: str | None  # the run
    waiting: str | None

    @property
    def stamp(self) -> str:
        """A form holds this, so that nobody decides on what they have not seen."""
        return hashlib.sha256(repr(self).encode()).hexdigest()[:16]


class Session:
    """It serves one request at a time, since planning takes all the cores there are."""

    def __init__(self, project: Project) -> None:
        self.project = project
        self.config = project.open()
        self.state = State("", None, None, None)
        self._lock = threading.Lock()
        self._champions = lru_cache(PERIODS)(self._champion)
        self._plans = lru_cache(ANSWERS)(self._plan)

    @contextmanager
    def in_use(self, refresh: bool = True) -> Iterator[None]:
        """An edit need not `refresh`: it goes on from what its page showed."""
        with self._lock:
            if refresh or not self.state.fingerprint:
                self._refresh()
            yield

    def warm_up(self) -> None:
        """Load the champion while the browser opens. A page will report any failure."""

        def load() -> None:
            with suppress(LeverwiseError, OSError), self.in_use():
                self.plan(Scenario(), brief=True)

        threading.Thread(target=load, daemon=True).start()

    @property
    def scenarios(self) -> ScenarioStore:
        """The kept scenarios."""
        return ScenarioStore(self.project.home, self.config.name)

    def champion(self, scenario: Scenario) -> ModelInUse:
        """The champion, over a scenario's period."""
        return self._champions(scenario.period.model_dump_json())

    def plan(self, scenario: Scenario, brief: bool = False) -> Plan:
        """A scenario's plan. It is shared, so it must not be changed."""
        return self._plans(scenario.model_dump_json(), brief)

    def _champion(self, period: str) -> ModelInUse:
        return ModelInUse.of(self.project, Scenario.model_validate_json(period))

    def _plan(self, text: str, brief: bool) -> Plan:
        scenario = Scenario.model_validate_json(text)
        champion = self.champion(scenario)
        return champion.what_if(champion.model.plan(scenario, brief))

    def _refresh(self) -> None:
        self.config = self.project.open()
        home = self.project.home
        champion = Registry(self.config.name, home).champion()
        published = archive.latest_summary(home, self.config.name) or {}
        newest = newest_summary(home, self.config.name) or {}
        state = State(
            self.project.fingerprint(self.config).run,
            champion.version if champion else None,
            published.get("run"),
            newest["run"] if newest.get("pending") else None,
        )
        if state != self.state:
            self._champions.cache_clear()
            self._plans.cache_clear()
        self.state = state
