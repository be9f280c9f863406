"""The prior's penalty and Hessian, for one step.

Hundreds of small effects multiply each lever's lift. Left alone, the mode would inflate the lift,
since that makes them all cheaper, and the posterior would count that as knowledge of its size.
Integrating them out would cancel both: `penalty` does so for the mode, and `add_to` for intervals.
"""

import torch
from torch import Tensor

from leverwise.estimator.inference.laplace import Arrow
from leverwise.estimator.parameters import Layout, Values


class Prior:
    def __init__(self, layout: Layout, values: Values, shared: Tensor, city: Tensor) -> None:
        """`shared` is a precision matrix, and `city` the diagonal of any one city's."""
        self.layout, self.values, self.shared, self.city = layout, values, shared, city
        start, city_start = layout.flat(values)
        costs = layout.named(start * (shared @ start), city_start.square() * city)
        scaled = [costs[block.name] for block in layout.blocks if block.scaled_by]
        self._cost = torch.cat([cost.flatten(0, -2) for cost in scaled]).sum(0)  # (levers,)

    def penalty(self, shared: Tensor, city: Tensor, growth: Tensor | float = 1.0) -> Tensor:
        """Minus twice the log density, given each lift's `growth` in variance during the step."""
        plain = shared @ self.shared @ shared + (city.square() * self.city).sum()
        return plain + (self._cost * (growth - 1)).sum()

    def add_to(self, arrow: Arrow, on_products: bool = False) -> None:
        """With `on_products`, a block's prior is on its product with the block that scales it."""
        layout, count = self.layout, len(self.shared)
        by, city_by = torch.zeros_like(self.shared), self.shared.new_zeros(len(self.city), count)
        for block in layout.blocks:
            if block.scaled_by and on_products:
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
        arrow.blocks += self.city.diag()

    def log_determinant(self) -> Tensor:
        return torch.logdet(self.shared) + self.layout.cities * self.city.log().sum()
