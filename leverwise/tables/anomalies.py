"""Faults that pass every check on single cells, and show only against a column's own past."""

import numpy as np
import pandas as pd

from leverwise.errors import InputError, listing
from leverwise.tables.panel import Schema

RECENT_WEEKS = 13
MIN_CITIES = 4
LASTING = 5  # periods on each side of a step


def refuse_unit_changes(history: pd.DataFrame, schema: Schema, max_jump: float, name: str) -> None:
    """Refuse a recent week in which the typical city's figure leaves all precedent far behind."""
    problems, labels, calendar = [], schema.labels(), schema.calendar
    sizes = history[["outcome", *schema.spend_columns]].abs().replace(0, np.nan)
    by_week = (sizes / sizes.groupby(history["city"]).transform("median")).groupby(history["week"])
    medians, counts = by_week.median(), by_week.count()
    for column in medians.columns[medians.max() > max_jump * medians.min()]:
        count = counts[column]
        typical = medians[column][count >= 0.5 * count[count > 0].median()]
        earlier = typical.shift().expanding(min_periods=8)
        jumped = (typical > max_jump * earlier.max()) | (typical < earlier.min() / max_jump)
        jumped &= typical.index > calendar.shift(history["week"].max(), -RECENT_WEEKS)
        if jumped.any():
            week = jumped.idxmax()
            factor = typical[week] / earlier.median()[week]
            problems.append(
                f"{name}, column {labels[column]!r}: in {calendar.phrase(week)} the typical "
                f"city's value is {factor:.3g} times its usual one. Did its unit change, as from "
                "dollars to cents? Restate it in one unit or, if it is real, raise "
                "`markets.max_jump`."
            )
    if problems:
        raise InputError(*problems)


def unit_steps(history: pd.DataFrame, schema: Schema, max_jump: float) -> list[str]:
    """A warning for each column that, in any city and at any time, steps to a new scale and stays.

    The step must dwarf the spread on either side of it, so a lever that runs in bursts has none.
    """
    found, labels, calendar = [], schema.labels(), schema.calendar
    for column in ("outcome", *schema.spend_columns):
        rows = history.loc[history[column] != 0, ["week", "city", column]]
        logs, city = np.log(rows[column].abs().to_numpy()), pd.factorize(rows["city"])[0]
        if len(rows) < 2 * LASTING:
            continue
        # Each run of one city's figures: so many before a step, and as many after.
        at = np.flatnonzero(city[: len(city) - 2 * LASTING + 1] == city[2 * LASTING - 1 :])
        at = at[np.abs(logs[at + LASTING] - logs[at + LASTING - 1]) > np.log(max_jump)]
        before, after = np.split(logs[at[:, None] + np.arange(2 * LASTING)], 2, axis=1)
        step = np.median(after, axis=1) - np.median(before, axis=1)
        spread = np.maximum(np.ptp(before, axis=1), np.ptp(after, axis=1))
        steps = rows.iloc[at + LASTING].assign(factor=np.exp(step))
        steps = steps[np.abs(step) > np.maximum(np.log(max_jump), 1.5 * spread)]
        if len(steps):
            first = steps[steps["week"] == steps["week"].mode()[0]]
            where = f" in {listing(first['city'], 3)}" * (len(first) < rows["city"].nunique())
            found.append(
                f"{labels[column]!r} steps to {first['factor'].median():.3g} times its earlier "
                f"size{where} in {calendar.phrase(first['week'].iloc[0])}, and stays there. If "
                "its unit changed, as between dollars and cents, restate it in one."
            )
    return found


def scrambled_weeks(history: pd.DataFrame) -> list[pd.Timestamp]:
    """Weeks whose outcomes seem to belong to other cities.

    Such a week is far from each city's own level, even after a shock common to all is taken
    out, and no longer ranks the cities as their levels do.
    """
    outcome = history.pivot(index="week", columns="city", values="outcome")
    logs = np.log(outcome.where(outcome > 0))
    level = logs.shift().rolling(RECENT_WEEKS, min_periods=4).median()
    miss = logs - level
    spread = miss.sub(miss.median(axis=1), axis=0).abs().mean(axis=1)
    usual = spread.shift().expanding(min_periods=4).median()
    odd = (spread > 3 * usual) & (miss.count(axis=1) >= MIN_CITIES)
    between_cities = level.sub(level.median(axis=1), axis=0).abs().mean(axis=1)
    odd &= spread > 0.5 * between_cities
    # A change that lasts is the market's new shape, and a model must be allowed to learn it.
    lasting = (logs.diff().abs().mean(axis=1) < 0.5 * spread) & odd.shift(fill_value=False)
    odd &= ~(lasting | lasting.shift(-1, fill_value=False))
    with np.errstate(invalid="ignore", divide="ignore"):
        return [w for w in outcome.index[odd] if not logs.loc[w].corr(level.loc[w]) > 0.8]
