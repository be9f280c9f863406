"""What the terms leave unexplained in a city: a Gaussian process over its weeks.

Its covariance is a sum of the terms' kernels, each with a learned variance. The heads are first
rotated to be independent. Whitening by the Cholesky factor gives innovations: each week less its
forecast from the earlier ones. So lagged outcomes set the level without taking the credit for
lagged spend, and missing weeks need no filling in.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from leverwise.arrays import Floats
from leverwise.estimator.grid import principal_axes

LEVEL = 1.0  # the variance of a city's constant: so large that levels say nothing of returns
MISSING = 1e8  # the variance of a week that was not observed
FLOOR = 1e-6  # of the weekly noise's variance
START = 0.1  # each other kernel's variance, over the noise's
SAMPLED = 24  # patterns of missing weeks that variances are learned from
ERA = 210  # periods. Variances are learned from pieces of a longer history, at a linear cost.


@dataclass(frozen=True)
class Noise:
    kernels: list[str]  # the first is the weekly noise
    rotation: Floats  # (factors, heads)
    variances: Floats  # (factors, kernels)

    @classmethod
    def guessed(cls, kernels: dict[str, Tensor], leftovers: Tensor, observed: Tensor) -> Self:
        """Rotate to the factors of least and greatest autocorrelation (Switzer and Green, 1984)."""
        centred = (leftovers - mean_of(leftovers, observed, -1)) * observed
        both = observed[:, 1:] & observed[:, :-1]
        steps = (leftovers.diff() * both).flatten(1)
        floor = FLOOR * torch.eye(len(steps))
        quick = steps @ steps.T / (2 * both.sum().clamp(min=1)) + floor
        whiten = torch.linalg.inv(torch.linalg.cholesky(quick))
        slow = whiten @ centred.flatten(1)
        rotation = principal_axes(slow @ slow.T)[1].T @ whiten
        lengths = rotation.norm(dim=1, keepdim=True)
        shares = np.array([1.0] + [START] * (len(kernels) - 1))
        return cls(list(kernels), (rotation / lengths).numpy(), shares / lengths.numpy() ** 2)

    def roots(self, kernels: dict[str, Tensor], patterns: Tensor) -> Tensor:
        """Cholesky factors for observed `patterns` (n, weeks): (factors, n, weeks, weeks)."""
        stacked = torch.stack([kernels[name] for name in self.kernels])
        covariance = torch.einsum("gk,kst->gst", torch.tensor(self.variances), stacked) + LEVEL
        return torch.linalg.cholesky(covariance[:, None] + torch.diag_embed(MISSING * ~patterns))

    def rotated(self, values: Tensor) -> Tensor:
        return torch.tensordot(torch.tensor(self.rotation), values, 1)

    def refined(
        self,
        kernels: dict[str, Tensor],
        leftovers: Tensor,
        observed: Tensor,
        rounds: int,
        unfitted: float = 1.0,
    ) -> Self:
        """Fixed-point steps toward the variances of greatest marginal likelihood.

        `unfitted` is the share of the degrees of freedom that the terms have not used up.
        """
        kernels, leftovers, observed = _in_eras(kernels, leftovers, observed)
        patterns, which, counts = observed.unique(dim=0, return_inverse=True, return_counts=True)
        chosen = (counts * patterns.sum(1)).argsort(descending=True, stable=True)[:SAMPLED]
        series = self.rotated(leftovers * observed)
        members = [series[:, which == i] for i in chosen]
        stacked, noise = torch.stack([kernels[name] for name in self.kernels]).flatten(1), self
        for _ in range(rounds):
            precision = torch.cholesky_inverse(noise.roots(kernels, patterns[chosen]))
            pulls = torch.cat([own @ precision[:, i] for i, own in enumerate(members)], 1)
            found = (pulls.mT @ pulls).flatten(1) @ stacked.T / unfitted
            expected = torch.einsum("gpst,p->gst", precision, counts[chosen].double())
            # One more observation of each kernel, a tenth as large as the noise, steadies it.
            variances = torch.tensor(noise.variances)
            used = variances * (expected.flatten(1) @ stacked.T)
            steady = 0.2 * START * variances[:, :1]
            variances = (variances**2 * found + steady) / (used + 0.2)
            variances[:, 0].clamp_(min=FLOOR)
            noise = replace(noise, variances=variances.clamp(max=LEVEL).numpy())
        return noise


class Whitener:
    """A `Noise` applied to cities that were `observed` (cities, weeks)."""

    CACHED = 3e7  # entries. Beyond that, a pattern's factor is made again each time it is used.

    def __init__(self, noise: Noise, kernels: dict[str, Tensor], observed: Tensor) -> None:
        self.noise, self._kernels = noise, kernels
        self._patterns, self._which = observed.unique(dim=0, return_inverse=True)
        count = len(self._patterns) * len(noise.rotation) * observed.shape[1] ** 2
        self._inverses = self._invert(self._patterns) if count <= self.CACHED else None

    def of_cities(self, at: slice | Tensor) -> Tensor:
        """(factors, cities or 1, weeks, weeks), to multiply series by from the right."""
        which = self._which[at]
        first = int(which[0])
        chosen = slice(first, first + 1) if (which == first).all() else which  # a slice is no copy
        if self._inverses is None:
            return self._invert(self._patterns[chosen])
        return self._inverses[:, chosen]

    def innovations(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Standardised innovations of `values` (heads, cities, weeks), and their scales."""
        rotated, parts = self.noise.rotated(values), []
        step = len(self._which) if len(self._patterns) == 1 else 64
        for start in range(0, len(self._which), step):
            inverses = self.of_cities(at := slice(start, start + step))
            whitened = torch.stack([whiten(*pair) for pair in zip(rotated[:, at], inverses)])
            parts.append((whitened, 1 / inverses.diagonal(0, -2, -1).expand_as(whitened)))
        standardised, scales = (torch.cat(part, 1) for part in zip(*parts))
        return standardised, scales

    def _invert(self, patterns: Tensor) -> Tensor:
        roots = self.noise.roots(self._kernels, patterns)
        eye = torch.eye(roots.shape[-1], dtype=roots.dtype)
        return torch.linalg.solve_triangular(roots, eye, upper=False).mT.contiguous()


def _in_eras(
    kernels: dict[str, Tensor], leftovers: Tensor, observed: Tensor
) -> tuple[dict[str, Tensor], Tensor, Tensor]:
    """As if each equal piece of a city's history were a city of its own, in the latest weeks."""
    count = -(-observed.shape[1] // ERA)
    weeks = observed.shape[1] // count

    def cut(series: Tensor) -> Tensor:
        return series[..., -count * weeks :].unflatten(-1, (count, weeks)).flatten(-3, -2)

    latest = {name: kernel[-weeks:, -weeks:] for name, kernel in kernels.items()}
    return latest, cut(leftovers), cut(observed)


def whiten(series: Tensor, inverses: Tensor) -> Tensor:
    """`series` (..., cities, weeks) by one factor's `inverses` (cities or 1, weeks, weeks)."""
    if len(inverses) == 1:
        return series @ inverses[0]
    return torch.einsum("...cs,cst->...ct", series, inverses)


def mean_of(values: Tensor, weights: Tensor, axis: int) -> Tensor:
    total = weights.sum(axis, keepdim=True).clamp(min=1e-9)
    return (values * weights).sum(axis, keepdim=True) / total
