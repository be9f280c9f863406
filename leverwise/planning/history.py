"""Questions about the past, for one model: what each lever returned, and why the outcome moved."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, ratio
from leverwise.errors import InputError, suggest
from leverwise.estimator.account import Account
from leverwise.estimator.contributions import Contributions, contributions, returns_by
from leverwise.estimator.drivers import account
from leverwise.estimator.model import Predictions
from leverwise.estimator.weekly import in_days
from leverwise.inputs.days import day_rows
from leverwise.tables.periods import DAY

FREQUENCIES = {"month": "M", "quarter": "Q", "year": "Y"}


class History:
    """Each answer is worked out when it is first asked for.

    With the panel's `days`, a month has just its own days. Otherwise it has the weeks that start
    in it. `beside` adds to the levers' returns over all history and all cities.
    """

    def __init__(
        self,
        predictions: Predictions,
        days: pd.DataFrame | None = None,
        cities: Sequence[str] | None = None,
        beside: Callable[[pd.DataFrame], pd.DataFrame] = lambda returns: returns,
    ) -> None:
        self.days = days
        self._beside = beside
        rows = predictions.rows
        self.cities = cities
        self.predictions = predictions
        self.past = (rows["outcome"].notna() & rows["city"].isin(cities or rows["city"])).to_numpy()
        self.calendar = predictions.grid.calendar

    @property
    def span(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        """The first and the last day of the whole periods that have an outcome."""
        weeks = self.predictions.rows["week"][self.past]
        return weeks.min(), self.calendar.shift(weeks.max(), 1) - DAY

    def of_cities(self, cities: Sequence[str] | None) -> "History":
        """Of only those, or of all if there are none."""
        if not cities:
            return self
        cities = [cities] if isinstance(cities, str) else cities
        rows = self.predictions.reported
        known = sorted({*rows["city"][rows["outcome"].notna()]})
        for city in (city for city in cities if city not in known):
            raise InputError(f"The city {city!r} has no history. {suggest(city, known)}")
        return History(self.predictions, self.days, cities)

    def of_outcome(self, name: str | None) -> "History":
        """Of one of several outcomes, in money, or of a step; or else of the whole."""
        if name is None:
            return self
        series = self.predictions.grid.scaling.schema.series
        if name not in series:
            raise InputError(
                f"{name!r} is not in `markets.outcome` beside others, or in `markets.through`. "
                + suggest(name, series)
            )
        return History(self.predictions.of(name), self.days, self.cities)

    @cached_property
    def contributions(self) -> Contributions:
        """The levers'."""
        return contributions(self.predictions, self.past)

    @cached_property
    def account(self) -> Account:
        """Every driver's."""
        return account(self.predictions, self.past, self.contributions)

    def returns(self, by: str | None) -> pd.DataFrame:
        """Each lever's spend, contribution and average return: in all, or `by` calendar period."""
        if by is None:
            return self._beside(self.contributions.levers)
        if by not in FREQUENCIES:
            raise InputError(f"Returns can be had by month, quarter or year, not by {by!r}.")
        if self.calendar.period == "numbered":
            raise InputError(f"Numbered weeks belong to no {by}. Give each week's first day.")
        return returns_by(self.predictions, self.past, self._shares_of_spend(FREQUENCIES[by]))

    @cached_property
    def finest_account(self) -> Account:
        """By day where the model learned by day, so that a holiday falls on its own date."""
        model = self.predictions.model
        if self.days is None or model.days is None:
            return self.account
        weeks = self.predictions.reported.dropna(subset="outcome")
        rows = day_rows(weeks, self.days, model.scaling.schema)
        by_day = History(in_days(model, model.days).on(rows), cities=self.cities)
        return by_day.account.agreeing_with(self.account)

    def bridge(self, before: str, after: str) -> pd.DataFrame:
        """See `Account.bridge`."""
        return self.finest_account.bridge(before, after)

    def _shares_of_spend(self, frequency: str) -> dict[str, Floats]:
        """Each period's share of each cell's spend: (levers, cities, weeks) or (weeks,)."""
        grid = self.predictions.grid
        rows = self.predictions.reported[self.past]
        if self.days is None:
            periods = grid.weeks.to_period(frequency)
            reported = rows["week"].dt.to_period(frequency).unique()
            return {str(period): (periods == period).astype(float) for period in sorted(reported)}
        columns = grid.scaling.schema.spend_columns
        days = day_rows(rows, self.days, grid.scaling.schema)
        of_week = ratio(days[columns], rows[columns].to_numpy().repeat(7, axis=0))
        periods = days["week"].dt.to_period(frequency)
        shares = {}
        for period in sorted(periods.unique()):
            inside = of_week * (periods == period).to_numpy()[:, None]
            own = np.zeros((len(self.past), len(columns)))
            own[self.past] = inside.reshape(len(rows), 7, -1).sum(axis=1)
            shares[str(period)] = grid.placed(own).numpy()
        return shares
