"""What else a model can use, if the user says so: more outcomes, steps, and a country."""

from collections.abc import Callable
from typing import Any

from leverwise.guessing import names
from leverwise.guessing.choices import Choices
from leverwise.guessing.money import is_fixed_share
from leverwise.guessing.survey import CONTEXT, LEFT_OUT, Survey
from leverwise.inputs.holidays import is_country
from leverwise.tables.vocabulary import says

STEP = "step"
OTHER_OUTCOME = "outcome too"


def further_keys(main: Survey, surveys: list[Survey], choices: Choices) -> dict[str, Any]:
    """Those of `markets`. The columns that are chosen take their roles from any that they had."""
    outcome = main.having("outcome")[0]
    # A platform's own counts are of its campaigns alone.
    own = [s for s in surveys if s is main or not s.having("lever", "spend")]
    spare = {column: s for s in own for column in s.having(LEFT_OUT, CONTEXT)}

    def chosen(key: str, role: str, text: str, fits: Callable[[Survey, str], bool]) -> list[str]:
        options = [column for column, survey in spare.items() if fits(survey, column)]
        given = {column: s for s in surveys for column in s.given(choices, key)}
        found = [*given] if key in choices.given else choices.any(key, text, options)
        for column in found:
            (spare | given)[column].assign(column, role, "you chose it")
        return found

    def is_other_outcome(survey: Survey, column: str) -> bool:
        if not survey.is_amount(column) or names.is_step(column) or not names.is_outcome(column):
            return False
        is_apart = not any(says(name, "whole", "netting") for name in (column, outcome))
        if survey is main:
            figures = main.numbers
            is_apart &= not is_fixed_share(
                figures[column], figures[outcome], main.groups(main.keys)
            )
        return is_apart and names.is_worth(column) == names.is_worth(outcome)

    text = "Which are steps on the way, which your spend moves and which move the outcome later?"
    steps = chosen("through", STEP, text, lambda s, c: c in s.numbers and names.is_step(c))
    text = f"Which are further results, no part of {outcome!r}, that plans should count too?"
    others = chosen("other-outcomes", OTHER_OUTCOME, text, is_other_outcome)
    keys: dict[str, Any] = {"through": steps, "country": _country(surveys, choices)}
    if others:
        value = next((column for survey in surveys for column in survey.having("value")), 1)
        keys["outcome"] = dict.fromkeys([outcome, *others], value)
    return {key: value for key, value in keys.items() if value}


def _country(surveys: list[Survey], choices: Choices) -> str | None:
    """A column of ISO codes with one for each city, or its only code. Holidays need real dates."""
    if "country" in choices.given:
        name = choices.given["country"][0]
        return next(
            filter(None, (s.find(name) for s in surveys)),
            name.upper() if is_country(name) else None,
        )
    if any(survey.grain == "numbered" for survey in surveys):
        return None
    for survey in surveys:
        for column, codes in survey.texts.items():
            is_code = says(column, "country") and codes and all(map(is_country, codes))
            is_whole = (survey.codes[column] >= 0).all()
            if is_code and is_whole and survey.follows(column, survey.having("city")):
                text = "Which names each market's country, whose holidays are then known?"
                if choices.ask and not choices.any("country", text, [column], [column]):
                    return None
                if survey.roles[column].name != "city":
                    survey.assign(column, "country", "ISO codes, so their holidays are known")
                return column if codes[1:] else codes[0].upper()
    return None
