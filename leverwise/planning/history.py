"""Questions about the past, for one model: what each lever returned, and why the outcome moved."""

from collections.abc import Callable, Sequence
from functools import cached_property

import pandas as pd

from leverwise.errors import InputError, suggest
from leverwise.estimator.account import Account
from leverwise.estimator.contributions import Contributions, contributions, returns_by
from leverwise.estimator.drivers import account
from leverwise.estimator.model import Predictions

FREQUENCIES = {"quarter": "Q", "year": "Y"}


class History:
    """Each answer is worked out when it is first asked for."""

    def __init__(
        self,
        predictions: Predictions,
        cities: Sequence[str] | None = None,
        beside: Callable[[pd.DataFrame], pd.DataFrame] = lambda returns: returns,
    ) -> None:
        """`beside` adds to the levers' returns over all history and all cities."""
        self._beside = beside
        rows = predictions.rows
        self.predictions = predictions
        self.past = (rows["outcome"].notna() & rows["city"].isin(cities or rows["city"])).to_numpy()
        self.calendar = predictions.grid.calendar

    def of_cities(self, cities: Sequence[str] | None) -> "History":
        """Of only those, or of all if there are none."""
        if not cities:
            return self
        cities = [cities] if isinstance(cities, str) else cities
        rows = self.predictions.reported
        known = sorted({*rows["city"][rows["outcome"].notna()]})
        for city in (city for city in cities if city not in known):
            raise InputError(f"The city {city!r} has no history. {suggest(city, known)}")
        return History(self.predictions, cities)

    @cached_property
    def contributions(self) -> Contributions:
        """The levers'."""
        return contributions(self.predictions, self.past)

    @cached_property
    def account(self) -> Account:
        """Every driver's."""
        return account(self.predictions, self.past, self.contributions)

    def returns(self, by: str | None) -> pd.DataFrame:
        """Each lever's spend, contribution and average return: in all, or `by` quarter or year."""
        if by is None:
            return self._beside(self.contributions.levers)
        if by not in FREQUENCIES:
            raise InputError(f"Returns can be had by quarter or by year, not by {by!r}.")
        if self.calendar.period == "numbered":
            raise InputError(f"Numbered weeks belong to no {by}. Give each week's first day.")
        return returns_by(self.predictions, self.past, FREQUENCIES[by])

    def bridge(self, before: str, after: str) -> pd.DataFrame:
        """See `Account.bridge`."""
        return self.account.bridge(before, after, self.calendar)
