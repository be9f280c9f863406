"""From columns of exposure, such as impressions, to what a unit of it costs in each row.

    log price = city's own + shared level + season + steepness x log(spend / city's usual spend)

The model wants a lever's effect to be a curve of spend over one figure for the row, since plans
need stocks that are linear in spend. So the part of the price that depends on the amount is left to
that curve, which bends the more for it. The rest is in `price_columns`: see `Auction.levelled`.
"""

from itertools import product
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Floats
from leverwise.errors import InputError, counted
from leverwise.tables.anomalies import unless_yearly
from leverwise.tables.panel import Schema, shares_of, sizes_of
from leverwise.tables.periods import Calendar

WINDOW = 5  # periods around a price, with whose median it is compared
ODD = 1.5  # times that median: no forecast is made from such a price
RECENT = 4  # periods, whose median says how far a city's price is from the others'
# Twice the spend seldom raises a price by more than a quarter. This is the standard deviation of a
# prior around a steepness of zero, which decides where spend has hardly varied.
STEEPNESS_PRIOR = 0.3
STEEPEST = 0.75  # at 1, more money would buy nothing more
YEARS = 4  # of history, from which the season is learned
SEASON_WIDTH = 3 / 52  # of a year: prices rise and fall again within a quarter
# The variances that a year's drift and the season may have, over that of one period's noise.
RATIOS = 10.0 ** np.arange(-2, 5)
UNKNOWN_LEVEL = 1e6  # likewise, of the constant


class Auction(NamedTuple):
    """How one lever's price rises with the amount that is bought."""

    steepness: float  # the elasticity of the price to spend
    spend: pd.Series  # each city's median
    price: pd.Series  # likewise

    @classmethod
    def of(cls, bought: pd.DataFrame) -> Self:
        """From the rows of `city, spend, price` in which any was `bought`, in the order of time."""
        by_city = bought.groupby("city")
        return cls(_steepness(bought), by_city["spend"].median(), by_city["price"].median())

    def levelled(self, rows: pd.DataFrame) -> pd.Series:
        """The price of `rows` of `city, spend, price`, without what their own amount added to it.

        It is scaled so that spend over it rises with exposure, and depends on nothing else. Where
        twice the money buys only 1.4 times as much, a price that is 1.4 times the usual counts as
        twice. With no steepness, and in a new city, it is the price that was paid.
        """
        usual_price = rows["city"].map(self.price).fillna(rows["price"])
        amount = (rows["spend"] / rows["city"].map(self.spend)).fillna(1.0)
        at_usual_amount = rows["price"] / amount**self.steepness
        return usual_price * (at_usual_amount / usual_price) ** (1 / (1 - self.steepness))


def with_prices(
    history: pd.DataFrame,
    planned: pd.DataFrame,
    schema: Schema,
    max_jump: float,
    warnings: list[str],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both frames with the schema's `price_columns`, and `history` without its exposures.

    Args:
        history: The past rows, by city and week. One with no price takes its city's last.
        planned: The user's rows with no outcome. One that has both spend and exposure states its
            own price, and any other has none.
        schema: Their columns.
        max_jump: The factor by which a price may change without a warning about its unit.
        warnings: Added to.
    """
    history = history.copy()
    planned = planned.copy()
    sizes = sizes_of(history)
    for i in schema.exposed:
        lever = schema.levers[i]
        past = _purchases(history, i)
        stated = _purchases(planned, i)
        if lever in schema.national:  # its spend is shared out, and so is exposure that is whole
            stated["spend"] *= shares_of(planned, sizes)
            if (past.groupby("week")["exposure"].nunique() <= 1).all():
                past["exposure"] *= shares_of(history, sizes)
                stated["exposure"] *= shares_of(planned, sizes)
        bought = _priced(past)
        if bought.empty:
            raise InputError(
                f"markets.exposure: no row has both spend on {lever!r} and "
                f"{schema.exposure[lever]!r}. Check that column, or take it out."
            )
        warnings += _doubts(past, bought, lever, schema, max_jump)

        auction = Auction.of(bought)
        levelled = bought.assign(price=auction.levelled(bought))
        by_city = levelled["price"].reindex(history.index).groupby(history["city"])
        filled = by_city.ffill().fillna(by_city.bfill())
        history[f"price_{i}"] = filled.fillna(levelled["price"].median())
        del history[f"exposure_{i}"]
        planned[f"price_{i}"] = auction.levelled(_priced(stated))
    return history, planned


def with_coming_prices(
    future: pd.DataFrame, history: pd.DataFrame, planned: pd.DataFrame, schema: Schema
) -> pd.DataFrame:
    """The `future` rows with their prices: as the `planned` rows state them, or else forecast.

    Both `history` and `planned` are as `with_prices` gave them.
    """
    future = future.copy()
    stated = future[["week", "city"]].merge(planned, how="left").set_axis(future.index)
    for i in schema.exposed:
        column = f"price_{i}"
        bought = history.loc[history[f"spend_{i}"] > 0, ["week", "city", column]]
        forecast = _forecast(bought.rename(columns={column: "price"}), future, schema.calendar)
        future[column] = stated[column].fillna(forecast)
    return future


def _purchases(rows: pd.DataFrame, lever: int) -> pd.DataFrame:
    """`week, city, spend, exposure` of the `lever` at that position."""
    return rows[["week", "city"]].assign(
        spend=rows[f"spend_{lever}"], exposure=rows[f"exposure_{lever}"]
    )


def _priced(purchases: pd.DataFrame) -> pd.DataFrame:
    """Those of the `purchases` that have a `price`, with it."""
    bought = purchases[(purchases["spend"] > 0) & (purchases["exposure"] > 0)]
    return bought.assign(price=bought["spend"] / bought["exposure"])


def _doubts(
    past: pd.DataFrame, bought: pd.DataFrame, lever: str, schema: Schema, max_jump: float
) -> list[str]:
    """Warnings about a `lever`'s `past` purchases, of which those `bought` have a price."""
    found = []
    alone = past[(past["spend"] != 0) != (past["exposure"] > 0)]
    if len(alone):
        first = alone.iloc[0]
        found.append(
            f"{counted(len(alone), 'row has', 'rows have')} spend on {lever!r} and no "
            f"{schema.exposure[lever]!r}, or the reverse, first {first['city']!r} in "
            f"{schema.calendar.phrase(first['week'])}. There the effect is taken to be of the "
            "money, at the last price. Correct a figure that is missing."
        )
    usual = np.log(bought["price"]).groupby(bought["city"]).transform("median")
    if ((_logs_around(bought) - usual).abs() > np.log(max_jump)).any():
        found.append(
            f"The price of {schema.exposure[lever]!r} changes over {max_jump:g} times for a "
            f"while, and the return on {lever!r} with it. Check that column's unit."
        )
    return found


def _logs_around(bought: pd.DataFrame) -> pd.Series:
    """The median log price of the `WINDOW` around each row."""
    logs = np.log(bought["price"]).groupby(bought["city"])
    return logs.rolling(WINDOW, center=True, min_periods=1).median().droplevel(0).loc[bought.index]


def _is_odd(bought: pd.DataFrame, calendar: Calendar) -> Bools:
    """Whether each row's price is far from those around it, as in no other year at that time."""
    city = pd.factorize(bought["city"])[0]
    period = calendar.between(bought["week"].min(), bought["week"]).to_numpy()
    deviations = np.zeros((city.max() + 1, period.max() + 1))
    deviations[city, period] = np.log(bought["price"]) - _logs_around(bought)
    odd = unless_yearly(abs(deviations) > np.log(ODD), deviations, round(calendar.per_year))
    return odd[city, period]


def _steepness(bought: pd.DataFrame) -> float:
    """The median slope of log price on log spend, over the larger half of spend's quick changes.

    Second differences leave out the season, in which both may rise together. The median leaves out
    holidays and wrong figures.
    """
    logs = np.log(bought[["spend", "price"]])
    changes = logs.groupby(bought["city"]).diff().groupby(bought["city"]).diff().dropna()
    size = changes["spend"].abs()
    larger = changes[size > max(size.median(), 1e-6)]
    if len(larger) < WINDOW:
        return 0.0
    slopes = larger["price"] / larger["spend"]
    slope = slopes.median()
    # The error of a median is 1.86 absolute deviations over the root of the count. The changes
    # overlap, so about half of them count.
    error = 1.86 * (slopes - slope).abs().median() / np.sqrt(len(slopes) / 2)
    shrunk = slope / (1 + (error / STEEPNESS_PRIOR) ** 2)
    return float(np.clip(shrunk, 0, STEEPEST))


def _forecast(bought: pd.DataFrame, future: pd.DataFrame, calendar: Calendar) -> pd.Series:
    """The price in each `future` row, from past rows of `week, city, price`."""
    is_odd = _is_odd(bought, calendar)
    if not is_odd.all():
        bought = bought[~is_odd]
    logs = np.log(bought["price"])
    city = bought["city"]
    relative = logs - logs.groupby(city).transform("median")
    shared = relative.groupby(bought["week"]).mean()
    apart = logs - bought["week"].map(shared)
    own = apart.groupby(city).tail(RECENT).groupby(city).median()

    def years(weeks: pd.Index | pd.Series) -> Floats:
        return np.asarray(calendar.between(shared.index[-1], weeks)) / calendar.per_year

    shared = shared[years(shared.index) > -YEARS]
    path = _extended(years(shared.index), shared.to_numpy(), years(future["week"]))
    return np.exp(future["city"].map(own).fillna(own.median()) + path)


def _extended(times: Floats, series: Floats, later: Floats) -> Floats:
    """A `series` at some `later` times, as the sum of a random walk, a season and noise.

    It is a Gaussian process. Its forecasts under all pairs of `RATIOS` are averaged by their
    likelihood, so a rise that came back each year is expected again, and any other is kept.

    Args:
        times: Of the series, in years, rising: (n,).
        series: (n,).
        later: In years, as (m,).
    """
    ahead, position = np.unique(later, return_inverse=True)
    every = np.concatenate([times, ahead])[:, None]
    walk = np.minimum(every, times) - times[0]
    season = np.exp(-0.5 * (np.sin(np.pi * (every - times)) / (np.pi * SEASON_WIDTH)) ** 2)
    count = len(times)
    log_likelihoods = []
    forecasts = []
    for of_walk, of_season in product(RATIOS, RATIOS):
        signal = UNKNOWN_LEVEL + of_walk * walk + of_season * season
        covariance = signal[:count] + np.eye(count)
        weights = np.linalg.solve(covariance, series)
        squares = max(float(series @ weights), 1e-12)  # the noise's variance is integrated out
        log_determinant = np.linalg.slogdet(covariance).logabsdet
        log_likelihoods.append(-((count - 1) * np.log(squares) + log_determinant) / 2)
        forecasts.append(signal[count:] @ weights)
    likelihoods = np.exp(np.array(log_likelihoods) - np.max(log_likelihoods))
    return np.average(forecasts, axis=0, weights=likelihoods)[position]
