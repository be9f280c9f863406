"""The tables that may come beside a history: tests, unit rows, limits and a media plan."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from leverwise.guessing import names
from leverwise.guessing.survey import LEFT_OUT, Survey
from leverwise.guessing.timing import dated_columns
from leverwise.tables import dates, headers, readout_names, spellings, trials
from leverwise.tables.periods import DAY
from leverwise.tables.table import Findings
from leverwise.tables.vocabulary import says, words

Kind = Literal["readouts", "experiments", "limits", "media plan"]
MAX_ARMS = 20
FEW = 16  # dates: with more, a table may be a history
MAX_ROWS_OF_FLIGHT = 20  # with more, the dates are a campaign's schedule, beside its days
DATES_OF_FLIGHT = 4  # likewise, of the finest dates to each different start, or end
ERRORS = {"std_error", "confidence", "p_value", "margin", "interval"}


def kind_of(survey: Survey) -> Kind | None:
    """None for a table of history."""
    if _has_units(survey):
        return "experiments"
    roles = _tests(survey)
    is_short = _periods(survey) < FEW
    others = set(survey.numbers) - set(roles.values())
    has_error = ERRORS & set(roles) or {"low", "high"} <= set(roles)
    is_slim = is_short or ("lever" in roles and len(others) < 5)
    if has_error and {"lift", "iob"} & set(roles) and is_slim:
        return "readouts"
    limits = _matches(survey, headers.LIMITS)
    if "lever" in limits and {"floor", "ceiling"} & set(limits):
        return "limits"
    if is_media_plan(survey):
        return "media plan"
    is_called_so = readout_names.speaks_of_tests([survey.stem, *survey.codes])
    has_windows = {"start", "end"} <= set(roles) and (is_called_so or _has_flights(survey))
    if "lever" in roles and is_short and ("lift" in roles or (has_windows and not others)):
        return "readouts"
    return None


def is_media_plan(survey: Survey) -> bool:
    """Whether a table holds what the team means to spend, which is neither history nor a test."""
    if readout_names.speaks_of_tests([survey.stem, *survey.codes]):
        return False
    money = [column for column in survey.numbers if names.is_money(column)]
    if _has_flights(survey):  # tests that are still to be read name their cities, and need no money
        return bool(money) or "city" not in _tests(survey)
    is_planned = bool(money) and all(says(column, "planned") for column in money)
    if is_planned and any(says(column, "channel") for column in survey.texts):
        return True
    is_named = bool({"plan", "mediaplan"} & set(words(survey.stem)))
    return is_named and not any(map(names.is_outcome, survey.numbers))


def _periods(survey: Survey) -> int:
    """How many the finest of its dates tell apart. A campaign's own start may stand beside them."""
    when = [column for role, column in _tests(survey).items() if role in ("week", "start")]
    counts = survey.codes[[*{*when, *dated_columns(survey)}]].nunique()
    return int(max(counts, default=len(survey.codes)))


def _has_flights(survey: Survey) -> bool:
    """Whether rows have starts and ends of their own. A report's periods follow on one another."""
    roles = _tests(survey)
    if not {"start", "end"} <= set(roles):
        return False
    table = replace(survey.table, findings=Findings())
    spans = pd.concat(dates.days(table, [roles["start"], roles["end"]], needed=False), axis=1)
    spans = spans.dropna().drop_duplicates()
    follows_on = (spans[1] + DAY).isin(spans[0]).mean() > 0.6
    is_schedule = _periods(survey) > max(FEW, DATES_OF_FLIGHT * spans.nunique().min())
    return not (follows_on or is_schedule) and len(table) <= MAX_ROWS_OF_FLIGHT * max(len(spans), 1)


def _has_units(survey: Survey) -> bool:
    units = _units(survey)
    if not {"treated", "cost"} <= set(units):
        return False
    arms = survey.values(units["treated"])
    if "lever" in units and words(units["treated"]) == ("treated",):
        return len(arms) <= MAX_ARMS
    cells = survey.groups([units[key] for key in ("week", "city", "lever") if key in units])
    is_crowded = len(cells) > 2 * len(arms) * cells.nunique() and _has_control(arms)
    is_brief = "week" in units and survey.codes[units["week"]].nunique() < FEW
    return is_crowded and (is_brief or {"lever", "treated"} <= set(_matches(survey, headers.UNITS)))


def _tests(survey: Survey, outcome: str = "") -> dict[str, str]:
    claims = readout_names.candidates(survey.table.columns, outcome)
    found = {role: max(own, key=lambda c: survey.codes[c].max()) for role, own in claims.items()}
    # A `Delivery level` is no confidence, and a `Result type` no lift.
    worded = [c for c, texts in survey.texts.items() if texts and not re.search(r"\d", str(texts))]
    return {r: c for r, c in found.items() if c not in worded or r not in {"lift", "iob", *ERRORS}}


def _units(survey: Survey) -> dict[str, str]:
    """By name; failing that, the arms are where a control is, and the cost is the one of money."""
    found = _matches(survey, headers.UNITS)
    free = [column for column in survey.codes if column not in found.values()]
    numbers = [c for c in free if c in survey.numbers and not says(c, "before")]
    fits = {
        "treated": [c for c in free if _has_control(survey.texts.get(c, []), flags=False)],
        "cost": [c for c in numbers if names.is_money(c)],
        "week": [c for c in free if says(c, "period") and c in survey.texts],
        "city": [c for c in free if says(c, "city")],
    }
    return {role: columns[0] for role, columns in fits.items() if len(columns) == 1} | found


def _has_control(arms: list[str], flags: bool = True) -> bool:
    if not 1 < len(arms) <= MAX_ARMS:
        return False
    lettered = flags and all(
        len(arm) == 1 or arm.casefold() in spellings.FLAGS or spellings.number(arm, ".") is not None
        for arm in arms
    )
    return lettered or any(trials.CONTROL.fullmatch(spellings.fold_header(arm)) for arm in arms)


def lever_column(survey: Survey, levers: Iterable[str]) -> str | None:
    """The column whose values are levers, if there is one."""
    known = set(map(spellings.fold, levers))
    return next(
        (c for c, texts in survey.texts.items() if known & {*map(spellings.fold, texts)}), None
    )


def settings(survey: Survey, kind: Kind, outcome: str, levers: list[str]) -> dict[str, Any]:
    """The keys that the table's section needs, beside its path."""
    mapped: dict[str, str] = {}
    found = _tests(survey, outcome) if kind == "readouts" else _matches(survey, headers.LIMITS)
    if kind == "experiments":
        named = _matches(survey, headers.UNITS)
        found = _units(survey)
        found |= trials.finer_labels(survey.table, found)
        mapped = {role: column for role, column in found.items() if named.get(role) != column}
    for role, column in found.items():
        survey.assign(column, role, "its name and values" if role in mapped else "its name")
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
    return {role: fits[0] for role, fits in headers.fitting(survey.codes, patterns).items()}
