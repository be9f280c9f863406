"""Rows of features as tensors. Cities and weeks are always the last two axes."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from leverwise.arrays import Floats, Ints, ratio
from leverwise.estimator.curve import to_link
from leverwise.estimator.scaling import Scaling
from leverwise.inputs.plans import plan_columns

At = Any  # an index of some cities


class Grid:
    """Where a city has no row, `observed` is false, spend is carried on, and the rest is zero."""

    def __init__(self, scaling: Scaling, rows: pd.DataFrame) -> None:
        self.scaling, schema = scaling, scaling.schema
        self.calendar = calendar = schema.calendar
        city, self.cities = pd.factorize(rows["city"], sort=True)
        self.weeks = calendar.span(rows["week"].min(), rows["week"].max())
        self.at: tuple[Ints, Ints] = (city, self.weeks.get_indexer(rows["week"]))
        self.known = pd.Index(scaling.cities).get_indexer(self.cities)  # -1 for a new city
        self.observed = self.spread(rows["outcome"].notna()) > 0
        self.has_past = self.observed.cumsum(1) > self.observed.long()
        behind = calendar.between(self.weeks, pd.Timestamp(scaling.last_week))
        self.age = torch.tensor(np.asarray(behind) / calendar.per_year)  # (weeks,) in years

        level = scaling.level(rows)
        self.level = self.carried(level)
        self.outcome = self.spread(rows["outcome"])
        self.origin = (self.level / scaling.size).log() * (scaling.link == "log")
        linked = to_link(scaling.link, rows["outcome"].to_numpy() / level)
        sides = np.log(rows[["demand", "supply"] if schema.sides else []].to_numpy())
        # What the model explains: the outcome, then demand and supply where they are given.
        self.heads = self.spread(np.column_stack([linked, sides]))
        self.heads[0] += self.origin * self.observed

        self.scale = self.level * torch.tensor(scaling.typical)[:, None, None]  # money at x = 1
        spend = rows[schema.spend_columns].to_numpy()
        self.spend = self.carried(spend)
        self.x = self.carried(spend / level[:, None] / scaling.typical)
        self.centre = self.by_city(scaling.centre)
        budgets = rows.reindex(columns=plan_columns(schema, "plan")).to_numpy(float)
        self.planned, self.budget = self.spread(~np.isnan(budgets)) > 0, self.spread(budgets)

        numbers = rows[schema.number_columns].to_numpy() - scaling.number_mean
        self.numbers = self.carried(ratio(numbers, scaling.number_spread).clip(-6, 6))
        self.size = (self.level / scaling.size).clamp(1e-2, 1e2).log()[None]
        codes = [
            pd.Index(levels).get_indexer(rows[column]) + 1  # 0 is unknown
            for column, levels in zip(schema.category_columns, scaling.levels)
        ]
        self.codes = self.carried(np.column_stack([self.known[city] + 1, *codes])).long()
        flags = [c[:, None] == 1 + np.arange(len(v)) for c, v in zip(codes, scaling.levels)]
        self.categories = self.carried(np.hstack([np.zeros((len(rows), 0)), *flags]))

    @property
    def levers(self) -> int:
        return len(self.x)

    def chunks(self, rows: int) -> list[slice]:
        """Runs of whole cities, of about so many rows each."""
        step = max(1, rows // len(self.weeks))
        return [slice(start, start + step) for start in range(0, len(self.cities), step)]

    def range_seen(self) -> tuple[Tensor, Tensor]:
        """The least and most that each cell spent in training, as x in each of its weeks.

        A cell that never spent borrows its lever's curve, and with it the range up to x = 1.
        """
        unseen = ~(self.observed & (self.age >= 0))
        least = self.spend.masked_fill(unseen, torch.inf).amin(-1, keepdim=True) / self.scale
        most = self.spend.masked_fill(unseen, -torch.inf).amax(-1, keepdim=True) / self.scale
        return least.nan_to_num(posinf=0), torch.where(most > 0, most, 1.0)

    def quantile_seen(self, share: float) -> Tensor:
        """Likewise a quantile of each cell's spend in training, or zero if it had none."""
        seen = self.spend.masked_fill(~(self.observed & (self.age >= 0)), torch.nan)
        return seen.nanquantile(share, -1, keepdim=True).nan_to_num() / self.scale

    def by_city(self, values: Floats) -> Tensor:
        """From `Scaling`'s (cities + 1, levers) to (levers, cities, 1)."""
        return torch.tensor(values[self.known].T[..., None])

    def weekly(self, values: Tensor) -> Tensor:
        """From (n, weeks) to (n, cities, weeks)."""
        return values[:, None].expand(-1, len(self.cities), -1)

    def harmonics(self, count: int) -> Tensor:
        """The week's place in the year, as a sine and a cosine for each: (2 x count, weeks)."""
        angles = 2 * torch.pi * torch.arange(1, count + 1)[:, None] * self.age
        return torch.stack([angles.sin(), angles.cos()], 1).flatten(0, 1)

    def spread(self, values: Any) -> Tensor:
        """From (rows, ...) to (..., cities, weeks)."""
        return torch.from_numpy(np.nan_to_num(self._placed(values)))

    def carried(self, values: Any) -> Tensor:
        """As `spread`, but a missing week repeats the one before it, or else the first."""
        grid = self._placed(values)
        present = ~np.isnan(grid)
        first = present.argmax(axis=-1)[..., None]
        latest = np.maximum.accumulate(np.where(present, np.arange(len(self.weeks)), first), -1)
        return torch.from_numpy(np.nan_to_num(np.take_along_axis(grid, latest, -1)))

    def rows(self, values: Tensor) -> Floats:
        """The inverse of `spread`."""
        return values.numpy()[..., self.at[0], self.at[1]].T

    def _placed(self, values: Any) -> Floats:
        values = np.asarray(values, dtype=np.float64)
        grid = np.full((*values.shape[1:], len(self.cities), len(self.weeks)), np.nan)
        grid[..., self.at[0], self.at[1]] = values.T
        return grid


def soft_log(x: Tensor) -> Tensor:
    """Like log(x), with slope 1 at 1, but defined at zero and below."""
    return 1.25 * x.sign() * (x.abs() / 0.25).log1p()


def ridge(design: Tensor, target: Tensor, strength: float = 1e-4) -> Tensor:
    """Least squares of `target` (..., rows) on `design` (n, rows), as (..., n).

    It is shrunk by `strength` times the regressors' mean sum of squares.
    """
    gram = design @ design.T
    penalty = strength * gram.diagonal().mean().nan_to_num() + 1e-9
    return target @ design.T @ torch.linalg.inv(gram + penalty * torch.eye(len(gram)))


def principal_axes(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Rising variances, and their axes in columns, each with a first entry of zero or more.

    Left to rounding, an axis's sign would change the posterior's draws, and so the plan.
    """
    sizes, axes = torch.linalg.eigh(covariance)
    return sizes, axes.where(axes[0] >= 0, -axes)
