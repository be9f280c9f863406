"""The tables that may come beside a history: tests, experiments' unit rows, and limits."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from leverwise.tables import headers, spellings
from leverwise.tables.guessing.survey import LEFT_OUT, Survey
from leverwise.tables.vocabulary import says, words

Kind = Literal["readouts", "experiments", "limits"]
PATTERNS: dict[Kind, Mapping[str, str]] = {
    "readouts": headers.TESTS,
    "experiments": headers.UNITS,
    "limits": headers.LIMITS,
}
MAX_ARMS = 20


def kind_of(survey: Survey) -> Kind | None:
    """By its headers. None for a table of history."""
    tests, units, limits = (_matches(survey, patterns) for patterns in PATTERNS.values())
    if {"lever", "treated", "cost"} <= set(units):
        arms = survey.values(units["treated"])
        cells = survey.groups([units[key] for key in ("week", "city", "lever") if key in units])
        crowded = len(cells) > 2 * len(arms) * cells.nunique()
        if len(arms) <= MAX_ARMS and (crowded or words(units["treated"]) == ("treated",)):
            return "experiments"
    if "lever" in tests:
        uncertain = {"std_error", "confidence", "p_value"} & set(tests)
        if "lift" in tests or ("iob" in tests and (uncertain or {"low", "high"} <= set(tests))):
            return "readouts"
        others = set(survey.numbers) - set(tests.values())
        if {"start", "end"} <= set(tests) and not others and len(survey.codes) < 16:
            return "readouts"
    if "lever" in limits and {"floor", "ceiling"} & set(limits):
        return "limits"
    return None


def lever_column(survey: Survey, levers: Iterable[str]) -> str | None:
    """The column whose values are levers, if there is one."""
    known = set(map(spellings.fold, levers))
    return next(
        (c for c, texts in survey.texts.items() if known & {*map(spellings.fold, texts)}), None
    )


def settings(survey: Survey, kind: Kind, outcome: str, levers: list[str]) -> dict[str, Any]:
    """The keys that the table's section needs, beside its path."""
    found = _matches(survey, PATTERNS[kind])
    for role, column in found.items():
        survey.assign(column, role, "its name")
    mapped: dict[str, str] = {}
    if "lever" not in found and (holder := lever_column(survey, levers)):
        mapped["lever"] = holder
        survey.assign(holder, "lever", "its values are levers")
    covariates = []
    if kind == "experiments":
        covariates = [c for c in survey.free(survey.numbers) if says(c, "before")]
        for column in covariates:
            survey.assign(column, "covariate", "known before the experiment")
        results = [c for c in survey.free(survey.numbers) if says(c, "revenue", "count", "target")]
        same = survey.find(outcome) or (results[0] if len(results) == 1 else None)
        if "outcome" not in found and same:
            mapped["outcome"] = same
            survey.assign(same, "outcome", f"taken to be in the unit of {outcome!r}")
    for column in survey.free():
        survey.assign(column, LEFT_OUT, "not recognised")
    return {key: value for key, value in (("columns", mapped), ("covariates", covariates)) if value}


def _matches(survey: Survey, patterns: Mapping[str, str]) -> dict[str, str]:
    plain = {column: "".join(words(column)) for column in reversed(survey.table.columns)}
    return {
        role: column
        for role, pattern in patterns.items()
        for column, name in plain.items()
        if re.fullmatch(pattern, name)
    }
