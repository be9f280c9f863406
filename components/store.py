"""One configuration's plans and decisions: runs that never change, and one pointer that moves.

A run's files are written first, where nothing refers to them. Then one atomic swap of the pointer
adds an event, by which that run waits, is published or is rejected. So a command that is killed has
either done nothing or decided, and of two that race, one wins. The output folder, the table and the
registry's aliases follow the pointer: see `copies`.
"""

import io
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from typing import Literal, Self, TypeVar

import pandas as pd
from filelock import FileLock

from leverwise import records
from leverwise.components import migration
from leverwise.errors import DamagedError, LeverwiseError
from leverwise.model_registry import tracking
from leverwise.model_registry.registry import Registry
from leverwise.planning.decision import Decision, Signature
from leverwise.planning.result import Summary
from leverwise.runtime import storage
from leverwise.runtime.layout import Own, Shared
from leverwise.tables.periods import Calendar
from leverwise.tables.trials import KEYS

Parsed = TypeVar("Parsed")
RUN_TIME = "%Y%m%d-%H%M%S"  # in UTC; a run's name begins with it


class OvertakenError(LeverwiseError):
    """Something else was decided first."""


@dataclass(frozen=True)
class Event:
    """What became of one run's plan, with all that it takes to list it and to publish it."""

    kind: Literal["waiting", "published", "rejected"]
    run: str
    week: str  # the plan's first
    period: str
    status: str
    total: float  # for the whole of a fixed period
    fingerprint: str
    files: list[str]  # those of its folder that belong in the output folder, in order
    out: str | None = None  # that folder, as `Project.portable` gives it
    version: int | None = None  # whose alias moves, and which gets the `tags`
    alias: Literal["champion", "restored", "challenger"] | None = None
    judged_against: int | None = None  # the champion when it was made
    tags: dict[str, str] = field(default_factory=dict)
    by_hand: Signature | None = None  # who put it forward, if a person did
    decision: Decision | None = None  # that comes into force with it
    verdict: Signature | None = None  # who approved it, or rejected it

    @property
    def proposer(self) -> Signature | None:
        """Whose wish it carries, also where a run has since made its plan again."""
        return self.decision.signature if self.decision else self.by_hand


@dataclass(frozen=True)
class State:
    """The pointer: every event so far, oldest first."""

    events: list[Event]
    registered: int = 0  # so many of them have reached the registry
    token: str | None = None  # of the version that was read

    @property
    def published(self) -> list[Event]:
        return [event for event in self.events if event.kind == "published"]

    @property
    def unpublished(self) -> set[str]:
        """The runs whose plans wait, or were rejected or replaced as they waited."""
        return {event.run for event in self.events} - {event.run for event in self.published}

    @property
    def in_force(self) -> Event | None:
        """The plan to act on."""
        return next(reversed(self.published), None)

    @property
    def waiting(self) -> Event | None:
        """Any later plan takes the place of one that waits."""
        return self.events[-1] if self.events and self.events[-1].kind == "waiting" else None

    @property
    def proposal(self) -> Event | None:
        """The plan that waits, if a decision would come into force with it."""
        return self.waiting if self.waiting and self.waiting.decision else None

    @property
    def decision(self) -> Decision | None:
        """The latest that was published. Its period may have ended."""
        return next((event.decision for event in reversed(self.published) if event.decision), None)

    def weekly_plans(self) -> list[Event]:
        """The last plan that was published from each week, oldest first."""
        last = {(event.period, event.week): event for event in self.published}
        return [event for event in self.published if last[event.period, event.week] is event]

    @classmethod
    def parsed(cls, content: bytes, token: str | None) -> Self:
        stored = json.loads(content)
        records.require_format(stored["format"], "The record of plans")
        events = [records.built(Event, event) for event in stored["events"]]
        return cls(events, stored["registered"], token)

    def packed(self) -> bytes:
        events = [asdict(event) for event in self.events]
        content = {"format": records.FORMAT, "registered": self.registered, "events": events}
        return storage.json_bytes(content)


@dataclass(frozen=True)
class Store:
    """The plans of the configuration with this `name`, in the state folder `home`."""

    home: str
    name: str

    def state(self) -> State:
        """As it is now. A pointer that is lost is put back from its spare."""
        found = storage.read_versioned(self._pointer)
        token = found[1] if found else None
        if found:
            with suppress(ValueError, KeyError):
                return State.parsed(*found)
        try:
            restored = State.parsed(storage.read(self._spare), None)
        except (FileNotFoundError, ValueError, KeyError):
            if found or storage.exists(self._spare):
                raise DamagedError(self._pointer) from None
            events = [records.built(Event, e) for e in migration.events(self.home, self.name)]
            if not events:
                return State([])
            restored = State(events, len(events))
        self._swap(replace(restored, token=token))
        return self.state()

    def append(self, seen: State, event: Event) -> None:
        """Add an `event` to the state that was `seen`, unless another has been added since."""
        state = seen
        while not self._swap(replace(state, events=[*state.events, event])):
            state = self.state()
            if event in state.events[len(seen.events) :]:  # it landed, and the answer was lost
                return
            if len(state.events) != len(seen.events):
                raise OvertakenError(
                    "Another plan was made or decided on meanwhile, so nothing was changed. Look "
                    "again, and repeat this if it still holds."
                )

    def mark_registered(self, state: State) -> None:
        """Note that the registry has followed. If the pointer has moved, its mover will."""
        self._swap(replace(state, registered=len(state.events)))

    @contextmanager
    def copying(self) -> Iterator[None]:
        """One command at a time copies plans, where the state is on a disk that it may write to."""
        with ExitStack() as held:
            if not storage.is_remote(self.home):
                with suppress(OSError):  # the system frees it after a kill
                    held.enter_context(FileLock(storage.hidden(self._pointer, "copying.lock")))
            yield

    def put(self, run: str, files: Mapping[str, bytes]) -> None:
        """Write a run's files, before any event refers to them."""
        for name, content in files.items():
            # A summary is read even where no event refers to it, to see if it is an old format's.
            write = storage.write if name == "summary.json" else storage.put
            write(self.place(run, name), content)

    def place(self, run: str, file: str = "") -> str:
        """Of a run's folder, or of a `file` in it."""
        return f"{Shared.PLANS.of(self.home)}/{run}/{file}".rstrip("/")

    def has(self, event: Event) -> bool:
        """Whether its plan is still kept."""
        return storage.exists(self.place(event.run, "summary.json"))

    def read(self, run: str, file: str, parse: Callable[[bytes], Parsed]) -> Parsed:
        """One of a run's files. If it is damaged, it is mended from its MLflow run's copy."""
        location = self.place(run, file)
        with suppress(ValueError, KeyError, FileNotFoundError):
            return parse(storage.read(location))
        registry = Registry(self.name, self.home)
        version = registry.made_by(run)
        if version:
            with suppress(ValueError, KeyError, OSError, LeverwiseError):
                content = tracking.attached(registry.connection, version.run_id, file)
                parsed = parse(content)
                storage.write(location, content)
                return parsed
        remedy = (
            f"Restore it from a backup; or delete {self.place(run)}, and the ledger leaves that "
            "plan out."
        )
        raise DamagedError(location, remedy)

    def summary(self, event: Event) -> Summary:
        """The plan's, with what the `event` says of it."""
        summary = migration.summary(self.read(event.run, "summary.json", json.loads))
        summary["pending"] = event.kind == "waiting"
        if event.verdict and event.kind == "published":
            summary["approval"] = vars(event.verdict)
        return summary

    def cells(self, event: Event) -> pd.DataFrame:
        """The rows of its `plan.csv`, with their weeks as text."""
        return self.read(event.run, "plan.csv", plan_cells)

    def present(self, state: State | None = None) -> Summary | None:
        """The summary of the plan in force, now or in a `state` that was read, if there is one."""
        event = (state or self.state()).in_force
        return self.summary(event) if event and self.has(event) else None

    def newest(self) -> Summary | None:
        """That of the last plan that was made. It may be `pending`, or `rejected`."""
        for event in self.state().events[-1:]:
            if self.has(event):
                return self.summary(event) | {"rejected": event.kind == "rejected"}
        return None

    def earlier_cells(self, state: State, calendar: Calendar, before: pd.Timestamp) -> pd.DataFrame:
        """Each week's budgets by the plan that was in force then, of those on this `calendar`.

        Plans that start in the week `before` or later are left out: a second run replaces its own.
        Each row has its plan's `run` and `status`, the gain that was `promised` for its week, and
        the outcome that was `expected` in it.
        """
        tables = []
        for event in state.weekly_plans():
            if event.period != calendar.period or calendar.day(event.week, "A plan") >= before:
                continue
            if self.has(event):
                weeks = pd.DataFrame(self.summary(event)["calendar"]).set_index("week")
                cells = self.cells(event).assign(run=event.run, status=event.status)
                cells["promised"] = cells["week"].map(weeks["gain"]) * (event.status != "held")
                tables.append(cells.assign(expected=cells["week"].map(weeks["outcome"])))
        if not tables:
            return pd.DataFrame(columns=KEYS)
        return pd.concat(tables).drop_duplicates(KEYS, keep="last", ignore_index=True)

    @property
    def _pointer(self) -> str:
        return Own.POINTER.of(self.home, self.name)

    @property
    def _spare(self) -> str:
        return Own.SPARE_POINTER.of(self.home, self.name)

    def _swap(self, state: State) -> bool:
        if not storage.swap(self._pointer, state.packed(), state.token):
            return False
        with suppress(OSError):  # it is only a spare
            storage.write(self._spare, state.packed())
        return True


def started(run: str) -> datetime:
    """When a run began, which its name says."""
    return datetime.strptime(run.rpartition("-")[0], RUN_TIME).replace(tzinfo=UTC)


def plan_cells(content: bytes) -> pd.DataFrame:
    """The rows of a `plan.csv` or a `campaigns.csv`, with their weeks as text."""
    if not content.endswith(b"\n"):
        raise ValueError("it was cut short")
    names = dict.fromkeys([*KEYS, "campaign"], str)
    cells = pd.read_csv(io.BytesIO(content), converters=names, float_precision="round_trip")
    return cells.filter([*names]).join(cells.select_dtypes("number").astype(float))
