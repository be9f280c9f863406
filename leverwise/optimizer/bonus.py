"""A concave curve for each cell, beside the surfaces: what a better use of its money adds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from leverwise.arrays import Floats, ratio


@dataclass(frozen=True)
class Bonus:
    """Its slope is a broken line through even knots, and level beyond them.

    Arrays are (levers, columns), as the optimizer holds a plan.
    """

    first: Floats  # the spend at the first knot
    step: Floats  # between two knots; zero for a cell that cannot move
    slopes: Floats  # (knots, levers, columns), never rising

    @classmethod
    def through(cls, spend: Floats, values: Floats) -> Self:
        """The concave hull of `values` at evenly spaced `spend`, both (points, markets, levers)."""
        spend, values = (np.transpose(each, (0, 2, 1)) for each in (spend, values))
        step = spend[1] - spend[0]
        count = len(spend)

        def steepest(start: int, reach: int) -> Floats:
            """Of the chords from one point to those beyond another."""
            ends = np.arange(reach + 1, count)
            return ((values[ends] - values[start]) / (ends - start)[:, None, None]).max(axis=0)

        rises = [np.min([steepest(j, i) for j in range(i + 1)], axis=0) for i in range(count - 1)]
        return cls(spend[0] + step / 2, step, ratio(np.array(rises), step))

    def take(self, columns: Any) -> Self:
        return type(self)(self.first[:, columns], self.step[:, columns], self.slopes[..., columns])

    def after(self, columns: int) -> Self:
        """With so many flat columns in front."""
        front = [(0, 0), (0, 0), (columns, 0)]
        first, step = (np.pad(each, front[1:]) for each in (self.first, self.step))
        return type(self)(first, step, np.pad(self.slopes, front))

    def expand(self, spend: Floats) -> tuple[Floats, Floats, Floats]:
        """Each cell's value, up to a constant, its slope, and a curvature to step by.

        That is at least half of its sharpest. From a flat stretch, Newton's step would otherwise
        leap over a bend, and back again for ever.
        """
        last = len(self.slopes) - 1
        position = ratio(spend - self.first, self.step)
        inside = position.clip(0, last)
        knot = np.minimum(inside.astype(int), last - 1)[None]
        left, right = (np.take_along_axis(self.slopes, knot + i, axis=0)[0] for i in (0, 1))
        along = inside - knot[0]
        slope = left + along * (right - left)
        upto = np.take_along_axis(self.slopes.cumsum(axis=0), knot, axis=0)[0]
        area = upto - left / 2 + along * (left + slope) / 2 + (position - inside) * slope
        bend = np.minimum((right - left) * (position == inside), self._sharpest / 2)
        return area * self.step, slope, ratio(bend, self.step)

    @cached_property
    def _sharpest(self) -> Floats:
        return np.diff(self.slopes, axis=0).min(axis=0)
