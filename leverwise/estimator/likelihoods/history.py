"""The likelihood of history: Student-t innovations, part of which all cities share.

    innovation[c, t] = shock[t] + scale[c] x t-distributed error

The shocks are the paper's cure for cross-week endogeneity: a week in which every city spent more,
and sold more, says little. They are integrated out.
"""

import math

import torch
from torch import Tensor

from leverwise.estimator.grid import At
from leverwise.estimator.likelihoods.noise import Noise, Whitener, mean_of, whiten
from leverwise.estimator.structure import EVERY_CITY, Structure
from leverwise.estimator.terms.term import Parts

TAIL = 8.0  # degrees of freedom
POOLED_WEEKS = 20  # a city's variance is shrunk toward the rest as if by so many weeks of theirs
REGUESSED = 3  # times that the rotation follows the leftovers before it is kept


class History:
    def __init__(self, structure: Structure, spoken_for: Tensor) -> None:
        """A test's result stands in for the innovations that are `spoken_for` (cities, weeks)."""
        self.grid = grid = structure.grid
        self.kernels, self.updates = structure.kernels, 0
        self.heads = (grid.heads - mean_of(grid.heads, grid.observed, -1)) * grid.observed
        self.counted = grid.observed & grid.has_past & ~spoken_for
        self.weights = self.counted.double()  # (cities, weeks)
        self.spread = torch.ones_like(self.weights[:, :1])  # each city's variance
        shared = len(grid.cities) > 1 and structure.settings.positional_encoding
        self.shock = self.weights.new_full((len(grid.heads), 1), 0.1 * shared + 1e-12)  # variance
        self.whitener: Whitener

    def leftovers(self, parts: Parts, lifts: Tensor, at: At = EVERY_CITY) -> Tensor:
        return (self.heads[:, at] - parts.heads(lifts) - parts.foresight) * self.grid.observed[at]

    def errors(self, leftovers: Tensor) -> tuple[Tensor, Tensor]:
        """Each innovation less its week's shock, and the shocks: (factors, cities or 1, weeks)."""
        innovations = self.whitener.innovations(leftovers)[0]
        shocks = ((innovations * self.weights).sum(1) / self.shock_precision())[:, None]
        return innovations - shocks, shocks

    def shock_precision(self) -> Tensor:
        return self.weights.sum(0) + 1 / self.shock

    def misfit(self, leftovers: Tensor) -> Tensor:
        """Minus twice the log-likelihood at the present weights, up to a constant."""
        errors, shocks = self.errors(leftovers)
        return (errors.square() * self.weights).sum() + (shocks[:, 0].square() / self.shock).sum()

    def whitened(self, leftovers: Tensor, at: At) -> Tensor:
        """The innovations of some cities."""
        pairs = zip(self.whitener.noise.rotated(leftovers), self.whitener.of_cities(at))
        return torch.stack([whiten(*pair) for pair in pairs])

    def size(self) -> Tensor:
        """The spread of each head's innovations, as (heads,)."""
        noise = self.whitener.noise
        variance = torch.tensor(noise.variances[:, :4].sum(axis=1)) * (1 + self.shock[:, 0])
        return (torch.linalg.inv(torch.tensor(noise.rotation)).square() @ variance).sqrt()

    def update(self, leftovers: Tensor, used: float) -> None:
        """Estimate the noise and the weights afresh. The terms have `used` degrees of freedom."""
        observed, factors = self.grid.observed, len(leftovers)
        unfitted = max(1 - used / (factors * float(self.counted.sum())), 0.3)
        centred = (leftovers - mean_of(leftovers, observed, -1)) * observed
        # Shrinking the cities' mean by this much leaves them independent.
        kept = (1 + observed.sum(0) * self.shock.mean()).rsqrt()
        own = (centred - (1 - kept) * mean_of(centred, observed, -2)) / self.spread.sqrt()
        fresh = self.updates < REGUESSED
        noise = Noise.guessed(self.kernels, own, observed) if fresh else self.whitener.noise
        noise = noise.refined(self.kernels, own, observed, 6 if fresh else 3, unfitted)
        self.whitener, self.updates = Whitener(noise, self.kernels, observed), self.updates + 1

        for _ in range(2):
            errors, shocks = self.errors(leftovers)
            open_share = 1 / (self.shock_precision() * self.shock)
            settled = (1 - open_share).sum(1, keepdim=True)
            self.shock = (shocks[:, 0].square().sum(1, keepdim=True) + self.shock) / (settled + 1)
        unsettled = (1 / self.shock_precision()).sum(0)
        squares = (errors.square().sum(0) / unfitted + unsettled) * self.counted
        spread = squares.clamp(max=25 * factors).sum(1, keepdim=True) / factors
        spread = (spread + POOLED_WEEKS) / (self.counted.sum(1, keepdim=True) + POOLED_WEEKS)
        self.spread = spread / spread.mean()
        self.weights = self.counted * (TAIL + factors) / (TAIL * self.spread + squares)

    def log_density(self, leftovers: Tensor) -> float:
        """Of the heads, up to a constant that does not depend on the link."""
        (errors, shocks), factors = self.errors(leftovers), len(leftovers)
        scales = self.whitener.innovations(leftovers)[1]
        squares = errors.square().sum(0) / self.spread
        each = (TAIL + factors) * (squares / TAIL).log1p() + factors * self.spread.log()
        total = ((each + 2 * scales.log().sum(0)) * self.counted).sum()
        total += (shocks[:, 0].square() / self.shock).sum()
        total += (self.shock_precision() * self.shock).log().sum()
        volume = abs(float(torch.linalg.det(torch.tensor(self.whitener.noise.rotation))))
        return -0.5 * float(total) + math.log(volume) * float(self.counted.sum())
