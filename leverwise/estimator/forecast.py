"""A week's forecast: the terms, plus what their leftovers in earlier weeks say of this one's.

Nothing here changes a return. It sets the level of a plan's outcome, and not its shape.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from leverwise.arrays import Floats, Ints, ratio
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
    slopes: Floats  # (cities + 1, heads, numbers): a city's own, past those that all share
    median: float  # centres the outcome's forecast on its median, which wMAPE rewards
    blend: Floats  # weights of this forecast and of the plain ones

    @classmethod
    def fit(cls, grid: Grid, kernels: dict[str, Tensor], leftovers: Tensor, seen: Tensor) -> Self:
        """To the `seen` (cities, weeks) of the `leftovers` (heads, cities, weeks)."""
        signs, counted = _signs(grid), seen & grid.has_past

        def quick(values: Tensor) -> Tensor:
            return (values - _recent(values, seen)) * counted

        strength = max(1e-3, 4 * len(signs) / float(counted.sum()))
        foresight = ridge(quick(signs)[:, counted], quick(leftovers)[:, counted], strength)
        rest = leftovers - torch.tensordot(foresight, signs, 1)
        slopes = np.zeros((len(grid.scaling.cities) + 1, len(rest), len(grid.numbers)))
        slopes[grid.known] = _city_slopes(quick(grid.numbers), quick(rest), counted).numpy()
        rest = rest - _local_context(grid, slopes)
        common, own = (
            Noise.guessed(kernels, *part).refined(kernels, *part, ROUNDS)
            for part in _split(rest, seen, seen)[1:]
        )
        draft = cls(common, own, foresight.numpy(), slopes, 0.0, np.ones(1))
        errors = (leftovers - draft.expected(grid, kernels, leftovers, seen))[0, counted]
        return replace(draft, median=float(errors.median()))

    def expected(
        self, grid: Grid, kernels: dict[str, Tensor], leftovers: Tensor, seen: Tensor
    ) -> Tensor:
        """Each leftover's forecast from the weeks before it. `seen` marks those of training."""
        foreseen = torch.tensordot(torch.tensor(self.foresight), _signs(grid), 1)
        foreseen = foreseen + _local_context(grid, self.slopes)
        level, *parts = _split(leftovers - foreseen, grid.observed, seen)
        expected = foreseen + level
        for noise, (series, observed) in zip((self.common, self.own), parts):
            standardised, scales = Whitener(noise, kernels, observed).innovations(series)
            back = torch.linalg.inv(torch.tensor(noise.rotation))
            expected = expected + series - torch.tensordot(back, standardised * scales, 1)
        expected[0] += self.median
        return expected


def blend_weights(forecasts: Floats, actual: Floats, weeks: Ints) -> Floats:
    """For averaging our forecast and its plain rivals (rows, n), by each one's error.

    Where shocks hit all cities at once, their common path is learned from a few dozen weeks, and
    an average with plain forecasts is steadier. So those count only as far as errors are common.
    """
    errors = forecasts - actual[:, None]
    sizes = np.abs(errors).sum(axis=0)
    weights = ratio(sizes.min(), sizes, 1.0) ** BLEND_POWER
    common = np.abs(np.bincount(weeks, errors[:, 0])).sum()
    weights[1:] *= ratio(common, sizes[0], 1.0) ** 2
    return weights / weights.sum()


def _city_slopes(numbers: Tensor, leftovers: Tensor, counted: Tensor) -> Tensor:
    """Each city's ridge regression on `numbers`, of its `leftovers` less all cities' mean.

    A score s = x'y has E[s^2] = width^2 (x'x)^2 + noise x'x, which gives the prior's widths.
    They are zero where cities answer their context alike. Returns (cities, heads, numbers).
    """
    leftovers = (leftovers - mean_of(leftovers, counted, -2)) * counted
    gram = torch.einsum("mct,nct->cmn", numbers, numbers)[:, None]
    scores = torch.einsum("nct,hct->chn", numbers, leftovers)
    noise = mean_of(leftovers.square(), counted, -1).transpose(0, 1) + 1e-12
    squares = gram.diagonal(dim1=-2, dim2=-1)
    excess = (scores.square() - noise * squares).sum(0).clamp(min=0)
    width = (excess / (squares.square().sum(0) + 1)).sqrt()
    system = width[..., None] * gram * width[:, None] + torch.diag_embed(noise.expand_as(scores))
    return width * torch.linalg.solve(system, (width * scores)[..., None])[..., 0]


def _local_context(grid: Grid, slopes: Floats) -> Tensor:
    return torch.einsum("chn,nct->hct", torch.tensor(slopes[grid.known]), grid.numbers)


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
