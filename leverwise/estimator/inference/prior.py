"""The prior's penalty and Hessian, for one step.

Hundreds of small effects multiply each lever's lift. Left alone, the mode would inflate the lift,
or steepen its curve, since that makes them all cheaper, and the posterior would count that as
knowledge. Integrating them out would cancel both: `Occam` does so for the mode, and `add_to` for
intervals.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from leverwise.estimator.inference.laplace import Arrow
from leverwise.estimator.parameters import Layout, Values


class Occam(NamedTuple):
    """The small effects' Occam factor, near the parameters at which a Hessian was taken.

    It must be the present step's. An older one pushes too hard after a rise and too softly after a
    fall, so that the amplitudes swing from step to step.
    """

    signal: Tensor  # see `PriorWidths.signal`
    motion: Tensor  # (2, levers): the variance of each lever's lift there

    def penalty(self, motion: Tensor) -> Tensor:
        """Minus twice its log, were the lifts to have this `motion`."""
        return (self.signal * motion / (self.motion + 1e-30)).log1p().sum()


class Prior:
    def __init__(self, layout: Layout, values: Values, shared: Tensor, city: Tensor) -> None:
        """`shared` is a precision matrix, and `city` the diagonal of any one city's."""
        self.layout, self.values, self.shared, self.city = layout, values, shared, city

    def penalty(self, shared: Tensor, city: Tensor) -> Tensor:
        """Minus twice the log density."""
        return shared @ self.shared @ shared + (city.square() * self.city).sum()

    def add_to(self, arrow: Arrow, on_products: bool = False) -> None:
        """With `on_products`, a block's prior is on its product with the block that scales it."""
        layout, count = self.layout, len(self.shared)
        arrow.blocks += self.city.diag()
        if not on_products:
            arrow.shared[:count, :count] += self.shared
            return
        by, city_by = torch.zeros_like(self.shared), self.shared.new_zeros(len(self.city), count)
        for block in layout.blocks:
            if block.scaled_by:
                scale = self.values[block.scaled_by][0]
                place = layout.places[block.name], layout.places[block.scaled_by]
                inverse = (scale / (scale.square() + 1e-30)).diag().repeat(block.size, 1)
                (city_by if block.scope == "city" else by)[place] = inverse
        start, city_start = layout.flat(self.values)
        slopes = torch.eye(count) + start[:, None] * by
        squares = city_start.square().sum(0) * self.city
        arrow.shared[:count, :count] += slopes.T @ self.shared @ slopes
        arrow.shared[:count, :count] += (city_by.T * squares) @ city_by
        arrow.border[..., :count] += (city_start * self.city)[..., None] * city_by

    def log_determinant(self) -> Tensor:
        return torch.logdet(self.shared) + self.layout.cities * self.city.log().sum()
