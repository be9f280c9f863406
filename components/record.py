"""Who decided what, when and why: the store's events as people read them."""

from typing import Any, NamedTuple

from leverwise.components.store import Event, State, started
from leverwise.planning.decision import Signature


class Entry(NamedTuple):
    """One act."""

    at: str  # in UTC, to the second
    act: str
    run: str
    week: str  # the plan's first
    period: str  # what that is: a week, a month or a numbered week
    total: float  # for the whole of a fixed period
    by: str  # empty for a run's own act
    reason: str
    decision: str | None  # the name of the one that the plan carries
    terms: dict[str, Any] | None  # and its period, total and rules
    is_in_force: bool


def entries(state: State) -> list[Entry]:
    """Every proposal, approval, rejection and publication, the newest first."""
    found = []
    for event in state.events:
        signature = event.verdict or event.by_hand or _of_a_run(event)
        entry = Entry(
            at=signature.at[:19].replace("T", " "),
            act=_act(event),
            run=event.run,
            week=event.week,
            period=event.period,
            total=event.total,
            by=signature.by,
            reason=signature.reason,
            decision=event.decision.name if event.decision else None,
            terms=event.decision.terms if event.decision else None,
            is_in_force=event is state.in_force,
        )
        found.append(entry)
    return found[::-1]


def _act(event: Event) -> str:
    if event.kind == "rejected":
        return "rejected"
    if event.verdict:
        return "approved"
    if event.kind == "waiting":
        return "proposed"
    return "rolled back" if event.alias == "restored" else "published"


def _of_a_run(event: Event) -> Signature:
    return Signature("", "", started(event.run).isoformat())
