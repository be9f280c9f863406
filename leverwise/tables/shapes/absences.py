"""Rows that an export seems to have lost.

An export has no row where nothing was spent, so an absent row is zero. But a failed download
looks just the same, and in the last period it would cut the next budget.
"""

import pandas as pd

from leverwise.errors import listing
from leverwise.tables.periods import Calendar
from leverwise.tables.shapes.rows import Rows

# A channel is always on if it has rows on this share of its dates, with at most so many breaks.
STEADY, BREAKS = 0.75, 3


def breaks_in_steady_channels(rows: Rows, fills_cities: bool) -> list[str]:
    """A warning of the dates on which a channel that is always on has no row.

    A date on which its city has no row at all counts only if `fills_cities`. Otherwise that is a
    gap in the history, and not a zero.
    """
    frame, grain = rows.frame.dropna(subset=["week", "spend_any"]), rows.grain
    if frame.empty or grain is None:
        return []
    calendar = Calendar("week" if grain == "day" else grain)  # a day is labelled as a week is
    span, label = pd.date_range if grain == "day" else calendar.span, calendar.label
    dates = span(frame["week"].min(), frame["week"].max())
    breaks = []
    for city, own in frame.groupby("city"):
        expected = dates if fills_cities else dates[dates.isin(own["week"])]
        for channel, seen in own.groupby("channel")["week"]:
            due = expected[expected >= seen.min()]
            due = due[due.weekday.isin(seen.dt.weekday)] if grain == "day" else due
            present = pd.Series(due.isin(seen))
            runs = pd.Series(due)[~present].groupby(present.cumsum()).agg(["min", "max"])
            if present.mean() >= STEADY and len(runs) <= BREAKS:
                name = repr(channel) + f" in {city}" * rows.by_city
                breaks += [(last, first, name) for first, last in runs.itertuples(index=False)]
    named = [
        f"{name} ({label(first)}" + f" to {label(last)}" * (last > first) + ")"
        for last, first, name in sorted(breaks, reverse=True)
    ]
    said = (
        f"{rows.name} has no rows for {listing(named, 3)}, which otherwise always run. That is "
        "read as no spend, in history and in the reference. If money was spent, export them "
        "again; if not, add rows with 0."
    )
    return [said] if named else []
