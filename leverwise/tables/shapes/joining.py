"""Several tables of history side by side, matched on period and city."""

from dataclasses import replace

import pandas as pd

from leverwise.errors import InputError, counted, listing
from leverwise.tables.panel import MIN_WEEKS
from leverwise.tables.periods import Calendar
from leverwise.tables.shapes.rows import CELL, Rows
from leverwise.tables.table import Findings

SPACING = {"week": "weeks", "month": "months", "numbered": "numbered weeks", "day": "days"}


def joined(main: Rows, other: Rows, calendar: Calendar, findings: Findings) -> Rows:
    """`main`, which has the outcome, with the columns of `other`. Unmatched rows are named."""
    _require_same_periods(main, other)
    if other.by_city and not main.by_city:
        raise InputError(
            f"{other.name} has cities, and {main.name} has none. Name its column as `city`, or "
            f"list {other.name}'s in `summed_over` and not as `city`."
        )
    keys = [key for key, has in zip(CELL, (other.grain, other.by_city)) if has]
    added = [column for column in other.frame if column not in CELL]
    right = other.frame[[*keys, *added]]
    last = main.frame["week"][main.frame["outcome"].notna()].max()
    left = main.frame
    if keys == CELL and other.context:  # it may hold the rows to plan
        left = pd.concat([left, right.loc[right["week"] > last, CELL]]).drop_duplicates(CELL)
    if other.spends and other.grain:  # spend is known sooner than its outcome, and counts as spent
        later = right.loc[(right["week"] > last) & right[other.spends].any(axis=1), ["week"]]
        reporting = left.loc[left["week"] == last, ["city"]]
        left = pd.concat([left, later.drop_duplicates().merge(reporting, how="cross")])
        left = left.drop_duplicates(CELL)
    # Two exports may each hold part of one channel.
    frame = left.merge(right, on=keys, how="left", suffixes=("", "_more"))
    own = [f"{column}_more" if column in left else column for column in added]
    if other.sparse and other.spends:
        spent = right.dropna(subset=other.spends, how="all")
        quiet = frame["week"].between(spent["week"].min(), spent["week"].max())
        quiet &= frame["city"].isin(other.frame["city"].unique()) | (not other.by_city)
        spends = [column for column in own if column.startswith(("spend_", "exposure_"))]
        frame.loc[quiet, spends] = frame.loc[quiet, spends].fillna(0.0)
    past = frame["outcome"].notna()
    matched = frame[own].notna().any(axis=1)
    # Context and steps may cover only part of the history.
    lacking = frame[[column for column in own if column not in other.optional]].isna().any(axis=1)
    for column in (c for c in added if c in left):
        frame[column] += frame.pop(f"{column}_more")

    def named(rows: pd.DataFrame) -> str:
        cities = rows["city"] if "city" in rows and main.by_city else pd.Series("", rows.index)
        spans = rows["week"].groupby(cities).agg(["min", "max"])
        return listing(
            f"{city} {' to '.join(map(calendar.label, span.unique()))}".strip()
            for city, span in spans.iterrows()
        )

    if not (past & matched).any():
        raise InputError(
            f"No row of {main.name} has a match in {other.name}. It has {named(frame[past])}. "
            "Give both the same dates, and spell the cities alike."
        )
    if (unmatched := past & lacking).any():
        remedy = " If nothing was spent then, add those rows with 0." if other.spends else ""
        findings.warnings.append(
            f"Left out for want of a match in {other.name}: {counted(unmatched.sum(), 'row')} of "
            f"{main.name} ({named(frame[unmatched])}).{remedy}"
        )
        had = frame["week"][past].nunique()
        kept = frame["week"][past & ~lacking].nunique()
        if kept < MIN_WEEKS and (had >= MIN_WEEKS or kept < had / 2):
            raise InputError(f"Too little history is left. {findings.warnings[-1]}")
    if (other.spends or other.steps) and other.grain:
        spent = right[right[other.spends + other.steps].any(axis=1) & (right["week"] <= last)]
        if not other.spends:  # a survey may go further back, and only a city's name is in doubt
            spent = spent[spent["week"].isin(frame["week"])]
        known = pd.MultiIndex.from_frame(frame.loc[past, keys])
        if len(alone := spent[~pd.MultiIndex.from_frame(spent[keys]).isin(known)]):
            findings.warnings.append(
                f"Left out for want of an outcome in {main.name}: {counted(len(alone), 'row')} of "
                f"{other.name} ({named(alone)})."
            )
    return replace(main, frame=frame[~unmatched].reset_index(drop=True))


def _require_same_periods(main: Rows, other: Rows) -> None:
    if other.grain is None or main.grain is None:
        return
    if other.grain != main.grain:
        raise InputError(
            f"{main.name} has {SPACING[main.grain]}, and {other.name} has {SPACING[other.grain]}. "
            "Date both, or number both."
        )
    ours = main.frame["week"].iloc[0]
    theirs = other.frame["week"].iloc[0]
    if main.grain == "week" and ours.weekday() != theirs.weekday():
        raise InputError(
            f"The weeks of {main.name} start on {ours:%A} ({ours:%Y-%m-%d}), and those of "
            f"{other.name} on {theirs:%A} ({theirs:%Y-%m-%d}). Shift one table's dates."
        )
