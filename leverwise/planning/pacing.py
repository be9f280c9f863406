"""Where a plan stands against its period and its goal, and its weeks as a calendar."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import Z90, Floats, ratio
from leverwise.budget.build import Terms
from leverwise.budget.limits import Limits
from leverwise.budget.spending import period_so_far, stand_ins
from leverwise.config.schema import Budget
from leverwise.inputs.reading import Inputs
from leverwise.tables.horizon import period_of
from leverwise.tables.panel import Panel
from leverwise.tables.periods import Calendar
from leverwise.tables.presentation import shown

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
    """The one account of a fixed period. Outcomes are valued, but for those that say `own`."""

    start: str
    end: str
    weeks_done: int
    weeks_left: int
    agreed: float
    spent: float
    still_planned: float
    outcome_so_far: float
    expected_outcome: float  # of the whole period
    own_outcome_so_far: float
    own_outcome_to_come: float  # in the weeks that are left, and in any that have no results yet
    goal_probability: float | None
    against: str  # what says how much was due by now
    spend_due: float
    outcome_due: float | None
    # For each week: its `spent` and `planned` money, and in the outcome's own unit its `outcome`,
    # what was `expected`, and half of that forecast's 90% interval as `reach`.
    by_week: list[dict[str, Any]]
    own_reach: float  # half of the 90% interval of `own_outcome_to_come`
    warnings: list[str]  # of money that is counted though the table lacks it


def calendar(
    limits: Limits, spend: Floats, forecast: pd.DataFrame, reach: Floats, gains: Floats
) -> pd.DataFrame:
    """A row for each planned week: the levers' `budgets`, those that are `booked`, and its outcome.

    Args:
        limits: The plan's. A lever is booked where any of its budgets is.
        spend: The budgets, as (markets, levers).
        forecast: Each market's `outcome`.
        reach: Half of each week's 90% interval.
        gains: What each week's money promises, over its reference.
    """
    weeks = pd.Index(limits.index["week"])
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
        "gain": gains,
        "outcome": outcomes,
        "outcome_low": outcomes - reach,
        "outcome_high": outcomes + reach,
    }
    return pd.DataFrame(columns)


def account(
    terms: Terms, agreed: float, weeks: pd.DataFrame, own: float, reach: float
) -> Pacing | None:
    """A fixed period by today's tables, and by a plan that may be older. None for any other period.

    Args:
        terms: The tables, under the `budget` that the plan was made by.
        agreed: The period's total.
        weeks: The plan's `calendar`.
        own: Its forecast for all of those, in the outcome's own unit.
        reach: Half of that forecast's 90% interval.
    """
    panel = terms.panel
    calendar = panel.schema.calendar
    period = period_of(terms.budget, calendar)
    if period is None:
        return None
    usual = terms.reference.weeks.to_series()
    usual = usual[usual.between(*period)]
    is_over = usual.isin(terms.spent["week"]).to_numpy()
    past = period_so_far(panel, terms.budget)
    weeks = weeks.set_index(weeks["week"].map(lambda label: calendar.day(label, "A plan")))

    # What the plan in force had for each week: an earlier plan, or else this one.
    due = weeks[["total", "outcome"]]
    if terms.plans is not None:
        earlier = terms.plans.reindex(columns=["week", "budget", "expected"]).groupby("week")
        sums = {"total": earlier["budget"].sum(), "outcome": earlier["expected"].first()}
        due = due.combine_first(pd.DataFrame(sums))
    due = due.reindex(usual)
    has_results = usual.isin(past["week"])
    pace = terms.reference.everywhere(usual).sum(axis=1)
    shares = ratio(pace, pace.sum(), 1 / len(usual))
    is_planned = bool(due["total"][is_over].notna().all())

    unforecast = stand_ins(panel, terms.budget).groupby("week")["outcome"].sum()
    expected = due["outcome"].fillna(unforecast)
    to_come = float(expected[~has_results].sum())
    own_share = float(ratio(own, weeks["outcome"].sum(), 1.0))
    own_to_come = to_come * own_share
    widths = (weeks["outcome_high"] - weeks["outcome"]).astype(float)
    reach *= float(ratio(widths[~widths.index.isin(past["week"])].sum(), widths.sum(), 1.0))
    results = own_outcomes(panel, past)
    reached = float(results.sum())
    spent = terms.spent.groupby("week")[panel.schema.spend_columns].sum().sum(axis=1)
    columns = {
        "week": usual.map(calendar.label),
        "spent": spent,
        "planned": due["total"],
        "outcome": results,
        "expected": expected * own_share,
        "reach": widths * abs(own_share),
    }
    by_week = pd.DataFrame({name: column.reindex(usual) for name, column in columns.items()})
    chance = None
    if terms.budget.goal is not None:
        chance = chance_of(reached + own_to_come - terms.budget.goal, reach)
    outcome_due = due["outcome"][has_results].sum(skipna=False)
    return Pacing(
        start=calendar.label(period[0]),
        end=calendar.label(period[1]),
        weeks_done=int(is_over.sum()),
        weeks_left=int((~is_over).sum()),
        agreed=agreed,
        spent=round(float(spent.sum()), 9),
        still_planned=round(float(due["total"][~is_over].sum()), 9),
        outcome_so_far=float(past["outcome"].sum()),
        expected_outcome=float(past["outcome"].sum()) + to_come,
        own_outcome_so_far=reached,
        own_outcome_to_come=own_to_come,
        goal_probability=chance,
        against="the plan" if is_planned else "the usual pace",
        spend_due=float(due["total"][is_over].sum() if is_planned else agreed * shares @ is_over),
        outcome_due=None if pd.isna(outcome_due) else float(outcome_due),
        by_week=by_week.astype(object).where(by_week.notna(), None).to_dict("records"),
        own_reach=reach,
        warnings=terms.spending_warnings,
    )


def chance_of(margin: float, reach: float) -> float:
    """That of a goal, from a forecast's `margin` over it and half of its 90% interval."""
    return NormalDist().cdf(Z90 * margin / reach) if reach else float(margin >= 0)


def own_outcomes(panel: Panel, rows: pd.DataFrame) -> pd.Series:
    """Each week's summed outcome of some reported `rows`, in its own unit."""
    own = ratio(rows["outcome"].to_numpy(), panel.worth(rows))
    return pd.Series(own, rows.index).groupby(rows["week"]).sum()


def recent_outcomes(panel: Panel) -> pd.DataFrame:
    """`week, own_outcome` of the planned cities' last half-year, which leads up to a forecast."""
    calendar = panel.schema.calendar
    rows = panel.reported
    first = calendar.shift(panel.week, -round(calendar.per_year / 2))
    rows = rows[(rows["week"] >= first) & rows["city"].isin(panel.future["city"])]
    outcomes = own_outcomes(panel, rows)
    return pd.DataFrame({"week": outcomes.index.map(calendar.label), "own_outcome": [*outcomes]})


def spent_cells(terms: Terms) -> pd.DataFrame:
    """`week, city, lever, spend` in the weeks of a fixed period that are over, as users see it."""
    schema = terms.panel.schema
    rows = terms.spent.melt(["week", "city"], schema.spend_columns, "lever", "spend")
    rows["lever"] = rows["lever"].map(dict(zip(schema.spend_columns, schema.levers)))
    return shown(rows.astype({"spend": float}), schema)


def account_today(inputs: Inputs, summary: Mapping[str, Any]) -> Pacing | None:
    """The account of a published plan's period, from its `summary` and today's tables."""
    if not summary.get("pacing") or summary["period"] != inputs.panel.schema.period:
        return None
    terms = inputs.terms(Budget.model_validate(summary["budget"]))
    own = summary["own_outcome"]
    weeks = pd.DataFrame(summary["calendar"])
    return account(
        terms, summary["pacing"]["agreed"], weeks, own, summary["own_outcome_high"] - own
    )


def goal(
    aim: float | None, pacing: Pacing | None, outcome: float, reach: float, others: pd.DataFrame
) -> Goal:
    """The chance of a goal, and what a higher one would cost.

    Args:
        aim: The goal.
        pacing: The period's account, if it is a fixed one.
        outcome: The plan's forecast, in the outcome's own unit.
        reach: Half of that forecast's 90% interval.
        others: The `own_outcome` of plans that spend an `extra` amount. It may be empty.
    """
    if aim is None:
        return Goal()
    expected = pacing.own_outcome_so_far + pacing.own_outcome_to_come if pacing else outcome
    needed = NormalDist(aim - expected + outcome, reach / Z90)
    chance = needed.cdf(outcome)
    outcomes, extras = np.vstack([(outcome, 0.0), others[others["extra"] > 0]]).T
    costs: list[dict[str, float | None]] = []
    for higher in (higher for higher in CHANCES if higher > chance):
        extra = np.interp(
            needed.inv_cdf(higher), np.maximum.accumulate(outcomes), extras, right=np.nan
        )
        costs.append({"probability": higher, "extra": None if np.isnan(extra) else float(extra)})
    return Goal(aim, chance, costs)
