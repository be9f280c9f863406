"""The model's terms on one set of rows, and the formula in which they meet.

For each head (the outcome, and any other series that `Grid` lists), on the link's scale:

    head = baseline + control + response(spend) + residual
    height = amplitude x exp(log multiplier)

`response.py` has the response, of which the height is one symbol.
"""

from copy import copy
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from leverwise.config.schema import Model
from leverwise.estimator.grid import BOUND, Cities, Grid
from leverwise.estimator.likelihoods.state_space import Kernels, Process
from leverwise.estimator.network import Network
from leverwise.estimator.parameters import Block, Layout, Values
from leverwise.estimator.predictor import Predictor
from leverwise.estimator.response import Response, product
from leverwise.estimator.terms.confounding import Confounding
from leverwise.estimator.terms.context import CityEffects, Context
from leverwise.estimator.terms.frequency import Frequency
from leverwise.estimator.terms.holidays import Holidays
from leverwise.estimator.terms.lags import Carryover
from leverwise.estimator.terms.lasting import Inheritance, Lasting
from leverwise.estimator.terms.learned import Learned
from leverwise.estimator.terms.levers import Interaction, Saturation
from leverwise.estimator.terms.marketplace import Marketplace
from leverwise.estimator.terms.outcomes import Outcomes
from leverwise.estimator.terms.steps import Steps
from leverwise.estimator.terms.term import Term
from leverwise.estimator.terms.time import Drift, Season, Trend, Weekdays

TERMS: list[type[Term]] = [Trend, Season, Weekdays, Holidays, Drift, Context, CityEffects]
TERMS += [Marketplace, Outcomes, Saturation, Carryover, Interaction, Confounding]
TERMS += [Frequency, Steps, Lasting, Inheritance]


class Structure:
    """The terms that the `settings` ask for, and a trained `network` if there is one."""

    def __init__(self, grid: Grid, settings: Model, network: Network | None = None) -> None:
        self.grid = grid
        self.settings = settings
        self.network = network
        self.terms = [term(grid, settings) for term in TERMS]
        if network:
            self.terms.append(Learned(grid, settings, network))
        blocks = [block for term in self.terms for block in term.blocks]
        self.layout = Layout(blocks, grid.levers, len(grid.heads), len(grid.cities))
        self.processes = [process for term in self.terms for process in term.processes]
        self.processes.append(Process.single("level", torch.ones_like(grid.age)))
        self.kernels = Kernels(self.processes)

    @property
    def designs(self) -> dict[Block, Tensor]:
        """Of all the terms' regressions."""
        return {block: design for term in self.terms for block, design in term.designs.items()}

    def of_cities(self, cities: Cities) -> Self:
        """With only the `cities` at these positions."""
        own = copy(self)
        own.grid = grid = self.grid.of_cities(cities)
        own.terms = [term.of_cities(cities) for term in self.terms]
        own.layout = Layout(self.layout.blocks, grid.levers, len(grid.heads), len(grid.cities))
        return own

    def predictor(self, values: Values) -> Predictor:
        """The formula's parts at these `values`."""
        heads = torch.zeros_like(self.grid.heads.values)
        cells = torch.zeros_like(self.grid.spend)
        symbols = {"baseline": heads, "control": heads, "log_multiplier": cells}
        parts = [part for term in self.terms for part in term.symbols(values)]
        for block, design in self.designs.items():
            weights = "cnl" if block.scope == "city" else "nl"
            value = torch.einsum(f"{weights},nlct->lct", values[block.name], design)
            parts.append((str(block.slot), value))
        for name, value in parts:
            symbols[name] = symbols[name] + value if name in symbols else value
        multiplier = symbols.pop("log_multiplier").clamp(-BOUND, BOUND).exp()
        height = symbols.pop("amplitude") * multiplier * self.grid.causes
        baseline = symbols.pop("baseline")
        control = symbols.pop("control")
        unit = self.grid.priced_unit / symbols.pop("efficiency", 1.0)
        loadings = symbols.pop("outcome_loadings", cells[:0])
        kernels = unexplained = None
        if (delay := symbols.pop("delay", None)) is not None:
            # Steps and lasting effects add it to a kernel that passes everything on at once.
            quick = symbols["lag_kernel"]
            length = delay.shape[-1]
            kernels = pad(quick, (0, length - quick.shape[-1])) + product(quick, delay, length)
            unexplained = kernels
            if "explained" in symbols:
                unexplained = kernels - product(quick, symbols.pop("explained"), length)
            symbols["lag_kernel"] = kernels[0]
        response = Response(
            unit=unit,
            centre=self.grid.centre,
            knots=self.grid.scaling.knots,
            height=height,
            carried=cells[..., :1],
            **symbols,
        )
        series = [(own * response.loading[0], response.lag_kernel) for own in loadings]
        if kernels is not None:
            series += zip(
                response.loading[self.grid.heads.first_step :],
                kernels[self.grid.heads.first_step :],
            )
        named = dict(zip(self.grid.scaling.schema.series, series))
        return Predictor(baseline, control, response, kernels, unexplained, named)
