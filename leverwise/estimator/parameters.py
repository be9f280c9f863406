"""Named blocks of parameters with their priors. Only `Layout` knows them as one vector."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

# Who has a copy of a block, and so its shape: (size, levers), (size, heads) or
# (cities, size, levers). A lever's copy may change only that lever's lift, and likewise a head's.
Scope = Literal["lever", "head", "city"]
Slot = Literal["baseline", "foresight", "strength", "stretch"]
Values = dict[str, Tensor]


@dataclass(frozen=True)
class Block:
    """`size` parameters for each owner, each with the prior N(0, (spread x unit)^2)."""

    name: str
    scope: Scope
    size: int
    spread: float
    unit: Tensor | float = 1.0  # broadcast against (size, owners)
    learned: bool = True  # the data set the spread, and `spread` is only where it starts
    start: float = 1.0  # the share of `spread` that it has in the first steps, to steer the search
    heavy: bool = False  # Student-t, so that a few entries may be far larger than the rest
    pooled: float = 0.0  # the spread of a further part that all owners have in common
    relative: Literal["noise", "itself"] | None = None  # `spread` is in multiples of this
    slot: Slot | None = None  # where it adds, if it is a regression
    scaled_by: str | None = None  # the levers' block that multiplies its effect: see `Prior`


class Layout:
    """The shared vector holds the levers' blocks, then the heads'. Each city has its own."""

    def __init__(self, blocks: list[Block], levers: int, heads: int, cities: int) -> None:
        self.owners = {"lever": levers, "head": heads, "city": levers}
        order = list(self.owners)
        self.blocks = sorted((b for b in blocks if b.size), key=lambda b: order.index(b.scope))
        self.cities, self.places = cities, {}
        self.shared_size = self.city_size = 0
        for block in self.blocks:
            count = block.size * self.owners[block.scope]
            if block.scope == "city":
                start, self.city_size = self.city_size, self.city_size + count
            else:
                start, self.shared_size = self.shared_size, self.shared_size + count
            self.places[block.name] = slice(start, start + count)

    def shape(self, block: Block) -> tuple[int, int]:
        return block.size, self.owners[block.scope]

    def zeros(self) -> Values:
        shared = torch.zeros(self.shared_size, dtype=torch.float64)
        return self.named(shared, shared.new_zeros(self.cities, self.city_size))

    def named(self, shared: Tensor, city: Tensor) -> Values:
        """From (..., shared size) and (..., cities, city size)."""
        return {
            block.name: (city if block.scope == "city" else shared)[
                ..., self.places[block.name]
            ].unflatten(-1, self.shape(block))
            for block in self.blocks
        }

    def flat(self, values: Values) -> tuple[Tensor, Tensor]:
        shared = torch.cat([values[b.name].flatten() for b in self.blocks if b.scope != "city"])
        city = [values[b.name].flatten(1) for b in self.blocks if b.scope == "city"]
        return shared, torch.cat([shared.new_zeros(self.cities, 0), *city], 1)
