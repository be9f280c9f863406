"""Gaussian priors whose scales are learned from the data.

That is what lets a term vanish where the data show nothing, and cities share strength: where they
prove alike their own effects shrink away, and where they differ each keeps its own.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from leverwise.estimator.algebra import TINY, tail_cost
from leverwise.estimator.inference.laplace import Arrow, Laplace
from leverwise.estimator.inference.return_prior import Gaussian, stand_in
from leverwise.estimator.parameters import Block, Layout, Point, Values
from leverwise.estimator.priors import HEAVY

PSEUDO_COUNT = 1.0  # observations that a prior's stated scale counts as


class Precision(NamedTuple):
    """Of the prior on all parameters, for one step."""

    shared: Tensor  # a matrix
    city: Tensor  # the diagonal of any one city's
    mean: Tensor  # of the shared parameters
    log_evidence: float  # what the true priors add to that of these Gaussians

    def penalty(self, point: Point) -> Tensor:
        """Minus twice the log density, up to a constant."""
        apart = point.shared - self.mean
        return apart @ self.shared @ apart + (point.city.square() * self.city).sum()

    def added_to(self, arrow: Arrow) -> Arrow:
        """The posterior's precision, from the likelihoods'."""
        shared = arrow.shared.clone()
        shared[: len(self.shared), : len(self.shared)] += self.shared
        return Arrow(shared, arrow.border, arrow.blocks + self.city.diag())


@dataclass(frozen=True)
class EmpiricalBayes:
    """The present scale of every block's prior."""

    layout: Layout
    noise_sd: Tensor  # (heads,)
    scales: dict[str, float]
    # Of a heavy block: each parameter's variance over the block's.
    tails: dict[str, Tensor] = field(default_factory=dict)
    fitted_freedom: float = 0.0  # the effective number of parameters
    returns: Gaussian | None = None  # see `return_prior.py`
    returns_evidence: float = 0.0

    @classmethod
    def stated(cls, layout: Layout) -> Self:
        """At the scales from which a search starts."""
        scales = {block.name: block.prior.scale * block.prior.start for block in layout.blocks}
        return cls(layout, torch.ones(layout.owners["head"], dtype=torch.float64), scales)

    def on(self, layout: Layout) -> Self:
        """For a `layout` with further blocks."""
        return replace(self, layout=layout, scales=self.stated(layout).scales | self.scales)

    def unit(self, block: Block) -> Tensor:
        """Of the block's scale, as (size, owners). A control function's is the noise."""
        return self._in_noise(block, block.unit)

    def mean(self, block: Block) -> Tensor:
        """Of the block's prior, as (size, owners)."""
        return self._in_noise(block, block.centre)

    def variance(self, block: Block) -> Tensor:
        """Of each parameter's own part, in the block's unit, as (size, owners)."""
        ones = self.noise_sd.new_ones(self.layout.shape(block))
        return self.scales[block.name] ** 2 * self.tails.get(block.name, ones)

    @cached_property
    def precision(self) -> Precision:
        """At the present scales."""
        shared = self.noise_sd.new_zeros(self.layout.shared_size, self.layout.shared_size)
        city = self.noise_sd.new_zeros(self.layout.city_size)
        mean = self.noise_sd.new_zeros(self.layout.shared_size)
        for block in self.layout.blocks:
            place = self.layout.places[block.name]
            unit = self.unit(block).flatten()
            own = 1 / self.variance(block).flatten() / unit
            if block.scope == "city":
                city[place] = own / unit
            elif block.name == "amplitude" and self.returns:
                shared[place, place] = torch.tensor(self.returns.precision) / unit / unit[:, None]
                mean[place] = torch.tensor(self.returns.moments()[0]) * unit
            else:
                shared[place, place] = own[:, None] * self._deviation(block) / unit
                mean[place] = self.mean(block).flatten()
        return Precision(shared, city, mean, self._log_evidence())

    def learned(self, values: Values, posterior: Laplace) -> Self:
        """MacKay's update: a block's sum of squares over the number that the data determine.

        The `posterior` must be that of this prior.
        """
        likelihood, fitted_freedom = self.returns_likelihood(values, posterior)
        returns, returns_evidence = stand_in(likelihood)
        scales = dict(self.scales)
        tails = {}
        for block in (block for block in self.layout.blocks if block.name != "amplitude"):
            scale = block.prior.scale
            own = (values[block.name] - self.mean(block)) / self.unit(block)
            if block.prior.pooled:
                own = (self._deviation(block) @ own.flatten()).view_as(own)
            variance = self._posterior_variance(block, posterior)
            freedom = float((1 - variance / self.variance(block)).clamp(min=0).sum())
            fitted_freedom += freedom
            if block.prior.learned:
                squares = (own.square() / self.tails.get(block.name, 1.0)).sum()
                learned = (squares + PSEUDO_COUNT * scale**2) / (freedom + PSEUDO_COUNT)
                scale = float(learned.sqrt().clamp(1e-6, 2))
            scales[block.name] = scale
            if block.prior.heavy:
                distance = (own.square() + variance) / scale**2
                tails[block.name] = (HEAVY + distance) / (HEAVY + 1)
        return replace(
            self,
            scales=scales,
            tails=tails,
            fitted_freedom=fitted_freedom,
            returns=returns,
            returns_evidence=returns_evidence,
        )

    def returns_likelihood(self, values: Values, posterior: Laplace) -> tuple[Gaussian, float]:
        """What the data alone say of the levers' returns, and how many they determine."""
        place = self.layout.places["amplitude"]
        unit = self.unit(self.layout.block("amplitude"))[0]
        units = unit * unit[:, None]
        covariance = (posterior.covariance(place) / units).numpy()
        precision = np.linalg.inv(covariance)
        whole = Gaussian(precision, precision @ (values["amplitude"][0] / unit).numpy())
        before = (self.precision.shared[place, place] * units).numpy()
        prior = Gaussian(before, before @ (self.precision.mean[place] / unit).numpy())
        likelihood = whole.times(prior, -1)
        return likelihood, float(np.trace(covariance @ likelihood.precision))

    def precision_ratios(self, posterior: Laplace) -> Tensor:
        """Each modifier's precision from the data over that from its prior: (modifiers, 2, levers).

        It stands first if it adds to the log multiplier, and second if to the saturation offset.
        """
        ratios = []
        for block in (block for block in self.layout.blocks if block.is_modifier):
            variance = self._posterior_variance(block, posterior).clamp(min=TINY)
            ratio = (self.variance(block) / variance - 1).clamp(min=0)
            slot = torch.tensor([block.slot == "log_multiplier", block.slot != "log_multiplier"])
            ratios.append(ratio.flatten(0, -2)[:, None] * slot[:, None])
        return torch.cat(ratios)

    def modifiers_costs(self, point: Point) -> Tensor:
        """Their part of the priors' penalty: (2, levers), in the log multiplier and the offset."""
        prior = self.precision
        apart = point.shared - prior.mean
        each = self.layout.named(apart * (prior.shared @ apart), point.city.square() * prior.city)
        costs = apart.new_zeros(2, self.layout.owners["lever"])
        for block in (block for block in self.layout.blocks if block.is_modifier):
            costs[int(block.slot == "saturation_offset")] += each[block.name].flatten(0, -2).sum(0)
        return costs.clamp(min=0)

    def _log_evidence(self) -> float:
        cost = sum(float(tail_cost(tails)) for tails in self.tails.values())
        for block in (block for block in self.layout.blocks if block.prior.learned):
            ratio = torch.tensor(self.scales[block.name] / block.prior.scale) ** 2
            cost += PSEUDO_COUNT / HEAVY * float(tail_cost(ratio))
        return self.returns_evidence - cost / 2

    def _in_noise(self, block: Block, value: Tensor | float) -> Tensor:
        in_noise = block.slot == "control" and not block.prior.absolute
        noise = self.noise_sd if in_noise else self.noise_sd.new_ones(1)
        return (value * noise).expand(self.layout.shape(block))

    def _posterior_variance(self, block: Block, posterior: Laplace) -> Tensor:
        """Of each parameter's own part, in the block's unit."""
        place = self.layout.places[block.name]
        unit = self.unit(block)
        if block.scope == "city":
            return posterior.city_variances[:, place].unflatten(1, unit.shape) / unit**2
        deviation = self._deviation(block) / unit.flatten()
        variance = ((deviation @ posterior.covariance(place)) * deviation).sum(1).view_as(unit)
        if pooled := block.prior.pooled:
            variance += 1 / ((1 / self.variance(block)).sum(1, keepdim=True) + pooled**-2)
        return variance

    def _deviation(self, block: Block) -> Tensor:
        """The matrix that takes the owners' common part out of a block's parameters."""
        own = 1 / self.variance(block)
        identity = torch.eye(own.numel(), dtype=own.dtype)
        if not block.prior.pooled:
            return identity
        shares = own / (own.sum(1, keepdim=True) + block.prior.pooled**-2)
        return identity - torch.block_diag(*(row.expand(len(row), -1) for row in shares))
