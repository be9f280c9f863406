"""Gaussian priors whose widths are learned from the data (empirical Bayes).

That is what lets a term vanish where the data show nothing, and cities share strength: where they
prove alike their own effects shrink away, and where they differ each keeps its own.
"""

import torch
from torch import Tensor

from leverwise.estimator.inference.laplace import Laplace
from leverwise.estimator.inference.prior import Prior
from leverwise.estimator.parameters import Block, Layout, Values

PSEUDO_COUNT = 2.0  # observations that a block's stated spread counts as
TAIL = 3.0  # degrees of freedom of a heavy block
WIDEST = 2.0


class PriorWidths:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.noise = torch.ones(layout.owners["head"], dtype=torch.float64)
        self.spread = {block.name: block.spread * block.start for block in layout.blocks}
        self.tails: dict[str, Tensor] = {}  # each entry's variance, over its block's
        self.used = 0.0  # degrees of freedom

    def unit(self, block: Block) -> Tensor:
        unit = block.unit * (self.noise if block.relative == "noise" else self.noise.new_ones(1))
        return unit.expand(self.layout.shape(block))

    def variance(self, block: Block) -> Tensor:
        """Of each entry's own part, in the block's units, as (size, owners)."""
        ones = self.noise.new_ones(self.layout.shape(block))
        return self.spread[block.name] ** 2 * self.tails.get(block.name, ones)

    def prior(self, values: Values) -> Prior:
        return Prior(self.layout, values, *self._precisions())

    def _precisions(self) -> tuple[Tensor, Tensor]:
        """A matrix for the shared parameters, and a diagonal for any one city's."""
        layout = self.layout
        shared = self.noise.new_zeros(layout.shared_size, layout.shared_size)
        city = self.noise.new_zeros(layout.city_size)
        for block in layout.blocks:
            place, own = layout.places[block.name], 1 / self.variance(block)
            unit = self.unit(block).flatten()
            if block.scope == "city":
                city[place] = own.flatten() / unit**2
            else:
                precision = own.flatten()[:, None] * self._deviation(block)
                shared[place, place] = precision / unit / unit[:, None]
        return shared, city

    def learn(self, values: Values, posterior: Laplace) -> None:
        """MacKay's update: a block's sum of squares over the number that the data determine."""
        self.used = 0.0
        for block in self.layout.blocks:
            unit, stated, prior = self.unit(block), block.spread, self.variance(block)
            own, variance = values[block.name] / unit, self._posterior_variance(block, posterior)
            if block.relative == "itself":
                whole = posterior.covariance(self.layout.places[block.name]).diagonal()
                squares = own.square() + whole.view_as(own) / unit**2
                stated *= float(((squares * unit).sum() / unit.sum()).sqrt())
            if block.scope != "city":
                own = (self._deviation(block) @ own.flatten()).view_as(own)
            settled = float((1 - variance / prior).clamp(min=0).sum())
            self.used += settled
            if block.learned:
                squares = (own.square() / self.tails.get(block.name, 1.0)).sum()
                pooled = (squares + PSEUDO_COUNT * stated**2) / (settled + PSEUDO_COUNT)
                self.spread[block.name] = min(max(float(pooled.sqrt()), 1e-6), WIDEST)
            else:
                self.spread[block.name] = stated
            if block.heavy:
                distance = (own.square() + variance) / self.spread[block.name] ** 2
                self.tails[block.name] = (TAIL + distance) / (TAIL + 1)

    def signal(self, posterior: Laplace) -> Tensor:
        """Each small effect's precision from the data over that from its prior, as
        (effects, 2, levers): under 0 if it adds to strength, and under 1 if to stretch."""
        signals = []
        for block in self.layout.blocks:
            if block.scaled_by:
                variance = self._posterior_variance(block, posterior).clamp(min=1e-30)
                signal = (self.variance(block) / variance - 1).clamp(min=0)
                slot = torch.tensor([block.slot != "stretch", block.slot == "stretch"])[:, None]
                signals.append(signal.flatten(0, -2)[:, None] * slot)
        return torch.cat(signals)

    def _posterior_variance(self, block: Block, posterior: Laplace) -> Tensor:
        """Of each entry's own part, in the block's units."""
        place, unit = self.layout.places[block.name], self.unit(block)
        if block.scope == "city":
            return posterior.city_variances[:, place].unflatten(1, unit.shape) / unit**2
        covariance = posterior.covariance(place) / unit.flatten() / unit.flatten()[:, None]
        deviation = self._deviation(block)
        variance = ((deviation @ covariance) * deviation).sum(1).view_as(unit)
        if block.pooled:
            variance += 1 / ((1 / self.variance(block)).sum(1, keepdim=True) + block.pooled**-2)
        return variance

    def _deviation(self, block: Block) -> Tensor:
        """The matrix that takes the owners' common part out of a block's entries."""
        own = 1 / self.variance(block)
        eye = torch.eye(own.numel(), dtype=own.dtype)
        if not block.pooled:
            return eye
        shares = own / (own.sum(1, keepdim=True) + block.pooled**-2)
        return eye - torch.block_diag(*(row.expand(len(row), -1) for row in shares))
