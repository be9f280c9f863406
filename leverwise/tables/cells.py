"""Tables with a row for each city and lever: limits, allocations and response curves."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.config.tables import Source
from leverwise.errors import InputError, listing, suggest
from leverwise.tables import columns, headers, spellings, vocabulary
from leverwise.tables.dates import panel_dates, spans
from leverwise.tables.panel import EVERYWHERE, Panel
from leverwise.tables.table import FEW, Findings, Table, read_table

CELL = ["city", "lever"]
FIGURES = ["floor", "ceiling", "min_buy", "round_to"]
ONE_ROW = "Keep one row for each city and lever."


def read_limits(
    source: Source,
    findings: Findings,
    cities: Sequence[str] | None,
    levers: Sequence[str],
    frame: pd.DataFrame | None = None,
    panel: Panel | None = None,
) -> pd.DataFrame:
    """`city, lever, start, end` and the `FIGURES`, with blanks, and the `place` of each row.

    It has `campaign` too, if the table does.
    Without a `panel` no row may have a date.
    """
    whole = read_table(source, [], findings, None, frame, [*_keys(cities), "floor", "ceiling"])
    patterns = dict(headers.LIMITS)
    if {"floor", "ceiling"} & set(map(spellings.fold_header, whole.columns)):
        patterns |= {"floor": "floor", "ceiling": "ceiling"}  # any `max` beside them is a remark
    found = headers.recognise(whole.columns, patterns, {}, whole.name)
    if missing := next((key for key in _keys(cities) if key not in found), None):
        raise InputError(
            f"{whole.name} has no column {missing!r}. {suggest(missing, whole.columns)}"
        )
    table = whole.renamed(found)
    if not set(FIGURES) & set(table.columns):
        raise InputError(f"{table.name} has no column 'floor' or 'ceiling'. Add one or both.")
    if unknown := [name for name in whole.columns if name not in found.values()]:
        findings.warnings.append(
            f"{table.name}: {listing(map(repr, unknown))} is not a column of limits, and is not "
            f"read. Those are {', '.join(patterns)}."
        )
    limits = cells_of(table, cities, levers, panel.schema.national if panel else [])
    limits = limits.assign(**_dates(table, panel, cities), **columns.figures(table, FIGURES))
    for name in ("min_buy", "round_to"):
        table.complain(limits[name] < 0, name, "is below zero. Correct it.")
    for name in FIGURES:
        if (shares := columns.matching(table, name, re.compile(".*%"))).any():
            findings.warnings.append(
                f"{table.place(int(np.argmax(shares)))}, column {table.header(name)!r}: a limit "
                "is money, so this percentage is read as a fraction of one unit. Give the amount, "
                "or use `budget.max_change`."
            )
    crossed = (limits["floor"] > limits["ceiling"]).to_numpy()
    table.complain(crossed, "floor", "is above the row's ceiling. Lower it, or swap the two.")
    if panel:
        _note_long_bookings(table, limits, panel)
    if "campaign" in table.columns:
        limits["campaign"] = _campaigns(table, limits, panel)
    table.refuse_repeats(limits.filter([*CELL, "campaign", "start", "end"]).astype(str), ONE_ROW)
    return limits.assign(place=[table.place(i) for i in range(len(table))])


def _campaigns(table: Table, limits: pd.DataFrame, panel: Panel | None) -> pd.Series:
    """Each row's campaign, as the history spells it; NaN in a row that is of its whole lever."""
    is_named = columns.filled(table, "campaign")
    if panel is None or panel.campaigns is None:
        remedy = "is a campaign, and the history has none. Set `markets.campaign`."
        table.complain(
            is_named & (panel is not None or not table.findings.problems), "campaign", remedy
        )
        return pd.Series(np.nan, limits.index, object)
    known = panel.campaigns[[*CELL, "campaign"]].drop_duplicates().astype(object)
    hint = " To start a new one, give it a row with a spend of 0."
    names = columns.names(table, "campaign", known["campaign"].unique(), is_named, hint)
    folded = known.assign(key=known["campaign"].map(spellings.fold))
    keys = pd.Series(names.astype(object)).map(spellings.fold, "ignore").astype(object)
    found = limits[CELL].assign(key=keys).merge(folded.drop_duplicates([*CELL, "key"]), how="left")
    remedy = "is no campaign of this row's city and lever. Correct the row."
    table.complain(keys.notna() & found["campaign"].isna(), "campaign", remedy)
    for name in ("min_buy", "round_to"):
        remedy = "is for a whole lever, and this row names a campaign. Give it a row of its own."
        table.complain(is_named & limits[name].notna().to_numpy(), name, remedy)
    for name in ("floor", "ceiling"):
        table.complain(is_named & (limits[name] < 0).to_numpy(), name, "is below zero. Correct it.")
    return found["campaign"]


def _note_long_bookings(table: Table, limits: pd.DataFrame, panel: Panel) -> None:
    """A row's figures are for each week, where its writer may have meant them for all its weeks."""
    weeks = panel.future["week"].drop_duplicates()
    booked = limits[(limits["floor"] == limits["ceiling"]) & (limits["floor"] > 0)]
    for row in booked.dropna(subset=["start", "end"]).head(FEW).itertuples():
        count = weeks.between(row.start, row.end).sum()
        if count > 1:
            table.findings.notes.append(
                f"{table.place(row.Index)} books {row.floor:,.15g} in each of {count} "
                f"{panel.schema.calendar.noun}s, which is {count * row.floor:,.15g} in all. For "
                "one sum over them, use a constraint with `per: plan`."
            )


def _dates(table: Table, panel: Panel | None, cities: Sequence[str] | None) -> dict[str, Any]:
    """Each row's `start` and `end`; NaT where it has none."""
    is_given = {name: columns.filled(table, name) for name in ("week", "start", "end")}
    if panel is None:
        for name in is_given if cities else ():
            table.complain(is_given[name], name, "is a date, and curves have none.")
        return {"start": pd.NaT, "end": pd.NaT}
    twice = is_given["week"] & (is_given["start"] | is_given["end"])
    table.complain(twice, "week", "stands beside a start or an end. Keep one.")
    start, end = spans(table, panel)
    calendar = panel.schema.calendar
    is_empty = (start <= end) & (calendar.containing(end, panel.week) < start)
    remedy = f"leaves no {calendar.noun}'s first day between the row's dates. Correct them."
    table.complain(is_empty, "end", remedy)
    return {"start": start, "end": end.mask(is_given["week"], start)}


def read_allocation(
    source: Source,
    index: pd.DataFrame,
    levers: Sequence[str],
    amounts: Sequence[str],
    findings: Findings,
    frame: pd.DataFrame | None = None,
    panel: Panel | None = None,
) -> Floats:
    """The first of the `amounts` columns that the table has, as (rows of `index`, levers).

    Cells that it leaves out are NaN.
    """
    cities, national = list(index["city"].unique()), panel.schema.national if panel else []
    table = read_table(source, _keys(cities), findings, ["city", "week", *amounts], frame)
    amount = next((name for name in amounts if name in table.columns), None)
    if amount is None:
        raise InputError(f"{table.name} has no column of amounts. Add one of {listing(amounts)}.")
    rows = cells_of(table, cities, levers, national)
    keys = ["city"]
    if index["city"].duplicated().any():
        if "week" not in table.columns:
            raise InputError(f"{table.name} has no column 'week', and the plan spans several.")
        keys, rows["week"] = ["city", "week"], panel_dates(table, "week", panel)
    values = columns.numbers(table, [amount])[amount]
    table.refuse_repeats(rows, ONE_ROW)
    findings.raise_problems()
    longest = index["city"].value_counts().idxmax()  # it is planned in every week
    rows["city"] = rows["city"].mask(rows["lever"].isin(national), longest)
    row = pd.MultiIndex.from_frame(index[keys]).get_indexer(pd.MultiIndex.from_frame(rows[keys]))
    table.complain(row < 0, keys[-1], "is not being planned. Correct it, or delete the row.")
    findings.raise_problems()
    allocation = np.full((len(index), len(levers)), np.nan)
    allocation[row, pd.Index(levers).get_indexer(rows["lever"])] = values
    if panel and national:
        bought = np.isin(levers, national)
        wholes = pd.DataFrame(allocation[:, bought], index.index).groupby(index["week"])
        allocation[:, bought] = wholes.transform("max").mul(panel.shares(index), axis=0)
    return allocation


def read_curves(
    source: Source, findings: Findings, frame: pd.DataFrame | None = None
) -> pd.DataFrame:
    """`city, lever, spend, outcome`, sorted, with the two names as categoricals."""
    table = read_table(source, [*CELL, "spend", "outcome"], findings, frame=frame)
    if not len(table):
        raise InputError(f"{table.name} has a header and no rows. Add the curves' points.")
    names = {name: columns.names(table, name) for name in CELL}
    curves = pd.DataFrame(names | columns.numbers(table, ["spend", "outcome"]))
    table.refuse_repeats(curves[[*CELL, "spend"]], "Give each curve one outcome for each spend.")
    findings.raise_problems()
    _judge_stray_points(table, curves)
    findings.raise_problems()
    return curves.sort_values([*CELL, "spend"], ignore_index=True)


def _judge_stray_points(table: Table, curves: pd.DataFrame) -> None:
    """A curve of one point is a fixed budget, paid in full. So is a misspelt point."""
    points = curves.groupby(CELL, observed=True)["spend"].transform("size")
    fixed = (points == 1) & (curves["spend"] != 0)
    for column in CELL:
        counts = curves[column].value_counts()
        for name in counts.index[(counts < 0.5 * counts.max()) & (counts < points.max())]:
            if meant := spellings.misspelling_of(name, counts.index[counts > counts[name]]):
                remedy = (
                    f"makes a curve of one point, to be paid in full. Did you mean {meant!r}? To "
                    "fix a budget, give its curve two points, and an equal floor and ceiling."
                )
                table.complain(fixed & (curves[column] == name), column, remedy)
                table.findings.warnings.append(
                    f"{name!r} and {meant!r} are taken as different. If not, spell them alike."
                )
    if fixed.any():
        names = (
            f"{row.city} / {row.lever} ({row.spend:,.15g})" for row in curves[fixed].itertuples()
        )
        table.findings.warnings.append(
            f"A curve of one point is a fixed budget, paid in full: {listing(names, 3)}."
        )


def _keys(cities: Sequence[str] | None) -> list[str]:
    """One market needs no city column."""
    return CELL if cities and len(cities) > 1 else ["lever"]


def cells_of(
    table: Table,
    cities: Sequence[str] | None,
    levers: Sequence[str],
    national: Sequence[str],
    may_pool: bool = False,
) -> pd.DataFrame:
    """Each row's `city` and `lever`. A national buy has the city "all", or none.

    If the table `may_pool` the cities, so may any row, and the city of all such rows is NaN.
    """
    lever = pd.Series(columns.names(table, "lever", levers).astype(object))
    bought = lever.isin(national).to_numpy()
    everywhere = columns.marked(table, "city", vocabulary.means_everywhere)
    remedy = f"is one city, but the lever is a national buy. Write {EVERYWHERE!r}."
    table.complain(bought & ~everywhere, "city", remedy)
    implied = bought | (everywhere & (may_pool or len(cities or ()) < 2))
    city = pd.Series(columns.names(table, "city", cities, needed=~implied).astype(object))
    if not may_pool:
        city = city.mask(city.isna() & implied, cities[0] if cities else EVERYWHERE)
        city = city.mask(bought, EVERYWHERE)
    return pd.DataFrame({"city": city, "lever": lever})
