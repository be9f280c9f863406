"""The names that people and other tools give to the columns of tests and of unit rows."""

import re
from collections.abc import Iterable, Mapping

from leverwise.errors import InputError
from leverwise.tables.vocabulary import words

_CITY = "(test|treated|treatment)?(city|cities|(geo|region|market|dma|location|store|state|area)s?)"
_RESULT = "(lift|effect|iob|i?roas|roi|incremental)?"
_LEVEL = r"(\d\d(pct)?)?"
_BOUND = f"{_RESULT}{_LEVEL}(ci|conf|interval)?{_LEVEL}(%s)(bound|limit)?{_LEVEL}(ci)?{_LEVEL}"
_EDGE = "(lift|test|experiment|period|date)?(%s)(date|day|week)?"
# Each pattern must match a whole name, less its spaces and punctuation.
TESTS = {
    "lever": "(media|marketing)?(lever|channel|tactic|platform|medium|media)s?(name)?",
    "city": f"{_CITY}|geography|country|countries|territory",
    "week": "week|date|month|period",
    "start": _EDGE % "start|from|begin|first",
    "end": _EDGE % "end|to|until|stop|last",
    "iob": "iob|i?roas|i?roi|incremental(roas|roi|return)|return|marginal(roas|roi|return)",
    "lift": "(abs(olute)?|total|estimated)?(up)?lift(abs(olute)?|estimate)?|deltay|effect"
    "|(incremental|extra|delta)(outcome|revenue|sales|conversions|bookings|orders|kpi)",
    "spend": "(incremental|extra|additional|delta|test|total|changein)?(spend|cost|budget)"
    "(change|delta|diff|difference)?|deltax|investment",
    "base_spend": "x|(base|baseline|control)spend",
    "std_error": f"{_RESULT}(std?err(or)?|standarderror|se|sigma|sd|std|stdd?ev)",
    "low": _BOUND % "low|lower|lo|lb|min",
    "high": _BOUND % "high|upper|hi|ub|max",
    "confidence": "(confidence|conf|ci)(level)?",
    "p_value": "p|pval(ue)?",
    "metric": "metric|kpi",
}
UNITS = {
    "week": "week|date|month",
    "city": _CITY,
    "lever": "lever|channel",
    "experiment": "experiment(id|name)?|test(id|name)",
    "treated": "treated|treatment|arm|variant|group|condition",
    "cost": "cost|spend",
    "outcome": "outcome",
    "activity": "activity",
}
_MONEY = "(weekly|monthly)?(spend|budget|bound|limit)?"
LIMITS = {
    "city": _CITY + "|country|territory",
    "lever": "lever|channel",
    "floor": f"{_MONEY}(floor|min|minimum|lower){_MONEY}",
    "ceiling": f"{_MONEY}(ceiling|max|maximum|upper|cap){_MONEY}",
}


def recognise(
    headers: Iterable[str], patterns: Mapping[str, str], given: Mapping[str, str], table: str
) -> dict[str, str]:
    """The header that holds each role: the one `given`, else the role's own name, else another."""
    free = {header: "".join(words(header)) for header in headers if header not in given.values()}
    found = dict(given)
    for role, pattern in patterns.items():
        fits = [h for h, plain in free.items() if plain == role.replace("_", "")] or [
            h for h, plain in free.items() if re.fullmatch(pattern, plain)
        ]
        if fits[1:] and role not in found:
            raise InputError(
                f"{table}: {fits[0]!r} and {fits[1]!r} could both be {role!r}. "
                f"Rename the right one to {role!r}."
            )
        if fits:
            found.setdefault(role, fits[0])
    return found
