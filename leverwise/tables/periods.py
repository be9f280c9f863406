"""The panel's unit of time. Inside, a period is its first day, and its column is `week`."""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

import pandas as pd

from leverwise.errors import InputError

Period = Literal["week", "month", "numbered", "day"]  # nothing is planned by day
DAY = pd.Timedelta(days=1)
WEEK = pd.Timedelta(days=7)
DAYS_PER_YEAR = 365.2425
WEEK_ZERO = pd.Timestamp("2000-12-25")  # so that week 1 starts a year, on a Monday


@dataclass(frozen=True)
class Calendar:
    """Arithmetic on periods. A date may be a timestamp, a series or an index of them."""

    period: Period = "week"

    @property
    def noun(self) -> str:
        return "week" if self.period == "numbered" else self.period

    @property
    def days(self) -> float:
        """A period's mean length."""
        return {"month": DAYS_PER_YEAR / 12, "day": 1.0}.get(self.period, 7.0)

    @property
    def per_year(self) -> float:
        return DAYS_PER_YEAR / self.days

    def shift(self, dates: Any, periods: int) -> Any:
        return dates + (
            pd.DateOffset(months=periods) if self.period == "month" else periods * self._length
        )

    def between(self, first: Any, last: Any) -> Any:
        """How many periods `last` is after `first`."""
        if self.period != "month":
            return (last - first) // self._length
        first, last = (getattr(dates, "dt", dates) for dates in (first, last))
        return 12 * (last.year - first.year) + last.month - first.month

    def span(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        return pd.date_range(first, last, freq="MS" if self.period == "month" else self._length)

    def label(self, date: pd.Timestamp) -> str:
        """A period as its user writes it: its first day, or its number."""
        return str(number_of(date)) if self.period == "numbered" else f"{date:%Y-%m-%d}"

    def day(self, text: str, key: str) -> pd.Timestamp:
        """The inverse of `label`, for a setting of this `key`. Any day of a period will do."""
        try:
            if self.period == "numbered":
                return date_of(int(text))
            return pd.Timestamp(datetime.strptime(text, "%Y-%m-%d"))
        except ValueError:
            form = "a week's number" if self.period == "numbered" else "a date such as 2025-03-31"
            raise InputError(f"{key} has {text!r}. Give {form}.") from None

    def stretch(self, text: str) -> tuple[pd.Timestamp, pd.Timestamp]:
        """The first and last day of a year, a quarter, a month, or two `day`s around ".."."""
        text = str(text)
        if ".." in text or self.period == "numbered":
            first, _, last = text.partition("..")
            return self.day(first, "The period"), self.day(last or first, "The period")
        if not re.fullmatch(r"(19|20)\d\d(-?[Qq][1-4]|-0[1-9]|-1[0-2])?", text):
            raise InputError(
                f"{text!r} is no period. Write it as 2025, 2025Q1, 2025-03 or "
                "2025-01-06..2025-03-30."
            )
        period = pd.Period(text)
        return period.start_time, period.end_time.normalize()

    def phrase(self, date: pd.Timestamp) -> str:
        return phrase(self.period, self.label(date))

    def containing(self, days: Any, first: pd.Timestamp) -> Any:
        """The period of each of a series of days, given the first day of any one period."""
        if self.period == "month":
            return days.dt.to_period("M").dt.start_time
        return days - (days - first) % self._length

    @property
    def _length(self) -> pd.Timedelta:
        """Of any period but a month."""
        return DAY if self.period == "day" else WEEK


def phrase(period: str, label: str) -> str:
    """As "the week of 2025-03-31", "March 2025" or "week 41"."""
    if period == "month":
        return f"{pd.Timestamp(label):%B %Y}"
    return f"week {label}" if period == "numbered" else f"the week of {label}"


def date_of(numbers: Any) -> Any:
    """The dates that stand for numbered weeks."""
    return WEEK_ZERO + pd.to_timedelta(7 * numbers, unit="D")


def number_of(dates: Any) -> Any:
    """The inverse of `date_of`."""
    return (dates - WEEK_ZERO) // WEEK
