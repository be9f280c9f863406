"""What training fixes about the inputs, so that the model is free of the data's units."""

from dataclasses import dataclass, field
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.config.schema import Marketplace
from leverwise.estimator.link import Link
from leverwise.experiments.equilibrium import pass_through
from leverwise.inputs.features import commonest
from leverwise.inputs.holidays import seen
from leverwise.inputs.knowledge import Knowledge
from leverwise.tables.markets import Schema
from leverwise.tables.periods import DAY, Calendar

INTERACTING = 4  # the largest levers: a sum over all pairs would grow with their square
KNOTS = [0.0, 0.6, 1.5, 4.0]
LEAST_PASS_THROUGH = 0.02  # the model divides by it


@dataclass(frozen=True)
class Scaling:
    """An array over cities has one more row, the last, for a city that training never saw.

    Figures over all cities are medians, so that no one city can set them.
    """

    schema: Schema
    link: Link
    cities: list[str]
    last_week: str
    size: float  # the median city's
    sizes: Floats  # (cities + 1,) each city's mean absolute outcome; NaN for a new one
    typical: Floats  # (levers,) spend over size, in the weeks that have any: the unit of x
    centre: Floats  # (cities + 1, levers) mean x
    pass_through: Floats  # (cities + 1, levers) the share of a rise on its side that is outcome
    number_mean: Floats
    number_sd: Floats
    levels: list[list[str]]  # of each category
    pairs: list[list[int]]  # of levers that may interact
    knots: list[float]  # of the curves' bends
    knowledge: Knowledge = field(default_factory=Knowledge)
    prices: dict[str, float] = field(default_factory=dict)  # the median of each column of prices
    slow: bool = False  # which of the two priors on lags holds
    followers: dict[str, float] = field(default_factory=dict)  # see `inputs/following.py`
    holidays: dict[str, int] = field(default_factory=dict)  # see `inputs.holidays.seen`
    # (cities + 1, series) each one's share of the whole outcome, and then each step's mean size.
    series_sizes: Floats | None = None
    frequencies: list[float] = field(default_factory=list)  # the median of each such column
    lasting: list[str] = field(default_factory=list)  # levers whose effect may last for years
    has_tests: bool = False  # whether any were fitted
    by_day: bool = False  # whether the parameters were fitted to days, whatever the schema's period

    @classmethod
    def fit(
        cls,
        rows: pd.DataFrame,
        schema: Schema,
        knowledge: Knowledge,
        marketplace: Marketplace | None,
    ) -> Self:
        """From `rows` of features that have been through `screen`. Its link is the log."""
        city = rows["city"]
        sizes = rows["outcome"].abs().mask(rows["discounted"]).groupby(city).mean()
        size = float(sizes[sizes > 0].median())
        sizes = sizes.where(sizes > 0, size)
        spend = rows[schema.spend_columns].div(city.map(sizes), axis=0)
        prices = rows[schema.price_columns].median().to_dict()
        spend /= relative_prices(rows, schema, prices).fillna(1).to_numpy()
        typical = spend.abs().mask(spend == 0).groupby(city).mean().median()
        typical = typical.fillna(typical.mean()).fillna(1.0).to_numpy()
        centre = spend.groupby(city).mean().to_numpy() / typical
        shares = np.ones_like(centre)
        if marketplace:
            utilization = rows.groupby("city")["utilization"].mean().to_numpy()
            for side, share in pass_through(utilization, marketplace.elasticities).items():
                shares[:, np.array(schema.sides) == side] = share.clip(LEAST_PASS_THROUGH)[:, None]
        numbers = rows[schema.number_columns].to_numpy()
        order = np.argsort(-spend.abs().sum().to_numpy(), kind="stable").tolist()
        largest = [i for i in order if schema.levers[i] not in knowledge.commissions][:INTERACTING]
        planned = "week" if schema.period == "day" else schema.period
        end = schema.calendar.shift(rows["week"].max(), 1) - DAY
        countries = {*knowledge.countries.values()}
        by_day = schema.period == "day"
        return cls(
            schema=schema,
            link="log",
            cities=list(sizes.index),
            last_week=f"{rows['week'].max():%Y-%m-%d}",
            size=size,
            sizes=np.append(sizes.to_numpy(), np.nan),
            typical=typical,
            centre=np.vstack([centre, np.median(centre, axis=0)]),
            pass_through=np.vstack([shares, shares.mean(axis=0)]),
            number_mean=numbers.mean(axis=0),
            number_sd=np.where(np.ptp(numbers, axis=0) > 0, numbers.std(axis=0), 0.0),
            levels=[commonest(rows[column]) for column in schema.category_columns],
            pairs=[list(pair) for pair in combinations(sorted(largest), 2)],
            knots=KNOTS,
            knowledge=knowledge,
            prices=prices,
            holidays=seen(countries, rows["week"].min().date(), end.date(), by_day),
            by_day=by_day,
            series_sizes=_series_sizes(rows, schema),
            frequencies=[_usual_frequency(rows[column]) for column in schema.frequency_columns],
            lasting=[
                lever
                for lever, belief in knowledge.beliefs.items()
                if belief.get("lasts", 0) > Calendar(planned).per_year / 2
            ],
        )

    @property
    def fitted_days(self) -> float:
        """The length of the periods that were fitted, in which the lags' parameters count."""
        return 1.0 if self.by_day else self.schema.calendar.days

    @property
    def causes(self) -> list[bool]:
        """Whether each lever may have an effect. A commission has none."""
        return [lever not in self.knowledge.commissions for lever in self.schema.levers]

    def believed(self, key: str) -> Floats:
        """That part of the belief about each lever; NaN where there is none."""
        beliefs = (self.knowledge.beliefs.get(lever, {}) for lever in self.schema.levers)
        return np.array([belief.get(key, np.nan) for belief in beliefs])

    def sizes_in(self, rows: pd.DataFrame) -> pd.Series:
        """The size of each city in the `rows`, in the order of their names.

        One that training gave no size has its level when that first became known afterwards.
        """
        later = rows["level"].where(rows["week"] > self.last_week).groupby(rows["city"]).first()
        level = later.fillna(rows["level"].groupby(rows["city"]).last())
        sizes = pd.Series(self.sizes[:-1], self.cities).reindex(level.index).fillna(level)
        return sizes.where(sizes > 0, self.size)


def _usual_frequency(frequencies: pd.Series) -> float:
    given = frequencies[frequencies > 0]
    return float(given.median()) if len(given) else 1.0


def _series_sizes(rows: pd.DataFrame, schema: Schema) -> Floats:
    means = rows[[*schema.series.values()]].abs().groupby(rows["city"]).mean()
    means = means.clip(lower=1e-6 * means.max(), axis=1).fillna(means.median())
    means = means.where(means > 0, 1.0)
    outcomes = means[schema.outcome_columns]
    means[schema.outcome_columns] = outcomes.div(outcomes.sum(axis=1), axis=0)
    return np.vstack([means, means.mean()])


def relative_prices(rows: pd.DataFrame, schema: Schema, usual: dict[str, float]) -> pd.DataFrame:
    """Each lever's price of exposure over the `usual` one, as (rows, levers): 1 if it has none."""
    columns = [f"price_{i}" for i in range(len(schema.levers))]
    return pd.DataFrame({c: rows[c] / usual[c] if c in usual else 1.0 for c in columns}, rows.index)
