"""Quadratic tensor B-splines on the unit cube, and the linear rows that fix their shape."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from typing import Self

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from leverwise.arrays import Floats

DEGREE = 2
FULL_TENSOR_UP_TO = 4  # levers


@dataclass(frozen=True)
class Basis:
    """A sum of `terms`, each a tensor product over `order` of the levers.

    With `order == levers` that is the full tensor (eq. 5). With order 1 it is separate curves.
    With order 2 it is the `chosen` pairs, or else all of them.
    """

    breaks: Floats  # from 0 to 1
    levers: int
    order: int
    chosen: list[list[int]] | None = None

    @classmethod
    def for_levers(cls, levers: int, pairs: list[list[int]] | None = None) -> Self:
        """Five bases a lever. The first span is the shortest, since curves bend most there."""
        order = levers if levers <= FULL_TENSOR_UP_TO else 2
        return cls(np.array([0, 0.25, 0.6, 1]), levers, order, pairs)

    @cached_property
    def terms(self) -> list[tuple[int, ...]]:
        return [*map(tuple, self.chosen or combinations(range(self.levers), self.order))]

    @property
    def size(self) -> int:
        """Bases along one lever."""
        return len(self.breaks) + DEGREE - 1

    @property
    def term_size(self) -> int:
        return self.size**self.order

    @cached_property
    def splines(self) -> BSpline:
        return BSpline(np.pad(self.breaks, DEGREE, "edge"), np.eye(self.size), DEGREE)

    @cached_property
    def slopes(self) -> Floats:
        """From coefficients along one lever to the slope at each break, as (breaks, size)."""
        return self.splines(self.breaks, 1)

    @cached_property
    def bends(self) -> Floats:
        """Rows that must not be negative along one lever, as (breaks, size).

        Each slope less the next (eq. 11), then the last slope, which gives eq. 10 for all.
        """
        return np.vstack([-np.diff(self.slopes, axis=0), self.slopes[-1:]])

    @cached_property
    def pieces(self) -> Floats:
        """Taylor coefficients (power, basis, span) of the three bases alive on each span."""
        spans = np.arange(len(self.breaks) - 1)
        alive = spans + np.arange(DEGREE + 1)[:, None]
        start = self.breaks[:-1]
        return np.stack([self.splines(start, nu)[spans, alive] / max(nu, 1) for nu in range(3)])

    def design(self, points: Floats, slope_along: int | None = None) -> Floats:
        """Each basis function, or its slope, at `points` (n, levers), as (n, coefficients)."""
        axes = [self.splines(x, int(i == slope_along)) for i, x in enumerate(points.T)]

        def outer(left: Floats, right: Floats) -> Floats:
            return (left[:, :, None] * right[:, None]).reshape(len(points), -1)

        blocks = [
            reduce(outer, (axes[i] for i in term)) * (slope_along is None or slope_along in term)
            for term in self.terms
        ]
        return np.hstack(blocks)

    def along(self, lever: int, rows: Floats, across: Floats | None = None) -> sparse.csr_array:
        """`rows` applied along one lever, on every line of coefficients of every term with it."""
        others = sparse.eye_array(self.size) if across is None else across
        blocks = [
            reduce(sparse.kron, (sparse.csr_array(rows if i == lever else others) for i in term))
            if lever in term
            else sparse.csr_array((0, self.term_size))
            for term in self.terms
        ]
        return sparse.block_diag(blocks, format="csr")

    @cached_property
    def shape_rows(self) -> sparse.csr_array:
        """All rows that make a surface monotone and concave along each lever."""
        return sparse.vstack([self.along(i, self.bends) for i in range(self.levers)], format="csr")

    @cached_property
    def roughness(self) -> Floats:
        """A quadratic form that decides what the nodes leave open, in favour of no interaction."""
        turning = self.bends[:-1] / np.diff(self.breaks)[:, None]
        rows = [self.along(i, np.diff(turning, axis=0) / 10) for i in range(self.levers)]
        mixed = []
        for term in self.terms:
            pairs = [
                reduce(sparse.kron, (self.slopes if i in pair else np.eye(self.size) for i in term))
                for pair in combinations(term, 2)
            ]
            mixed.append(sparse.vstack([sparse.csr_array((0, self.term_size)), *pairs]))
        stacked = sparse.vstack([*rows, sparse.block_diag(mixed)])
        return (stacked.T @ stacked).toarray() / max(stacked.shape[0], 1)
