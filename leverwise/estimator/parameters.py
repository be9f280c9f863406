"""Named blocks of parameters. Only `Layout` knows them as one vector."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from leverwise.estimator.priors import Prior

# Who has a copy of a block, and so its shape: (size, levers), (size, heads) or
# (cities, size, levers). A lever's copy may change only that lever's lift, and likewise a head's.
Scope = Literal["lever", "head", "city"]
# The symbols that a regression can add to.
Slot = Literal["baseline", "control", "log_multiplier", "saturation_offset"]
Values = dict[str, Tensor]  # by the name of the block


class Point(NamedTuple):
    """Every parameter, in the places that a `Layout` gives them."""

    shared: Tensor  # (n,)
    city: Tensor  # (cities, m)


@dataclass(frozen=True, eq=False)
class Block:
    """`size` parameters for each owner, with one prior."""

    name: str
    scope: Scope
    size: int
    prior: Prior
    unit: Tensor | float = 1.0  # of the prior's scale; broadcast against (size, owners)
    slot: Slot | None = None  # where it adds, if it is a regression
    centre: Tensor | float = 0.0  # the prior's mean, likewise broadcast; a city's block has none

    @property
    def is_modifier(self) -> bool:
        """Whether its effect is multiplied by its lever's amplitude."""
        return self.slot in ("log_multiplier", "saturation_offset")


class Layout:
    """Each block's place. The shared vector has the levers' blocks, then the heads'.

    Each city has a vector of its own.
    """

    def __init__(self, blocks: list[Block], levers: int, heads: int, cities: int) -> None:
        self.owners = {"lever": levers, "head": heads, "city": levers}
        self.blocks = [b for scope in self.owners for b in blocks if b.scope == scope and b.size]
        self.cities = cities
        self.places: dict[str, slice] = {}
        ends = {True: 0, False: 0}
        for block in self.blocks:
            start = ends[block.scope == "city"]
            self.places[block.name] = slice(start, start + block.size * self.owners[block.scope])
            ends[block.scope == "city"] = self.places[block.name].stop
        self.city_size = ends[True]
        self.shared_size = ends[False]

    def block(self, name: str) -> Block:
        """The one of that `name`."""
        return next(block for block in self.blocks if block.name == name)

    def shape(self, block: Block) -> tuple[int, int]:
        """(size, owners)."""
        return block.size, self.owners[block.scope]

    def zeros(self) -> Values:
        """Every parameter at zero."""
        shared = torch.zeros(self.shared_size, dtype=torch.float64)
        return self.named(shared, shared.new_zeros(self.cities, self.city_size))

    def named(self, shared: Tensor, city: Tensor) -> Values:
        """The blocks, from vectors of (..., shared size) and (..., cities, city size)."""
        values = {}
        for block in self.blocks:
            vector = city if block.scope == "city" else shared
            flat = vector[..., self.places[block.name]]
            values[block.name] = flat.unflatten(-1, self.shape(block))
        return values

    def flat(self, values: Values) -> Point:
        """The inverse of `named`."""
        shared = torch.cat([values[b.name].flatten() for b in self.blocks if b.scope != "city"])
        city = [values[b.name].flatten(1) for b in self.blocks if b.scope == "city"]
        return Point(shared, torch.cat([shared.new_zeros(self.cities, 0), *city], 1))
