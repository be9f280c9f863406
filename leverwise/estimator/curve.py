"""A lever's saturation curve, and the outcome's scale. Each works on arrays and tensors alike.

Spend x is in multiples of the lever's typical spend for a city of that size.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from leverwise.arrays import Floats

# "log": levers multiply the outcome. "identity": they add to it.
Link = Literal["log", "identity"]
LINEAR_BELOW = 0.2  # of a city's level: the log turns linear, so that zero and less are allowed
ORIGIN = 1e-3  # keeps the slope finite at zero spend, where the power is under 1


@dataclass(frozen=True)
class Curve:
    """A Hill curve whose slope at x = 1 is 1, plus `bends`: what no Hill curve can follow.

    The bends' slope runs straight between its values at the `knots`, and is constant beyond them.
    Negative spend mirrors the Hill curve.
    """

    half: Any  # the x at which it reaches half its height
    power: Any  # over 1 it is S-shaped
    bends: Any  # (knots, ...)
    knots: tuple[float, ...]

    def __call__(self, x: Any) -> Any:
        midpoint = self.half**self.power
        rise = (abs(x) + ORIGIN) ** self.power - ORIGIN**self.power
        hill = rise / (rise + midpoint) * ((1 + midpoint) ** 2 / (self.power * midpoint))
        value = hill * (1.0 - 2.0 * (x < 0)) + self.bends[0] * x
        for i, (left, right) in enumerate(pairwise(self.knots)):
            inside = (x - left).clip(0, right - left)
            ramp = inside * (x - left - inside / 2)
            value = value + (self.bends[i + 1] - self.bends[i]) / (right - left) * ramp
        return value


def squash(x: Any) -> Any:
    """Bounded, and zero at the typical spend. Two levers interact by the product of theirs."""
    return 2 * (x - 1) / (abs(x) + 1)


def to_link(link: Link, relative: Floats) -> Floats:
    """From the outcome over its city's level to the scale on which terms add up."""
    if link == "identity":
        return relative - 1
    floor = np.maximum(relative, LINEAR_BELOW)
    return np.log(floor) + (relative - floor) / LINEAR_BELOW


def from_link(link: Link, value: Floats) -> Floats:
    if link == "identity":
        return value + 1
    floor = np.maximum(value, np.log(LINEAR_BELOW))
    return np.exp(np.minimum(floor, 30)) + (value - floor) * LINEAR_BELOW


def link_slope(link: Link, relative: Floats) -> Floats:
    """The derivative of `from_link`, where the outcome over its level is `relative`."""
    return np.ones_like(relative) if link == "identity" else np.maximum(relative, LINEAR_BELOW)
