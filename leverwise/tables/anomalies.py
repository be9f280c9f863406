"""Faults that pass every check on single cells, and show only against a column's own past."""

import numpy as np
import pandas as pd

from leverwise.errors import InputError
from leverwise.tables.panel import Schema

RECENT_WEEKS = 13
MIN_CITIES = 4


def refuse_unit_changes(history: pd.DataFrame, schema: Schema, max_jump: float, name: str) -> None:
    """Refuse a recent week in which the typical city's figure leaves all precedent far behind."""
    problems, labels, calendar = [], schema.labels(), schema.calendar
    for column in (c for c in labels if c == "outcome" or c.startswith("spend_")):
        size = history[column].abs().where(history[column] != 0)
        relative = (size / size.groupby(history["city"]).transform("median")).dropna()
        by_week = relative.groupby(history["week"])
        typical = by_week.median()[by_week.size() >= 0.5 * by_week.size().median()]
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
