"""Finished market-level tests, as people report them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from leverwise.arrays import Bools, Floats, ratio
from leverwise.config.tables import Readouts
from leverwise.errors import InputError, listing, suggest
from leverwise.tables import columns, headers, spellings, vocabulary
from leverwise.tables.dates import panel_dates, window
from leverwise.tables.panel import Panel
from leverwise.tables.periods import DAY
from leverwise.tables.table import KEYS, Findings, Table, read_table

PLAIN = [*KEYS, "iob", "std_error"]  # the marginal return of one cell, within one week
FIGURES = [
    "iob",
    "lift",
    "spend",
    "base_spend",
    "std_error",
    "low",
    "high",
    "confidence",
    "p_value",
]
_PERCENT = re.compile(r".*%\)?")
_MAP = "or map one under `readouts.columns`"


def read_readouts(
    source: Readouts, findings: Findings, panel: Panel | None, frame: pd.DataFrame | None = None
) -> pd.DataFrame | None:
    """A row for each test; None without a `panel`, when only the header can be checked.

    `levers` and `cities` are lists. `start` and `end` are days, both in the test, or NaT.
    `iob` and `std_error` are for each unit of spend, and NaN where the result is still to be
    read. `spend` is the change in spend and `base_spend` its level before, where given.
    `marginal` marks the slope of one cell within one week, and `place` is the row's.
    """
    given: Mapping[Any, str] = source.columns
    whole = read_table(source, list(given.values()), findings, None, frame, PLAIN)
    table = _recognised(whole, given)
    if panel is None:
        return None
    _refuse_overlooked(whole, table, panel)
    blank = np.full(len(table), np.nan)
    present = [name for name in FIGURES if name in table.columns]
    values = dict.fromkeys(FIGURES, blank) | columns.numbers(table, present, needed=False)
    start, end, weekly = _when(table, panel)
    tests = pd.DataFrame(
        {
            "levers": _names(table, "lever", panel.schema.levers, r"[+;]"),
            "cities": _names(table, "city", panel.cities, ";"),
            "start": start,
            "end": end,
            **_returns(table, values, source.confidence, start.notna().to_numpy()),
            "spend": values["spend"],
            "base_spend": values["base_spend"],
        }
    )
    single = (tests["levers"].map(len) == 1) & (tests["cities"].map(len) == 1)
    tests["marginal"] = single & weekly & ~np.isnan(values["iob"]) & np.isnan(values["spend"])
    table.refuse_repeats(tests.map(str), "Counted twice, it would weigh double. Delete one.")
    if "metric" in table.columns:
        metrics = columns.names(table, "metric", needed=False).categories
        outcome = spellings.skeleton(panel.schema.outcome)
        if others := [repr(name) for name in metrics if spellings.skeleton(name) != outcome]:
            findings.warnings.append(
                f"Tests that measured {listing(others)} are read as measuring "
                f"{panel.schema.outcome!r}. If that is another thing, convert or delete them."
            )
    return tests.assign(place=[table.place(i) for i in range(len(table))])


def _recognised(whole: Table, given: Mapping[str, str]) -> Table:
    own = {name: h for h in whole.columns if (name := "_".join(vocabulary.words(h))) in PLAIN}
    plain = len(own) == len(PLAIN) and not given
    if plain and all(columns.filled(whole, header).all() for header in own.values()):
        return whole.renamed(own)  # whatever else it has is commentary
    found = headers.recognise(whole.columns, headers.TESTS, given, whole.name)
    wants = {
        "'lever'": "lever" in found,
        "'lift' or 'iob'": {"lift", "iob"} & set(found) or {"start", "end"} <= set(found),
        "'spend'": "spend" in found or "lift" not in found or "iob" in found,
        "'end'": "end" in found or "start" not in found,
        "'start'": "start" in found or "end" not in found,
    }
    if missing := [name for name, there in wants.items() if not there]:
        raise InputError(
            f"{whole.name} has no column {', nor '.join(missing)}. Add it, {_MAP}. "
            f"It has {listing(map(repr, whole.columns), 12)}."
        )
    if unused := [name for name in whole.columns if name not in found.values()]:
        whole.findings.notes.append(f"{whole.name}: {listing(map(repr, unused), 12)} not used.")
    return whole.renamed(found)


def _refuse_overlooked(whole: Table, table: Table, panel: Panel) -> None:
    """Without its column, a test would pass for national, for undated, or for one still to read."""
    cities, roles = set(map(spellings.fold, panel.cities)), set(table.columns)
    for name in (name for name in whole.columns if name not in table.headers.values()):
        texts = [text for text in columns.distinct(whole, name)[1] if text]
        seems = {
            "city": "city" not in roles
            and len(cities) > 1
            and any(spellings.fold(re.split("[;,]", text)[0]) in cities for text in texts),
            "start": not roles & {"week", "start"}
            and any(not t.isdigit() and spellings.day(t, "%d/%m/%Y") for t in texts),
            "lift": not roles & {"lift", "iob"} and columns.is_numeric(whole, name),
        }
        if role := next((role for role, likely in seems.items() if likely), None):
            raise InputError(
                f"{whole.name} has no column {role!r}, but {name!r} may be it. Map it under "
                "`readouts.columns`, or delete it."
            )


def _names(table: Table, column: str, known: Sequence[str], marks: str) -> list[list[str]]:
    """Each row's one or several names. No city stands for all of them."""
    if column not in table.columns:
        return [list(known)] * len(table)
    spelling = {spellings.fold(name): name for name in known}
    if column == "lever":
        spelling = _short_names(known) | spelling

    def parts(text: str) -> list[str]:
        splits = [text], re.split(marks, text), re.split(f"{marks}|[,|]", text)
        options = [[part.strip() for part in split if part.strip()] for split in splits]
        whole = (o for o in options if all(spellings.fold(p) in spelling for p in o))
        found = next(whole, options[1])
        everywhere = not found or (found == [text] and vocabulary.means_everything(text))
        unknown = spellings.fold(text) not in spelling
        return list(known) if column == "city" and everywhere and unknown else found

    def stranger(text: str) -> str | None:
        return next((part for part in parts(text) if spellings.fold(part) not in spelling), None)

    def remedy(text: str) -> str:
        part = stranger(text) or ""
        return ("is" if part == text else f"has {part!r}, which is") + (
            f" unknown. {suggest(part, known)}"
        )

    codes, texts = columns.distinct(table, column)
    table.complain(np.array([stranger(t) is not None for t in texts], bool)[codes], column, remedy)
    named = [sorted({spelling.get(spellings.fold(p), p) for p in parts(text)}) for text in texts]
    empty = np.array([not names for names in named], bool)[codes]
    table.complain(empty, column, "needs a name. Fill it in, or delete the row.")
    return [named[code] for code in codes]


def _short_names(levers: Sequence[str]) -> dict[str, str]:
    """`paid search` for `paid_search_spend`, where it can mean no other lever."""
    short = {
        lever: [word for word in vocabulary.words(lever) if not vocabulary.says(word, "spend")]
        for lever in levers
    }
    counts = Counter(map(tuple, short.values()))
    return {
        joint.join(words): lever
        for lever, words in short.items()
        for joint in (" ", "_")
        if words and counts[tuple(words)] == 1
    }


def _when(table: Table, panel: Panel) -> tuple[pd.Series, pd.Series, Bools]:
    """The first and last day, and whether the row gives a `week` in their place."""
    start = end = week = pd.Series(pd.NaT, range(len(table)), "datetime64[ns]")
    if "start" in table.columns:
        start, end = window(table, panel)
        for column, other in (("start", "end"), ("end", "start")):
            lone = columns.filled(table, other) & ~columns.filled(table, column)
            table.complain(lone, column, f"needs a date, since the row has its {other}.")
        table.complain((end < start).to_numpy(), "end", "is before the row's start. Swap them.")
    if "week" in table.columns and start.isna().any():
        week = panel_dates(table, "week", panel, needed=False)
    weekly = (start.isna() & week.notna()).to_numpy()
    return start.fillna(week), end.fillna(panel.schema.calendar.shift(week, 1) - DAY), weekly


def _returns(
    table: Table, values: dict[str, Floats], confidence: float | None, dated: Bools
) -> dict[str, Floats]:
    """The return and its error, for each unit of spend."""

    def complain(where: Bools, column: str, remedy: str) -> None:
        if column in table.columns:
            table.complain(where, column, remedy)

    lifted = ~np.isnan(values["lift"]) & np.isnan(values["iob"])
    both = ~np.isnan(values["lift"]) & ~np.isnan(values["iob"])
    # Beside both results, an error belongs to the lift only if its header says so.
    errors = " ".join(table.header(c) for c in ("std_error", "low") if c in table.columns)
    lifted |= both & ("lift" in vocabulary.words(errors))
    result = np.where(lifted, values["lift"], values["iob"])
    reported = ~np.isnan(result)
    unread = dated & np.isnan([values[c] for c in ("std_error", "low", "p_value")]).all(axis=0)
    first = next(column for column in ("lift", "iob", "start") if column in table.columns)
    columns.require(table, first, ~reported & ~(unread & ("start" in table.columns)))
    if "lift" in table.columns:
        relative = lifted & columns.matching(table, "lift", _PERCENT)
        complain(relative, "lift", "is a percentage. Give the change in the outcome's own unit.")
        if "spend" not in table.columns and lifted.any():
            raise InputError(f"{table.name} has a lift and no column 'spend'. Add it, {_MAP}.")
    complain(lifted & np.isnan(values["spend"]), "spend", "needs the change in spend. Fill it in.")
    complain(values["spend"] == 0, "spend", "is no change, so it measures no return. Correct it.")

    level = np.where(values["confidence"] > 1, values["confidence"] / 100, values["confidence"])
    complain((level <= 0) | (level >= 1), "confidence", "is not between 0 and 1, as 0.9 is.")
    p = values["p_value"]
    complain((p <= 0) | (p >= 1), "p_value", "is not between 0 and 1. Give it with more digits.")
    low, high = np.sort([values["low"], values["high"]], axis=0)
    ranged = reported & np.isnan(values["std_error"]) & ~np.isnan(high)
    named = re.search(r"\b(80|9\d)\b", " ".join(vocabulary.words(table.header("low"))))
    covers = np.where(
        np.isnan(level), confidence or (int(named[1]) / 100 if named else np.nan), level
    )
    complain(
        ranged & np.isnan(covers),
        "low",
        "ends an interval of unknown level. Add a column `confidence`, or `readouts.confidence`.",
    )
    complain(
        ranged & ((result < low) | (result > high) | (low == high)),
        "low",
        "ends an interval that does not hold the row's result. Give both in one unit.",
    )
    complain(values["std_error"] <= 0, "std_error", "is not above zero. Correct it.")
    # Intervals and p-values are two-sided.
    by_interval = ratio(high - low, 2 * ndtri((1 + covers) / 2), np.nan)
    by_p = ratio(np.abs(result), ndtri(1 - np.where(np.isnan(p), 1 - level, p) / 2), np.nan)
    half = np.isnan(values["low"]) != np.isnan(values["high"])
    error = np.where(ranged, by_interval, np.where(half, np.nan, by_p))
    error = np.where(np.isnan(values["std_error"]), error, values["std_error"])
    vague = reported & ~ranged & np.isnan(values["std_error"]) & ~(error > 0)
    vague &= ~((level <= 0) | (level >= 1) | (p <= 0) | (p >= 1))
    for column, own in (("lift", lifted), ("iob", ~lifted)):
        complain(
            vague & own,
            column,
            "has no error. Give `std_error`; or `low`, `high` and `confidence`; or a `p_value`.",
        )
    per_unit = np.where(lifted, ratio(1.0, values["spend"], np.nan), 1.0)
    return {"iob": result * per_unit, "std_error": error * np.abs(per_unit)}
