"""A table of tests under its columns' roles, found from their names and their values."""

import re
from collections.abc import Mapping

from leverwise.errors import InputError, listing
from leverwise.tables import columns, headers, readout_names, spellings, vocabulary
from leverwise.tables.dates import ends_of
from leverwise.tables.panel import Panel
from leverwise.tables.table import KEYS, Table

PLAIN = [*KEYS, "iob", "std_error"]  # the marginal return of one cell, within one week
ERRORS = {"std_error", "low", "margin", "interval", "p_value"}
MAP = "or map one under `readouts.columns`"
_BOUNDS = re.compile(
    r"[\[(]?\s*(.*?\d\S*?)\s*(?:,\s|;|\bto\b|\s-\s|\u2013|\.\.|(?<=\d)-)\s*(.+?)[\])]?"
    r"|[\[(]([^,]+),([^,]+)[\])]"
)
_PENDING = {"tbd", "tbc", "pending", "running", "-", "--"}


def by_role(whole: Table, given: Mapping[str, str], panel: Panel | None) -> Table:
    """With a range in one cell split in two. A column that may have been missed is refused."""
    own = {name: h for h in whole.columns if (name := "_".join(vocabulary.words(h))) in PLAIN}
    plain = len(own) == len(PLAIN) and not given and not (panel and panel.schema.series)
    if plain and all(columns.filled(whole, header).all() for header in own.values()):
        return whole.renamed(own)  # whatever else it has is commentary
    found = _by_name(whole, given, panel.schema.outcome if panel else "")
    table = _split(whole.renamed(found))
    _refuse_media_plan(whole, table)
    unused = [name for name in whole.columns if name not in found.values()]
    if panel:
        _refuse_overlooked(whole, set(table.columns), unused, panel)
        _require(whole, set(table.columns), len(panel.schema.levers) > 1)
    if unused:
        whole.findings.notes.append(f"{whole.name}: {listing(map(repr, unused), 12)} not used.")
    return table


def _texts(table: Table, column: str) -> list[str]:
    return [text for text in columns.distinct(table, column)[1] if text]


def _by_name(whole: Table, given: Mapping[str, str], outcome: str) -> dict[str, str]:
    free = [header for header in whole.columns if header not in given.values()]
    # A lift in percent gives way to one in the outcome's unit.
    shares = [h for h in free if any(text.endswith("%") for text in _texts(whole, h))]
    claims = readout_names.candidates(free, outcome)
    if lifts := readout_names.candidates(set(free) - set(shares), outcome).get("lift"):
        claims["lift"] = sorted(lifts)
    found = headers.chosen(claims, given, whole.name)
    if "interval" in found and not any(map(_BOUNDS.fullmatch, _texts(whole, found["interval"]))):
        header = found.pop("interval")  # one figure: the interval's level, or its half-width
        if "low" in found:
            found.setdefault("confidence", header)
    return found


def _has_cities(texts: list[str], panel: Panel) -> bool:
    cities = set(map(spellings.fold, panel.cities))
    firsts = (re.split("[;,|&+/]", text)[0].strip("[]'\" ") for text in texts)
    return len(cities) > 1 and any(spellings.fold(first) in cities for first in firsts)


def _split(table: Table) -> Table:
    def bound(text: str, end: int) -> str:
        found = _BOUNDS.fullmatch(text)
        return [*filter(None, found.groups())][end] if found else text

    roles = set(table.columns)
    if "interval" in roles and "low" not in roles:
        table = table.derived("low", "interval", lambda text: bound(text, 0))
        table = table.derived("high", "interval", lambda text: bound(text, 1))
    if "week" in roles and "start" not in roles:
        if any(map(ends_of, _texts(table, "week"))):
            table = table.derived("start", "week", lambda text: (ends_of(text) or ("", ""))[0])
            table = table.derived("end", "week", lambda text: (ends_of(text) or ("", ""))[1])
            table = table.derived("week", "week", lambda text: "" if ends_of(text) else text)
        elif "duration" in roles or "end" in roles:
            table = table.derived("start", "week", str)
    for role in set(table.columns) & {"lift", "iob", "high", *ERRORS}:
        # "<0.001" is taken at its bound, which overstates the error.
        marks = {"p_value": "p<=\u2264 ", "margin": "\u00b1+/- "}.get(role, "")
        if any(t.casefold() in _PENDING or t[0] in marks for t in _texts(table, role)):
            table = table.derived(role, role, lambda text, marks=marks: _figure(text, marks))  # type: ignore[misc]
    return table


def _figure(text: str, marks: str) -> str:
    return "" if text.casefold() in _PENDING else text.lstrip(marks)


def _refuse_media_plan(whole: Table, table: Table) -> None:
    """Its flights were timed for demand, which would pass for their effect."""
    is_planned = vocabulary.says(table.header("spend"), "planned")
    is_tested = readout_names.speaks_of_tests([whole.name, *whole.columns])
    if is_planned and not is_tested and not ERRORS & set(table.columns):
        raise InputError(
            f"{whole.name} has {table.header('spend')!r} and no results, as a media plan has. Take "
            "it out of `readouts`; or, if its rows were experiments, add an empty column `lift`."
        )


def _require(whole: Table, roles: set[str], several_levers: bool) -> None:
    wants = {
        "'lever'": "lever" in roles or not several_levers,
        "'lift' or 'iob'": roles & {"lift", "iob", "start"},
        "'spend'": roles & {"spend", "iob"} or "lift" not in roles,
        "'end'": roles & {"end", "duration"} or "start" not in roles,
        "'start'": "start" in roles or "end" not in roles,
    }
    if missing := [name for name, there in wants.items() if not there]:
        raise InputError(
            f"{whole.name} has no column {', nor '.join(missing)}. Add it, {MAP}. "
            f"It has {listing(map(repr, whole.columns), 12)}."
        )


def _refuse_overlooked(whole: Table, roles: set[str], unused: list[str], panel: Panel) -> None:
    """Without its column, a test would pass for national, undated, or still to be read.

    And beside a missed interval, its `confidence` would pass for 1 - p.
    """
    figures = [name for name in unused if columns.is_numeric(whole, name)]
    figures = [name for name in figures if not vocabulary.says(name, "identifier", "tally")]
    if "confidence" in roles and not roles & ERRORS and figures:
        whole.findings.warnings.append(
            f"{whole.name} has no interval or standard error, so its confidence is read as 1 - p. "
            f"If {listing(map(repr, figures))} hold one, map them under `readouts.columns`."
        )
    for name in unused:
        texts = _texts(whole, name)
        seems = {
            "city": "city" not in roles and _has_cities(texts, panel),
            "start": not roles & {"week", "start"}
            and any(not t.isdigit() and spellings.day(t, "%d/%m/%Y") for t in texts),
            "lift": not roles & {"lift", "iob"} and name in figures,
        }
        if role := next((role for role, likely in seems.items() if likely), None):
            relative = role == "lift" and readout_names.says(name, "relative", "each")
            raise InputError(
                f"{whole.name} has no column {role!r}, and {name!r} is a percentage or a cost. Add "
                "`lift`: the change in outcome, in its own unit."
                if relative
                else f"{whole.name} has no column {role!r}, but {name!r} may be it. Map it under "
                "`readouts.columns`, or delete it."
            )
