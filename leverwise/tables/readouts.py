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
from leverwise.errors import InputError, listing
from leverwise.tables import columns, readout_names, spellings, vocabulary
from leverwise.tables.dates import spans
from leverwise.tables.former import GONE, without_the_gone
from leverwise.tables.panel import Panel, Schema
from leverwise.tables.readout_columns import MAP, PLAIN, by_role
from leverwise.tables.shapes.money import scale_in
from leverwise.tables.table import Findings, Table, read_table

FIGURES = [
    "iob",
    "lift",
    "spend",
    "base_spend",
    "std_error",
    "low",
    "high",
    "margin",
    "confidence",
    "p_value",
]
_PERCENT = re.compile(r".*%\)?")
_JOINTS = r"[,|+;&/\n]|\s(?:and|und|et|y|e)\s"
_EXCEPT = re.compile(r"\s+(?:except|excluding|excl\.?|but|without|minus)\s+", re.IGNORECASE)
AGREE = 0.05  # how far a rounded return may be from its lift over its spend


def read_readouts(
    source: Readouts, findings: Findings, panel: Panel | None, frame: pd.DataFrame | None = None
) -> pd.DataFrame | None:
    """A row for each test; None without a `panel`, when only the header can be checked.

    `levers` and `cities` are lists. `start` and `end` are days, both in the test, or NaT.
    `iob` and `std_error` are for each unit of spend, and NaN where the result is still to be
    read. `spend` is the change in spend and `base_spend` its level before, where given.
    `marginal` marks the slope of one cell within one week, and `place` is the row's.
    `outcome` names the one of several outcomes, or the step, that it measured, or else is "".
    """
    files = [source, *(source.model_copy(update={"path": p, "query": None}) for p in source.also)]
    tables = [_open(file, findings, panel, frame) for file in files]
    if panel is None:
        return None
    return pd.concat([_tests(table, source, panel) for table in tables], ignore_index=True)


def _open(
    source: Readouts, findings: Findings, panel: Panel | None, frame: pd.DataFrame | None
) -> Table:
    given: Mapping[Any, str] = source.columns
    whole = read_table(source, list(given.values()), findings, None, frame, PLAIN)
    return without_the_gone(by_role(whole, given, panel), panel, "+;,|")


def _tests(table: Table, source: Readouts, panel: Panel) -> pd.DataFrame:
    values = columns.figures(table, FIGURES)
    start, end, weekly = _when(table, panel)
    if "base_spend" in table.columns and _is_level(table.header("spend")):
        values["spend"] = values["spend"] - values["base_spend"]
        table.findings.warnings.append(
            f"{table.name}: a test's change in spend is taken as {table.header('spend')!r} less "
            f"{table.header('base_spend')!r}. If those are other cities' money, give the change."
        )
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
    tests["outcome"] = _measured(table, panel.schema, is_unread=tests["iob"].isna().to_numpy())
    tests["marginal"] &= tests["outcome"] == ""
    table.refuse_repeats(tests.map(str), "Counted twice, it would weigh double. Delete one.")
    outcome = panel.schema.outcome
    others = []
    if not panel.schema.series:
        metrics = columns.names(table, "metric", needed=False).categories
        others += [m for m in metrics if spellings.skeleton(m) != spellings.skeleton(outcome)]
    is_of_the_whole = not source.in_money and not tests["outcome"].any()
    if is_of_the_whole and readout_names.measures_other(table.header("lift"), outcome):
        others.append(table.header("lift"))
    scale = scale_in(table.header("spend"))
    if scale and scale not in map(scale_in, panel.schema.levers):
        table.findings.warnings.append(
            f"{table.name}: {table.header('spend')!r} seems to be in {scale}. It is read in the "
            "unit of the markets' spend, so restate it if that differs."
        )
    if others:
        table.findings.warnings.append(
            f"Tests that measured {listing(map(repr, others))} are read as measuring {outcome!r}. "
            "If that is another thing, convert or delete them."
        )
    return tests.assign(place=[table.place(i) for i in range(len(table))])


def _measured(table: Table, schema: Schema, is_unread: Bools) -> list[str]:
    """The outcome or step that each test measured: "" for the valued sum."""
    if not schema.series:
        return [""] * len(table)
    known = {spellings.skeleton(name): name for name in schema.series}
    known |= dict.fromkeys(map(spellings.skeleton, ["", "all", "total", schema.outcome]), "")
    unknown = columns.marked(table, "metric", lambda text: spellings.skeleton(text) not in known)
    options = listing(map(repr, schema.series), 12)
    remedy = f"is no outcome or step. Name one of {options}, or leave it blank for the whole."
    table.complain(unknown, "metric", remedy)
    codes, texts = columns.distinct(table, "metric")
    names = [known.get(spellings.skeleton(texts[code]), "") for code in codes]
    # A result that is read from the markets is the valued sum's.
    return ["" if unread else name for name, unread in zip(names, is_unread)]


def _is_level(header: str) -> bool:
    """Whether a spend is all that the test's cities had, as `test_spend` beside `usual_spend`."""
    whole = readout_names.says(header, "treated") or vocabulary.says(header, "whole")
    return whole and not readout_names.says(header, "change")


def _names(table: Table, column: str, known: Sequence[str], marks: str) -> list[list[str]]:
    """Each row's one or several names. No city stands for all of them."""
    if column not in table.columns:
        return [list(known)] * len(table)
    spelling = {spellings.fold(name): name for name in known}
    if column == "lever":
        spelling = _short_names(known) | spelling

    def parts(text: str) -> list[str]:
        if column == "city" and spellings.fold(text) not in spelling and _EXCEPT.search(text):
            spared = parts(_EXCEPT.split(text, 1)[1])
            if strangers := [part for part in spared if spellings.fold(part) not in spelling]:
                return strangers
            return sorted(set(known) - {spelling[spellings.fold(part)] for part in spared})
        listed = re.sub(r"^c?[\[({]|[\])}]$|['\"]", "", text)
        splits = [[text], *(re.split(m, text) for m in (marks, f"{marks}|[,|]"))]
        splits.append(re.split(_JOINTS, listed))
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
        why = table.findings.unknown(part, known) + GONE
        return f"is {why}" if part == text else f"has {part!r}, which is {why}"

    codes, texts = columns.distinct(table, column)
    table.complain(columns.marked(table, column, stranger), column, remedy)
    named = [sorted({spelling.get(spellings.fold(p), p) for p in parts(text)}) for text in texts]
    empty = ~columns.marked(table, column, parts)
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
    last = "duration" if "duration" in table.columns and "end" not in table.columns else "end"
    for column, other in (("start", last), (last, "start")):
        lone = columns.filled(table, other) & ~columns.filled(table, column)
        table.complain(lone, column, f"needs a value, since the row has its {other}.")
    start, end = spans(table, panel, any_day="lift" in table.columns)
    return start, end, start.notna().to_numpy() & ~columns.filled(table, "start")


def _returns(
    table: Table, values: dict[str, Floats], confidence: float | None, dated: Bools
) -> dict[str, Floats]:
    """The return and its error, for each unit of spend."""

    complain = table.complain
    lifted = ~np.isnan(values["lift"]) & np.isnan(values["iob"])
    both = ~np.isnan(values["lift"]) & ~np.isnan(values["iob"])
    if both.any():
        lifted |= both & _error_is_of_lift(table, values)
    result = np.where(lifted, values["lift"], values["iob"])
    reported = ~np.isnan(result)
    unread = dated & np.isnan([values[c] for c in ("std_error", "low", "margin", "p_value")]).all(
        axis=0
    )
    first = next(column for column in ("lift", "iob", "start") if column in table.columns)
    columns.require(table, first, ~reported & ~(unread & ("start" in table.columns)))
    is_percent = {name: columns.matching(table, name, _PERCENT) for name in FIGURES}
    remedy = "is a percentage. Give the change in the outcome's own unit."
    complain(lifted & is_percent["lift"], "lift", remedy)
    if "spend" not in table.columns and lifted.any():
        raise InputError(f"{table.name} has a lift and no column 'spend'. Add it, {MAP}.")
    # A return of 250% may have an error of 40%. Only the first kind of error given is used.
    plain = ~np.where(lifted, is_percent["lift"], is_percent["iob"])
    for column in ("std_error", "high", "margin"):
        remedy = "is a percentage, and the result is not. Give it in the result's own unit."
        complain(plain & is_percent[column], column, remedy)
        plain &= np.isnan(values[column])
    complain(lifted & np.isnan(values["spend"]), "spend", "needs the change in spend. Fill it in.")
    complain(values["spend"] == 0, "spend", "is no change, so it measures no return. Correct it.")

    level = np.where(values["confidence"] > 1, values["confidence"] / 100, values["confidence"])
    if {"alpha", "significance"} & set(vocabulary.words(table.header("confidence"))):
        level = np.maximum(level, 1 - level)
    complain((level <= 0) | (level >= 1), "confidence", "is not between 0 and 1, as 0.9 is.")
    otherwise = ~np.isnan([values[name] for name in ("std_error", "low", "margin")]).all(axis=0)
    p = np.where(otherwise, np.nan, values["p_value"])
    complain((p <= 0) | (p >= 1), "p_value", "is not between 0 and 1. Give it with more digits.")
    low, high = np.sort([values["low"], values["high"]], axis=0)
    margin = np.where(np.isnan(high), np.abs(values["margin"]), np.nan)
    low, high = np.where(np.isnan(margin), [low, high], [result - margin, result + margin])
    edge = "low" if "low" in table.columns else "margin"
    ranged = reported & np.isnan(values["std_error"]) & ~np.isnan(high)
    # Beside "80% CI lower", a column of confidence is the test's 1 - p, and not the level.
    named = readout_names.level_in(table.header(edge))
    covers = np.where(np.isnan(level), confidence or named or np.nan, named or level)
    complain(
        ranged & np.isnan(covers),
        edge,
        "ends an interval of unknown level. Add a column `confidence`, or `readouts.confidence`.",
    )
    complain(
        ranged & ((result < low) | (result > high) | (low == high)),
        edge,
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
    if (
        unsure := reported & ~ranged & np.isnan(values["std_error"]) & np.isnan(p) & (level < 0.5)
    ).any():
        table.findings.warnings.append(
            f"{table.place(int(np.argmax(unsure)))}: a confidence below 0.5 is read as 1 - p, so "
            "the test counts for little. If it is a p-value, call its column `p_value`."
        )
    per_unit = np.where(lifted, ratio(1.0, values["spend"], np.nan), 1.0)
    return {"iob": result * per_unit, "std_error": error * np.abs(per_unit)}


def _error_is_of_lift(table: Table, values: dict[str, Floats]) -> Bools:
    """Which of a row's two results to read: the one that its error belongs to."""
    lift = values["lift"]
    iob = values["iob"]
    spend = values["spend"]
    headers = [table.header(c) for c in ("std_error", "low", "margin") if c in table.columns]
    size = np.fmax(
        np.abs(values["high"] - values["low"]), np.fmax(values["std_error"], values["margin"])
    )
    # An error is of its own result's order, and the two results differ by the whole spend.
    of_lift = size**2 > np.abs(lift * iob)
    if any(readout_names.says(header, "iob", "return") for header in headers):
        of_lift[:] = False
    elif any(readout_names.says(header, "lift") for header in headers):
        of_lift[:] = True
    implied = ratio(lift, spend, np.nan)
    differs = np.abs(iob - implied) > AGREE * np.maximum(np.abs(implied), 1)
    of_lift |= np.isnan(size) & ~np.isnan(spend)
    if (odd := differs & ~np.isnan(iob)).any():
        at = int(np.argmax(odd))
        table.findings.warnings.append(
            f"{table.place(at)}: {table.header('iob')!r} is {iob[at]:,.4g}, but the lift over the "
            f"spend is {implied[at]:,.4g}. The {'second' if of_lift[at] else 'first'} is used. "
            "Delete the column that is not the test's own result."
        )
    return np.asarray(of_lift)
