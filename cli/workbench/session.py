"""What the workbench holds in memory between requests: the tables, the model and its answers."""

import hashlib
import threading
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from leverwise.components.champion import ModelInUse, as_trained
from leverwise.components.job import Project, Reading, Snapshot
from leverwise.components.scenarios import ScenarioStore
from leverwise.components.store import Store
from leverwise.config import Config
from leverwise.config.scenario import Scenario
from leverwise.errors import LeverwiseError
from leverwise.model_registry.registry import Registry
from leverwise.planning.result import Plan
from leverwise.report.pages import gallery
from leverwise.runtime.databases import Results, one_reading

if TYPE_CHECKING:
    from leverwise.evaluation.comparing import Comparison

PERIODS = 3  # that are held ready
ANSWERS = 32
COMPARISONS = 4
_WHILE_FITTING = threading.Lock()  # PyTorch has one random state for all threads


class Moment(NamedTuple):
    """All on which an answer or a decision rests, and which another command can change."""

    fingerprint: str
    champion: int | None
    published: str | None  # the run
    waiting: str | None
    events: int

    @property
    def stamp(self) -> str:
        """A form holds this, so that nobody decides on what they have not seen."""
        return hashlib.sha256(repr(self).encode()).hexdigest()[:16]


class Session:
    """The project at one moment. Any number of requests may use it at once."""

    def __init__(
        self, project: Project, config: Config, moment: Moment, queried: Results, user_header: str
    ) -> None:
        self.project = project
        self.config = config
        self.moment = moment
        self.queried = queried
        self.user_header = user_header  # in which a proxy names who decides; empty without one
        self.store = Store(project.home, config.name)
        self.scenarios = ScenarioStore(project.home, config.name)
        self._reading: Reading | None = None
        self._while_reading = threading.Lock()
        self._champions = lru_cache(PERIODS)(self._champion)
        self._plans = lru_cache(ANSWERS)(self._plan)
        self._comparisons = lru_cache(COMPARISONS)(self._compared)
        self.today = lru_cache(1)(self._today)

    def champion(self, scenario: Scenario) -> ModelInUse:
        """The champion, over a scenario's period."""
        return self._champions(scenario.period.model_dump_json())

    def plan(self, scenario: Scenario, brief: bool = False) -> Plan:
        """A scenario's plan."""
        return self._plans(scenario.model_dump_json(), brief)

    def compared(self, earlier: int, later: int) -> "tuple[Comparison, pd.DataFrame | None]":
        """Two versions side by side, and why their returns differ if their columns do not."""
        with _WHILE_FITTING:
            return self._comparisons(earlier, later)

    def _compared(self, earlier: int, later: int) -> "tuple[Comparison, pd.DataFrame | None]":
        from leverwise.evaluation.comparing import compare, why_returns_moved

        registry = Registry(self.config.name, self.project.home)
        before = as_trained(registry, registry.get(str(earlier)))
        after = as_trained(registry, registry.get(str(later)))
        is_alike = before.inputs.panel.schema == after.inputs.panel.schema
        return compare(before, after), why_returns_moved(before, after) if is_alike else None

    def _tables(self) -> Reading:
        with self._while_reading:
            if self._reading is None:
                self._reading = Reading.of(self.project, self.config)
                self._reading.keep(self.project)
            return self._reading

    def _today(self) -> Snapshot:
        with one_reading(self.queried):
            return Snapshot.of(self.project, self._tables(), Scenario())

    def _champion(self, period: str) -> ModelInUse:
        with one_reading(self.queried):
            return ModelInUse.of(self.project, self._tables(), Scenario.model_validate_json(period))

    def _plan(self, text: str, brief: bool) -> Plan:
        scenario = Scenario.model_validate_json(text)
        champion = self.champion(scenario)
        return champion.what_if(champion.model.plan(scenario, brief))


class Sessions:
    """Holds the `current` session, and replaces it when the project has changed."""

    def __init__(self, project: Project, user_header: str = "") -> None:
        unseen = Moment("", None, None, None, 0)
        self.current = Session(project, project.open(), unseen, Results(), user_header)
        self._while_looking = threading.Lock()

    def warm_up(self) -> None:
        """Load the charts and the champion while the browser opens. A page reports any failure."""

        def load() -> None:
            with suppress(LeverwiseError, OSError):
                gallery()
                self.refreshed().plan(Scenario(), brief=True)

        threading.Thread(target=load, daemon=True).start()

    def refreshed(self, with_queries: bool = False) -> Session:
        """The session for the project as it is now.

        A query costs money, so it is sent again only if a plan or a setting has changed, or if
        that is asked for `with_queries`.
        """
        with self._while_looking:
            last = self.current
            project = last.project
            config = project.open()
            state = Store(project.home, config.name).state()
            champion = Registry(config.name, project.home).champion()
            is_quiet = config == last.config and len(state.events) == last.moment.events
            queried = last.queried if is_quiet and not with_queries else Results()
            with one_reading(queried):
                fingerprint = project.fingerprint(config).run
            moment = Moment(
                fingerprint,
                champion.version if champion else None,
                state.in_force.run if state.in_force else None,
                state.waiting.run if state.waiting else None,
                len(state.events),
            )
            if moment != last.moment or config != last.config:
                self.current = Session(project, config, moment, queried, last.user_header)
            return self.current
