"""The student: one spline for each city, evaluated for all cities at once in the caller's units."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np

from leverwise.arrays import Floats, ratio
from leverwise.smoothing.basis import Basis


class Expansion(NamedTuple):
    """A second-order expansion for each city. Cities come last, which keeps NumPy's loops long."""

    value: Floats  # (cities,)
    gradient: Floats  # (levers, cities)
    hessian: Floats  # (levers, levers, cities)


@dataclass(frozen=True)
class Surfaces:
    """Each city's outcome as a spline of its levers' spend, between `low` and `high`."""

    basis: Basis
    coefficients: Floats  # (cities, terms x term size), in units of outcome above `base`
    base: Floats  # (cities,)
    low: Floats  # (cities, levers): the box of spend that each surface covers
    high: Floats

    def __len__(self) -> int:
        return len(self.base)

    def take(self, rows: Any) -> Self:
        per_city = ("coefficients", "base", "low", "high")
        return replace(self, **{name: getattr(self, name)[rows] for name in per_city})

    def weighted(self, weights: Floats) -> Self:
        """Each times its weight."""
        return replace(self, coefficients=self.coefficients * weights[:, None])

    def covers(self, floor: Floats, ceiling: Floats) -> bool:
        slack = 1e-9 * (self.high - self.low)
        return bool((floor >= self.low - slack).all() and (ceiling <= self.high + slack).all())

    def outcome(self, spend: Floats) -> Floats:
        """(cities,) for a `spend` of (cities, levers)."""
        return self.base + self.lift(spend)

    def lift(self, spend: Floats) -> Floats:
        """`outcome` less `base`, which keeps the digits that a gain needs."""
        return self.expand(spend.T, order=0).value

    def iob(self, spend: Floats) -> Floats:
        """(cities, levers)."""
        return self.expand(spend.T, order=1).gradient.T

    def expand(self, spend: Floats, order: int = 2) -> Expansion:
        """The lift and its derivatives up to `order`, at a `spend` of (levers, cities)."""
        basis, (low, per_unit, terms, corners) = self.basis, self._layout
        position = (spend - low) * per_unit
        span = np.searchsorted(basis.breaks[1:-1], position, side="right")
        offset = position - basis.breaks[span]
        constant, linear, square = basis.pieces.take(span, axis=2)  # each (3, levers, cities)
        bent = square * offset
        weights = [constant + (linear + bent) * offset]
        weights += [(linear + 2 * bent) * per_unit, square * (2 * per_unit**2)][:order]

        # Gather the 3^order coefficients alive in each term, then contract one lever at a time,
        # keeping a partial result for each set of derivatives taken so far.
        first = sum(span[lever] * basis.size**i for i, lever in enumerate(terms[::-1]))
        partial: dict[tuple[int, ...], Floats] = {(): self._flat.take(corners + first)}
        for axis, lever in enumerate(terms):
            along = [weight[:, lever] for weight in weights]
            partial = {
                taken + (axis,) * more: np.einsum("a...tc,atc->...tc", block, along[more])
                for taken, block in partial.items()
                for more in range(order + 1 - len(taken))
            }
        gradient = np.zeros(spend.shape)
        hessian = np.zeros((len(spend), *spend.shape) if order > 1 else 0)
        for taken, block in partial.items():
            for term, entry in zip(basis.terms, block):
                at = tuple(term[axis] for axis in taken)
                if len(at) == 1:
                    gradient[at] += entry
                elif at:
                    hessian[at] += entry
                    hessian[at[::-1]] = hessian[at]
        return Expansion(partial[()].sum(axis=0), gradient, hessian)

    def is_concave(self) -> bool:
        """Whether every surface is provably concave in all its levers jointly.

        Derivatives of a B-spline lie between those of its coefficients. So the Hessian is
        negative semidefinite throughout if the least curvatures outweigh the largest twists.
        """
        basis = self.basis
        if basis.order == 1:
            return True
        shape = (len(basis.terms), *[basis.size] * basis.order)
        turning = basis.bends[:-1] / np.diff(basis.breaks)[:, None]
        for start in (0, *range(16, len(self), 4096)):  # most sets fail on their first few
            chunk = self.coefficients[start : start + (4096 if start else 16)]
            tensors = chunk.T.reshape(*shape, -1)
            bound = np.zeros((len(chunk), basis.levers, basis.levers))
            for term, tensor in zip(basis.terms, tensors):
                for axis, lever in enumerate(term):
                    curvature = np.tensordot(turning, tensor, (1, axis))
                    bound[:, lever, lever] += curvature.reshape(-1, len(chunk)).min(axis=0)
                for one, other in combinations(range(basis.order), 2):
                    twist = np.tensordot(basis.slopes, tensor, (1, one))
                    twist = np.tensordot(basis.slopes, twist, (1, other)).reshape(-1, len(chunk))
                    bound[:, term[other], term[one]] -= np.abs(twist).max(axis=0)
            if (np.linalg.eigvalsh(bound)[:, 0] < -1e-9 * np.abs(chunk).max(axis=1)).any():
                return False
        return True

    @cached_property
    def _flat(self) -> Floats:
        return np.ascontiguousarray(self.coefficients).reshape(-1)

    @cached_property
    def _layout(self) -> tuple[Floats, Floats, Any, Any]:
        basis = self.basis
        patch = np.ravel_multi_index(
            tuple(np.indices((3,) * basis.order)), (basis.size,) * basis.order
        )
        starts = np.arange(len(self) * len(basis.terms)).reshape(len(self), -1).T * basis.term_size
        per_unit = np.ascontiguousarray(ratio(1.0, self.high - self.low).T)
        terms = np.array(basis.terms).T
        return np.ascontiguousarray(self.low.T), per_unit, terms, patch[..., None, None] + starts
