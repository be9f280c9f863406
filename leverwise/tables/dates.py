"""Columns of dates, and what spacing they have: days, weeks, months or numbered weeks."""

import calendar
import re
from collections.abc import Callable, Sequence
from datetime import date
from functools import lru_cache
from typing import Literal

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Ints
from leverwise.errors import InputError
from leverwise.tables import columns, spellings
from leverwise.tables.clock import Stamps
from leverwise.tables.panel import Panel
from leverwise.tables.periods import DAY, date_of
from leverwise.tables.table import Table
from leverwise.tables.vocabulary import words

Grain = Literal["day", "week", "month", "numbered"]
Merit = Callable[[list[date]], int]  # how many of a reading's dates fall where they should
SAMPLE = 200_000  # rows, by which the spacing is judged
MAX_COUNTED = 10_000  # different cells: a column with more does not count weeks
YEAR_AND_COUNT = re.compile(r"((?:19|20)\d\d)(?:[-/ _|]|\.?(?=\d\d))([0-5]?\d)")
_DAYS = {"days?|d|tage|jours|dias": 1, "weeks?|wks?|w|wochen|semaines|semanas": 7, "months?": 30.4}
_NUMBERED = re.compile(
    r"(?:(?:week|wk|w|kw|woche|semana|semaine|sem|s|t)[ _.-]?)?(\d{1,4})(?:\.0)?", re.I
)
_RANGE = re.compile(
    r"\s+(?:-|to|bis|au|al?)\s+|\s*[|~\u2013]\s*|(?<=\d{4}-\d\d-\d\d)/|(?<=[./]\d{4})-(?=\d\d?[./])"
)


def days(
    table: Table,
    wanted: Sequence[str],
    merit: Merit = len,
    needed: Bools | bool = True,
    city: Ints | None = None,
) -> list[pd.Series]:
    """Dates. Where day and month could swap, the better reading of all the columns is taken.

    Args:
        table: The rows.
        wanted: Its columns of dates.
        merit: Judges a reading, where several read as many cells.
        needed: The rows in which a blank is a problem.
        city: Each row's market, as a number.
    """
    stamps = [Stamps(table, column) for column in wanted]
    values = list(dict.fromkeys(value for own in stamps for value in own.days))
    readings = readings_of(values, table.source.date_format)
    found = {order: list(filter(None, reading)) for order, reading in readings.items()}
    scores = {order: (len(dates), merit(dates)) for order, dates in found.items()}
    best = max(scores, key=scores.__getitem__)
    rival = next((o for o in scores if scores[o] == scores[best] and found[o] != found[best]), None)
    chosen = dict(zip(values, readings[best]))
    other = dict(zip(values, readings[rival or best]))
    parsed = []
    for column, own in zip(wanted, stamps):
        doubtful = [value for value in own.days if other[value] != chosen[value]]
        if doubtful and rival:
            remedy = table.source.advice(
                "date_format", f"as '{best}' or '{rival}'", "Convert the column to dates."
            )
            first = np.arange(len(table)) == np.argmax(own.codes == own.days.index(doubtful[0]))
            doubt = f"could be {chosen[doubtful[0]]} or {other[doubtful[0]]}"
            table.complain(first, column, f"{doubt}, and no other date settles it. {remedy}")
            rival = None
        dates = own.as_meant(_series([chosen[value] for value in own.days], own.codes), city)
        remedy = table.source.advice("date_format", "for any other form", "")
        bad = dates.isna().to_numpy() & (needed | columns.filled(table, column))
        table.complain(bad, column, f"is not a date. Write it as 2025-03-31. {remedy}".strip())
        parsed.append(dates)
    return parsed


def readings_of(texts: list[str], form: str | None) -> dict[str, list[date | None]]:
    """The dates by each order of day and month; or by the user's `form` alone."""
    readings = {
        order: [first_day(text, order) for text in texts] for order in spellings.DATE_ORDERS
    }
    if not form:
        return readings
    alike = readings.get(form, [None] * len(texts))
    return {form: [spellings.formatted_day(text, form) or day for text, day in zip(texts, alike)]}


def on_weekday(weekday: int | None) -> Merit:
    """Dates should share a weekday: this one, if it is known."""
    options = range(7) if weekday is None else [weekday]
    return lambda dates: max(map([day.weekday() for day in dates].count, options))


def history_dates(
    table: Table, column: str, year: str | None = None, city: Ints | None = None
) -> tuple[pd.Series, Grain]:
    """Each row's first day, and how far apart the rows of one `city` are."""
    if year:
        return _within_years(table, column, year)
    codes, values = columns.distinct(table, column)
    if not table.source.date_format and len(values) < MAX_COUNTED:
        if is_numbered(table, column):
            _judge_numbered(table, column)
            return _numbered(table, column, True), "numbered"
        pairs = [YEAR_AND_COUNT.fullmatch(value) for value in values]
        if _mostly([bool(pair) for pair in pairs]):  # 202513 is a week; 202512 may be a month
            parts = [(int(pair[1]), int(pair[2])) if pair else (0, 0) for pair in pairs]
            return _counted(table, column, parts, codes)
    dates = days(table, [column], _regularity, city=city)[0]
    seen = pd.DataFrame({"city": 0 if city is None else city, "day": dates})
    seen = seen[seen["city"].astype(int) % (len(seen) // SAMPLE + 1) == 0]  # whole cities
    seen = seen.dropna().drop_duplicates().sort_values("day")
    steps = seen.groupby("city")["day"].diff().dropna() / DAY
    if seen["day"].dt.weekday.nunique() > 1:
        if (steps == 1).mean() > 0.5:
            return dates, "day"
        if steps.between(28, 31).mean() > 0.5 and (steps % 7 > 0).mean() > 0.5:
            return dates.dt.to_period("M").dt.start_time, "month"
    if len(steps) > 2 and steps.min() > 7 and steps.max() < 1.1 * steps.median():
        apart = "a quarter" if 89 <= steps.median() <= 92 else f"{steps.median():.0f} days"
        finding = f"{table.name}, column {column!r}: the rows are {apart} apart"
        if seen["day"].dt.weekday.nunique() > 1:
            raise InputError(f"{finding}. Export the history by day, week or month.")
        table.findings.warnings.append(
            f"{finding}, and each is read as one week. If a row holds more, export it by week."
        )
    if len(seen):
        check_weekday(table, column, dates, int(dates.dt.weekday.mode()[0]), "the other weeks")
    return dates, "week"


def panel_dates(
    table: Table,
    column: str,
    panel: Panel | None,
    needed: Bools | bool = True,
    any_day: bool = False,
) -> pd.Series:
    """The `week` of another table, written as the panel's own are, or as `any_day` of it."""
    if panel.schema.period == "numbered" if panel else is_numbered(table, column):
        return _numbered(table, column, needed)
    if panel is None:
        return days(table, [column], on_weekday(None), needed)[0]
    is_monthly = panel.schema.period == "month"
    merit = _on_the_first if is_monthly else on_weekday(panel.week.weekday())
    dates = days(table, [column], merit, needed)[0]
    if any_day or is_monthly:
        return panel.schema.calendar.containing(dates, panel.week)
    check_weekday(table, column, dates, panel.week.weekday(), "the markets' weeks")
    return dates


def spans(table: Table, panel: Panel, any_day: bool = False) -> tuple[pd.Series, pd.Series]:
    """Each row's first and last day, for limits, tests and plans alike; NaT where it has none.

    They are its `start` and its `end` or `duration`; or else those of its `week` or `month`. A week
    may be given by `any_day` of it.
    """
    start, end = _window(table, panel)
    last = "end" if "end" in table.columns else "duration"
    table.complain(end < start, last, "is before the row's start. Swap them.")
    if "week" in table.columns and start.isna().any():
        week = panel_dates(table, "week", panel, False, any_day)
        return start.fillna(week), end.fillna(panel.schema.calendar.shift(week, 1) - DAY)
    if "month" in table.columns and start.isna().any():
        if panel.schema.period == "numbered":
            raise InputError(f"{table.name} is by month, and the weeks have no dates. Give `week`.")
        month = days(table, ["month"], _on_the_first, False)[0].dt.to_period("M")
        return start.fillna(month.dt.start_time), end.fillna(month.dt.end_time.dt.normalize())
    return start, end


def _window(table: Table, panel: Panel) -> tuple[pd.Series, pd.Series]:
    calendar = panel.schema.calendar
    given = [name for name in ("start", "end") if name in table.columns]
    if calendar.period == "numbered":
        found = {name: _numbered(table, name, False) + (name == "end") * 6 * DAY for name in given}
    else:
        found = dict(zip(given, days(table, given, needed=False)))
    none = pd.Series(pd.NaT, range(len(table)), "datetime64[ns]")
    start, end = found.get("start", none), found.get("end", none)
    if "end" not in given:
        return start, _after(table, start) - DAY if "duration" in table.columns else end
    month = columns.marked(table, "end", spellings.month)
    week = columns.marked(table, "end", spellings.iso_week)
    if {"week", "month"} & set(words(table.header("end"))):  # `last_week` counts whole
        whole = calendar.containing(end, panel.week) == end
        month |= whole & (calendar.noun == "month")
        week |= whole & (calendar.noun == "week")
    return start, end.mask(month, end + pd.offsets.MonthEnd(0)).mask(week & ~month, end + 6 * DAY)


def _on_the_first(dates: list[date]) -> int:
    return sum(day.day == 1 for day in dates)


def _after(table: Table, start: pd.Series) -> pd.Series:
    """The day after each `duration`, whose unit is in its cell or its header."""
    codes, values = columns.distinct(table, "duration")

    def length(text: str) -> float:
        count = re.match(r"\d+(\.\d+)?", text)
        named = (*words(text), *words(table.header("duration")))
        units = [days for word in named for unit, days in _DAYS.items() if re.fullmatch(unit, word)]
        return float(count[0]) * units[0] if count and units else np.nan

    lengths = np.array([length(value) for value in values])[codes]
    bad = ~((lengths >= 1) & (lengths < 10_000))
    remedy = "is not a length of time. Write it as '4 weeks' or '28 days', or give the `end`."
    table.complain(bad & columns.filled(table, "duration"), "duration", remedy)
    return (start + pd.to_timedelta(np.where(bad, 0, lengths.round()), unit="D")).mask(bad)


def ends_of(text: str) -> tuple[str, str] | None:
    """The two dates of a range that is written in one cell."""
    ends = _RANGE.split(text)
    dated = all(any(first_day(end, order) for order in spellings.DATE_ORDERS) for end in ends[1:])
    return (ends[0], ends[1]) if len(ends) == 2 and dated else None


def is_numbered(table: Table, column: str) -> bool:
    """Whether a column counts weeks as 1, 2, 3, where another would date them."""
    return _mostly([bool(_NUMBERED.fullmatch(v)) for v in columns.distinct(table, column)[1]])


def check_weekday(table: Table, column: str, weeks: pd.Series, weekday: int, whose: str) -> None:
    """Every week must start on `weekday`. A table that is wholly off is one problem."""
    off = (weeks.dt.weekday != weekday) & weeks.notna()
    start = calendar.day_name[weekday]
    if off.all() and weeks.dt.weekday.nunique() == 1:
        table.findings.problems.append(
            f"{table.place(0)}, column {column!r}: weeks here start on {weeks.iloc[0]:%A} "
            f"({weeks.iloc[0]:%Y-%m-%d}), but {whose} start on {start}. Shift one table's dates."
        )
    else:
        table.complain(off, column, f"is not a {start}, when {whose} start. Correct it.")


@lru_cache(maxsize=2**15)
def first_day(text: str, order: str) -> date | None:
    """A day, the first of a month, or the first of a range."""
    found = spellings.day(text, order) or spellings.month(text)
    return found or spellings.day(_RANGE.split(text)[0], order)


def _regularity(dates: list[date]) -> int:
    steps = np.diff(sorted({day.toordinal() for day in dates}))
    in_step = max((steps == 1).sum(), ((steps >= 28) & (steps <= 31)).sum())
    return max(on_weekday(None)(dates), int(in_step) + 1)


def _judge_numbered(table: Table, column: str) -> None:
    """Numbers alone are weeks."""
    named = set(words(column))
    if named & {"day", "tag", "jour", "dia"}:
        raise InputError(f"{table.name}, column {column!r} numbers days. Give each row its date.")
    if named & {"month", "monat", "mois", "mes"}:
        table.findings.warnings.append(
            f"{column!r} numbers months, which are read as weeks, with no yearly season. "
            "Date them, as 2025-03."
        )


def _numbered(table: Table, column: str, needed: Bools | bool) -> pd.Series:
    codes, values = columns.distinct(table, column)
    found = [_NUMBERED.fullmatch(value) for value in values]
    numbers = np.array([int(match[1]) if match else np.nan for match in found])[codes]
    bad = np.isnan(numbers) & (needed | columns.filled(table, column))
    table.complain(bad, column, "is not a week's number, as the markets' weeks are. Correct it.")
    return pd.Series(date_of(np.nan_to_num(numbers))).mask(np.isnan(numbers))


def _within_years(table: Table, column: str, year: str) -> tuple[pd.Series, Grain]:
    def number(text: str) -> int:
        if match := _NUMBERED.fullmatch(text):
            return int(match[1])
        return named.month if (named := spellings.month(f"{text} 2000")) else 0

    texts = pd.MultiIndex.from_arrays([table.text(name).to_pylist() for name in (year, column)])
    codes, pairs = texts.factorize()
    return _counted(table, column, [(number(y), number(n)) for y, n in pairs], codes)


def _counted(
    table: Table, column: str, parts: list[tuple[int, int]], codes: Sequence[int] | np.ndarray
) -> tuple[pd.Series, Grain]:
    """From a year and a count within it: of ISO weeks, or of months if none is above 12."""
    monthly = np.mean([count > 12 for _, count in parts]) < 0.1

    def start(year: int, count: int) -> date | None:
        try:
            found = date(year, count, 1) if monthly else date.fromisocalendar(year, count, 1)
        except ValueError:
            return None
        return found if 1900 <= year <= 2200 else None

    dates = _series([start(*part) for part in parts], codes)
    what = "a month" if monthly else "an ISO week"
    table.complain(dates.isna().to_numpy(), column, f"is not {what} of its year. Write its date.")
    return dates, "month" if monthly else "week"


def _series(dates: list[date | None], codes: Sequence[int] | np.ndarray) -> pd.Series:
    return pd.Series(np.array(dates, dtype="datetime64[D]").astype("datetime64[ns]")[codes])


def _mostly(marks: list[bool]) -> bool:
    return sum(marks) > 0.6 * len(marks)
