"""The model's terms on one set of rows."""

import torch
from torch import Tensor

from leverwise.config.schema import Model
from leverwise.estimator.grid import At, Grid
from leverwise.estimator.network import Network
from leverwise.estimator.parameters import Layout, Values
from leverwise.estimator.terms.baseline import Baseline
from leverwise.estimator.terms.carryover import Carryover
from leverwise.estimator.terms.cities import Cities
from leverwise.estimator.terms.confounding import Confounding
from leverwise.estimator.terms.context import Context
from leverwise.estimator.terms.drift import Drift
from leverwise.estimator.terms.interaction import Interaction
from leverwise.estimator.terms.learned import Learned
from leverwise.estimator.terms.marketplace import Marketplace
from leverwise.estimator.terms.response import Response
from leverwise.estimator.terms.season import Season
from leverwise.estimator.terms.term import Parts, Term

TERMS: list[type[Term]] = [
    Baseline,
    Season,
    Drift,
    Context,
    Cities,
    Marketplace,
    Response,
    Carryover,
    Interaction,
    Confounding,
]
EVERY_CITY = slice(None)


class Structure:
    def __init__(self, grid: Grid, settings: Model, network: Network | None = None) -> None:
        self.grid, self.settings, self.network = grid, settings, network
        self.terms = [term(grid, settings) for term in TERMS]
        if network:
            self.terms.append(Learned(grid, settings, network))
        blocks = [block for term in self.terms for block in term.blocks]
        self.layout = Layout(blocks, grid.levers, len(grid.heads), len(grid.cities))
        self.kernels = {name: k for term in self.terms for name, k in term.kernels.items()}

    def of_cities(self, values: Values, at: At) -> Values:
        own = {block.name for block in self.layout.blocks if block.scope == "city"}
        return {name: value[at] if name in own else value for name, value in values.items()}

    def parts(self, values: Values, at: At = EVERY_CITY) -> Parts:
        """`values` must be those `of_cities` at `at`."""
        x, centre = self.grid.x[:, at], self.grid.centre[:, at]
        nothing: Tensor = torch.zeros_like(self.grid.heads[:, at])
        parts = Parts(
            x=x,
            centre=centre,
            loading=torch.ones_like(centre).permute(2, 0, 1),
            baseline=nothing,
            foresight=nothing,
            strength=torch.zeros_like(x),
            stretch=torch.zeros_like(centre),
        )
        for term in self.terms:
            term.add(parts, values, at)
        return parts
