"""The names that people and other tools give to the columns of unit rows and of limits."""

import re
from collections.abc import Iterable, Mapping

from leverwise.errors import InputError
from leverwise.tables.vocabulary import words

_CITY = (
    "(city|cities|(geo|region|market|dma|location|store|state|area)s?"
    "|stadt|markt|filiale|ville|ciudad|cidade|citta)(name)?"
)
_LEVER = "(lever|channel|kanal|canal|canale|levier)(name)?"
# Each pattern must match a whole name, less its spaces and punctuation.
UNITS = {
    "week": "(week|date|month|woche|datum|semaine|semana|fecha)(start)?",
    "city": _CITY,
    "lever": _LEVER,
    "experiment": "experiment(id|name)?|test(id|name)",
    "treated": "(is)?treated|(test|treatment|experiment)?(arm|variant|group|condition|cell|bucket)"
    "|treatment|assignment|gruppe|groupe|grupo",
    "cost": "cost|spend|kosten|cout|coste|costo|custo",
    "outcome": "outcome",
    "activity": "activity",
}
_MONEY = "(weekly|monthly)?(spend|budget|bound|limit|cost)?"
LIMITS = {
    "city": _CITY + "|country|territory",
    "lever": _LEVER + "|platform|tactic",
    "campaign": "campaign(name)?",
    "floor": f"{_MONEY}(floor|min|minimum|minimo|lower|untergrenze|plancher){_MONEY}",
    "ceiling": f"{_MONEY}(ceiling|max|maximum|maximo|upper|cap|obergrenze|plafond){_MONEY}",
    "min_buy": "minimumbuy",
    "round_to": "roundto",
    "week": "(week|date|month)(start)?",
    "start": "(start|from)(date)?",
    "end": "(end|to|until)(date)?",
}


def fitting(headers: Iterable[str], patterns: Mapping[str, str]) -> dict[str, list[str]]:
    """For each role that has any, the headers with its own name, or else with another for it."""
    plain = {header: "".join(words(header)) for header in headers}
    fits = {
        role: [header for header, name in plain.items() if name == role.replace("_", "")]
        or [header for header, name in plain.items() if re.fullmatch(pattern, name)]
        for role, pattern in patterns.items()
    }
    return {role: own for role, own in fits.items() if own}


def recognise(
    headers: Iterable[str], patterns: Mapping[str, str], given: Mapping[str, str], table: str
) -> dict[str, str]:
    """The header that holds each role: the one `given`, or else the only one that fits."""
    return chosen(fitting([h for h in headers if h not in given.values()], patterns), given, table)


def chosen(fits: Mapping[str, list[str]], given: Mapping[str, str], table: str) -> dict[str, str]:
    """The one header that `fits` each role which is not `given`. Two are refused."""
    for role, (first, *rivals) in fits.items():
        if rivals and role not in given:
            raise InputError(
                f"{table}: {first!r} and {rivals[0]!r} could both be {role!r}. "
                f"Rename the right one to {role!r}."
            )
    return {role: own[0] for role, own in fits.items()} | dict(given)
