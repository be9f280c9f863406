"""The residuals of a city: white noise, plus a Gaussian process over its periods.

The process is a sum of the terms' kernels, each with a learned variance. The heads are first
rotated into independent factors. Whitening gives innovations: each period less its forecast from
the earlier ones. So lagged outcomes set the level without taking the credit for lagged spend, and
missing periods need no filling in.

Masks of what was `observed` are (heads, cities, periods). Only a step has gaps of its own, and each
step is a factor by itself. So they are the factors' masks too.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from leverwise.arrays import Floats
from leverwise.estimator.algebra import centred, principal_axes
from leverwise.estimator.grid import Cities
from leverwise.estimator.likelihoods.state_space import BLOCK, Filter, Kernels

LEVEL = 1.0  # the variance of a city's constant: so large that levels say nothing of returns
MISSING = 1e8  # the variance of a period that was not observed
FLOOR = 1e-6  # of the white noise's variance
# Each kernel's variance starts at this share of the white noise's, and a prior that is worth this
# share of one observation steadies it there.
START = 0.1
PATTERNS = 24  # of missing periods, the commonest: variances are learned from these
CACHED = 3e7  # entries. Beyond that, a pattern's filter is made again each time that it is used.


class Patterns(NamedTuple):
    """The different patterns of missing periods among some cities."""

    distinct: Tensor  # (patterns, periods) true where observed
    which: Tensor  # (cities,) each one's pattern

    @classmethod
    def of(cls, observed: Tensor) -> Self:
        """From (cities, periods)."""
        which = pd.factorize(pd.Series([row.tobytes() for row in observed.numpy()]))[0]
        return cls(observed[np.unique(which, return_index=True)[1]], torch.tensor(which))


@dataclass(frozen=True)
class Noise:
    """The process's parameters."""

    rotation: Floats  # (factors, heads)
    # (factors, kernels) the white noise's, and then each kernel's but the last, which is the level.
    variances: Floats

    @classmethod
    def guessed(
        cls, kernels: Kernels, residuals: Tensor, observed: Tensor, joint: int | None = None
    ) -> Self:
        """Rotate to the factors of least and greatest autocorrelation (Switzer and Green, 1984).

        Only the first `joint` heads are rotated; by default all.
        """
        together = torch.arange(len(residuals)) < (joint or len(residuals))
        both = observed[0, :, 1:] & observed[0, :, :-1]
        steps = (residuals[together].diff() * both).flatten(1)
        quick = steps @ steps.T / (2 * both.sum().clamp(min=1)) + FLOOR * torch.eye(len(steps))
        whitening = torch.linalg.inv(torch.linalg.cholesky(quick))
        squares = centred(residuals, observed).square().sum((1, 2))
        rotation = (squares / observed.sum((1, 2)).clamp(min=1) + FLOOR).rsqrt().diag()
        slow = whitening @ centred(residuals, observed)[together].flatten(1)
        axes = principal_axes(slow @ slow.T)[1].T @ whitening
        rotation[together[:, None] & together] = axes.flatten()
        lengths = rotation.norm(dim=1, keepdim=True)
        shares = np.array([1.0] + [START] * (len(kernels.names) - 1))
        return cls((rotation / lengths).numpy(), shares / lengths.numpy() ** 2)

    def filter(self, kernels: Kernels, factor: int, patterns: Tensor) -> Filter:
        """One `factor`'s, for `patterns` (n, periods) of what was observed."""
        return Filter.of(kernels, *_spread(torch.tensor(self.variances[factor]), patterns))

    def rotated(self, heads: Tensor) -> Tensor:
        """From (heads, ...) to (factors, ...)."""
        return torch.tensordot(torch.tensor(self.rotation), heads, 1)

    @property
    def loadings(self) -> Tensor:
        """The way back, as (heads, factors)."""
        return torch.linalg.inv(torch.tensor(self.rotation))

    def refined(
        self, kernels: Kernels, residuals: Tensor, observed: Tensor, rounds: int, unfitted: float
    ) -> Self:
        """After some fixed-point steps toward the variances of greatest marginal likelihood.

        `unfitted` is the share of the degrees of freedom that the terms have not used up.
        """
        factors = zip(torch.tensor(self.variances), self.rotated(residuals * observed), observed)
        refined = [_refined(kernels, *factor, rounds, unfitted) for factor in factors]
        return replace(self, variances=torch.stack(refined).numpy())


def _spread(variances: Tensor, patterns: Tensor) -> tuple[Tensor, Tensor]:
    """One factor's `variances` as the kernels' with the level, and the white noise's by period."""
    of_kernels = torch.cat([variances[1:], variances.new_tensor([LEVEL])])
    return of_kernels, variances[0] + MISSING * (~patterns).double()


def _refined(
    kernels: Kernels,
    variances: Tensor,
    series: Tensor,
    observed: Tensor,
    rounds: int,
    unfitted: float,
) -> Tensor:
    """One factor's `variances`, from its `series` and where they were `observed`."""
    patterns, which = Patterns.of(observed)
    counts = which.bincount().double()
    chosen = (counts * patterns.sum(1)).argsort(descending=True, stable=True)[:PATTERNS]
    groups = [series[which == i] for i in chosen]
    for _ in range(rounds):
        whole = Filter.of(kernels, *_spread(variances, patterns[chosen]))
        found, expected = (
            torch.cat([score.white.sum()[None], score.kernels[:-1]])
            for score in (whole.found(groups), whole.expected(counts[chosen]))
        )
        squares = variances**2 * found / unfitted + START**2 * variances[0]
        variances = (squares / (variances * expected + START)).clamp(max=LEVEL)
        variances[0].clamp_(min=FLOOR)
    return variances


class Whitener:
    """A `Noise` applied to cities that were `observed` (heads, cities, periods)."""

    def __init__(self, noise: Noise, kernels: Kernels, observed: Tensor) -> None:
        self.noise = noise
        self._kernels = kernels
        self._patterns = [Patterns.of(own) for own in observed]
        self._entries = len(observed) * observed.shape[-1] * BLOCK  # of a city's filters
        self._most = max(len(own.distinct) for own in self._patterns)
        self._filters = []
        if self._most * self._entries <= CACHED:
            pairs = enumerate(self._patterns)
            self._filters = [noise.filter(kernels, i, own.distinct) for i, own in pairs]

    def filter(self, factor: int, cities: Cities) -> Filter:
        """That of some `cities`: one for each, or one for all."""
        patterns, which = self._patterns[factor]
        which = which[cities]
        first = int(which[0])
        chosen = slice(first, first + 1) if (which == first).all() else which  # a slice is no copy
        if self._filters:
            return self._filters[factor].take(chosen)
        return self.noise.filter(self._kernels, factor, patterns[chosen])

    def whitened(self, heads: Tensor, cities: Cities) -> Tensor:
        """The standardised innovations of some `cities`' series (heads, cities, periods)."""
        factors = enumerate(self.noise.rotated(heads))
        return torch.stack([self.filter(i, cities).innovations(own) for i, own in factors])

    def innovations(self, heads: Tensor) -> Tensor:
        """Those of every city, as (factors, cities, periods)."""
        return torch.cat([self.whitened(heads[:, some], some) for some in self._batches()], 1)

    def scales(self) -> Tensor:
        """The innovations' standard deviations before they were standardised."""

        def of_factor(factor: int) -> Tensor:
            which = self._patterns[factor].which
            each = (
                self.filter(factor, c).scales.expand(len(which[c]), -1) for c in self._batches()
            )
            return torch.cat([*each])

        return torch.stack([of_factor(factor) for factor in range(len(self._patterns))])

    def _batches(self) -> list[slice]:
        """Runs of cities whose filters fit in memory."""
        count = len(self._patterns[0].which)
        step = count if self._most == 1 else int(CACHED / self._entries / 8) + 1
        return [slice(start, start + step) for start in range(0, count, step)]
