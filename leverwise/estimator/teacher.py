"""The estimator's response to spend, and the `Teacher`: that response at the weeks to plan.

Spend x is in multiples of a lever's typical spend for a city of that size. On the log scale of
the outcome, a lever adds `amplitude * curve(x)`, where the curve's slope runs linearly between
values at fixed knots. So it can saturate, stay straight or be S-shaped.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from leverwise.arrays import Floats

KNOTS = np.array([0, 0.125, 0.25, 0.45, 0.7, 1, 1.4, 2, 3, 5, 10])
LINEAR_BELOW = 0.2  # of a city's level: the log scale turns linear, so zero and less are allowed


def link(relative: Floats) -> Floats:
    """The log of outcome over level, continued linearly below `LINEAR_BELOW`."""
    floor = np.maximum(relative, LINEAR_BELOW)
    return np.log(floor) + (relative - floor) / LINEAR_BELOW


def inverse_link(value: Floats) -> Floats:
    floor = np.maximum(value, np.log(LINEAR_BELOW))
    return np.exp(np.minimum(floor, 30)) + (value - floor) * LINEAR_BELOW


def slope_curve(slopes: Floats) -> Any:
    """The spline through `slopes` (knots, ...), constant beyond the first and last knots."""
    knots = np.concatenate([[KNOTS[0] - 1], KNOTS, [KNOTS[-1] + 1]])
    return make_interp_spline(knots, np.concatenate([slopes[:1], slopes, slopes[-1:]]), k=1)


def squash(x: Floats) -> Floats:
    """Bounded, and zero at the typical spend. Two levers overlap by the product of theirs."""
    return 2 * (x - 1) / (np.abs(x) + 1)


def squash_slope(x: Floats) -> Floats:
    return 2 * (1 + np.sign(x)) / (np.abs(x) + 1) ** 2


@dataclass(frozen=True)
class Teacher:
    """The trained estimator with everything but spend held fixed. It needs only NumPy."""

    index: pd.DataFrame  # week, city: one row for each market to plan
    levers: list[str]
    level: Floats  # (rows,) in units of outcome
    offset: Floats  # (rows,) on the link's scale
    scale: Floats  # (rows, levers) money for one unit of x
    amplitude: Floats  # (rows, levers)
    shape: Floats  # (levers, knots)
    overlap: Floats  # (levers, levers), symmetric
    amplitude_draws: Floats  # (draws, rows, levers), from the posterior
    shape_draws: Floats  # (draws, levers, knots)
    # city, lever, residual, variance, leverage: how each readout differs from the estimator
    residuals: pd.DataFrame
    confounding: dict[str, float]  # see `Reading.confounding`

    def take(self, rows: Any) -> Self:
        per_row = ("level", "offset", "scale", "amplitude")
        return replace(
            self,
            index=self.index.iloc[rows].reset_index(drop=True),
            amplitude_draws=self.amplitude_draws[:, rows],
            **{name: getattr(self, name)[rows] for name in per_row},
        )

    def outcome(self, spend: Floats) -> Floats:
        """The forecast for `spend` (..., rows, levers), as (..., rows)."""
        return self.level * inverse_link(self._linked(spend / self.scale))

    def iob(self, spend: Floats) -> Floats:
        """The derivative of `outcome` by each lever's spend, as (rows, levers)."""
        return self._iob(spend, self.amplitude[None], self.shape[None])[0]

    def iob_draws(self, spend: Floats) -> Floats:
        """`iob` under each posterior draw, as (draws, rows, levers)."""
        return self._iob(spend, self.amplitude_draws, self.shape_draws)

    def _linked(self, x: Floats) -> Floats:
        squashed = squash(x)
        total = self.offset + 0.5 * ((squashed @ self.overlap) * squashed).sum(axis=-1)
        for i, slopes in enumerate(self.shape):
            total += self.amplitude[:, i] * slope_curve(slopes).antiderivative()(x[..., i])
        return total

    def _iob(self, spend: Floats, amplitude: Floats, shape: Floats) -> Floats:
        x = spend / self.scale
        own = [slope_curve(shape[:, i].T)(x[:, i]).T for i in range(len(self.levers))]
        slope = amplitude * np.stack(own, axis=-1) + squash_slope(x) * (squash(x) @ self.overlap)
        growth = np.maximum(inverse_link(self._linked(x)), LINEAR_BELOW)
        return slope * (self.level * growth)[:, None] / self.scale
