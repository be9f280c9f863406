"""From the configuration's constraints to rows over the planned cells."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Floats, Ints
from leverwise.budget.limits import Row
from leverwise.config.schema import Cells, Constraint
from leverwise.errors import InputError
from leverwise.tables.panel import Schema


def selected(cells: Cells, index: pd.DataFrame, levers: list[str]) -> Bools:
    """Which of the (markets, levers) are among the `cells`."""
    cities = index["city"].isin(cells.cities or index["city"]).to_numpy()
    return cities[:, None] & np.isin(levers, cells.levers or levers)


def rows_of(
    rule: Constraint, index: pd.DataFrame, spent: pd.DataFrame, schema: Schema, box: Floats
) -> Iterator[tuple[Row, bool]]:
    """Each row of a `rule`, and whether money that is already spent counts in it.

    Args:
        rule: The constraint.
        index: The planned markets.
        spent: The past weeks' rows, which say whether they are `in_period`.
        schema: Their columns.
        box: The planned cells' floors and ceilings, as (2, cells).
    """
    levers = schema.levers
    spent = spent[_is_counted(rule, spent, index["week"].min(), schema)]
    markets = pd.concat([index, spent[["week", "city"]]], ignore_index=True)
    amounts = np.append(0 * box[0], spent[schema.spend_columns].to_numpy())
    chosen = selected(rule, markets, levers)
    when = _periods(rule, markets["week"], schema)
    everyone = when.groupby(when).indices
    keys = [when, markets["city"]] if rule.each_city else when
    lower = max((v for v in (rule.min, rule.total) if v is not None), default=-np.inf)
    upper = min((v for v in (rule.max, rule.total) if v is not None), default=np.inf)
    if lower > upper:
        raise InputError(f"The constraint {rule.name!r} has a min above its max. Swap them.")

    def row(name: str, cells: Ints, weights: Floats, *sides: float) -> tuple[Row, bool]:
        ahead = cells < box.shape[1]
        used = float(weights @ amounts[cells])
        bounds = (side - used for side in sides)
        return Row(name, cells[ahead].tolist(), weights[ahead].tolist(), *bounds), not ahead.all()

    for scope in markets.groupby(keys, sort=False).indices.values():
        inside = scope[chosen[scope].any(axis=1)]
        is_over = scope[0] >= len(index)
        if (is_over and not spent["in_period"].any()) or (rule.each_city and not len(inside)):
            continue
        name = repr(rule.name)
        if rule.each_city:
            name += f" for {markets['city'][scope[0]]}"
        if len(everyone) > 1 or rule.start or rule.end:
            name += when[scope[0]]
        own = _cells_of(inside, len(levers))
        counted = own[chosen[inside].ravel()]
        if np.isfinite([lower, upper]).any():
            yield row(name, counted, np.ones(len(counted)), lower, upper)
        for share, sign in ((rule.min_share, -1), (rule.max_share, 1)):
            if share is None:
                continue
            # A lever's share is of the chosen cities' spend; a city's or a group's is of all.
            cells = own if rule.levers else _cells_of(everyone[when[scope[0]]], len(levers))
            sides = (-np.inf, 0.0) if sign > 0 else (0.0, np.inf)
            found, counts_spent = row(name, cells, np.isin(cells, counted) - share, *sides)
            furthest = (
                (sign * np.array(found.weights) * box[:, np.array(found.cells, int)])
                .max(axis=0)
                .sum()
            )
            # A row for each city's share spans every cell, so only those that could bind are kept.
            if rule.levers or not rule.each_city or counts_spent or furthest >= 0:
                yield found, counts_spent


def _is_counted(
    rule: Constraint, spent: pd.DataFrame, first: pd.Timestamp, schema: Schema
) -> pd.Series:
    """Which past rows share a sum with the plan that starts in the week `first`."""
    if rule.per == "week":
        return pd.Series(False, spent.index)
    if rule.per == "month":
        since = spent["week"][spent["in_period"]].min() if spent["in_period"].any() else first
        return spent["week"] >= since.replace(day=1)
    if rule.start:
        return spent["week"] >= schema.calendar.day(rule.start, f"The constraint {rule.name!r}")
    return spent["in_period"]


def _periods(rule: Constraint, weeks: pd.Series, schema: Schema) -> pd.Series:
    """Words for the sum that each week is in, as " in March 2026"; NaN outside its dates."""
    calendar = schema.calendar
    place = f"The constraint {rule.name!r}"
    start = calendar.day(rule.start, place) if rule.start else weeks.min()
    end = calendar.day(rule.end, place) if rule.end else weeks.max()
    if rule.start and rule.end and end < start:
        raise InputError(f"{place} ends before it starts. Swap its dates.")
    if rule.per == "month" and calendar.period == "numbered":
        raise InputError(f"{place} is per month, and the weeks have no dates. Use `per: plan`.")
    if rule.per == "plan":
        words = pd.Series(f" from {calendar.label(start)} to {calendar.label(end)}", weeks.index)
    elif rule.per == "month":
        words = weeks.dt.strftime(" in %B %Y")
    else:
        words = weeks.map({week: f" in {calendar.phrase(week)}" for week in weeks.unique()})
    return words.where(weeks.between(start, end))


def _cells_of(markets: Ints, levers: int) -> Ints:
    return (markets[:, None] * levers + np.arange(levers)).ravel()
