"""The tests of the rules on what is neither a lever nor the outcome."""

import numpy as np

from leverwise.guessing import names
from leverwise.guessing.money import LEVELS, is_twin_of_lever
from leverwise.guessing.survey import LEVER, Survey
from leverwise.tables import guards
from leverwise.tables.vocabulary import says, words

IN_STEP = 0.8  # the correlation of weekly changes, from which an unexplained column is a result
COUNTED = 0.35  # the same for a count, which is seldom known beforehand
MAX_CATEGORIES = 50


def never_varies(survey: Survey, column: str) -> bool:
    """One value throughout, or none. In a flag or a category, a blank is a second value."""
    is_figure = column in survey.numbers and not (survey.is_flag(column) and survey.sizes[column])
    values = survey.numbers[column] if is_figure else survey.codes[column]
    return bool(values.nunique() < 2)


def is_derived(survey: Survey, column: str) -> bool:
    """As `sales_lag`, `cpc` or `revenue_per_visit`."""
    if not _may_be_result(survey, column):
        return False
    is_ratio = names.is_rate(column) and says(
        column, "spend", "exposure", "count", "revenue", "worth"
    )
    is_transformed = says(column, "derived") and names.is_measure(column)
    return is_ratio or is_transformed or says(column, "performance")


def is_moved_by_spend(survey: Survey, column: str) -> bool:
    """As `impressions`, `sessions` or `drivers`."""
    is_named = says(column, "exposure", "result", "worker") or names.is_medium(column)
    is_named |= names.is_step(column)
    return _may_be_result(survey, column) and (is_named or is_twin_of_lever(survey, column))


def is_named_as_result(survey: Survey, column: str) -> bool:
    """As `orders`, where the outcome is `revenue`."""
    return says(column, "revenue", "count", "target", "worth") and _may_be_result(survey, column)


def is_overhead(survey: Survey, column: str) -> bool:
    """As `staff_cost`."""
    is_cost = says(column, "spend", "overhead") and not says(column, "price", "rate")
    return is_cost and _may_be_result(survey, column)


def moves_with_results(survey: Survey, column: str) -> bool:
    """Its changes follow those of the outcome or of a spend, whose credit it would take."""
    if survey.when is None or says(column, "setting", "price"):
        return False
    if not _may_be_result(survey, column) or survey.codes[column].nunique() <= LEVELS:
        return False
    rows = survey.numbers[[column, *survey.having("outcome", LEVER, "spend")]]
    rows = rows.assign(**{"": rows[survey.having(LEVER)].sum(axis=1)})  # all the spend
    # By week, as it is modelled: from day to day, noise hides what two measures share.
    weekly = rows.groupby([survey.groups(survey.keys), survey.when.dt.to_period("W")]).mean()
    weekly = weekly.tail(10 * guards.MAX_SAMPLE)
    city = weekly.index.get_level_values(0)
    closest = guards.ties_to(weekly[column], weekly.drop(columns=column), city).max()
    values = survey.numbers[column]
    is_count = survey.is_whole(column) and values.min() >= 0 and values.mean() > 20
    beyond_chance = 4 / np.sqrt(len(weekly))
    if is_count and not names.is_rate(column):
        return bool(closest > min(IN_STEP, max(COUNTED, beyond_chance)))
    return bool(closest > IN_STEP)


def splits_the_rows(survey: Survey, column: str) -> bool:
    """It has several values for one city and date, which have one context."""
    cells = survey.groups(survey.having("city"), dated=True)
    if column in survey.texts:  # a blank counts: `Result type` is blank where there was no result
        return bool(survey.codes[column].groupby(cells).nunique().max() > 1)
    return not survey.follows(column, survey.having("city"), dated=True)


def is_mostly_blank(survey: Survey, column: str) -> bool:
    """In the past. A number must cover half of it, and text, which may be remarks, nine tenths."""
    blank = (survey.codes[column][survey.past] < 0).mean()
    return bool(blank > (0.1 if column in survey.texts else 0.5)) and not survey.is_flag(column)


def comes_too_late(survey: Survey, column: str) -> bool:
    """The table has rows to plan, and none of them has it."""
    coming = survey.codes[column][~survey.past]
    return len(coming) > 0 and bool((coming < 0).all())


def is_identifier(survey: Survey, column: str) -> bool:
    """A code, another name for the city, or text that seldom repeats."""
    if column not in survey.texts:
        return says(column, "identifier") and not says(column, "tally", "setting")
    renames = any(survey.are_alike(column, city) for city in survey.having("city"))
    is_varied = len(survey.texts[column]) > min(MAX_CATEGORIES, len(survey.codes) / 4 + 2)
    return renames or is_varied or (says(column, "identifier") and not says(column, "setting"))


def is_category(survey: Survey, column: str) -> bool:
    """Any text."""
    return column in survey.texts


def is_number(survey: Survey, column: str) -> bool:
    """Any number."""
    return column in survey.numbers


def _may_be_result(survey: Survey, column: str) -> bool:
    """No flag is one, nor a city's constant, a rival's figure, or what the rows to plan have."""
    if column not in survey.numbers or survey.is_flag(column) or says(column, "external"):
        return False
    values = survey.numbers[column]
    is_price_index = words(column) == ("cpi",) and values.mean() > 60  # and no cost per install
    is_known_ahead = values[~survey.past].fillna(0).any()
    return not (is_price_index or is_known_ahead or survey.follows(column, survey.having("city")))
