"""A week's forecast: the terms, plus what their leftovers in earlier weeks say of this one's.

Nothing here changes a return. It sets the level of a plan's outcome, and not its shape.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from leverwise.arrays import Floats, ratio
from leverwise.estimator.grid import Grid, ridge, soft_log
from leverwise.estimator.likelihoods.noise import Noise, Whitener, mean_of
from leverwise.estimator.terms.term import convolve

BLEND_POWER = 4  # a forecast with twice the error has a sixteenth of the weight
ROUNDS = 15


@dataclass(frozen=True)
class Forecaster:
    common: Noise  # of the cities' mean leftover
    own: Noise  # of a city's distance from that mean
    foresight: Floats  # (heads, signs): what the planners' choice of spend gives away
    median: float  # centres the outcome's forecast on its median, which wMAPE rewards
    blend: Floats  # weights of this forecast and of the plain ones

    @classmethod
    def fit(cls, grid: Grid, kernels: dict[str, Tensor], leftovers: Tensor, seen: Tensor) -> Self:
        """To the `seen` (cities, weeks) of the `leftovers` (heads, cities, weeks)."""
        signs, counted = _signs(grid), seen & grid.has_past

        def quick(values: Tensor) -> Tensor:
            return (values - _recent(values, seen))[:, counted]

        strength = max(1e-3, 4 * len(signs) / float(counted.sum()))
        foresight = ridge(quick(signs), quick(leftovers), strength)
        rest = leftovers - torch.tensordot(foresight, signs, 1)
        common, own = (
            Noise.guessed(kernels, *part).refined(kernels, *part, ROUNDS)
            for part in _split(rest, seen, seen)[1:]
        )
        draft = cls(common, own, foresight.numpy(), 0.0, np.ones(1))
        errors = (leftovers - draft.expected(grid, kernels, leftovers, seen))[0, counted]
        return cls(common, own, foresight.numpy(), float(errors.median()), np.ones(1))

    def expected(
        self, grid: Grid, kernels: dict[str, Tensor], leftovers: Tensor, seen: Tensor
    ) -> Tensor:
        """Each leftover's forecast from the weeks before it. `seen` marks those of training."""
        foreseen = torch.tensordot(torch.tensor(self.foresight), _signs(grid), 1)
        level, *parts = _split(leftovers - foreseen, grid.observed, seen)
        expected = foreseen + level
        for noise, (series, observed) in zip((self.common, self.own), parts):
            standardised, scales = Whitener(noise, kernels, observed).innovations(series)
            back = torch.linalg.inv(torch.tensor(noise.rotation))
            expected = expected + series - torch.tensordot(back, standardised * scales, 1)
        expected[0] += self.median
        return expected


def blend_weights(forecasts: Floats, actual: Floats) -> Floats:
    """For averaging rival `forecasts` (rows, n), by each one's error.

    Where shocks hit all cities at once, their common path is learned from a few dozen weeks, and
    an average with plain forecasts is steadier. Elsewhere those get almost no weight.
    """
    errors = np.abs(forecasts - actual[:, None]).sum(axis=0)
    weights = ratio(errors.min(), errors, 1.0) ** BLEND_POWER
    return weights / weights.sum()


def _signs(grid: Grid) -> Tensor:
    """Log spend, and how far it is above that of the last few weeks."""
    logs = soft_log(grid.x) - soft_log(grid.centre)
    fading = 0.6 ** torch.arange(12, dtype=logs.dtype)
    fading[0] = 0
    return torch.cat([logs, logs - convolve((fading / fading.sum()).expand(len(logs), -1), logs)])


def _recent(values: Tensor, observed: Tensor) -> Tensor:
    steps = torch.arange(observed.shape[1], dtype=values.dtype)
    lag = steps - steps[:, None]
    fading = 0.75 ** lag.clamp(0, 200) * (lag > 0)
    return (values * observed) @ fading / (observed.double() @ fading).clamp(min=1e-100)


def _split(
    values: Tensor, observed: Tensor, seen: Tensor
) -> tuple[Tensor, tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """Each city's level, the cities' mean path and their own, with the weeks that each has."""
    first = observed & (observed.cumsum(1) == 1)
    level = mean_of(values, torch.where(seen.any(1, keepdim=True), seen, first), -1)
    common = mean_of(values - level, observed, -2)
    own = (values - level - common) * observed
    return level, (common, observed.any(0, keepdim=True)), (own, observed)
