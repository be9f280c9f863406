"""Periods that are only partly in, and cities that go on under another name."""

import numpy as np
import pandas as pd

from leverwise.errors import listing
from leverwise.tables.panel import Schema


def partial_period(rows: pd.DataFrame, schema: Schema) -> tuple[pd.Timestamp, str] | None:
    """The first period that is not wholly in, at the end of history, and a sentence on it."""
    history = rows[rows["outcome"].notna()]
    calendar = schema.calendar
    earning = history["week"][history["outcome"] != 0]
    empty = history["week"][history["week"] > earning.max()]
    if empty.nunique() > 1 and earning.nunique() == history["week"].nunique() - empty.nunique():
        return empty.min(), (
            f"From {calendar.label(empty.min())} on, every outcome is 0, as in rows that are still "
            "to be filled in."
        )
    typical = _against_usual(history, schema).groupby(history["week"]).median()
    (outcome, spend) = typical.iloc[-1]
    before = typical["outcome"].iloc[:-1]
    unheard_of = outcome < min(0.8, 0.85 * before.min())
    # A yearly holiday is no precedent for a fall in spend and outcome together.
    rare = outcome < 1.2 * before.nsmallest(2 + len(before) // 40).max()
    if not (unheard_of or (outcome < 0.5 and spend < 0.6 and rare)):
        return None
    week = typical.index[-1]
    return week, (
        f"The last {calendar.noun}, {calendar.label(week)}, seems only partly in: its outcome is "
        f"{outcome:.0%} of the usual" + (f", and its spend {spend:.0%}." if spend >= 0 else ".")
    )


def doubts(rows: pd.DataFrame, schema: Schema, partial: bool) -> list[str]:
    """Warnings of a first period, a last one's spend, or some cities, that seem incomplete.

    A last period that is `partial` as a whole has its own warning.
    """
    history = rows[rows["outcome"].notna()]
    calendar = schema.calendar
    found = []
    counts = history.groupby("week").size()
    first, last = counts.index[[0, -1]]
    if counts.iloc[-1] < 0.8 * counts.iloc[-5:-1].min():
        found.append(
            f"Only {counts.iloc[-1]:,} of {counts.iloc[-2]:,} cities have reported "
            f"{calendar.phrase(last)}. If more are due, wait for them."
        )
    if not partial:
        ratios = _against_usual(history, schema)
        newest = history["week"] == last
        spend = ratios["spend"].groupby(history["week"]).median()
        if spend.iloc[-1] < min(0.5, 0.7 * spend.iloc[:-1].min()):
            found.append(
                f"Spend in {calendar.phrase(last)} is {spend.iloc[-1]:.0%} of the usual, and it "
                "sets the budget. If it is not all in, complete it or set `budget.total`."
            )
        lowest = ratios["outcome"][~newest].groupby(history["city"]).min()
        fallen = ratios["outcome"] < (0.6 * history["city"].map(lowest)).clip(upper=0.5)
        if len(late := history["city"][newest & fallen & (ratios["spend"] < 0.6)]):
            found.append(
                f"In {calendar.phrase(last)}, spend and outcome fall far below any before in "
                f"{listing(late)}. If those rows are only partly in, complete them."
            )
    backwards = _against_usual(history[::-1], schema)["outcome"].groupby(history["week"]).median()
    if backwards.iloc[0] < min(0.6, 0.7 * backwards.iloc[1:].min()):
        found.append(
            f"The first {calendar.noun}, {calendar.label(first)}, has {backwards.iloc[0]:.0%} of "
            "the outcome of those after it. If it is only partly in, delete its rows."
        )
    return found + _renamed(history, schema)


def _against_usual(history: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Each row's `outcome` and `spend`, over the median of its city's three rows before."""
    amounts = history[["outcome"]].assign(spend=history[schema.spend_columns].abs().sum(axis=1))
    cities = amounts.groupby(history["city"].to_numpy(), sort=False)
    usual = np.median([cities.shift(lag).to_numpy() for lag in (1, 2, 3)], axis=0)
    return amounts / np.where(usual > 0, usual, np.nan)


def _renamed(history: pd.DataFrame, schema: Schema) -> list[str]:
    if len(history) == history["city"].nunique() * history["week"].nunique():
        return []
    spans = history.groupby("city").agg(
        first=("week", "min"), last=("week", "max"), size=("outcome", "median")
    )
    rows = history["city"].value_counts()
    found = []
    stray = spans.index[(rows[spans.index] == 1) & (spans["last"] < spans["last"].max())]
    if len(stray) and rows.median() > 8:
        found.append(
            f"There is only one row of {listing(map(repr, stray), 3)}. If that is a slip in a "
            "city's name, correct it."
        )
    spans = (
        spans[~spans.index.isin(stray)]
        .reset_index()
        .assign(next=lambda s: schema.calendar.shift(s["last"], 1))
    )
    pairs = spans.merge(spans, left_on="next", right_on="first")
    pairs = pairs[(pairs["size_x"] / pairs["size_y"]).between(2 / 3, 3 / 2)]
    if pairs.empty:
        return found
    names = (f"{old!r} and {new!r}" for old, new in zip(pairs["city_x"], pairs["city_y"]))
    return [
        *found,
        f"One city ends as another of its size begins: {listing(names, 3)}. If it was renamed, "
        "give all its rows one name.",
    ]
