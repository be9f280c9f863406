"""From rows of features to tensors over cities and weeks, free of the data's units."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from leverwise.arrays import Floats, Ints, ratio
from leverwise.config import Config
from leverwise.estimator import teacher as response
from leverwise.estimator.memory import Memory
from leverwise.experiments.equilibrium import pass_through
from leverwise.tables.markets import WEEK, Schema

YEAR = 52.1775  # weeks
MAX_LEVELS = 24  # of one category; rarer ones share the embedding of the unknown
DRIFT_STEP, DRIFT_STEPS = 13, 8


@dataclass(frozen=True)
class Encoding:
    """Everything about the scaling of inputs that is learned from the training rows."""

    schema: Schema
    cities: list[str]
    last_week: str
    positional: bool
    size: float  # the median city's level
    typical: Floats  # (levers,) spend for each unit of level
    centre: Floats  # (cities + 1, levers) mean x. The last row, here and below, is a new city's.
    passed: Floats  # (cities + 1, levers) share of a lever's effect on its side that is outcome
    number_mean: Floats
    number_spread: Floats
    levels: list[list[str]]
    habits: Floats | None = None  # (levers, n) predicts a week's spend from context and lags

    @classmethod
    def fit(cls, rows: pd.DataFrame, schema: Schema, config: Config) -> Self:
        by_city = rows["outcome"].abs().groupby(rows["city"]).mean()
        size = float(by_city[by_city > 0].median())
        spend = rows[schema.spend_columns].to_numpy() / _level(rows, size)[:, None]
        typical = ratio(np.abs(spend).sum(axis=0), (spend != 0).sum(axis=0))
        typical[typical == 0] = typical.mean() or 1.0
        centre = pd.DataFrame(spend / typical).groupby(rows["city"].to_numpy()).mean().to_numpy()
        passed = np.ones_like(centre)
        if config.marketplace:
            busy = rows.groupby("city")["utilization"].mean().to_numpy()
            for side, share in pass_through(busy, config.marketplace.elasticities).items():
                passed[:, np.array(schema.sides) == side] = np.maximum(share, 0.02)[:, None]
        numbers = rows[schema.number_columns].to_numpy()
        encoding = cls(
            schema=schema,
            cities=list(by_city.index),
            last_week=f"{rows['week'].max():%Y-%m-%d}",
            positional=config.model.positional_encoding,
            size=size,
            typical=typical,
            centre=np.vstack([centre, centre.mean(axis=0)]),
            passed=np.vstack([passed, passed.mean(axis=0)]),
            number_mean=numbers.mean(axis=0),
            number_spread=np.where(np.ptp(numbers, axis=0) > 0, numbers.std(axis=0), 0.0),
            levels=[_commonest(rows[column]) for column in schema.category_columns],
        )
        return replace(encoding, habits=Encoded(encoding, rows).habits)


class Encoded:
    """Tensors over (cities, weeks, ...), with zeros where a city has no row.

    `traits` may change a lever's amplitude; `regressors` shift the baseline of each head. Both
    come in named groups, and each group has one prior.
    """

    def __init__(self, encoding: Encoding, rows: pd.DataFrame) -> None:
        self.encoding, schema = encoding, encoding.schema
        city, self.cities = pd.factorize(rows["city"], sort=True)
        self.weeks = schema.calendar.span(rows["week"].min(), rows["week"].max())
        self.at: tuple[Ints, Ints] = (city, self.weeks.get_indexer(rows["week"]))
        self.known = torch.tensor(pd.Index(encoding.cities).get_indexer(self.cities))

        self.observed = self._spread(rows["outcome"].notna())
        self.has_past = (self.observed.cumsum(1) - self.observed) > 0
        self.memory = Memory(self.observed)
        level = _level(rows, encoding.size)
        self.level = self._spread(level)
        self.heads = self._spread(_heads(rows, level, encoding))
        scale = level[:, None] * encoding.typical
        self.scale = self._spread(scale)
        self.x = self._spread(rows[schema.spend_columns].to_numpy() / scale)

        centre = encoding.centre[self.known.numpy()]
        area = response.slope_curve(np.eye(len(response.KNOTS))).antiderivative()
        # Measured from the city's usual spend, so that a change in amplitude moves no baseline.
        self.centre_area = torch.tensor(area(centre))
        self.area = torch.tensor(area(self.x.numpy())) - self.centre_area[:, None]
        self.habit = _soft_log(torch.tensor(centre)) - _soft_log(torch.ones(1))
        passed = torch.tensor(encoding.passed[self.known.numpy()])
        self.exposure = (passed / torch.tensor(encoding.passed[-1])).log()
        sides = [[side == head for head in ("demand", "supply")] for side in schema.sides]
        self.loading = torch.ones_like(passed)[..., None]  # (cities, levers, heads)
        if sides:
            self.loading = torch.cat([self.loading, torch.tensor(sides) / passed[..., None]], -1)
        self._encode_context(rows)
        self._encode_spend()

    def _encode_context(self, rows: pd.DataFrame) -> None:
        encoding, schema = self.encoding, self.encoding.schema
        numbers = rows[schema.number_columns].to_numpy() - encoding.number_mean
        dense = self._spread(ratio(numbers, encoding.number_spread).clip(-6, 6))
        codes = [
            pd.Index(levels).get_indexer(rows[column]) + 1
            for column, levels in zip(schema.category_columns, encoding.levels)
        ]
        city = (self.known.numpy() + 1)[self.at[0]]
        self.codes = self._spread(np.column_stack([city, *codes])).long()
        indicators = [c[:, None] == 1 + np.arange(len(v)) for c, v in zip(codes, encoding.levels)]
        category = self._spread(np.hstack([np.zeros((len(rows), 0)), *indicators]))
        size = (self.level / encoding.size).clamp(1e-2, 1e2).log()[..., None]

        # The positional encoding: place in the year, and age. Any later week has age zero.
        def weekly(values: Tensor) -> Tensor:
            return values.expand(len(self.cities), -1, -1) * encoding.positional

        behind = torch.tensor(((pd.Timestamp(encoding.last_week) - self.weeks) / WEEK).to_numpy())
        angle = 2 * torch.pi * behind[:, None] / YEAR * torch.tensor([1, 2])
        season = weekly(torch.stack([angle.sin(), angle.cos()], -1).flatten(1))
        local_season = (category[..., None] * season[..., None, :2]).flatten(2)
        drift = (behind[:, None] / DRIFT_STEP - torch.arange(DRIFT_STEPS)).clamp(0, 1)
        self.age = (behind / YEAR).clamp(0, 2) * encoding.positional
        self.dense = torch.cat([dense, size, season, weekly(self.age[:, None])], -1)
        self.traits = {
            "context": torch.cat([dense, size], -1),
            "category": category,
            "season": season[..., :2],
            "local season": local_season,
            "drift": weekly(drift),
        }
        self.regressors = {
            "base context": dense,
            "base category": category,
            "base season": season,
            "base local season": local_season,
            "trend": weekly(-behind[:, None] / YEAR),
        }

    def _encode_spend(self) -> None:
        """Add the regressors that depend on spend: levers' overlaps and the confounding terms."""
        logged = _soft_log(self.x)
        contrasts = self.memory.contrasts(logged)
        context = torch.cat([*self.regressors.values()][:3], -1)
        context = self.memory.contrasts(context)[0]
        designs = [
            torch.cat([contrasts[1:, ..., i].permute(1, 2, 0), context], -1)
            for i in range(logged.shape[-1])
        ]
        if self.encoding.habits is None:
            fitted = (self.observed > 0) & self.has_past
            solved = [ridge(d[fitted], contrasts[0][fitted][:, i]) for i, d in enumerate(designs)]
            self.habits = torch.stack(solved).numpy()
        else:
            self.habits = self.encoding.habits
        expected = torch.stack([d @ torch.tensor(h) for d, h in zip(designs, self.habits)], -1)
        self.surprise = (contrasts[0] - expected) * self.has_past[..., None]
        squashed = torch.tensor(response.squash(self.x.numpy()))
        first, second = torch.triu_indices(logged.shape[-1], logged.shape[-1], 1)
        self.regressors |= {
            "overlap": squashed[..., first] * squashed[..., second],
            "surprise": self.surprise,
            "standing": logged,
        }

    def _spread(self, values: Any) -> Tensor:
        values = np.nan_to_num(np.asarray(values, dtype=np.float64))
        grid = np.zeros((len(self.cities), len(self.weeks), *values.shape[1:]))
        grid[self.at] = values
        return torch.from_numpy(grid)


def ridge(design: Tensor, target: Tensor, strength: float = 1e-4) -> Tensor:
    """Least squares, shrunk by `strength` times the columns' mean sum of squares."""
    gram = design.T @ design
    penalty = strength * gram.diagonal().mean() + 1e-9
    return torch.linalg.solve(gram + penalty * torch.eye(len(gram)), design.T @ target)


def _soft_log(x: Tensor) -> Tensor:
    """Like log(x), with slope 1 at 1, but defined at zero and below."""
    return 1.25 * x.sign() * (x.abs() / 0.25).log1p()


def _level(rows: pd.DataFrame, size: float) -> Floats:
    """A city's first week has no past, and is never forecast: its own outcome gives its size."""
    level = rows["level"].fillna(rows["outcome"].abs()).fillna(size).to_numpy()
    return np.where(level > 0, np.maximum(level, 1e-6 * size), 1e-2 * size)


def _heads(rows: pd.DataFrame, level: Floats, encoding: Encoding) -> Floats:
    """What the model forecasts, on log scales: the outcome, then demand and supply if given."""
    outcome = np.log(level / encoding.size) + response.link(rows["outcome"].to_numpy() / level)
    inputs = ["demand", "supply"] if encoding.schema.sides else []
    return np.column_stack([outcome, np.log(rows[inputs].to_numpy())])


def _commonest(values: pd.Series) -> list[str]:
    counts = values.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    return sorted(counts.index[:MAX_LEVELS])
