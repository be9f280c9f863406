"""The likelihood of history: Student-t innovations, part of which all cities share.

    innovation[c, t] = shock[t] + scale[c] x t-distributed error

The t distribution is fitted by reweighting. `shocks.py` has the shocks.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from leverwise.estimator.algebra import centred, weighted_mean
from leverwise.estimator.grid import BOUND
from leverwise.estimator.likelihoods.noise import Noise, Whitener
from leverwise.estimator.likelihoods.shocks import Shocks
from leverwise.estimator.likelihoods.state_space import Kernels
from leverwise.estimator.structure import Structure

DEGREES_OF_FREEDOM = 8.0
POOLED_WEEKS = 20  # a city's variance is shrunk toward the rest as if by so many weeks of theirs
EARLY_UPDATES = 3  # in so many the rotation is chosen afresh, and then it is kept
LEAST_UNFITTED = 0.3  # of the degrees of freedom, however many parameters there are


@dataclass(frozen=True)
class History:
    """At some values of its hyperparameters. Series are (heads or factors, cities, periods)."""

    kernels: Kernels
    observed: Tensor
    counted: Tensor  # less each city's first period, and those that a test's result was read from
    weights: Tensor
    city_variance: Tensor  # (cities, 1)
    shocks: list[Shocks]  # each factor's; none for a single market
    whitener: Whitener  # with the noise
    first_step: int  # among the heads
    updates: int = 0

    @classmethod
    def guessed(cls, structure: Structure, counted: Tensor, residuals: Tensor) -> Self:
        """Before anything is learned of the `residuals`."""
        grid = structure.grid
        kernels = structure.kernels
        weights = counted.double()
        is_shared = len(grid.cities) > 1 and structure.settings.positional_encoding
        shocks = [Shocks.guessed(kernels, own) for own in weights if is_shared]
        noise = Noise.guessed(kernels, residuals, grid.heads.measured, grid.heads.first_step)
        ones = torch.ones_like(grid.size)
        return cls(
            kernels,
            grid.heads.measured,
            counted,
            weights,
            ones,
            shocks,
            Whitener(noise, kernels, grid.heads.measured),
            grid.heads.first_step,
        )

    @property
    def noise(self) -> Noise:
        return self.whitener.noise

    def common_part(self, innovations: Tensor) -> Tensor:
        """The shocks' posterior mean, as (factors, 1, periods)."""
        means = weighted_mean(innovations, self.weights, 1)
        if not self.shocks:
            return torch.zeros_like(means)
        return torch.stack([s.posterior_mean(m[0]) for s, m in zip(self.shocks, means)])[:, None]

    def chi_squared(self, residuals: Tensor) -> Tensor:
        """Minus twice the log-likelihood at the present weights, up to a constant."""
        innovations = self.whitener.innovations(residuals)
        if not self.shocks:
            return (innovations.square() * self.weights).sum()
        means = weighted_mean(innovations, self.weights, 1)
        apart = ((innovations - means).square() * self.weights).sum()
        return apart + sum(own.chi_squared(mean[0]) for own, mean in zip(self.shocks, means))

    def noise_sd(self) -> Tensor:
        """The standard deviation of each head's innovations in a typical period, as (heads,)."""
        variance = self.whitener.scales().square().where(self.counted, torch.nan)
        variance = variance.flatten(1).nanmedian(1).values.nan_to_num(1.0)
        if self.shocks:
            variance *= 1 + torch.stack([own.variances[0] for own in self.shocks])
        return (self.noise.loadings.square() @ variance).sqrt()

    def unfitted(self, fitted_freedom: float) -> float:
        """The share of the degrees of freedom that is left when the terms use so many."""
        return max(1 - fitted_freedom / int(self.counted.sum()), LEAST_UNFITTED)

    def updated(self, residuals: Tensor, fitted_freedom: float) -> Self:
        """With the noise, the shocks' variances and the rows' weights estimated afresh."""
        unfitted = self.unfitted(fitted_freedom)
        is_early = self.updates < EARLY_UPDATES
        rounds = 2 * EARLY_UPDATES if is_early else EARLY_UPDATES
        own = self._own_part(residuals)
        noise = self.noise
        if is_early:
            noise = Noise.guessed(self.kernels, own, self.observed, self.first_step)
        noise = noise.refined(self.kernels, own, self.observed, rounds, unfitted)
        whitener = Whitener(noise, self.kernels, self.observed)
        innovations = whitener.innovations(residuals)

        shocks = [*self.shocks]
        doubts = torch.zeros_like(innovations[:, :1])
        means = weighted_mean(innovations, self.weights, 1)[:, 0]
        for factor in range(len(shocks)):
            for _ in range(rounds):
                shocks[factor], doubts[factor] = shocks[factor].learned(means[factor])
        errors = innovations - replace(self, shocks=shocks).common_part(innovations)
        squares = ((errors.square() / unfitted + doubts) * self.counted).sum(0)

        factors = self.counted.sum(0)
        bounded = (squares / factors.clamp(min=1)).clamp(max=BOUND**2)
        periods = (factors > 0).sum(1, keepdim=True)
        variance = (bounded.sum(1, keepdim=True) + POOLED_WEEKS) / (periods + POOLED_WEEKS)
        variance = variance / variance.mean()
        precision = (DEGREES_OF_FREEDOM + factors) / (DEGREES_OF_FREEDOM * variance + squares)
        weights = self.counted * precision
        return replace(
            self,
            weights=weights,
            city_variance=variance,
            shocks=[each.under(own) for each, own in zip(shocks, weights)],
            whitener=whitener,
            updates=self.updates + 1,
        )

    def log_density(self, residuals: Tensor) -> float:
        """Of the heads, up to a constant that does not depend on the link."""
        innovations = self.whitener.innovations(residuals)
        errors = (innovations - self.common_part(innovations)) * self.counted
        squares = errors.square().sum(0) / self.city_variance
        student = (DEGREES_OF_FREEDOM + self.counted.sum(0)) * (
            squares / DEGREES_OF_FREEDOM
        ).log1p()
        log_variances = self.city_variance.log() + 2 * self.whitener.scales().log()
        total = student.sum() + log_variances[self.counted].sum()
        total += 2 * self.noise.loadings.slogdet().logabsdet * self.counted[0].sum()
        # The shocks' own prior is what the chi-squared has beyond the cities' errors.
        total += self.chi_squared(residuals) - (errors.square() * self.weights).sum()
        return -0.5 * float(total + sum(own.occam_cost() for own in self.shocks))

    def _own_part(self, residuals: Tensor) -> Tensor:
        """Each city's `residuals` on one scale, less its level and any shocks."""
        own = centred(residuals, self.observed)
        if self.shocks:  # differences between cities are free of them
            count = self.observed.sum(1, keepdim=True)
            apart = (own - weighted_mean(own, self.observed, 1)) * (count / (count - 1)).sqrt()
            own = apart.where(count > 1, own)
        return own / self.city_variance.sqrt()
