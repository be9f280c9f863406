"""What a term is. `structure.py` has the formula in which all of them meet."""

from copy import copy
from typing import Self

from torch import Tensor
from torch.nn.functional import pad

from leverwise.config.schema import Model
from leverwise.estimator.grid import Cities, Grid, of_cities
from leverwise.estimator.likelihoods.state_space import Process
from leverwise.estimator.parameters import Block, Scope, Slot, Values
from leverwise.estimator.priors import Prior

RICH_UP_TO = 12  # levers. With more, each has too little data to vary with context and time.
Symbols = list[tuple[str, Tensor]]  # names from the formula, each with a value to add to it


class Term:
    """A named part of the model. A linear one needs only to call `regress` as it is built."""

    def __init__(self, grid: Grid, settings: Model) -> None:
        self.blocks: list[Block] = []
        # Of its regressions: (n, owners or 1, cities, weeks).
        self.designs: dict[Block, Tensor] = {}
        # What else it holds for each city: (..., cities, periods or 1).
        self.by_city: dict[str, Tensor] = {}
        # What differs by city over time, and is integrated out: see `Noise`.
        self.processes: list[Process] = []
        self.build(grid, settings)

    def build(self, grid: Grid, settings: Model) -> None:
        """Declare the term's blocks and processes."""
        raise NotImplementedError

    def regress(
        self,
        slot: Slot,
        design: Tensor,
        name: str,
        prior: Prior,
        by_city: bool = False,
        centre: Tensor | float = 0.0,
    ) -> None:
        """Add a regression to a symbol, with a weight for each regressor and each head or lever.

        Args:
            slot: The symbol.
            design: The regressors: (n, cities, weeks), or (n, levers, cities, weeks) where each
                lever has its own.
            name: The block of weights, as it is stored.
            prior: On each weight.
            by_city: Whether each city has weights of its own.
            centre: The prior's mean.
        """
        scope: Scope = "head" if slot in ("baseline", "control") else "lever"
        if len(design):
            block = Block(name, "city" if by_city else scope, len(design), prior, 1, slot, centre)
            self.blocks.append(block)
            self.designs[block] = design if design.ndim > 3 else design[:, None]

    def symbols(self, values: Values) -> Symbols:
        """What else it adds to the formula's symbols."""
        return []

    def of_cities(self, cities: Cities) -> Self:
        """With only the `cities` at these positions."""
        own = copy(self)
        own.designs = {block: of_cities(each, cities) for block, each in self.designs.items()}
        own.by_city = {name: of_cities(each, cities) for name, each in self.by_city.items()}
        return own


def on_heads(values: Tensor, first: int, heads: int) -> Tensor:
    """`values` of some heads from the `first` on, with zeros for the rest of the `heads`."""
    return pad(values, (0, 0) * (values.ndim - 1) + (first, heads - first - len(values)))
