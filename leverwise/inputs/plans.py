"""Earlier plans as an input: what was budgeted for each cell, and whether that was spent."""

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Floats
from leverwise.errors import InputError, listing
from leverwise.tables.panel import EVERYWHERE, Panel, Schema
from leverwise.tables.presentation import by_city, dates
from leverwise.tables.spellings import fold
from leverwise.tables.trials import KEYS

FOLLOWED, STRAYED = 0.1, 0.25  # the largest gap of a cell's median week, and of any one week
OF_THE_WEEK = ["promised", "expected"]  # the gain and the outcome, where they were kept
REMEDY = "Pass earlier `Plan.cells`, concatenated."


def plan_columns(schema: Schema, *kinds: str) -> list[str]:
    """The features that hold each lever's published budget ("plan"), then its "nudge"."""
    return [f"{kind}_{i}" for kind in kinds or ("plan", "nudge") for i in range(len(schema.levers))]


def read_plans(cells: pd.DataFrame, panel: Panel, warnings: list[str]) -> pd.DataFrame | None:
    """Plans' rows for the weeks before the one to plan, or None if there are none.

    Of two plans for one cell the later counts. That week's own is left out: a second run replaces
    it, and must see what the first saw. A missing `reference` is the spend of the week before.
    """
    if not isinstance(cells, pd.DataFrame):
        raise InputError(f"plans is a {type(cells).__name__}, and not a data frame. {REMEDY}")
    if cells.empty:
        return None
    if (cells := _matched(_typed(cells), panel, warnings)).empty:
        return None
    # A plan's promise is of all its cells together, so it is not shared out like an amount.
    whole = [name for name in OF_THE_WEEK if name in cells]
    calendar = panel.schema.calendar
    rows = by_city(cells.drop(columns=whole).fillna({"nudge": 0.0}), panel)
    weeks = cells.groupby("week")[whole].last()
    rows = rows.drop_duplicates(KEYS, keep="last").join(weeks, on="week")
    before = _spent(panel).assign(week=lambda spent: calendar.shift(spent["week"], 1))
    rows = rows.merge(before, how="left", on=KEYS)
    rows["reference"] = rows["reference"].fillna(rows.pop("spend"))
    return rows.sort_values(KEYS, ignore_index=True) if len(rows) else None


def standing_plan(cells: pd.DataFrame, panel: Panel) -> pd.DataFrame | None:
    """The rows that earlier plans had for the weeks to plan, or None if there are none."""
    if cells.empty:
        return None
    cells = _typed(cells).drop(columns=OF_THE_WEEK, errors="ignore").fillna({"nudge": 0.0})
    cells["week"] = dates(cells["week"], panel.schema)
    rows = by_city(cells, panel).merge(panel.future[["week", "city"]])
    rows = rows[rows["lever"].isin(panel.schema.levers)].drop_duplicates(KEYS, keep="last")
    return rows.sort_values(KEYS, ignore_index=True) if len(rows) else None


def _typed(cells: pd.DataFrame) -> pd.DataFrame:
    if missing := [name for name in (*KEYS, "budget") if name not in cells]:
        raise InputError(f"plans has no column {listing(map(repr, missing))}. {REMEDY}")
    cells = cells.reset_index(drop=True).astype({"city": str, "lever": str})
    for name in ("budget", "nudge", "reference"):
        given = cells[name] if name in cells else pd.Series(np.nan, cells.index)
        cells[name] = pd.to_numeric(given, errors="coerce").astype(float)
        if (bad := ~np.isfinite(cells[name]) & (given.notna() | (name == "budget"))).any():
            row = bad.idxmax()
            found = "a blank" if pd.isna(given[row]) else repr(str(given[row]))
            raise InputError(
                f"plans, row {row + 1}, column {name!r}: {found} is not an amount. "
                "Correct or drop the row."
            )
    return cells.drop(columns="spend", errors="ignore")  # markets says what was spent


def _matched(cells: pd.DataFrame, panel: Panel, warnings: list[str]) -> pd.DataFrame:
    """The past rows that markets has a place for, under its dates and spellings."""
    try:
        weeks = dates(cells["week"], panel.schema)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"plans, column 'week': {error}. Give the weeks as `Plan.cells` has them."
        ) from error

    def spelt(key: str, known: list[str]) -> pd.Series:
        spelling = {fold(name): name for name in known}
        return cells[key].map({own: spelling.get(fold(own)) for own in {*cells[key]}})

    lever, schema = spelt("lever", panel.schema.levers), panel.schema
    national = spelt("city", [EVERYWHERE]).where(lever.isin(schema.national))
    city = national.where(national.notna(), spelt("city", panel.cities))
    span = schema.calendar.span(panel.reported["week"].min(), panel.week)
    past = ~(weeks >= panel.week)
    unknown = pd.DataFrame({"week": ~weeks.isin(span), "city": city.isna(), "lever": lever.isna()})
    warnings += [
        f"Earlier plans name a {key} that markets does not have: "
        f"{listing(cells.loc[marks & past, key].astype(str).unique(), 3)}. Those rows are left "
        "out, so the ledger counts only part of what their plans changed."
        for key, marks in unknown.items()
        if (marks & past).any()
    ]
    return cells.assign(week=weeks, city=city, lever=lever)[past & ~unknown.any(axis=1)]


def _spent(panel: Panel) -> pd.DataFrame:
    """Rows of `week, city, lever, spend`."""
    names = dict(zip(panel.schema.spend_columns, panel.schema.levers))
    spent = panel.reported.melt(["week", "city"], [*names], "lever", "spend")
    return spent.assign(lever=spent["lever"].map(names))


def plan_features(plans: pd.DataFrame | None, schema: Schema) -> pd.DataFrame:
    """Rows of `week`, `city`, and the `plan_columns`."""
    names = plan_columns(schema)
    if plans is None:
        kinds = {"week": "datetime64[ns]", "city": object, **dict.fromkeys(names, float)}
        return pd.DataFrame(columns=[*kinds]).astype(kinds)
    wide = plans.set_index(KEYS)[["budget", "nudge"]].unstack("lever")
    wide = wide.reindex(columns=pd.MultiIndex.from_product([["budget", "nudge"], schema.levers]))
    return wide.set_axis(names, axis=1).astype(float).reset_index()


def followed_weeks(gap: Floats) -> Bools:
    """Where spend kept to its plan. `gap` (..., weeks) is spend over budget less 1, or NaN.

    Spend strays a little with demand. Where it strays far, people chose it and not the plan.
    """
    size = np.abs(gap)
    usual = pd.DataFrame(size.reshape(-1, size.shape[-1])).median(axis=1).to_numpy()
    return (usual.reshape(*size.shape[:-1], 1) <= FOLLOWED) & (size <= STRAYED)


def strayed(spend: Floats, budget: Floats) -> Bools:
    """Mark the cells whose spend was too far from the budget to count as the plan's."""
    return np.abs(spend - budget) > STRAYED * np.abs(budget)


def compared(plans: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """Each planned cell that has results, with its `spend` and whether that `strayed`."""
    cells = plans.merge(_spent(panel), on=KEYS)
    return cells.assign(strayed=strayed(cells["spend"].to_numpy(), cells["budget"].to_numpy()))


def not_followed(plans: pd.DataFrame | None, panel: Panel) -> pd.DataFrame:
    """`week, city, lever, budget, spend` where the newest plan with results was not followed."""
    columns = [*KEYS, "budget", "spend"]
    if plans is None:
        return pd.DataFrame(columns=columns)
    cells = compared(plans, panel)
    return cells.loc[cells["strayed"] & (cells["week"] == cells["week"].max()), columns]


def recent_nudges(plans: pd.DataFrame | None, panel: Panel, weeks: int | None) -> Floats:
    """The part of a mean over so many `weeks` that nudges put there: (markets, levers).

    The default reference, with no `weeks`, leaves them out by itself.
    """
    cities, levers = panel.future["city"], panel.schema.levers
    if plans is None or weeks is None:
        return np.zeros((len(cities), len(levers)))
    cells = compared(plans, panel).merge(
        panel.reported.groupby("city").tail(weeks)[["week", "city"]]
    )
    off = (cells["spend"] - cells["budget"]).abs()
    carried_out = off <= (cells["spend"] - cells["budget"] + cells["nudge"]).abs()
    sums = (
        (cells["nudge"] * (carried_out & ~cells["strayed"]))
        .groupby([cells["city"], cells["lever"]])
        .sum()
    )
    wanted = pd.MultiIndex.from_product([cities, levers])
    return sums.reindex(wanted, fill_value=0.0).to_numpy(float).reshape(len(cities), -1) / weeks
