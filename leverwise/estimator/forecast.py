"""The level of a forecast: what the terms' residuals in earlier weeks say of a later week's.

The residuals are the sum of two Gaussian processes, one that all cities share and one of each
city's own, so a forecast and its variance are conditional ones, any number of weeks ahead.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from leverwise.arrays import Floats
from leverwise.estimator.algebra import recent_weights, ridge, soft_log, weighted_mean
from leverwise.estimator.grid import BOUND, Grid
from leverwise.estimator.likelihoods.history import POOLED_WEEKS
from leverwise.estimator.likelihoods.noise import LEVEL, Noise, Whitener
from leverwise.estimator.likelihoods.state_space import Kernels
from leverwise.estimator.response import convolve

ROUNDS = 15


class Series(NamedTuple):
    """Residuals, and where they were observed: both (heads, cities, weeks)."""

    residuals: Tensor
    observed: Tensor


@dataclass(frozen=True)
class Forecaster:
    """A model of the residuals that the terms leave without the control function."""

    common: Noise  # of the cities' mean residual
    own: Noise  # of a city's distance from that mean
    signal_weights: Floats  # (heads, signals): see `revealed`
    slopes: Floats  # (cities + 1, numbers): of a city's outcome on its context, beyond the shared

    @classmethod
    def fit(cls, grid: Grid, kernels: Kernels, residuals: Tensor, unfitted: float) -> Self:
        """To the `residuals` (heads, cities, weeks) of the weeks that the model trained on.

        `unfitted` is the share of their degrees of freedom that the terms have not used up.
        """
        trained = grid.observed & (grid.age >= 0)
        measured = grid.heads.measured & trained
        slopes = np.zeros((len(grid.scaling.cities) + 1, len(grid.numbers)))
        slopes[grid.known] = _city_slopes(grid.numbers, residuals[0], trained).numpy()
        common, own = (
            Noise.guessed(kernels, *part, grid.heads.first_step).refined(
                kernels, *part, ROUNDS, unfitted
            )
            for part in _split(residuals - _local_context(grid, slopes), measured, measured)[1:]
        )
        draft = cls(common, own, np.zeros(0), slopes)
        counted = trained & grid.has_past
        errors = ((residuals - draft.expected(grid, kernels, residuals)) * measured)[:, counted]
        # A peak that comes for the first time is a large error, and no sign of how spend is chosen.
        bound = BOUND * errors.abs().median(1, keepdim=True).values
        signals = _signals(grid)[:, counted]
        weights = ridge(signals, errors.clamp(-bound, bound), 4 * len(signals) / int(counted.sum()))
        return cls(common, own, weights.numpy(), slopes)

    def revealed(self, grid: Grid) -> Tensor:
        """What each week's choice of spend gives away of its error, as (heads, cities, weeks)."""
        return torch.tensordot(torch.tensor(self.signal_weights), _signals(grid), 1)

    def expected(self, grid: Grid, kernels: Kernels, residuals: Tensor) -> Tensor:
        """Each residual's forecast from the observed weeks before it, as (heads, cities, weeks)."""
        local = _local_context(grid, self.slopes)
        level, *parts = _split(
            residuals - local, grid.heads.measured, grid.heads.measured & (grid.age >= 0)
        )
        expected = level + local
        for noise, part in zip((self.common, self.own), parts):
            whitener = Whitener(noise, kernels, part.observed)
            innovations = whitener.innovations(part.residuals) * whitener.scales()
            expected = expected + part.residuals - torch.tensordot(noise.loadings, innovations, 1)
        return expected

    def covariances(
        self, grid: Grid, kernels: Kernels, errors: Tensor, mix: Tensor, first: int
    ) -> tuple[Floats, Floats, Floats]:
        """Of a series' errors from the week `first` on, when only the weeks before are known.

        Args:
            grid: The rows.
            kernels: The terms'.
            errors: Of the heads' forecasts one week ahead, as (heads, cities, weeks).
            mix: The series' weight on each head.
            first: A position in the grid's weeks.

        Returns:
            The covariance over those weeks of the common error and of a city's own, and each city's
            factor on its own, as (cities,).
        """
        pattern = grid.observed.any(0, keepdim=True)
        pattern[:, first:] = True
        surprises = (
            torch.arange(first, len(grid.weeks))[:, None] == torch.arange(len(grid.weeks))
        ).double()

        def conditional(noise: Noise) -> Tensor:
            filters = (noise.filter(kernels, i, pattern) for i in range(len(noise.rotation)))
            root = torch.stack([each.series(surprises)[:, first:].T for each in filters])
            return torch.tensordot((mix @ noise.loadings).square(), root @ root.mT, 1)

        common, own = map(conditional, (self.common, self.own))
        errors = torch.tensordot(mix, errors * grid.heads.measured, 1)
        counted = grid.observed & grid.has_past
        squares = (errors - weighted_mean(errors, counted, -2)).square() * counted
        relative = squares.sum(1) / squares[counted].mean().clamp(min=1e-12)
        factor = (relative + POOLED_WEEKS) / (counted.sum(1) + POOLED_WEEKS)
        factor = factor.where(grid.has_past[:, first], LEVEL / own[0, 0])
        return common.numpy(), own.numpy(), factor.numpy()


def _city_slopes(numbers: Tensor, residuals: Tensor, observed: Tensor) -> Tensor:
    """Random slopes (cities, numbers), from the weekly changes in `residuals` (cities, weeks).

    A score s = x'y has E[s^2] = scale^2 (x'x)^2 + noise x'x, which gives the prior's scales. They
    are zero where cities answer their context alike.
    """
    both = observed[:, 1:] & observed[:, :-1]
    x = (numbers.diff() * both).transpose(0, 1)
    y = (residuals.diff() - weighted_mean(residuals.diff(), both, 0)) * both
    scores = torch.einsum("cnt,ct->cn", x, y)
    squares = x.square().sum(-1)
    noise = weighted_mean(y.square(), both, -1).clamp(min=1e-12).expand_as(scores)
    excess = (scores.square() - noise * squares).sum(0).clamp(min=0)
    scale = (excess / (squares.square().sum(0) + 1)).sqrt()
    system = scale[:, None] * (x @ x.mT) * scale + noise.diag_embed()
    return scale * torch.linalg.solve(system, (scale * scores)[..., None])[..., 0]


def _local_context(grid: Grid, slopes: Floats) -> Tensor:
    """What the cities' own `slopes` add, as (heads, cities, weeks)."""
    outcome = torch.einsum("cn,nct->ct", torch.tensor(slopes[grid.known]), grid.numbers)
    return pad(outcome[None], (0, 0, 0, 0, 0, len(grid.heads) - 1))


def _signals(grid: Grid) -> Tensor:
    """Each lever's log spend, less that of its last few weeks and less the last one's."""
    logs = soft_log(grid.spend / grid.unit).clamp(-BOUND, BOUND)
    recent = convolve(pad(recent_weights(), (1, 0))[None], logs)
    return torch.cat([logs - recent, logs.diff(prepend=logs[..., :1])])


def _split(residuals: Tensor, observed: Tensor, trained: Tensor) -> tuple[Tensor, Series, Series]:
    """Each city's level, the cities' mean path, and each city's own."""
    first = observed & (observed.cumsum(-1) == 1)
    level = weighted_mean(residuals, torch.where(trained.any(-1, keepdim=True), trained, first), -1)
    common = weighted_mean(residuals - level, observed, -2)
    own = (residuals - level - common) * observed
    return level, Series(common, observed.any(-2, keepdim=True)), Series(own, observed)
