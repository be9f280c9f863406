"""Surfaces from another model's response curves, one curve for each city and lever."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.optimize import isotonic_regression

from leverwise.arrays import Bools, Floats, ratio
from leverwise.smoothing.basis import Basis
from leverwise.smoothing.surfaces import Surfaces

# Finer toward the low end, where a curve that starts from zero bends most.
BREAKS = np.linspace(0, 1, 97) ** 1.75


@dataclass(frozen=True)
class Curves:
    """Curves resampled at `BREAKS` of their ranges. A missing curve is a point at zero."""

    cities: list[str]
    levers: list[str]
    given: Bools  # (cities, levers)
    low: Floats  # (cities, levers)
    high: Floats
    values: Floats  # (cities, levers, breaks)

    @classmethod
    def from_points(cls, points: pd.DataFrame) -> Self:
        """From `read_curves`'s rows. Between points, curves follow a shape-preserving cubic."""
        cities, levers = (list(points[name].cat.categories) for name in ("city", "lever"))
        codes = [points[name].cat.codes.to_numpy(np.int64) for name in ("city", "lever")]
        cells, starts, counts = np.unique(
            codes[0] * len(levers) + codes[1], return_index=True, return_counts=True
        )
        spend, outcome = points["spend"].to_numpy(), points["outcome"].to_numpy()
        shape = (len(cities), len(levers))
        low, high = np.zeros((2, shape[0] * shape[1]))
        low[cells], high[cells] = spend[starts], spend[starts + counts - 1]
        values = np.zeros((len(low), len(BREAKS)))
        for count in np.unique(counts):
            at, which = starts[counts == count, None] + np.arange(count), cells[counts == count]
            values[which] = _resample(spend[at], outcome[at])
        given = np.isin(np.arange(len(low)), cells).reshape(shape)
        return cls(
            cities,
            levers,
            given,
            low.reshape(shape),
            high.reshape(shape),
            values.reshape(*shape, -1),
        )

    @classmethod
    def evenly_spaced(
        cls, cities: list[str], levers: list[str], low: Floats, high: Floats, outcomes: Floats
    ) -> Self:
        """From `outcomes` (cities, levers, points) at even steps from `low` to `high`."""
        steps = np.linspace(0, 1, outcomes.shape[-1])
        values = PchipInterpolator(steps, outcomes, axis=-1)(BREAKS)
        return cls(cities, levers, np.ones(low.shape, dtype=bool), low, high, values)

    def outcome(self, spend: Floats) -> Floats:
        """Each curve's own value at `spend`, before any smoothing, as (cities, levers)."""
        at = np.interp(
            ratio(spend - self.low, self.high - self.low), BREAKS, np.arange(len(BREAKS))
        )
        left = np.minimum(at.astype(int), len(BREAKS) - 2)
        ends = np.take_along_axis(self.values, left[..., None] + np.arange(2), axis=-1)
        return ends[..., 0] + (at - left) * (ends[..., 1] - ends[..., 0])

    def surfaces(self) -> Surfaces:
        """Each curve's least concave, rising majorant, as a quadratic spline.

        For an S-shaped curve that is the right relaxation: an optimum leaves few cells inside
        the bridged stretch, where a least-squares fit would misprice all of it.
        """
        basis, steps = Basis(BREAKS, len(self.levers), 1), np.diff(BREAKS)
        slopes = (np.diff(self.values, axis=-1) / steps).reshape(-1, len(steps))
        for i in np.flatnonzero((np.diff(slopes, axis=1) > 0).any(axis=1)):
            slopes[i] = isotonic_regression(slopes[i], weights=steps, increasing=False).x
        # The spline's slope at a break is the mean of the two spans', weighted by nearness.
        slopes, lean = np.maximum(slopes, 0), steps[1:] / (steps[:-1] + steps[1:])
        inner = lean * slopes[:, :-1] + (1 - lean) * slopes[:, 1:]
        first, last = 2 * slopes[:, :1] - inner[:, :1], 2 * slopes[:, -1:] - inner[:, -1:]
        at_breaks = np.hstack([first, inner, np.maximum(last, 0)])
        rises = at_breaks * np.convolve(steps, [0.5, 0.5])
        coefficients = np.pad(np.cumsum(rises, axis=1), ((0, 0), (1, 0)))
        base = self.values[..., 0].sum(axis=1)
        return Surfaces(basis, coefficients.reshape(len(base), -1), base, self.low, self.high)


def _resample(spend: Floats, outcome: Floats) -> Floats:
    """Curves of one length (curves, points) at `BREAKS`. Those on one grid go in one call."""
    if spend.shape[1] == 1:
        return np.repeat(outcome, len(BREAKS), axis=1)
    position = (spend - spend[:, :1]) / (spend[:, -1:] - spend[:, :1])
    _, kind = np.unique(position.round(9), axis=0, return_inverse=True)
    values = np.empty((len(spend), len(BREAKS)))
    for alike in np.split(np.argsort(kind), np.cumsum(np.bincount(kind))[:-1]):
        values[alike] = PchipInterpolator(position[alike[0]], outcome[alike], axis=1)(BREAKS)
    return values
