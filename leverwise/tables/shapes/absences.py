"""Rows that an export does not have.

An export has no row where nothing was spent, so an absent row is zero. But a failed download
looks just the same, and in the last period it would cut the next budget. So both are named.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from leverwise.arrays import Bools
from leverwise.errors import listing
from leverwise.tables.periods import DAY, WEEK, Calendar
from leverwise.tables.shapes.rows import CELL, Rows

# A channel is always on if it has rows on this share of its dates, with at most so many breaks.
STEADY = 0.75
BREAKS = 3
# Exports are seldom cut on the same days. A file that starts or ends so near to the others is
# taken as cut there, and one that is further off as a platform that was launched or stopped.
LAUNCHED = WEEK
STOPPED = 4 * WEEK
READ_AS_ZERO = (
    "That is read as no spend, in history and in the reference. If money was spent, export those "
    "dates too; if not, add rows with 0."
)


def with_idle_dates(tables: list[Rows], warnings: list[str]) -> list[Rows]:
    """Each joined table of spend gains rows of 0 for the dates that it lacks.

    They reach as far as any table's spend does. Before that, nothing is known of spend at all.
    """
    dated = {i: _dates_spent(rows) for i, rows in enumerate(tables) if rows.spends and rows.grain}
    dated = {i: dates for i, dates in dated.items() if len(dates)}
    if not dated:
        return tables
    past = tables[0].frame["week"][tables[0].frame["outcome"].notna()]
    begins = max(past.min(), min(dates.min() for dates in dated.values()))
    ends = min(past.max(), max(dates.max() for dates in dated.values()))
    completed = list(tables)
    for i in sorted(dated.keys() - {0}):
        rows = tables[i]
        step = _step(rows)
        first = dated[i].min()
        last = dated[i].max()
        if first - begins >= LAUNCHED:
            first = pd.date_range(first, begins - step + DAY, freq=-step)[-1]
        # A lever that is bought in flights has been silent for longer before.
        has_paused = dated[i].sort_values().diff().max() > max(ends - last, LAUNCHED)
        is_off = has_paused or ends - (last + step) >= STOPPED
        due = pd.date_range(first, max(ends, last) if is_off else last, freq=step)
        is_idle = ~due.isin(rows.frame["week"])
        # A platform that never runs on Sundays has lost none.
        usual = due.weekday.isin(dated[i].weekday) | (rows.grain != "day")
        if spans := _spans(due[usual], is_idle[usual], rows):
            warnings.append(f"{rows.name} has no rows for {listing(spans, 3)}. {READ_AS_ZERO}")
        rows = _with_zeros(rows, due[is_idle])
        if rows.grain == "day" and not rows.sparse:  # a city is switched off, as for a test
            warnings += breaks_in_steady_channels(rows, fills_cities=True)
            rows = _with_zeros(rows, due)
        completed[i] = rows
    return completed


def breaks_in_steady_channels(rows: Rows, fills_cities: bool) -> list[str]:
    """A warning of the dates on which a channel, or else a city, that is always on has no row.

    A date on which its city has no row at all counts only if `fills_cities`. Otherwise that is a
    gap in the history, and not a zero.
    """
    frame = rows.frame.filter([*CELL, "channel"])[rows.frame[rows.amounts].notna().any(axis=1)]
    if frame.empty or rows.grain is None:
        return []
    dates = pd.date_range(frame["week"].min(), frame["week"].max(), freq=_step(rows))
    grouped = frame.groupby([key for key in ("city", "channel") if key in frame], observed=True)
    series = grouped.size().index.to_frame(index=False)
    present = np.zeros((len(series), len(dates)), dtype=bool)
    present[grouped.ngroup(), dates.get_indexer(frame["week"])] = True
    due = np.logical_or.accumulate(present, axis=1)
    if not fills_cities:
        due &= pd.DataFrame(present).groupby(series["city"], observed=True).transform("any").values
    for weekday in range(7) if rows.grain == "day" else ():
        own = dates.weekday == weekday
        due[:, own] &= present[:, own].any(axis=1, keepdims=True)
    share = present.sum(axis=1) / due.sum(axis=1)
    breaks = []
    for i in np.flatnonzero((share >= STEADY) & (share < 1)):
        spans = _spans(dates[due[i]], ~present[i, due[i]], rows)
        name = repr(series["channel"][i]) if "channel" in series else "anything"
        place = f" in {series['city'][i]}" if rows.by_city else ""
        if len(spans) <= BREAKS:
            breaks += [(span.split()[-1], f"{name}{place} ({span})") for span in spans]
    if not breaks:
        return []
    named = listing((name for _, name in sorted(breaks, reverse=True)), 3)
    return [f"{rows.name} has no rows for {named}, which otherwise always run. {READ_AS_ZERO}"]


def _with_zeros(rows: Rows, dates: pd.DatetimeIndex) -> Rows:
    """With no spend in each of its cities that has no row on one of the `dates`."""
    cells = pd.MultiIndex.from_product([dates, rows.frame["city"].unique()], names=CELL)
    absent = cells[~cells.isin(pd.MultiIndex.from_frame(rows.frame[CELL]))]
    if absent.empty:
        return rows
    zeros = pd.DataFrame(0.0, absent, rows.spends + rows.exposures).reset_index()
    return replace(rows, frame=pd.concat([rows.frame, zeros], ignore_index=True))


def _dates_spent(rows: Rows) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(
        rows.frame["week"][rows.frame[rows.spends].notna().any(axis=1)].unique()
    )


def _step(rows: Rows) -> pd.DateOffset:
    if rows.grain == "month":
        return pd.offsets.MonthBegin()
    return pd.offsets.Day(1 if rows.grain == "day" else 7)


def _spans(dates: pd.DatetimeIndex, is_absent: Bools, rows: Rows) -> list[str]:
    """Each run of absent dates, in words."""
    label = Calendar("numbered" if rows.grain == "numbered" else "week").label
    edges = np.flatnonzero(np.diff(is_absent, prepend=False, append=False))
    return [
        label(first) if first == last else f"{label(first)} to {label(last)}"
        for first, last in zip(dates[edges[::2]], dates[edges[1::2] - 1])
    ]
