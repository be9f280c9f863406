"""What training fixes about the inputs, so that the model is free of the data's units."""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, ratio
from leverwise.config import Config
from leverwise.estimator.curve import Link
from leverwise.experiments.equilibrium import pass_through
from leverwise.tables.markets import Schema

MAX_LEVELS = 24  # of one category; rarer ones count as unknown
INTERACTING = 4  # the largest levers: a sum over all pairs would grow with their square
KNOTS = [0.0, 0.6, 1.5, 4.0]


@dataclass(frozen=True)
class Scaling:
    """An array over cities has one more row, the last, for a city that training never saw."""

    schema: Schema
    link: Link
    cities: list[str]
    last_week: str
    size: float  # the median city's mean outcome
    sizes: Floats  # (cities + 1,) each city's; NaN for a new one
    typical: Floats  # (levers,) spend for each unit of outcome, in the weeks that have any
    centre: Floats  # (cities + 1, levers) mean x
    passed: Floats  # (cities + 1, levers) share of a lever's effect on its side that is outcome
    number_mean: Floats
    number_spread: Floats
    levels: list[list[str]]  # of each category
    pairs: list[list[int]]  # of levers that may interact
    knots: list[float]  # of the curves' bends

    @classmethod
    def fit(cls, rows: pd.DataFrame, schema: Schema, config: Config, link: Link) -> Self:
        by_city = rows["outcome"].abs().groupby(rows["city"]).mean()
        size, city = float(by_city[by_city > 0].median()), rows["city"].to_numpy()
        level = _level(rows, link, by_city[city].to_numpy(), size)
        spend = rows[schema.spend_columns].to_numpy() / level[:, None]
        typical = ratio(np.abs(spend).sum(axis=0), (spend != 0).sum(axis=0))
        typical[typical == 0] = typical.mean() or 1.0
        centre = pd.DataFrame(spend / typical).groupby(city).mean().to_numpy()
        passed = np.ones_like(centre)
        if config.marketplace:
            busy = rows.groupby("city")["utilization"].mean().to_numpy()
            for side, share in pass_through(busy, config.marketplace.elasticities).items():
                passed[:, np.array(schema.sides) == side] = np.maximum(share, 0.02)[:, None]
        numbers = rows[schema.number_columns].to_numpy()
        largest = np.argsort(-np.abs(spend).sum(axis=0), kind="stable")[:INTERACTING]
        return cls(
            schema=schema,
            link=link,
            cities=list(by_city.index),
            last_week=f"{rows['week'].max():%Y-%m-%d}",
            size=size,
            sizes=np.append(by_city.to_numpy(), np.nan),
            typical=typical,
            centre=np.vstack([centre, centre.mean(axis=0)]),
            passed=np.vstack([passed, passed.mean(axis=0)]),
            number_mean=numbers.mean(axis=0),
            number_spread=np.where(np.ptp(numbers, axis=0) > 0, numbers.std(axis=0), 0.0),
            levels=[_commonest(rows[column]) for column in schema.category_columns],
            pairs=[list(pair) for pair in combinations(sorted(largest.tolist()), 2)],
            knots=KNOTS,
        )

    def level(self, rows: pd.DataFrame) -> Floats:
        """The outcome that each row's spend and outcome are measured against."""
        sizes = self.sizes[pd.Index(self.cities).get_indexer(rows["city"])]
        return _level(rows, self.link, sizes, self.size)


def _level(rows: pd.DataFrame, link: Link, sizes: Floats, size: float) -> Floats:
    """Levers that multiply the outcome grow with their city. Levers that add to it do not.

    A city's first week has no past, and is never forecast: its own outcome gives its size.
    """
    level = rows["level"].fillna(rows["outcome"].abs()).fillna(size)
    if link == "identity":
        first = level.groupby(rows["city"]).transform("first")
        level = first.mask(~np.isnan(sizes), sizes)
    return np.where(level > 0, np.maximum(level, 1e-6 * size), 1e-2 * size)


def _commonest(values: pd.Series) -> list[str]:
    counts = values.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    return sorted(counts.index[:MAX_LEVELS])
