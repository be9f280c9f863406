"""A decision: a period, its total and its rules, with who made it, when and why."""

import getpass
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Self

import pandas as pd

from leverwise.config.scenario import Rule, Scenario
from leverwise.config.schema import Budget
from leverwise.errors import listing
from leverwise.tables.horizon import period_of
from leverwise.tables.periods import DAY, Calendar

PERIOD = {"weeks", "start", "end"}
TOTAL = {"total", "question", "figure", "change"}  # the keys that together say what is spent
TERMS = PERIOD | TOTAL | {"goal", "outcome_goals", "risk", "max_change", "rules", "outcome_floors"}


@dataclass(frozen=True)
class Signature:
    """Who decided, why and when."""

    by: str
    reason: str
    at: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))

    @classmethod
    def of(cls, by: str | None, reason: str | None) -> Self:
        """By default it is the system's user who decides."""
        return cls((by or "").strip() or getpass.getuser(), (reason or "").strip())

    def __str__(self) -> str:
        signed = f"{self.at} by {self.by}"
        return f"{signed}: {self.reason}" if self.reason else signed


@dataclass(frozen=True)
class Decision:
    """Once it is published, every run plans within it until its period ends or it is changed."""

    name: str
    signature: Signature
    last_week: str
    terms: dict[str, Any]  # the `TERMS` of the `budget` section, as they were decided
    configured: dict[str, Any]  # and as the configuration had them then

    @classmethod
    def of(
        cls,
        name: str,
        signature: Signature,
        budget: Budget,
        configured: Budget,
        weeks: list[str],
        last_day: str,
        total: float,
    ) -> Self:
        """The decision to do as a plan does.

        Args:
            name: What people call it.
            signature: Of whoever put it forward.
            budget: The section that the plan was made by.
            configured: The configuration's own.
            weeks: The planned ones, by their labels.
            last_day: That of the last of them.
            total: For the whole period. A target or a change is decided as the total it led to.
        """
        decided = budget.changed(total=total, question="total", figure=None, change=None)
        if budget.start is None and not budget.is_held:  # from now on those weeks do not roll
            decided = decided.changed(weeks=1, start=weeks[0], end=last_day)
        return cls(name, signature, weeks[-1], _terms(decided), _terms(configured))

    def __str__(self) -> str:
        return f"{self.signature.by}'s decision {self.name!r} of {self.signature.at[:10]}"

    def has_ended(self, calendar: Calendar, coming: pd.Timestamp) -> bool:
        """Whether all its weeks lie before the `coming` one."""
        return bool(calendar.day(self.last_week, "A decision") < coming)

    def applied_to(self, budget: Budget) -> tuple[Budget | None, list[str]]:
        """The section to plan by, and a warning for whatever has been edited in it since.

        A key that was edited is a later decision, and holds. The section is None where that key is
        the period, for then nothing of this decision is left.
        """
        now = _terms(budget)
        edited = {key for key in TERMS if now[key] != self.configured[key]}
        keys = listing(f"`budget.{key}`" for key in sorted(edited))
        is_same_period = all(now[key] == self.terms[key] for key in PERIOD)
        said = f"The configuration has been edited since {self}, in {keys}."
        if edited & PERIOD and not is_same_period:
            return None, [f"{said} The configuration now holds, and that decision does not."]
        decided = Budget.model_validate(self.terms)
        section = budget.changed(**{key: getattr(decided, key) for key in TERMS})
        if not edited - PERIOD:
            return section, []
        if not is_same_period:
            return section, [
                f"{said} That is for another period, so the decision holds until {self.last_week}. "
                "To change it, use `leverwise propose`."
            ]
        taken = edited | TOTAL if edited & TOTAL else edited
        section = section.changed(**{key: getattr(budget, key) for key in taken - {"rules"}})
        if "rules" in edited:
            former = Budget(rules=self.configured["rules"]).rules
            own = [rule for rule in decided.rules if rule not in former]
            section = section.changed(rules=own).under(Scenario(rules=budget.rules))
        return section, [f"{said} There the configuration now holds, and elsewhere the decision."]


def _terms(budget: Budget) -> dict[str, Any]:
    return budget.model_dump(mode="json", include=TERMS)


def next_period(budget: Budget, calendar: Calendar, coming: pd.Timestamp) -> Budget:
    """The `budget` itself or, once its fixed period is over, the next period of the same length."""
    period = period_of(budget, calendar)
    if period is None or period[1] >= coming:
        return budget
    days = pd.Series(pd.date_range(*period))
    count = int((calendar.containing(days, coming) == days).sum())
    last = calendar.shift(coming, count) - DAY
    return budget.under(Scenario(start=calendar.label(coming), end=calendar.label(last)))


def within(scenario: Scenario, weeks: list[str], total: float, whole: float) -> Scenario:
    """A scenario for some weeks of the period in force, as a change to that whole period.

    Args:
        scenario: Its rules are given the dates of its weeks.
        weeks: Those, by their labels.
        total: What it spends in them.
        whole: The period's total with that, and with its other weeks as they were.
    """
    rules = [
        rule.model_copy(update={"start": rule.start or weeks[0], "end": rule.end or weeks[-1]})
        for rule in scenario.rules
    ]
    rules.append(Rule(start=weeks[0], end=weeks[-1], bound="exactly", amount=total))
    return Scenario(figure=whole, risk=scenario.risk, max_change=scenario.max_change, rules=rules)
