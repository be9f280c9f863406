"""The tests of the rules on money. Each asks one thing of a column, given the roles so far."""

from collections import Counter
from itertools import permutations

import numpy as np
import pandas as pd

from leverwise.guessing import names
from leverwise.guessing.survey import LEVER, Survey, remembered
from leverwise.tables import spellings
from leverwise.tables.vocabulary import currencies_named, says, words

LEVELS = 12  # a column with no more values than this may be a scale
IMPRESSIONS = 20  # for each unit of money, at the least
CONVENTION = 3  # such pairs: `Online video` may just be a larger budget than `Local video`
STEADY = 0.03  # the spread of a ratio, relative to its mean, below which it is a fixed one


def is_deduction(survey: Survey, column: str) -> bool:
    """As a shop's `Discounts`, which its report writes below zero."""
    return is_below_zero(survey, column) and not names.is_spend(column)


def is_below_zero(survey: Survey, column: str) -> bool:
    """Money that is nearly always negative, as a ledger has its costs."""
    if not survey.is_amount(column) or not (names.is_money(column) or names.is_medium(column)):
        return False
    values = survey.numbers[column]
    return bool((values < 0).sum() > 0.9 * (values.abs() > 0).sum())


def is_named_as_money(survey: Survey, column: str) -> bool:
    """As `tv_spend`, `tv_S` or `coupons`."""
    return survey.is_amount(column) and names.is_money(column)


def has_prefix_of_money(survey: Survey, column: str) -> bool:
    """As `sp_tv`, where several `sp_...` each move with an `im_...` that is many times as large."""
    return any(words(column)[:1] == (money,) for money, _ in _prefixes(survey))


def has_prefix_of_purchases(survey: Survey, column: str) -> bool:
    """As that `im_tv`."""
    return any(words(column)[:1] == (bought,) for _, bought in _prefixes(survey))


@remembered
def _prefixes(survey: Survey) -> list[tuple[str, str]]:
    pairs = Counter(
        (words(small)[0], words(large)[0])
        for small, large in permutations(survey.numbers, 2)
        if words(small)[1:] == words(large)[1:] != ()
        and survey.sizes[large] > IMPRESSIONS * survey.sizes[small]
        and not (names.is_money(large) or names.is_yield(words(small)[0]))
        and move_together(survey.numbers[small], survey.numbers[large])
    )
    found = [pair for pair, count in pairs.items() if count >= CONVENTION]
    return [pair for pair in found if all(pair[0] != bought for _, bought in found)]


def is_plan_beside_actual(survey: Survey, column: str) -> bool:
    """As `tv_budget` or `tv_planned_spend`, beside `tv_spend`."""
    actuals = [c for c in survey.having(LEVER) if names.is_spend(c) and not says(c, "planned")]
    subject = tuple(word for word in names.subject(column) if not says(word, "planned"))
    return column not in actuals and subject in map(names.subject, actuals)


def is_index(survey: Survey, column: str) -> bool:
    """As a `discount` of 0 to 20, beside spend in thousands."""
    levers = survey.having(LEVER)
    size = survey.sizes[column]
    largest = max(survey.sizes[lever] for lever in levers)
    least_spend = min((survey.sizes[c] for c in levers if names.is_spend(c)), default=0.0)
    is_scale = survey.codes[column].nunique() <= LEVELS and survey.numbers[column].max() <= 100
    is_small = size < max(1e-3 * largest, 0.05 * least_spend) or (is_scale and size < largest)
    return is_small and not names.is_spend(column)


def is_unmarked_medium(survey: Survey, column: str) -> bool:
    """As `Radio`, in a table where no name says spend."""
    return not _marks_its_money(survey) and _hints_at_money(survey, column)


def is_total(survey: Survey, column: str) -> bool:
    """Named as a total, and never less than all the other levers."""
    rest = survey.numbers[_other_levers(survey, column)].sum(axis=1)
    is_most = (survey.numbers[column] >= 0.99 * rest).mean() > 0.95
    return says(column, "whole") and rest.any() and is_most


def is_price(survey: Survey, column: str) -> bool:
    """As `click_cost` or `return_on_ad_spend`: named for a result, tiny, and never zero."""
    largest = max(survey.sizes[lever] for lever in survey.having(LEVER))
    is_of_result = "return" in words(column) or (
        names.is_yield(column) and words(column)[-1] not in ("spend", "spent")
    )
    return is_of_result and survey.sizes[column] < 0.02 * largest and survey.numbers[column].all()


def follows_other_money(survey: Survey, column: str) -> bool:
    """A fixed share of other spend or of a result.

    So are a fee, a commission, the cost of goods, and one spend again in another currency.
    """
    numbers = survey.numbers
    rest = _other_levers(survey, column)
    if not rest:
        return False
    levers = survey.having(LEVER)
    earlier = levers[: levers.index(column)]
    results = [c for c in numbers if c != column and names.is_outcome(c)]
    bases = [numbers[c] for c in (*earlier, *results)]
    if rest[1:]:
        bases.append(numbers[rest].sum(axis=1))
    groups = survey.groups(survey.keys)
    return any(is_fixed_share(numbers[column], base, groups) for base in bases)


def is_unlike_a_budget(survey: Survey, column: str) -> bool:
    """Beside other levers: a plain `cost`, one that dwarfs them, or one that only ever rises."""
    rest = [survey.sizes[lever] for lever in _other_levers(survey, column)]
    if not rest:
        return False
    size = survey.sizes[column]
    is_customers = says(column, "buyer") and size > 2 * sum(rest)
    is_impressions = not names.is_money(column) and size > 100 * np.median(rest)
    steps = survey.numbers[column].groupby(survey.groups(survey.keys)).diff().dropna()
    is_running = size > max(rest) and len(steps) > 20 and abs(np.sign(steps).mean()) > 0.94
    return names.is_plain_money(column) or is_customers or bool(is_impressions or is_running)


def is_overhead_or_spend(survey: Survey, column: str) -> bool:
    """`free_delivery_spend` may be a lever, though `delivery_cost` and `rival_spend` are none."""
    if not survey.is_amount(column) or not {"spend", "spent"} & set(words(column)):
        return False
    return not (says(column, "derived") or says(words(column)[0], "external", "tally"))


def is_other_medium(survey: Survey, column: str) -> bool:
    """As `Radio` beside `tv_spend`; but not `tv`, if that moves with it."""
    return _hints_at_money(survey, column) and not is_twin_of_lever(survey, column)


def is_twin_of_lever(survey: Survey, column: str) -> bool:
    """It has a word of a lever's name and moves with that lever, as what the money buys does."""
    namesakes = [c for c in survey.having(LEVER) if set(names.subject(c)) & set(words(column))]
    return any(move_together(survey.numbers[c], survey.numbers[column]) for c in namesakes)


def may_be_spend(survey: Survey, column: str) -> bool:
    """An unexplained amount of a lever's size. Where other names say spend, it runs in bursts."""
    if not _is_unexplained(survey, column) or (survey.numbers[column] < 0).mean() >= 0.02:
        return False
    levers = survey.having(LEVER)
    if not levers:
        return True
    sizes = [survey.sizes[lever] for lever in levers]
    values = survey.numbers[column]
    spending = survey.numbers[levers].notna().any(axis=1)
    is_often_off = (values.fillna(0) == 0).mean() > 0.3 or values[spending].isna().mean() > 0.05
    if is_often_off and max(0.1 * min(sizes), 20) < survey.sizes[column] < 3 * max(sizes):
        return True
    # Beside a `total_spend` alone, the other amounts are likely its parts.
    is_marked = _marks_its_money(survey) and not all(says(lever, "whole") for lever in levers)
    share = 0.1 if any(map(names.is_money, levers)) else 0.01  # bare media may be impressions
    is_large = survey.sizes[column] > share * min(sizes) and values.nunique() > LEVELS
    return is_large and not is_marked


def move_together(one: pd.Series, other: pd.Series) -> bool:
    """As a medium's spend does with what it buys."""
    return bool(pd.concat([one, other], axis=1).corr("spearman").iloc[0, 1] > 0.6)


def _other_levers(survey: Survey, column: str) -> list[str]:
    return [lever for lever in survey.having(LEVER) if lever != column]


def _marks_its_money(survey: Survey) -> bool:
    """Whether the table has a way of naming spend, so that a column without it is less likely."""
    return any(map(names.is_spend, survey.having(LEVER))) or bool(_prefixes(survey))


def _is_unexplained(survey: Survey, column: str) -> bool:
    """An amount whose name does not say what it is."""
    is_other = says(column, "external", "overhead", "tally", "setting", "derived")
    is_known = is_other or names.is_measure(column) or names.is_outcome(column)
    return not is_known and survey.is_amount(column)


def _hints_at_money(survey: Survey, column: str) -> bool:
    """Unexplained, but named for a medium, or with a currency in its name or its cells."""
    if not _is_unexplained(survey, column):
        return False
    is_signed = any(map(spellings.currencies, survey.table.text(column)[:20].to_pylist()))
    return names.is_medium(column) or bool(currencies_named(column)) or is_signed


def is_fixed_share(part: pd.Series, whole: pd.Series, groups: pd.Series) -> bool:
    """Whether their ratio is far steadier than the `whole` is within its `groups` of rows."""
    shares = (part / whole.replace(0, np.nan)).dropna()
    is_same = np.allclose(shares, 1, atol=0.005)  # no question: the trial reading excludes it
    if whole.nunique() <= 5 or not shares.any() or is_same:
        return False
    swing = (whole / whole.groupby(groups).transform("mean")).std()
    return bool(shares.std() / abs(shares.mean()) < min(STEADY, 0.2 * swing))
