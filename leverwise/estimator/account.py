"""The whole outcome, period by period, as a sum over its drivers. It needs only NumPy."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Floats, interval, ratio
from leverwise.errors import InputError, counted
from leverwise.tables.periods import Calendar, Period


@dataclass(frozen=True)
class Account:
    """The last driver is the baseline: all that the others leave, so that the sum is exact."""

    drivers: pd.DataFrame  # driver, kind: "lever", "context", "season" or "baseline"
    weeks: pd.DataFrame  # week: those that have an outcome
    parts: Floats  # (drivers, weeks)
    deviations: Floats  # (draws, drivers, weeks) of the posterior
    period: Period  # what `weeks` are

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.period)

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

    def agreeing_with(self, weekly: "Account") -> Self:
        """This account of days, with each driver's weeks adding up to those of the `weekly` one.

        The two differ a little, since a week's curve is not quite the sum of its days'.
        """
        week = weekly.weeks["week"].searchsorted(self.weeks["week"], side="right") - 1
        in_week = week[:, None] == np.arange(len(weekly.weeks))  # (days, weeks)
        wanted = pd.DataFrame(weekly.parts, pd.MultiIndex.from_frame(weekly.drivers))
        wanted = wanted.reindex(pd.MultiIndex.from_frame(self.drivers), fill_value=0.0)
        lacking = wanted.to_numpy() - self.parts @ in_week
        sizes = np.abs(self.parts.sum(axis=0))
        shares = ratio(sizes, (sizes @ in_week)[week], 1 / 7)
        return replace(self, parts=self.parts + lacking[:, week] * shares)

    def bridge(self, before: str, after: str) -> pd.DataFrame:
        """Why the outcome differs between two periods: `driver, kind, before, after, change`.

        The changes add up to the outcome's. Where the periods have different lengths, the first is
        scaled to the second, and a row of the kind "length" holds what that adds.
        """
        first = self.within(before)
        second = self.within(after)
        longer = second.sum() / first.sum()
        contrast = second - longer * first
        table = self.drivers.assign(before=self.parts @ first, after=self.parts @ second)
        table = table.assign(
            **_estimate("change", self.parts @ contrast, self.deviations @ contrast)
        )
        if longer != 1:
            name = f"{counted(second.sum(), self.calendar.noun)} against {first.sum()}"
            added = (longer - 1) * table["before"].sum()
            table.loc[len(table)] = [name, "length", 0.0, 0.0, added, added, added]
        return table

    def within(self, period: str) -> Bools:
        """Which of the `weeks` start in a `period`, such as "2025Q1"."""
        calendar = self.calendar
        weeks = self.weeks["week"]
        within: Bools = weeks.between(*calendar.stretch(period)).to_numpy()
        if not within.any():
            raise InputError(
                f"No {calendar.noun} of the history starts in {period}. Choose a period from "
                f"{calendar.label(weeks.min())} to {calendar.label(weeks.max())}."
            )
        return within


def _estimate(name: str, mean: Floats, deviations: Floats) -> dict[str, Floats]:
    low, high = mean + interval(deviations)
    return {name: mean, f"{name}_low": low, f"{name}_high": high}
