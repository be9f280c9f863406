"""The outcome, its value, the levers and the context: by flags, by the rules, or by asking."""

import re
from collections.abc import Callable

import pandas as pd

from leverwise.config.tables import MAX_CONTEXT, MAX_LEVERS
from leverwise.errors import InputError, listing
from leverwise.guessing import names, rules
from leverwise.guessing.choices import NONE, Choices
from leverwise.guessing.money import is_below_zero
from leverwise.guessing.others import splits_the_rows
from leverwise.guessing.survey import CONTEXT, LEFT_OUT, LEVER, MAYBE_LEVER, Survey
from leverwise.tables import spellings
from leverwise.tables.vocabulary import says, words

NO_MONEY = ("outcome", "other-outcomes", "through", "value", "context", "reported")  # flags
PIVOT = "If there is a row for each measure, pivot it, so that each measure is a column."
Found = tuple[Survey, str]  # a column, with its table


def find_measures(surveys: list[Survey], choices: Choices) -> tuple[Survey, list[str]]:
    """Give every column that is no key its role. Returns the outcome's table, and the levers."""
    dated = [survey for survey in surveys if survey.when is not None]
    for survey in dated:
        _find_money(survey, choices)
    main = _find_outcome(dated, choices)
    outcome = main.having("outcome")[0]
    is_money = names.is_worth(outcome) or _is_takings(main, outcome)
    _find_value(surveys, outcome, choices)
    if "levers" not in choices.given:
        _ask_of_levers(dated, choices)
    for survey in (survey for survey in dated if "campaign" in survey.layout):
        _find_reported(survey, is_money, choices)
    _find_context(surveys, choices)
    for survey in filter(_has_spend, dated) if "blank_spend_is_zero" in choices.given else ():
        survey.layout["blank_spend_is_zero"] = True
    for survey in (survey for survey in surveys if survey.having("currency")):
        _keep_one_currency(survey, choices)
    levers = _lever_names(dated, choices)
    if question := choices.open.get(("", "levers")):  # a file's `Cost` now goes by the file's name
        unsure = [column for survey in dated for column in survey.having(MAYBE_LEVER)]
        question.options[:] = dict.fromkeys([*levers, *unsure])
    return main, levers


def _keep_one_currency(survey: Survey, choices: Choices) -> None:
    """`Converted Amount` is in the `Converted Currency`, and `Amount` in the `Currency`."""
    used = {word for column in survey.having("outcome", LEVER, "spend") for word in words(column)}

    def fit(column: str) -> int:
        return sum(1 if word in used else -1 for word in words(column))

    survey.layout["currency"], *others = sorted(survey.having("currency"), key=fit, reverse=True)
    if others and survey.having("outcome") and ("", "outcome") in choices.open:
        text = "Which is the outcome's currency?"
        choices.one(survey.name, "currency", text, survey.having("currency"))
    for column in others:
        survey.assign(column, LEFT_OUT, "the currency of other amounts")


def _find_money(survey: Survey, choices: Choices) -> None:
    flagged = [c for key in NO_MONEY for c in survey.given(choices, key)]
    flagged = survey.free(dict.fromkeys(flagged))
    for column in flagged:  # so that none is taken for money
        survey.assign(column, LEFT_OUT, "given")
    if "channel" in survey.layout:
        survey.layout["spend"] = _find_spend(survey, choices, "spend")
    elif _is_platforms_export(survey) and not survey.given(choices, "levers"):
        _find_spend(survey, choices, LEVER)
    elif not survey.is_ledger:
        _refuse_spend_in_words(survey)
        rules.apply(rules.MONEY, survey)
    given = set(map(spellings.fold, choices.given.get("levers", ())))
    if given and spellings.fold(survey.stem) not in given:
        _keep_levers(survey, survey.given(choices, "levers"), "given")
    for column in survey.having(LEFT_OUT):
        if column in flagged:
            del survey.roles[column]


def _is_platforms_export(survey: Survey) -> bool:
    """Its campaigns have one `Cost`. Their budgets and bids, beside it, are no further levers."""
    spends = [c for c in survey.amounts() if names.is_spend(c) and not is_below_zero(survey, c)]
    has_campaigns = any(
        says(column, "campaign") or "ad" in words(column) for column in survey.texts
    )
    return has_campaigns and len(spends) == 1 and names.is_plain_money(spends[0])


def _find_spend(survey: Survey, choices: Choices, role: str) -> str:
    """Give the `role` to the one column that has the money of every channel or campaign."""
    amounts = survey.amounts()
    named = [c for c in amounts if names.is_money(c) or names.is_plain_money(c)]
    named = [c for c in named if names.is_spend(c)] or named
    options = named or [c for c in amounts if not names.is_measure(c)]
    given = survey.given(choices, "spend")
    if not given and not options:
        raise InputError(f"{survey.name} has channels, and no column of spend. Pass --spend.")
    column = (given or options)[0]
    why = "given" if given else "each channel's money" if role == "spend" else "the platform's cost"
    if not given and len(named) != 1:
        column, why = choices.one(survey.name, "spend", "Which column is the spend?", options)
    survey.assign(column, role, why)
    return column


def _find_outcome(surveys: list[Survey], choices: Choices) -> Survey:
    # A platform's own count of conversions is no rival to a table of results.
    surveys = sorted(surveys, key=_has_spend)
    given = [(s, column) for s in surveys for column in s.given(choices, "outcome")]
    taken = [
        c for s in surveys for key in ("other-outcomes", "through") for c in s.given(choices, key)
    ]
    options = given[:1] or _possible_outcomes(surveys, taken)
    owners = {column: survey for survey, column in reversed(options)}
    column = options[0][1]
    if given:
        why = "given"
    elif len(owners) > 1 or says(column, "exposure"):
        columns = list(dict.fromkeys(column for _, column in options))
        column, why = choices.one("", "outcome", "Which is the outcome to maximise?", columns)
    else:
        why = "the one result" if names.is_outcome(column) else "the one amount that is not spend"
    main = owners[column]
    peers = [s for s in surveys if column in s.codes and _has_spend(s) == _has_spend(main)]
    if len(peers) > 1:
        raise InputError(
            f"{peers[0].name} and {peers[1].name} both have {column!r} for the same dates. If "
            "they add up, give each file a column with its channel's or city's name. If not, "
            "rename the column in one."
        )
    main.assign(column, "outcome", why)
    return main


def _possible_outcomes(surveys: list[Survey], taken: list[str]) -> list[Found]:
    """The likeliest first. Each preference narrows them, unless it would leave none."""
    options = [(s, column) for s in surveys for column in (*s.amounts(), *s.having(MAYBE_LEVER))]
    options = [option for option in options if option[1] not in taken]
    if not options:
        raise InputError(
            f"{listing(survey.name for survey in surveys)}: no column is left to be the outcome, "
            f"such as revenue or orders. Add one or its file, or name it with --outcome. {PIVOT}"
        )
    preferences: list[Callable[[Survey, str], bool]] = [
        lambda survey, column: names.is_outcome(column) or _is_takings(survey, column),
        lambda _, column: not says(column, "exposure", "setting", "derived"),
        lambda survey, _: not _has_spend(survey),
        lambda survey, column: "campaign" in survey.layout and not splits_the_rows(survey, column),
        lambda _, column: words(column) in (("outcome",), ("kpi",), ("y",)),
        lambda _, column: not names.is_wider(column),
    ]
    for is_preferred in preferences:
        options = [option for option in options if is_preferred(*option)] or options
    return sorted(
        options, key=lambda o: (not (says(o[1], "revenue") or _is_takings(*o)), -o[0].sizes[o[1]])
    )


def _is_takings(survey: Survey, column: str) -> bool:
    """As an order's `Total`, or a payment's `Amount`."""
    is_other = says(column, "offer", "result", "overhead", "external")
    return survey.is_ledger and says(column, "whole", "amount") and not is_other


def _find_reported(survey: Survey, is_money: bool, choices: Choices) -> None:
    """What a platform says that each campaign earned: by preference, what the outcome is of."""
    if not _has_spend(survey):
        campaign = survey.layout.pop("campaign")
        survey.layout["summed_over"] = [campaign, *survey.layout.get("summed_over", [])]
        return
    own = [c for c in (*survey.having("outcome"), *survey.amounts()) if splits_the_rows(survey, c)]
    own = [c for c in own if names.is_outcome(c) and "reported" not in choices.given]
    own.sort(key=lambda c: (names.is_wider(c), names.is_worth(c) != is_money))
    for column in (survey.given(choices, "reported") or own)[:1]:
        if len(survey.having(LEVER, "spend")) == 1:
            survey.layout["reported"] = column
            if names.is_worth(column) != is_money:
                survey.layout["reported_is_money"] = names.is_worth(column)
            if column not in survey.having("outcome"):
                survey.assign(column, "reported", "the platform's own figure; it ranks campaigns")


def _has_spend(survey: Survey) -> bool:
    return bool(survey.having(LEVER, "spend"))


def _find_value(surveys: list[Survey], outcome: str, choices: Choices) -> None:
    """What one unit of an outcome that is a count is worth."""
    for survey in surveys:
        if given := survey.given(choices, "value"):
            survey.assign(given[0], "value", "given")
            return
    if choices.given.get("value") == [NONE] or names.is_worth(outcome):
        return
    free = {column: s for s in surveys for column in s.free(s.numbers)}
    options = [column for column in free if names.is_unit_value(column)]
    options = options or [column for column in free if _is_margin(free[column], column)]
    if len(options) > 1:
        column, why = choices.one("", "value", f"What is one of {outcome!r} worth?", options)
        free[column].assign(column, "value", why)
    elif options:
        why = f"what one of {outcome!r} is worth, so the plan maximises money"
        free[options[0]].assign(options[0], "value", why)


def _is_margin(survey: Survey, column: str) -> bool:
    """A `margin` that is one amount for each city."""
    is_worth = says(column, "worth") or (says(column, "price") and "per" in words(column))
    is_share = {"pct", "percent", "index", "rate"} & set(words(column))
    if not is_worth or is_share or says(column, "external", "revenue"):
        return False
    city = survey.having("city")
    return bool(city) and survey.follows(column, city) and survey.numbers[column].min() > 1


def _ask_of_levers(surveys: list[Survey], choices: Choices) -> None:
    """Of the columns that may be money; or of every amount, where none seems to be."""
    if not any(survey.having(LEVER, MAYBE_LEVER, "spend") for survey in surveys):
        for survey in surveys:
            for column in survey.amounts():
                survey.assign(column, MAYBE_LEVER, "an amount")
    sure = [column for survey in surveys for column in survey.having(LEVER)]
    unsure = [column for survey in surveys for column in survey.having(MAYBE_LEVER)]
    if not unsure:
        return
    text = "Which columns are money that you decide?"
    chosen, why = choices.some("", "levers", text, sure + unsure, sure or unsure)
    if choices.ask or not sure:
        for survey in surveys:
            _keep_levers(survey, [column for column in chosen if column in survey.codes], why)


def _keep_levers(survey: Survey, wanted: list[str], why: str) -> None:
    for column in survey.having(MAYBE_LEVER):
        del survey.roles[column]
    for column in survey.having(LEVER):
        survey.assign(column, LEFT_OUT, "money, but not among the levers chosen")
    for column in wanted:
        survey.assign(column, LEVER, why)


def _find_context(surveys: list[Survey], choices: Choices) -> None:
    taken: set[str] = set()
    for survey in surveys:
        if "context" in choices.given:
            for column in survey.free(survey.given(choices, "context")):
                survey.assign(column, CONTEXT, "given")
            for column in survey.free():
                survey.assign(column, LEFT_OUT, "not in --context")
        rules.apply(rules.THE_REST, survey)
        for column in survey.having(CONTEXT):
            if spellings.fold_header(column) in taken:
                survey.assign(column, LEFT_OUT, "another table has it")
            elif len(taken) == MAX_CONTEXT:
                survey.assign(column, LEFT_OUT, "too many for context")
            else:
                taken.add(spellings.fold_header(column))


def _lever_names(surveys: list[Survey], choices: Choices) -> list[str]:
    """A channel's own; a column's header; or its file's name, where the header is not enough."""
    levers: list[str] = []
    headers = [column for survey in surveys for column in survey.having(LEVER, "spend")]
    for survey in surveys:
        if "channel" in survey.layout:
            levers += _paid_channels(survey, choices)
        own = survey.having(LEVER)
        for column in own:
            name = column
            is_nameless = names.is_plain_money(column) and len(headers) > len(own) == 1
            if is_nameless or headers.count(column) > 1:
                name = f"{survey.stem} {column}" if len(own) > 1 else survey.stem
                survey.layout.setdefault("columns", {})[name] = column
                survey.assign(column, LEVER, f"{survey.roles[column].why}; called {name!r}")
            levers.append(name)
    levers = list({spellings.fold(lever): lever for lever in levers}.values())
    if not levers:
        raise InputError(
            f"{listing(survey.name for survey in surveys)}: no column holds spend. Add one for "
            f"each lever, or their file, or name them with --levers. {PIVOT}"
        )
    if len(levers) > MAX_LEVERS and ("", "levers") not in choices.open:
        raise InputError(
            f"There are {len(levers)} levers ({listing(levers, 3)}), and Leverwise takes at most "
            f"{MAX_LEVERS}. Merge the smallest, or choose some with --levers."
        )
    return levers


def _paid_channels(survey: Survey, choices: Choices) -> list[str]:
    """Those with any spend, and among `--levers` if that is given."""
    channel = survey.layout["channel"]
    spent = survey.numbers[survey.layout["spend"]].abs() > 0
    paid = pd.Series(survey.table.text(channel).to_pylist())[spent].unique()
    wanted = set(map(spellings.fold, paid))
    if "levers" in choices.given:
        wanted &= set(map(spellings.fold, choices.given["levers"]))
    return [value for value in survey.values(channel) if spellings.fold(value) in wanted]


def _refuse_spend_in_words(survey: Survey) -> None:
    """Such as `1.2k`, which would pass for a category."""
    for column in filter(names.is_spend, survey.free(survey.texts)):
        texts = survey.texts[column]
        figures = [text for text in texts if re.match(r"\W{0,2}\d", text)]
        if len(figures) > len(texts) / 2:
            raise InputError(
                f"{survey.name}, column {column!r}: {figures[0]!r} is not a number. "
                "Write spend in plain figures, as 1200 for 1.2k."
            )
