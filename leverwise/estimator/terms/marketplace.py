"""A lever acts on demand or on supply, and the market passes only part of that into outcome.

    log multiplier += log(pass-through[c, l] / mean pass-through[l])
    loading on the lever's side = 1 / pass-through[c, l]
    loading on the outcome = 1 + misstated[side]

The pass-through comes from the stated elasticities. History shows how far they are `misstated`.
"""

import torch

from leverwise.config.schema import Model
from leverwise.estimator.grid import Grid
from leverwise.estimator.parameters import Block, Values
from leverwise.estimator.priors import PRIORS
from leverwise.estimator.terms.term import Symbols, Term, on_heads

SIDES = ("demand", "supply")


class Marketplace(Term):
    """Without sides every loading on the outcome is 1."""

    def build(self, grid: Grid, settings: Model) -> None:
        self.heads = len(grid.heads)
        sides = grid.scaling.schema.sides
        self.by_city["pass-through"] = grid.by_city(grid.scaling.pass_through)
        self.mean = torch.tensor(grid.scaling.pass_through[-1])[:, None, None]
        self.on_side = torch.tensor([[own == side for own in sides] for side in SIDES]).double()
        if sides:
            self.blocks = [Block("misstated", "head", len(SIDES), PRIORS.misstated_pass_through)]

    def symbols(self, values: Values) -> Symbols:
        share = self.by_city["pass-through"]
        if not self.blocks:
            return [("loading", on_heads(torch.ones_like(share)[None], 0, self.heads))]
        on_outcome = (1 + values["misstated"][:, 0] @ self.on_side)[:, None, None].expand_as(share)
        loading = torch.cat([on_outcome[None], self.on_side[..., None, None] / share])
        return [
            ("loading", on_heads(loading, 0, self.heads)),
            ("log_multiplier", (share / self.mean).log()),
        ]
