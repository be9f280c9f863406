"""A lever acts on demand or on supply, and the market passes only part of that into outcome.

    strength += log(passed[c, l] / mean passed[l])
    loading on the lever's side = 1 / passed[c, l]
    loading on the outcome = 1 + misstated[side]

`passed` comes from the stated elasticities. History shows how far they are off: `misstated`.
"""

import torch

from leverwise.config.schema import Model
from leverwise.estimator.grid import At, Grid
from leverwise.estimator.parameters import Block, Values
from leverwise.estimator.terms.term import Parts, Term

SIDES = ("demand", "supply")


class Marketplace(Term):
    def build(self, grid: Grid, settings: Model) -> None:
        sides, self.passed = grid.scaling.schema.sides, grid.by_city(grid.scaling.passed)
        self.exposure = (self.passed / torch.tensor(grid.scaling.passed[-1])[:, None, None]).log()
        self.sides = torch.tensor([[own == side for own in sides] for side in SIDES]).double()
        if sides:
            # Heavy, since a wide Gaussian would take up part of what planners foresaw.
            misstated = Block("misstated", "head", len(SIDES), 0.06, learned=False, heavy=True)
            self.blocks.append(misstated)

    def add(self, parts: Parts, values: Values, at: At) -> None:
        if self.blocks:
            passed = self.passed[:, at, 0]
            outcome = (1 + values["misstated"][:, 0] @ self.sides)[:, None].expand_as(passed)
            parts.loading = torch.cat([outcome[None], self.sides[..., None] / passed])
            parts.strength = parts.strength + self.exposure[:, at]
