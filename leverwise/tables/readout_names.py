"""Which part of a test's report a header names, judged word by word."""

import re
from collections.abc import Iterable

from leverwise.tables import vocabulary
from leverwise.tables.vocabulary import currencies_named, words

_OWN = {"x": "base_spend", "deltax": "spend"} | dict.fromkeys(
    ["metric", "kpi", "outcome"], "metric"
)


def says(header: str, *kinds: str) -> bool:
    """Whether any word of `header` is of one of the `kinds`."""
    found = words(header.replace("+/-", " moe ").replace("\u00b1", " moe "))
    quantiles = re.findall(r"(?<![a-z])[pq]\d+", header.lower())
    every = (*found, "".join(found), *quantiles)
    return any(map(vocabulary.pattern("tests", kinds).fullmatch, every))


def candidates(headers: Iterable[str], outcome: str = "") -> dict[str, list[str]]:
    """For each role, the headers that claim it most strongly."""
    claims: dict[str, dict[int, list[str]]] = {}
    for header in headers:
        if claim := _claim(header):
            role, strength = claim
            strength += 2 * _names(header, outcome) - 2 * measures_other(header, outcome)
            exact = "".join(words(header)) == role.replace("_", "")
            claims.setdefault(role, {}).setdefault(strength + exact, []).append(header)
    return {role: by_strength[max(by_strength)] for role, by_strength in claims.items()}


def measures_other(header: str, outcome: str) -> bool:
    """Whether one of the two is named as money and the other as a count."""
    ours, theirs = (
        {kind for kind in ("revenue", "count") if vocabulary.says(name, kind)}
        for name in (outcome, header)
    )
    return bool(ours and theirs and not ours & theirs)


def speaks_of_tests(names: Iterable[str]) -> bool:
    """Whether any of a table's headers, or its file's name, tells it from a media plan."""
    return any(says(name, "test", "control", "change", "lift", "iob") for name in names)


def level_in(header: str) -> float | None:
    """The level of an interval that its header gives: `90% CI lower`, or `p5`."""
    if quantile := re.search(r"(?<![a-z])[pq](025|0?5|10)(?!\d)", header.lower()):
        return {"025": 0.95, "10": 0.8}.get(quantile[1], 0.9)
    named = re.search(r"\b(80|85|9\d)\b", " ".join(words(header)))
    return int(named[1]) / 100 if named else None


def _names(header: str, outcome: str) -> bool:
    return bool({w for w in words(outcome) if not currencies_named(w)} & set(words(header)))


def _claim(header: str) -> tuple[str, int] | None:
    def has(*kinds: str) -> bool:
        return says(header, *kinds)

    if own := _OWN.get("".join(words(header))):
        return own, 5
    money = vocabulary.says(header, "spend") or "budget" in words(header)
    result = has("iob", "return", "lift") or vocabulary.says(header, "revenue", "count", "target")
    relative = has("relative") and not level_in(header)
    for role in ("margin", "low", "high", "p_value", "std_error"):
        if has(role) and not money and not (role == "std_error" and has("margin")):
            return None if has("each") or relative else (role, 2)
    if has("interval") and not {"level", "niveau"} & set(words(header)):
        return "interval", 2
    if has("confidence") and not (money or result):
        return "confidence", 2
    if has("iob", "return"):
        return "iob", 4 if has("iob", "change") or "marginal" in words(header) else 2
    if money:
        if has("each", "relative"):
            return None
        if has("control", "usual"):
            return "base_spend", 2
        return "spend", 4 if has("change") else 2 if vocabulary.says(header, "spend") else 0
    for role in ("start", "end"):
        if has(role):
            return role, 2
    if has("lift", "estimate") or (has("change") and (result or len(words(header)) == 1)):
        if has("each", "relative", "control", "usual"):
            return None
        return "lift", 4 if has("lift", "change") else 0
    if has("change") and vocabulary.says(header, "worth"):
        return "lift", 2
    if vocabulary.says(header, "identifier") and len(words(header)) > 2:
        return None
    if has("city") or vocabulary.says(header, "city"):
        if has("control") or vocabulary.says(header, "tally"):
            return None
        return "city", 4 if has("treated") else 2
    if has("duration"):
        return "duration", 2
    if has("period") and not result:
        return "week", 2
    if has("lever", "medium") and not result:
        return "lever", 4 if {"lever", "channel"} & set(words(header)) else 2
    return None
