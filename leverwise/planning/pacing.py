"""Where a plan stands against its period and its goal, and its weeks as a calendar."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import pandas as pd

from leverwise.arrays import Z90, Floats, ratio
from leverwise.budget.build import Terms
from leverwise.budget.limits import Limits
from leverwise.budget.spending import period_so_far
from leverwise.tables.horizon import period_of
from leverwise.tables.periods import Calendar

CHANCES = (0.5, 0.8, 0.9, 0.95)  # to which it says what raising the chance of the goal would cost


@dataclass(frozen=True)
class Goal:
    """The period's goal, in the outcome's own unit, and the chance of reaching it."""

    goal: float | None = None
    goal_probability: float | None = None
    # The `extra` money for each higher `probability`; None beyond the frontier.
    goal_costs: list[dict[str, float | None]] = field(default_factory=list)


@dataclass(frozen=True)
class Pacing:
    """A fixed period so far. Outcomes are valued, but for those that say `own`."""

    start: str
    end: str
    weeks_done: int
    weeks_left: int
    outcome_so_far: float
    own_outcome_so_far: float
    expected_outcome: float
    own_expected_outcome: float
    against: str  # what says how much was due by now
    spend_due: float
    outcome_due: float | None = None

    def against_plan(self, first: Mapping[str, Any]) -> Self:
        """Held against the summary of the period's `first` plan."""
        due = first["calendar"][: self.weeks_done - first["pacing"]["weeks_done"]]
        return replace(
            self,
            against="the period's first plan",
            spend_due=first["spent"] + sum(week["total"] for week in due),
            outcome_due=first["pacing"]["outcome_so_far"] + sum(week["outcome"] for week in due),
        )


def calendar(limits: Limits, spend: Floats, forecast: pd.DataFrame, reach: Floats) -> pd.DataFrame:
    """A row for each planned week: the levers' `budgets`, those that are `booked`, and its outcome.

    Args:
        limits: The plan's. A lever is booked where any of its budgets is.
        spend: The budgets, as (markets, levers).
        forecast: Each market's `outcome`.
        reach: Half of each week's 90% interval.
    """
    weeks = limits.index["week"].to_numpy()
    budgets = pd.DataFrame(spend, columns=limits.levers).groupby(weeks).sum().round(limits.decimals)
    reference = pd.Series(limits.reference.sum(axis=1)).groupby(weeks).sum()
    outcomes = forecast.groupby("week")["outcome"].sum().to_numpy()
    booked = limits.budgets[limits.booked].groupby("week")["lever"].unique()
    columns = {
        "week": budgets.index.map(Calendar(limits.period).label),
        "total": budgets.sum(axis=1).round(limits.decimals).to_numpy(),
        "reference": reference.round(limits.decimals).to_numpy(),
        "budgets": budgets.to_dict("records"),
        "booked": [sorted(booked.get(week, ())) for week in budgets.index],
        "outcome": outcomes,
        "outcome_low": outcomes - reach,
        "outcome_high": outcomes + reach,
    }
    return pd.DataFrame(columns)


def pacing(terms: Terms, forecast: pd.DataFrame, total: float) -> Pacing | None:
    """For a plan with this `forecast` and `total`. None unless its period is fixed."""
    calendar = terms.panel.schema.calendar
    period = period_of(terms.budget, calendar)
    if period is None:
        return None
    weeks = terms.reference.weeks
    weeks = weeks[(weeks >= period[0]) & (weeks <= forecast["week"].max())]
    is_over = weeks < terms.panel.week
    usual = terms.reference.everywhere(weeks.to_series()).sum(axis=1)
    whole = total + terms.spent[terms.panel.schema.spend_columns].to_numpy().sum()
    reached = float(period_so_far(terms.panel, terms.budget)["outcome"].sum())
    own = _own_outcome_so_far(terms)
    return Pacing(
        start=calendar.label(period[0]),
        end=calendar.label(period[1]),
        weeks_done=int(is_over.sum()),
        weeks_left=int((~is_over).sum()),
        outcome_so_far=reached,
        own_outcome_so_far=own,
        expected_outcome=reached + float(forecast["outcome"].sum()),
        own_expected_outcome=own + float(forecast.get("own_outcome", forecast["outcome"]).sum()),
        against="the usual pace",
        spend_due=float(whole * ratio(usual @ is_over, usual.sum(), is_over.mean())),
    )


def goal(terms: Terms, outcome: float, reach: float, total: float, frontier: pd.DataFrame) -> Goal:
    """The chance of the budget's goal, and what a higher one would cost.

    Args:
        terms: The plan's.
        outcome: Its forecast, in the outcome's own unit.
        reach: Half of that forecast's 90% interval.
        total: What it spends.
        frontier: The plans for other totals, off which a cost is read. It may be empty.
    """
    if terms.budget.goal is None:
        return Goal()
    needed = terms.budget.goal - _own_outcome_so_far(terms)
    error = reach / Z90
    chance = 1 - NormalDist(outcome, error).cdf(needed)
    points = frontier.reindex(columns=["own_outcome", "total"])
    outcomes, totals = np.vstack([(outcome, total), points[points["total"] > total]]).T
    outcomes = np.maximum.accumulate(outcomes)
    costs: list[dict[str, float | None]] = []
    for higher in (higher for higher in CHANCES if higher > chance):
        enough = NormalDist(needed, error).inv_cdf(higher)
        extra = float(np.interp(enough, outcomes, totals, right=np.nan)) - total
        costs.append({"probability": higher, "extra": None if np.isnan(extra) else extra})
    return Goal(terms.budget.goal, chance, costs)


def _own_outcome_so_far(terms: Terms) -> float:
    past = period_so_far(terms.panel, terms.budget)
    return float(ratio(past["outcome"].to_numpy(), terms.panel.worth(past)).sum())
