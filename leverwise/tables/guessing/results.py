"""The outcome, its value, and what is known early enough to be context."""

import numpy as np
import pandas as pd

from leverwise.config.tables import MAX_CONTEXT
from leverwise.errors import InputError, listing
from leverwise.tables import guards
from leverwise.tables.guessing import names
from leverwise.tables.guessing.choices import NONE, Choices
from leverwise.tables.guessing.spending import amounts, refuse_stacked_measures
from leverwise.tables.guessing.survey import LEFT_OUT, Survey
from leverwise.tables.vocabulary import says, words

IN_STEP = 0.8  # the correlation of changes, from which an unexplained column is a result
COUNTED = 0.35  # the same for a count, which is seldom known beforehand
MAX_CATEGORIES = 50


def find_outcome(surveys: list[Survey], choices: Choices) -> Survey:
    """Mark the outcome, and return its table."""
    dated = [survey for survey in surveys if survey.when is not None]
    # A platform's own count of conversions is no rival to a table of results.
    dated.sort(key=_has_spend)
    for survey in dated:
        if given := survey.given(choices, "outcome"):
            return _marked(survey, given[0], "given", dated)
    free = [(survey, column) for survey in dated for column in amounts(survey)]
    named = [(survey, column) for survey, column in free if names.is_outcome(column)]
    named = [pair for pair in named if not _has_spend(pair[0])] or named
    named = [pair for pair in named if words(pair[1]) in (("outcome",), ("kpi",), ("y",))] or named
    # An ad platform's wider counts hold its own.
    named = [
        pair for pair in named if not {"all", "view", "assisted"} & set(words(pair[1]))
    ] or named
    why = "the only column named as a result"
    if len(named) > 1 and len({survey.name for survey, _ in named}) == 1:
        sums = guards.sums_among(named[0][0].numbers[[column for _, column in named]])
        for total, parts in sums.items():
            if len(parts) == len(named) - 1:
                named, why = [(named[0][0], total)], f"the sum of {listing(parts, 3)}"
    options = (
        named
        or [pair for pair in free if not says(pair[1], "exposure", "setting", "derived")]
        or free
    )
    if not options:
        refuse_stacked_measures(dated)
        raise InputError(
            f"{listing(survey.name for survey in dated)}: no column is left to be the outcome, "
            "such as revenue or orders. Add one or its file, or name it with --outcome."
        )
    options.sort(key=lambda pair: (not says(pair[1], "revenue"), -pair[0].size(pair[1])))
    owners = {column: survey for survey, column in reversed(options)}
    column = options[0][1]
    if len(owners) > 1 or says(column, "exposure"):
        columns = list(dict.fromkeys(column for _, column in options))
        column, why = choices.one("", "outcome", "Which is the outcome to maximise?", columns)
    elif not named:
        why = "the only amount that is not spend"
    return _marked(owners[column], column, why, dated)


def _has_spend(survey: Survey) -> bool:
    return bool(survey.having("lever") or survey.having("spend"))


def _marked(survey: Survey, column: str, why: str, surveys: list[Survey]) -> Survey:
    peers = [s for s in surveys if column in s.codes and _has_spend(s) == _has_spend(survey)]
    if peers[1:]:
        raise InputError(
            f"{peers[0].name} and {peers[1].name} both have {column!r} for the same dates. If "
            "they add up, give each file a column with its channel's or city's name. If not, "
            "rename the column in one."
        )
    survey.assign(column, "outcome", why)
    return survey


def find_value(surveys: list[Survey], outcome: str, choices: Choices) -> None:
    """What one unit of an outcome that is a count is worth."""
    given = [(s, column) for s in surveys for column in s.given(choices, "value")]
    named = [(s, c) for s in surveys for c in s.free(s.numbers) if names.is_unit_value(c)]
    named = named or [  # a `margin` that is one figure for each city
        (s, c)
        for s in surveys
        for c in s.free(s.numbers)
        if (says(c, "worth") or (says(c, "price") and "per" in words(c)))
        and not says(c, "external", "revenue")
        and not {"pct", "percent", "index", "rate"} & set(words(c))
        and s.having("city")
        and s.follows(c, s.having("city"))
        and s.numbers[c].min() > 1
    ]
    if given:
        given[0][0].assign(given[0][1], "value", "given")
    elif choices.given.get("value") != [NONE] and not says(outcome, "revenue", "worth") and named:
        owners = {column: survey for survey, column in named}
        column, why = named[0][1], f"what one of {outcome!r} is worth, so the plan maximises money"
        if named[1:]:
            text = f"What is one of {outcome!r} worth?"
            column, why = choices.one("", "value", text, list(owners))
        owners[column].assign(column, "value", why)


def find_context(surveys: list[Survey], main: Survey, choices: Choices) -> None:
    """Give every column that is left a role: context, or none."""
    taken: set[str] = set()
    for survey in surveys:
        for column in survey.free():
            if "context" in choices.given:
                wanted = column in survey.given(choices, "context")
                objection, why = None if wanted else "not in --context", "given"
            else:
                objection, why = _objection(survey, main, column), _kind(survey, column)
            if not objection and (column in taken or len(taken) >= MAX_CONTEXT):
                objection = "another table has it" if column in taken else "too many for context"
            survey.assign(column, LEFT_OUT if objection else "context", objection or why)
            taken |= set() if objection else {column}


def _kind(survey: Survey, column: str) -> str:
    if column in survey.texts:
        return f"a category: {listing(survey.texts[column], 3)}"
    if survey.numbers[column].dropna().isin([0, 1]).all():
        return "a flag"
    if survey.follows(column, survey.keys):
        return "fixed for each city"
    return "a number that follows neither spend nor the outcome"


def _objection(survey: Survey, main: Survey, column: str) -> str | None:
    codes, city = survey.codes[column], survey.having("city")
    filled, ahead = codes >= 0, pd.Series(False, codes.index)
    if survey is main and survey.when is not None:
        ahead = survey.when > survey.when[main.numbers[main.having("outcome")[0]].notna()].max()
    if codes.nunique() < 2:
        return "it never varies" if filled.any() else "it is empty"
    if column in survey.numbers and (why := _is_result(survey, column, ahead)):
        return why
    if not survey.follows(column, city, dated=True):
        return "it differs between the rows of one city and date"
    if not filled[~ahead].all():
        return f"it is blank in {(~filled[~ahead]).sum():,} rows; fill those in to use it"
    if not filled.all():
        return "it is blank in the rows to plan, so it is not known beforehand"
    renames = city and survey.follows(column, city) and survey.follows(city[0], [column])
    if renames and (column in survey.texts or says(column, "identifier")):
        return f"another name for {city[0]!r}"
    if column in survey.texts and codes.nunique() > min(MAX_CATEGORIES, len(codes) / 4 + 2):
        return "free text"
    if says(column, "identifier") and not says(column, "tally", "setting"):
        return "an identifier"
    return None


def _is_result(survey: Survey, column: str, ahead: pd.Series) -> str | None:
    """Why a number would take spend's credit. What the rows to plan have is known beforehand."""
    values = survey.numbers[column]
    fixed = survey.follows(column, survey.having("city")) or values.dropna().isin([0, 1]).all()
    if fixed or says(column, "external") or values[ahead].fillna(0).any():
        return None
    if words(column) == ("cpi",) and values.mean() > 60:  # of consumer prices
        return None
    if says(column, "derived") and names.is_measure(column):
        return "worked out from spend or from results"
    if says(column, "performance") or (
        names.is_rate(column) and says(column, "spend", "exposure", "count", "revenue", "worth")
    ):
        return "a price or a ratio of results"
    if says(column, "exposure", "result", "worker") or names.is_medium(column):
        return "spend moves it"
    if says(column, "revenue", "count", "target", "worth"):
        return "another measure of the outcome"
    if says(column, "spend", "overhead") and not says(column, "price", "rate"):
        return "a cost that is not a lever"
    if survey.when is None or says(column, "setting", "price") or values.nunique() <= 12:
        return None
    others = survey.having("outcome") + survey.having("lever") + survey.having("spend")
    order = survey.when.sort_values(kind="stable").index[-10 * guards.MAX_SAMPLE :]
    rows = survey.numbers.loc[order, [column, *others]]
    if len(levers := survey.having("lever")) > 1:
        rows["the total spend"] = rows[levers].sum(axis=1)
    moves = guards.changes(rows, survey.groups(survey.keys)[order])
    with np.errstate(invalid="ignore", divide="ignore"):
        ties = moves.drop(columns=column).corrwith(moves[column]).fillna(0)
    if ties.max() > IN_STEP:
        return f"it moves in step with {ties.idxmax()!r}"
    counts = survey.is_whole(column) and values.min() >= 0 and values.mean() > 20
    if counts and not names.is_rate(column) and ties.max() > max(COUNTED, 4 / len(moves) ** 0.5):
        return f"a count that moves with {ties.idxmax()!r}; if it is no result, use --context"
    return None
