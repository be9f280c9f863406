"""The reference: what the business would spend anyway, week by week."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, ratio
from leverwise.budget.habits import Habit, habit
from leverwise.config.schema import Budget
from leverwise.errors import InputError
from leverwise.tables.horizon import period_of
from leverwise.tables.panel import Panel, Schema, sizes_of

Source = Literal["forecast", "media plan", "recent mean"]
ORDINARY = 0.2  # of a city's weeks with spend: negative ones as common as this are no credit notes
JUDGED_WEEKS = 4  # of earlier plans, by which the team is seen to follow them or not
STRAYED = 0.25  # of a budget


@dataclass(frozen=True)
class Reference:
    """Spend on the team's own calendar. A national buy is shared among the cities by size."""

    cities: pd.Index
    weeks: pd.DatetimeIndex
    spend: Floats  # (levers, cities, weeks)
    source: Source
    signed: list[str]  # the levers whose ordinary history goes below zero, as a price's does

    def at(self, rows: pd.DataFrame) -> Floats:
        """For rows of `week, city`, as (rows, levers). It is zero in a city that it lacks."""
        city = self.cities.get_indexer(rows["city"])
        return (self.spend[:, city, self.weeks.get_indexer(rows["week"])] * (city >= 0)).T

    def everywhere(self, weeks: pd.Series) -> Floats:
        """Summed over the cities in each of some `weeks`, as (weeks, levers)."""
        return self.spend.sum(axis=1)[:, self.weeks.get_indexer(weeks)].T

    def under(self, media_plan: pd.DataFrame, levers: list[str]) -> Self:
        """With the budgets of the team's own plan, as `read_media_plan` gives it.

        A row with no city is shared as the forecast is. Between the flights that it lists, a lever
        is off, unless history shows it to be always on.
        """
        spend = self.spend.copy()
        covered = (self.weeks >= media_plan["week"].min()) & (
            self.weeks <= media_plan["week"].max()
        )
        usual = np.abs(self.spend).mean(axis=2)
        for lever, rows in media_plan.groupby("lever"):
            place = levers.index(lever)
            own = spend[place]
            if rows["is_flight"].all() and not own.any(axis=0).all():
                named = self.cities.isin(rows["city"]) | rows["city"].isna().any()
                own[np.ix_(named, covered)] = 0.0
            rows = rows[rows["week"].isin(self.weeks)]
            weights = usual[place] if usual[place].any() else usual.sum(axis=0) + 1e-300
            whole = rows[rows["city"].isna()].groupby("week")["budget"].sum()
            own[:, self.weeks.get_indexer(whole.index)] = np.outer(weights / weights.sum(), whole)
            local = rows[rows["city"].isin(self.cities)].groupby(["city", "week"])["budget"].sum()
            city = self.cities.get_indexer(local.index.get_level_values("city"))
            own[city, self.weeks.get_indexer(local.index.get_level_values("week"))] = local
        return replace(self, spend=spend, source="media plan")


def reference_of(
    panel: Panel, budget: Budget, plans: pd.DataFrame | None, media_plan: pd.DataFrame | None
) -> Reference:
    """The reference for the planned weeks, and for as long after them as effects last.

    That of a fixed period is made from the weeks before it, so it stays the same throughout.

    Args:
        panel: The history, and the markets to plan.
        budget: The configuration's section.
        plans: The cells of earlier plans.
        media_plan: The table that `budget.reference` names.
    """
    schema = panel.schema
    calendar = schema.calendar
    period = period_of(budget, calendar)
    before = panel.reported
    if period:
        before = before[before["week"] < period[0]]
    if before.empty:
        raise InputError(
            f"No {calendar.noun} comes before budget.start, so there is no reference. Add "
            "earlier ones to markets, or start later."
        )
    afterwards = 0 if budget.is_held else round(calendar.per_year / 2) + 1
    last = calendar.shift(max([panel.future["week"].max(), *(period or ())]), afterwards)
    cities = pd.Index(panel.future["city"].unique())
    reference = forecast(before, schema, cities, last, budget.reference_weeks, plans)
    if media_plan is not None:
        reference = reference.under(media_plan, schema.levers)
    return reference


def forecast(
    history: pd.DataFrame,
    schema: Schema,
    cities: pd.Index,
    last: pd.Timestamp,
    mean_of: int | None,
    plans: pd.DataFrame | None = None,
) -> Reference:
    """Spend in the weeks after the `history`, from that alone.

    Args:
        history: Rows of `week, city, outcome` and the spend.
        schema: Their columns.
        cities: Those to forecast.
        last: The last week to forecast.
        mean_of: Take the flat mean of so many weeks, in place of the team's habits.
        plans: The cells of earlier plans, which the team may have been following.
    """
    calendar = schema.calendar
    past = calendar.span(history["week"].min(), history["week"].max())
    weeks = calendar.span(calendar.shift(past[-1], 1), last)
    sizes = sizes_of(history)
    sizes = sizes.reindex(cities).fillna(sizes.median()).to_numpy()

    def table(rows: pd.DataFrame, column: str, lever: str) -> Floats:
        """As (cities, past weeks). A national buy has one row."""
        if lever in schema.national:
            return rows.groupby("week")[column].sum().reindex(past).to_numpy(float)[None]
        values = np.full((len(cities) + 1, len(past) + 1), np.nan)  # the last ones take the rest
        values[cities.get_indexer(rows["city"]), past.get_indexer(rows["week"])] = rows[column]
        return values[:-1, :-1]

    spent = {n: table(history, c, n) for n, c in zip(schema.levers, schema.spend_columns)}
    signed = [lever for lever, spend in spent.items() if _is_signed(spend)]
    for lever in spent.keys() - signed:
        spent[lever] = np.where(spent[lever] < 0, np.nan, spent[lever])  # credit notes

    if mean_of:
        coming = [_recent_mean(spend, mean_of) for spend in spent.values()]
    else:
        habits = [habit(spend, len(weeks), round(calendar.per_year)) for spend in spent.values()]
        levels = [each.level for each in habits]
        if plans is not None:
            chosen = plans.assign(chosen=plans["budget"] - plans["nudge"])
            budgets = [table(chosen[chosen["lever"] == n], "chosen", n) for n in schema.levers]
            levels = _following(habits, [*spent.values()], budgets)
        coming = [level[:, None] * each.coming for level, each in zip(levels, habits)]

    spend = np.zeros((len(schema.levers), len(cities), len(weeks)))
    for place, lever in enumerate(schema.levers):
        shares = sizes[:, None] / sizes.sum() if lever in schema.national else 1.0
        spend[place] = coming[place] * shares
    return Reference(cities, weeks, spend, "recent mean" if mean_of else "forecast", signed)


def _is_signed(spend: Floats) -> bool:
    negative = (spend < 0).sum(axis=1)
    return bool(((negative > 2) & (negative >= ORDINARY * (np.abs(spend) > 0).sum(axis=1))).any())


def _recent_mean(spend: Floats, weeks: int) -> Floats:
    """Of each row's last so many figures, as (rows, 1); zero for a row with none."""
    is_known = np.isfinite(spend)
    counted = is_known & (is_known[:, ::-1].cumsum(axis=1)[:, ::-1] <= weeks)
    return ratio(np.where(counted, spend, 0).sum(axis=1), counted.sum(axis=1))[:, None]


def _following(habits: list[Habit], spent: list[Floats], budgets: list[Floats]) -> list[Floats]:
    """Each lever's levels, moved toward the last plan's as far as the team follows its plans.

    That share is the whole team's, so one odd cell cannot change it. A budget that has been far
    from its plan twice running keeps the level of its own history.

    Args:
        habits: Each lever's.
        spent: Each lever's spend, as (rows, past weeks).
        budgets: Likewise what was planned, without its nudges; NaN where nothing was.
    """
    level = np.concatenate([each.level for each in habits])
    shape = np.vstack([each.past for each in habits])
    spend = np.vstack(spent) / shape
    budget = np.vstack(budgets) / shape
    # A week between flights says nothing of the level.
    is_judged = np.isfinite(spend) & np.isfinite(budget) & ((spend != 0) | (budget != 0))
    age = is_judged[:, ::-1].cumsum(axis=1)[:, ::-1]
    is_lately = is_judged & (age <= JUDGED_WEEKS)
    asked = (budget - level[:, None])[is_lately]
    done = (spend - level[:, None])[is_lately]
    if not asked.any():
        return [each.level for each in habits]
    uptake = np.quantile(ratio(done, asked), 0.5, weights=np.abs(asked), method="inverted_cdf")

    is_planned = np.isfinite(budget) & (budget != 0)
    newest = np.where(is_planned, np.arange(budget.shape[1]), -1).max(axis=1)
    strays = (is_judged & (age <= 2) & (np.abs(spend - budget) > STRAYED * np.abs(budget))).sum(1)
    is_current = is_planned[:, -JUDGED_WEEKS:].any(axis=1) & (strays < 2)
    planned = np.where(is_current, budget[np.arange(len(budget)), newest], level)
    moved = level + np.clip(uptake, 0, 1) * (planned - level)
    return np.split(moved, np.cumsum([len(each.level) for each in habits])[:-1])
