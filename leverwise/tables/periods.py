"""The panel's unit of time. Inside, a period is its first day, and its column is `week`."""

from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

Period = Literal["week", "month", "numbered"]
WEEK = pd.Timedelta(days=7)


@dataclass(frozen=True)
class Calendar:
    """Arithmetic on periods. A date may be a timestamp, a series or an index of them."""

    period: Period = "week"

    @property
    def noun(self) -> str:
        return "month" if self.period == "month" else "week"

    @property
    def per_year(self) -> float:
        return 12.0 if self.period == "month" else 52.1775

    def shift(self, dates: Any, periods: int) -> Any:
        return dates + (pd.DateOffset(months=periods) if self.period == "month" else periods * WEEK)

    def between(self, first: Any, last: Any) -> Any:
        """How many periods `last` is after `first`."""
        if self.period != "month":
            return (last - first) // WEEK
        first, last = (getattr(dates, "dt", dates) for dates in (first, last))
        return 12 * (last.year - first.year) + last.month - first.month

    def span(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        return pd.date_range(first, last, freq="MS" if self.period == "month" else WEEK)
