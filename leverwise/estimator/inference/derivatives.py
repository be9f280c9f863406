"""The model's Jacobian, from finite differences of its own formula.

A lever's parameter moves only that lever's lift, a city's only that city's, and a head's only that
head. So one step serves every owner's copy at once, and the number of passes grows with neither
the levers nor the cities.

The gradient, which decides where a fit ends, is autograd's. Forward-mode autograd gives this same
Jacobian, but torch takes seconds to import it, and runs its constants through Python.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from leverwise.estimator.likelihoods.lift_tests import Sites, by_site, joined
from leverwise.estimator.parameters import Block, Values
from leverwise.estimator.predictor import Predictor
from leverwise.estimator.structure import Structure

STEP = 1e-6  # parameters are of order 1, and a marginal return is itself a difference
Outputs = tuple[Tensor, Tensor]  # of the heads, and of the tests' returns


class Columns(NamedTuple):
    """Derivatives of one series: that by parameter i is `scale[i]` times `distinct[source[i]]`."""

    distinct: Tensor  # (n, cities, periods)
    source: Tensor  # (parameters,)
    scale: Tensor  # (parameters,)

    @classmethod
    def joined(cls, parts: list["Columns"]) -> "Columns":
        """The parameters of each of the `parts` in turn."""
        starts = accumulate((len(part.distinct) for part in parts), initial=0)
        return cls(
            torch.cat([part.distinct for part in parts]),
            torch.cat([part.source + start for part, start in zip(parts, starts)]),
            torch.cat([part.scale for part in parts]),
        )


class Derivatives(NamedTuple):
    """By the parameters of one block. An axis of heads has one entry where they are all alike."""

    # (size, heads, levers, cities, periods); or (size, heads, cities, periods), for a head's block
    heads: Tensor
    returns: Tensor  # (size, owners, sites)
    loading: Tensor | None = None  # (heads, levers, cities, 1) a factor that `heads` still lacks

    def mixed(self, weights: Tensor) -> Columns:
        """Of a sum of the heads with these `weights`."""
        size, heads, *shape = self.heads.shape
        if len(shape) == 2:
            source = torch.arange(size * heads).view(size, heads).expand(size, len(weights))
            return Columns(self.heads.flatten(0, 1), source.flatten(), weights.repeat(size))
        weights = weights[:, None, None, None]
        if self.loading is not None:
            weights = weights * self.loading
        columns = self.heads[:, 0] * weights.sum_to_size(heads, *weights.shape[1:])[0]
        for head in range(1, heads):
            columns.addcmul_(self.heads[:, head], weights[head])
        count = size * shape[0]
        return Columns(columns.flatten(0, 1), torch.arange(count), weights.new_ones(count))


def derivatives(structure: Structure, sites: list[Sites], values: Values) -> list[Derivatives]:
    """Of the heads and of the `sites`' returns, for each block in the layout's order."""
    spend = structure.grid.spend
    mode = structure.predictor(values)
    heads = len(structure.grid.heads)
    height = mode.response.height
    stock = mode.response.stock(spend)
    saturation = mode.response.saturation(stock)

    def of_levers(predictor: Predictor) -> Outputs:
        stock = predictor.response.stock(spend)
        lifts = predictor.lifts(predictor.response.saturation(stock))
        return lifts, by_site(sites, predictor, spend, stock)

    def of_heads(predictor: Predictor) -> Outputs:
        stock = predictor.response.stock(spend)
        returns = by_site(sites, predictor, spend, stock).sum(0)
        # Only the outcome's own parameters bear on a test.
        by_head = pad(returns[None], (0, 0, 0, heads - 1))
        return predictor.heads(spend, predictor.response.saturation(stock)), by_head

    def of_heights(step: Tensor) -> Outputs:
        taller = replace(mode, response=replace(mode.response, height=height * (1 + step)))
        lifts = taller.unloaded_lifts(saturation).reshape(-1, *spend.shape)
        return lifts, by_site(sites, taller, spend, stock)

    def stepped(
        blocks: list[Block], outputs: Callable[[Predictor], Outputs]
    ) -> dict[Block, Derivatives]:
        sizes = [block.size for block in blocks]

        def at(step: Tensor) -> Outputs:
            parts = zip(blocks, step.split(sizes))
            moved = {block.name: values[block.name] + part[:, None] for block, part in parts}
            return outputs(structure.predictor(values | moved))

        return _differences(at, torch.eye(sum(sizes), dtype=spend.dtype), blocks) if blocks else {}

    # A regression's derivative is its design, on the head or on the log of the height.
    designs = structure.designs
    none = spend.new_zeros(heads, len(joined(sites, "test")))
    found = {
        block: Derivatives(design, none.expand(block.size, -1, -1))
        for block, design in designs.items()
        if block.scope == "head"
    }
    heights = [block for block in designs if block.slot == "log_multiplier"]
    directions = torch.cat([designs[block].expand(-1, *spend.shape) for block in heights])
    for block, own in _differences(of_heights, directions, heights).items():
        found[block] = own._replace(loading=mode.response.loading)
    others = [block for block in structure.layout.blocks if block not in found]
    found |= stepped([block for block in others if block.scope != "head"], of_levers)
    found |= stepped([block for block in others if block.scope == "head"], of_heads)
    return [found[block] for block in structure.layout.blocks]


def _differences(
    outputs: Callable[[Tensor], Outputs], directions: Tensor, blocks: list[Block]
) -> dict[Block, Derivatives]:
    """The derivatives in `directions`, one for each parameter of the `blocks`.

    What no step changes is computed once.
    """
    steps = torch.cat([0 * directions[:1], STEP * directions])
    series, returns = ((each[1:] - each[:1]).div_(STEP) for each in torch.func.vmap(outputs)(steps))
    sizes = [block.size for block in blocks]
    return dict(zip(blocks, map(Derivatives, series.split(sizes), returns.split(sizes))))
