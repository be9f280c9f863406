"""The tests of the rules on money. Each asks one thing of a column, given the roles so far."""

from itertools import takewhile

import numpy as np
import pandas as pd

from leverwise.guessing import names
from leverwise.guessing.affixes import money_and_purchases, move_together
from leverwise.guessing.survey import LEVER, Survey
from leverwise.tables import spellings
from leverwise.tables.vocabulary import currencies_named, says, words

LEVELS = 12  # a column with no more values than this may be a scale


def is_deduction(survey: Survey, column: str) -> bool:
    """As a shop's `Discounts`, which its report writes below zero."""
    if not survey.is_amount(column) or not (names.is_money(column) or names.is_medium(column)):
        return False
    values = survey.numbers[column]
    return bool((values < 0).sum() > 0.9 * (values.abs() > 0).sum())


def is_named_as_money(survey: Survey, column: str) -> bool:
    """As `tv_spend` or `coupons`."""
    return survey.is_amount(column) and names.is_money(column)


def is_plan_beside_actual(survey: Survey, column: str) -> bool:
    """As `tv_budget` or `tv_planned_spend`, beside `tv_spend`."""

    def is_actual(name: str) -> bool:
        return names.is_spend(name) and not says(name, "planned")

    subject = tuple(word for word in names.subject(column) if not says(word, "planned"))
    actuals = [name for name in _other_levers(survey, column) if is_actual(name)]
    return not is_actual(column) and subject in map(names.subject, actuals)


def is_index(survey: Survey, column: str) -> bool:
    """As a `discount` of 0 to 20, beside spend in thousands."""
    levers = survey.having(LEVER)
    size = survey.sizes[column]
    largest = max(survey.sizes[lever] for lever in levers)
    least_spend = min((survey.sizes[c] for c in levers if names.is_spend(c)), default=0.0)
    is_scale = survey.codes[column].nunique() <= LEVELS and survey.numbers[column].max() <= 100
    is_small = size < max(1e-3 * largest, 0.05 * least_spend) or (is_scale and size < largest)
    return is_small and not names.is_spend(column)


def has_affix_of_money(survey: Survey, column: str) -> bool:
    """As `print_S`, where `tv_S` moves with a far larger `tv_I`."""
    return column in money_and_purchases(survey)[0] and not names.is_measure(column)


def is_bought(survey: Survey, column: str) -> bool:
    """As `tv_I`, beside `tv_S`."""
    return column in money_and_purchases(survey)[1]


def is_unmarked_medium(survey: Survey, column: str) -> bool:
    """As `Radio`, in a table where no name says spend."""
    return not _marks_its_money(survey) and _hints_at_money(survey, column)


def is_part_of_total(survey: Survey, column: str) -> bool:
    """As `x1`, where `total_spend` is `x1` plus `x2`."""
    levers = survey.having(LEVER)
    if not levers or not _is_unexplained(survey, column):
        return False
    unexplained = [name for name in survey.free() if _is_unexplained(survey, name)]
    sums = survey.sums_among((*levers, *unexplained))
    return any(column in sums.get(lever, ()) for lever in levers)


def is_total(survey: Survey, column: str) -> bool:
    """The sum of some others, or named as a total and never less than all of them."""
    if column in survey.sums_among(tuple(survey.having(LEVER))):
        return True
    rest = _other_levers(survey, column)
    if not rest or not says(column, "whole"):
        return False
    return bool((survey.numbers[column] >= 0.99 * survey.numbers[rest].sum(axis=1)).mean() > 0.95)


def is_running_total(survey: Survey, column: str) -> bool:
    """It grows by what was spent on another lever, or on all of them."""
    steps = _steps(survey, column)
    return (steps < 0).mean() < 0.1 and _is_in_proportion_to_spend(survey, column, steps)


def moves_one_way(survey: Survey, column: str) -> bool:
    """The largest of several, and it only ever rises, or only falls."""
    rest = _other_levers(survey, column)
    if not rest or survey.sizes[column] < max(survey.sizes[lever] for lever in rest):
        return False
    steps = _steps(survey, column).dropna()
    return len(steps) > 20 and max((steps > 0).mean(), (steps < 0).mean()) > 0.97


def is_price(survey: Survey, column: str) -> bool:
    """As `click_cost` or `return_on_ad_spend`: named for a result, tiny, and never zero."""
    largest = max(survey.sizes[lever] for lever in survey.having(LEVER))
    is_of_result = "return" in words(column) or (
        names.is_yield(column) and words(column)[-1] not in ("spend", "spent")
    )
    return is_of_result and survey.sizes[column] < 0.02 * largest and survey.numbers[column].all()


def is_fee_on_spend(survey: Survey, column: str) -> bool:
    """As an `agency_fee` in proportion to one lever, or to all."""
    is_fee = bool({"fee", "fees", "commission"} & set(words(column)))
    return is_fee and _is_in_proportion_to_spend(survey, column, survey.numbers[column])


def is_share_of_outcome(survey: Survey, column: str) -> bool:
    """As a commission: its ratio to a result is far steadier than the result itself."""
    if not _other_levers(survey, column):
        return False
    for result in filter(names.is_outcome, survey.numbers.columns.drop(column)):
        outcome = survey.numbers[result]
        usual = outcome.groupby(survey.groups(survey.keys)).transform("mean")
        steady = min(0.02, 0.2 * (outcome / usual).std())
        if _spread_of_ratio(survey.numbers[column], outcome) < steady:
            return True
    return False


def is_nameless_cost(survey: Survey, column: str) -> bool:
    """A plain `cost`, beside levers with names."""
    return names.is_plain_money(column) and bool(_other_levers(survey, column))


def is_restated(survey: Survey, column: str) -> bool:
    """As `tv_spend_usd` after `tv_spend`: the same money, gross or in another currency."""
    earlier = takewhile(column.__ne__, survey.having(LEVER))
    namesakes = [lever for lever in earlier if names.subject(lever) == names.subject(column)]
    numbers = survey.numbers
    return any(_spread_of_ratio(numbers[column], numbers[lever]) < 0.05 for lever in namesakes)


def is_customers_spend(survey: Survey, column: str) -> bool:
    """As `customer_spend`, where it is twice all the others."""
    rest = sum(survey.sizes[lever] for lever in _other_levers(survey, column))
    return says(column, "buyer") and survey.sizes[column] > 2 * rest > 0


def dwarfs_other_media(survey: Survey, column: str) -> bool:
    """A bare medium that is a hundred times the usual one."""
    media = [lever for lever in survey.having(LEVER) if not names.is_money(lever)]
    if column not in media or _marks_its_money(survey):
        return False
    return bool(survey.sizes[column] > 100 * np.median([survey.sizes[c] for c in media]))


def is_overhead_or_spend(survey: Survey, column: str) -> bool:
    """`free_delivery_spend` may be a lever, though `delivery_cost` and `rival_spend` are none."""
    if not survey.is_amount(column) or not {"spend", "spent"} & set(words(column)):
        return False
    if says(column, "derived") or says(words(column)[0], "external", "tally"):
        return False
    bids_on_rivals = bool({"search", "sem", "ppc"} & set(words(column)))
    return bids_on_rivals if says(column, "external") else says(column, "overhead", "tally")


def is_other_medium(survey: Survey, column: str) -> bool:
    """As `Radio` beside `tv_spend`; but not `tv`, if that moves with it."""
    namesakes = [c for c in survey.having(LEVER) if set(names.subject(c)) & set(words(column))]
    return _hints_at_money(survey, column) and not any(
        move_together(survey.numbers[lever], survey.numbers[column]) for lever in namesakes
    )


def runs_in_bursts(survey: Survey, column: str) -> bool:
    """Of a lever's size, and often zero or blank."""
    sizes = [survey.sizes[lever] for lever in survey.having(LEVER)]
    if not sizes or not _could_be_spend(survey, column):
        return False
    values = survey.numbers[column]
    spending = survey.numbers[survey.having(LEVER)].notna().any(axis=1)
    is_often_off = (values.fillna(0) == 0).mean() > 0.3 or values[spending].isna().mean() > 0.05
    return is_often_off and max(0.1 * min(sizes), 20) < survey.sizes[column] < 3 * max(sizes)


def is_unmarked_amount(survey: Survey, column: str) -> bool:
    """Any amount of a lever's size, in a table where no name says spend."""
    if _marks_its_money(survey) or not _could_be_spend(survey, column):
        return False
    sizes = [survey.sizes[lever] for lever in survey.having(LEVER)]
    is_scale = survey.codes[column].nunique() <= LEVELS
    return not sizes or (survey.sizes[column] > 0.1 * min(sizes) and not is_scale)


def _other_levers(survey: Survey, column: str) -> list[str]:
    return [lever for lever in survey.having(LEVER) if lever != column]


def _steps(survey: Survey, column: str) -> pd.Series:
    return survey.numbers[column].groupby(survey.groups(survey.keys)).diff()


def _is_in_proportion_to_spend(survey: Survey, column: str, values: pd.Series) -> bool:
    """To any one lever but the `column` itself, or to all of those together."""
    rest = survey.numbers[_other_levers(survey, column)]
    bases = [rest.sum(axis=1), *(rest[lever] for lever in rest)]
    return any(_spread_of_ratio(values, base) < 0.05 for base in bases)


def _marks_its_money(survey: Survey) -> bool:
    """Whether the table has a way of naming spend, so that a column without it is less likely."""
    return any(map(names.is_spend, survey.having(LEVER))) or any(money_and_purchases(survey))


def _is_unexplained(survey: Survey, column: str) -> bool:
    """An amount whose name does not say what it is."""
    is_other = says(column, "external", "overhead", "tally", "setting", "derived")
    is_known = is_other or names.is_measure(column) or names.is_outcome(column)
    return not is_known and survey.is_amount(column)


def _could_be_spend(survey: Survey, column: str) -> bool:
    """Unexplained, and below zero no more often than refunds are."""
    return _is_unexplained(survey, column) and (survey.numbers[column] < 0).mean() < 0.02


def _hints_at_money(survey: Survey, column: str) -> bool:
    """Unexplained, but named for a medium, or with a currency in its name or its cells."""
    if not _is_unexplained(survey, column):
        return False
    is_signed = any(map(spellings.currencies, survey.table.text(column)[:20].to_pylist()))
    return names.is_medium(column) or bool(currencies_named(column)) or is_signed


def _spread_of_ratio(part: pd.Series, whole: pd.Series) -> float:
    """Its standard deviation over its mean; infinite where too few figures vary to tell."""
    shares = (part / whole.replace(0, np.nan)).dropna()
    if whole.nunique() <= 5 or not shares.any():
        return np.inf
    return float(shares.std() / abs(shares.mean()))
