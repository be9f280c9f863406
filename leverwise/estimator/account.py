"""The whole outcome, week by week, as a sum over its drivers. It needs only NumPy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Floats, interval
from leverwise.errors import InputError
from leverwise.tables.periods import DAY, Calendar


@dataclass(frozen=True)
class Account:
    """The last driver is the baseline: all that the others leave, so that the sum is exact."""

    drivers: pd.DataFrame  # driver, kind: "lever", "context", "season" or "baseline"
    weeks: pd.DataFrame  # week: those that have an outcome
    parts: Floats  # (drivers, weeks)
    deviations: Floats  # (draws, drivers, weeks) of the posterior

    def table(self) -> pd.DataFrame:
        """A row for each week and driver, with its `contribution` and a 90% interval."""
        rows = self.weeks.merge(self.drivers, how="cross")
        deviations = self.deviations.mT.reshape(len(self.deviations), -1)
        return rows.assign(**_estimate("contribution", self.parts.T.ravel(), deviations))

    def totals(self) -> pd.DataFrame:
        """Likewise for each driver over all weeks, with the `least` and `most` in any one."""
        sums = _estimate("contribution", self.parts.sum(axis=-1), self.deviations.sum(axis=-1))
        # What is measured against its own mean sums to zero, but for rounding.
        noise = 1e-9 * np.abs(self.parts).sum(axis=-1)
        sums = {name: np.where(np.abs(each) < noise, 0.0, each) for name, each in sums.items()}
        return self.drivers.assign(**sums, least=self.parts.min(1), most=self.parts.max(1))

    def of_levers(self) -> dict[str, float]:
        """The levers' summed `contribution` over all weeks, with its 90% interval."""
        paid = (self.drivers["kind"] == "lever").to_numpy()
        sums = self.parts[paid].sum(), self.deviations[:, paid].sum(axis=(1, 2))
        return {name: float(value) for name, value in _estimate("contribution", *sums).items()}

    def bridge(
        self, before: str, after: str, calendar: Calendar, days: Floats | None = None
    ) -> pd.DataFrame:
        """Why the outcome differs between two periods: `driver, kind, before, after, change`.

        The changes add up to the outcome's. Where the periods have different numbers of weeks, the
        first is scaled to the second, and a row of the kind "length" holds what that adds.
        A period has the weeks that start in it, or with `days` just its own days: those are each
        day's share of its week's outcome, as (weeks, 7).
        """
        shares = np.ones((len(self.weeks), 1)) if days is None else days
        inside = [self._within(period, calendar, shares.shape[1]) for period in (before, after)]
        first, second = ((shares * own).sum(axis=1) for own in inside)
        longer = inside[1].sum() / inside[0].sum()
        contrast = second - longer * first
        table = self.drivers.assign(before=self.parts @ first, after=self.parts @ second)
        table = table.assign(
            **_estimate("change", self.parts @ contrast, self.deviations @ contrast)
        )
        if longer != 1:
            noun = calendar.noun if days is None else "day"
            name = f"{inside[1].sum()} {noun}s against {inside[0].sum()}"
            added = (longer - 1) * table["before"].sum()
            table.loc[len(table)] = [name, "length", 0.0, 0.0, added, added, added]
        return table

    def _within(self, period: str, calendar: Calendar, days: int) -> Bools:
        """Whether each of the first so many `days` of each week lies in it, as (weeks, days)."""
        weeks = self.weeks["week"]
        stretch = calendar.stretch(period)
        within = np.transpose([(weeks + day * DAY).between(*stretch) for day in range(days)])
        if not within.any():
            raise InputError(
                f"No {calendar.noun} of the history starts in {period}. Choose a period from "
                f"{calendar.label(weeks.min())} to {calendar.label(weeks.max())}."
            )
        return within


def _estimate(name: str, mean: Floats, deviations: Floats) -> dict[str, Floats]:
    low, high = mean + interval(deviations)
    return {name: mean, f"{name}_low": low, f"{name}_high": high}
