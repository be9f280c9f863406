"""Which column dates the rows, and which others only restate the calendar."""

import re

import numpy as np
import pandas as pd

from leverwise.guessing import names
from leverwise.guessing.choices import Choices
from leverwise.guessing.survey import LEFT_OUT, Survey, remembered
from leverwise.tables import dates, spellings
from leverwise.tables.clock import Stamps
from leverwise.tables.vocabulary import says, words

SAMPLE = 100
MOSTLY = 0.95
CALENDAR_WORDS = {"of", "in", "the", "iso", "fiscal", "calendar", "name", "num", "index"}
GRAINS = {"day": "days", "week": "weeks", "month": "months", "numbered": "numbered weeks"}


def find_period(survey: Survey, choices: Choices) -> None:
    """Set `when` and the layout's `week`, if anything dates the rows."""
    count = survey.codes.nunique()
    dated = dated_columns(survey)
    # A date that many rows lack, as that of a payment or a delivery, is not the rows' own.
    filled = (survey.codes[dated] >= 0).sum()
    own = [column for column in dated if filled[column] >= MOSTLY * filled.max()]
    counted = [column for column in survey.codes if _is_counted(survey, column)]
    options = sorted(
        own or counted,
        key=lambda c: (-count[c], says(c, "end", "derived"), not says(c, "period")),
    )
    given = survey.given(choices, "week")
    if not given and not options:
        return
    week = (given or options)[0]
    why = "given" if given else ""
    rivals = [
        c for c in options[1:] if count[c] > count[week] / 2 and not survey.follows(c, [week])
    ]
    if dated and rivals and not given:
        week, why = choices.one(survey.name, "week", "Which date is a row's own?", [week, *rivals])
    year = None if week in dated else _year_of(survey, week)
    survey.when, grain = dates.history_dates(survey.table, week, year)
    survey.grain = grain
    survey.layout["week"] = week
    found = f"{survey.when.nunique():,} {GRAINS[grain]}"
    if grain == "week" and says(week, "end") and not year:
        survey.layout["week_ending"] = True
        found += ", each by its last day"
    survey.assign(week, "week", ", ".join(filter(None, [why, found])))
    if year:
        survey.layout["year"] = year
        survey.assign(year, "year", f"{week!r} starts again in each")
    for column in survey.free(dated):
        survey.assign(column, LEFT_OUT, "another date")


@remembered
def dated_columns(survey: Survey) -> list[str]:
    """Those that hold dates."""
    return [column for column in survey.codes if _is_dated(survey, column)]


def drop_counters(survey: Survey, spared: list[str]) -> None:
    """Trend and season are the model's own, so a column that restates the date is left out."""
    for column in survey.free():
        if column in spared or survey.when is None:
            continue
        if _counts(survey, column, survey.when):
            survey.assign(column, LEFT_OUT, "a counter")
        elif says(column, "period", "year") and all(map(_is_of_calendar, words(column))):
            survey.assign(column, LEFT_OUT, "a part of the date")


def _counts(survey: Survey, column: str, when: pd.Series) -> bool:
    """Whether it goes up in equal steps from date to date, or from row to row."""
    if not survey.is_whole(column) or survey.is_flag(column) or names.is_measure(column):
        return False
    order = pd.DataFrame({"date": when.rank(method="dense"), "row": range(len(when))})
    return bool(order.assign(own=survey.numbers[column]).corr()["own"].iloc[:2].max() > 0.9999)


def _is_of_calendar(word: str) -> bool:
    return says(word, "period", "year", "identifier") or word in CALENDAR_WORDS


def _is_dated(survey: Survey, column: str) -> bool:
    numeric = column in survey.numbers
    if numeric and names.is_measure(column) and not says(column, "period"):
        return False
    if numeric and not survey.is_whole(column):
        forms = r"20\d\d\.[0-5]\d|[01]\d\.20\d\d"  # as 2025.14 or 03.2025
        is_named = all(re.fullmatch(forms, value) for value in survey.values(column)[:SAMPLE])
        if is_named or not says(column, "period"):
            return is_named
    values = sorted(filter(None, Stamps(survey.table, column).days))[:SAMPLE]
    if len(values) < 2 or sum(bool(re.search(r"\d", text)) for text in values) < len(values) / 2:
        return False
    if all(map(dates.YEAR_AND_COUNT.fullmatch, values)):
        return True
    orders = {None, survey.table.source.date_format}
    readings = [each for form in orders for each in dates.readings_of(values, form).values()]
    days = max(([day for day in reading if day] for reading in readings), key=len)
    if len(days) < 0.8 * len(values) or not numeric:
        return len(days) >= 0.8 * len(values)
    # Many an amount could be a spreadsheet's count of days.
    steps = np.diff(sorted(day.toordinal() for day in days))
    is_daily = (steps == 1) & says(column, "period")
    return bool((is_daily | np.isin(steps, [7, 28, 29, 30, 31])).mean() > 0.8)


def _is_counted(survey: Survey, column: str) -> bool:
    """Weeks or months by number or name, with few gaps."""
    values = survey.values(column)
    if not values or not (says(column, "period") or column.lower() == "t"):
        return False
    if all(spellings.month(f"{value} 2000") for value in values[:SAMPLE]):
        return len(values) > 2
    if not dates.is_numbered(survey.table, column):
        return False
    numbers = sorted({int(found[0]) for value in values if (found := re.search(r"\d+", value))})
    return len(numbers) > 2 and bool((np.diff(numbers) == 1).mean() > 0.8)


def _year_of(survey: Survey, week: str) -> str | None:
    """The column of years within which `week` counts, if it does."""
    if week in survey.numbers and survey.numbers[week].max() > 53:
        return None
    for column in (c for c in survey.numbers if c != week and survey.is_whole(c)):
        years = survey.numbers[column].dropna()
        if years.between(1980, 2100).all() and says(column, "year") and len(years):
            return str(column)
    return None
