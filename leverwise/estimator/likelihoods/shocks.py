"""What hits every city at once: a Gaussian process over time, which is integrated out.

It is the paper's cure for cross-week endogeneity: a week in which every city spent more, and sold
more, says little. It has the terms' kernels, and its white noise has heavy tails. So a crisis, a
holiday or a freak week is one event, and not as many proofs as there are cities.

Shocks add to the cities' standardised innovations, and are in their units. All that the cities say
of a period's shock is their weighted mean, which measures it with a known `precision`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from leverwise.estimator.algebra import tail_cost
from leverwise.estimator.likelihoods.noise import START
from leverwise.estimator.likelihoods.state_space import Filter, Kernels
from leverwise.estimator.priors import HEAVY

UNSEEN = 1e-6  # the precision of a period in which no city counts


@dataclass(frozen=True)
class Shocks:
    """Those of one factor. Series are (periods,)."""

    kernels: Kernels
    variances: Tensor  # the white noise's, and then each kernel's but the level
    tails: Tensor  # on the white noise's variance
    precision: Tensor

    @classmethod
    def guessed(cls, kernels: Kernels, weights: Tensor) -> Self:
        """Before anything is learned, for innovations with these `weights` (cities, periods)."""
        ones = torch.ones_like(weights[0])
        return cls(kernels, ones.new_full((len(kernels.names),), START), ones, ones).under(weights)

    def under(self, weights: Tensor) -> Self:
        """With other `weights` (cities, periods)."""
        return replace(self, precision=weights.sum(0).clamp(min=UNSEEN))

    def learned(self, means: Tensor) -> tuple[Self, Tensor]:
        """One step toward the variances of greatest marginal likelihood, as in `Noise.refined`.

        Also returns the posterior variance of each period's shock, as it was before the step.
        """
        both = self._filter.found([means[None]]), self._filter.expected(means.new_ones(1))
        found, expected = (torch.cat([(s.white @ self.tails)[None], s.kernels[:-1]]) for s in both)
        own = self.variances[0] * self.tails
        squares = own + own**2 * (both[0].white - both[1].white)
        variances = (self.variances**2 * found + START**3) / (self.variances * expected + START)
        tails = (HEAVY + squares / variances[0]) / (HEAVY + 1)
        doubt = (1 - both[1].white / self.precision) / self.precision
        return replace(self, variances=variances, tails=tails), doubt

    def posterior_mean(self, means: Tensor) -> Tensor:
        """From the cities' `means`."""
        return means - self._filter.solved(means[None])[0] / self.precision

    def chi_squared(self, means: Tensor) -> Tensor:
        """Minus twice the log-likelihood of the cities' `means`, up to a constant."""
        return self._filter.innovations(means[None]).square().sum()

    def occam_cost(self) -> Tensor:
        """What integrating them out adds to minus twice the log-likelihood."""
        return tail_cost(self.tails) + (self.precision * self._filter.scales**2).log().sum()

    def condensed(self, couplings: Tensor) -> Tensor:
        """Rows whose Gram matrix is couplings @ the shocks' posterior covariance @ couplings'.

        From (parameters, periods) to as many columns as the fewer of the two, which keeps the
        cost of a long history linear.
        """
        parameters, periods = couplings.shape
        basis = torch.eye(periods, dtype=couplings.dtype)
        if parameters < periods:
            basis = torch.linalg.qr(couplings.T).Q.T
        scaled = basis / self.precision
        explained = self._filter.innovations(scaled)
        covariance = scaled @ basis.T - explained @ explained.T
        return couplings @ (basis.T @ torch.linalg.cholesky(covariance))

    @cached_property
    def _filter(self) -> Filter:
        """That of the cities' means."""
        white = self.variances[0] * self.tails + 1 / self.precision
        return Filter.of(self.kernels, pad(self.variances[1:], (0, 1)), white[None])
