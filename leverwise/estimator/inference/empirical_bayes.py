"""Gaussian priors whose scales are learned from the data.

That is what lets a term vanish where the data show nothing, and cities share strength: where they
prove alike their own effects shrink away, and where they differ each keeps its own.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from leverwise.estimator.algebra import TINY, tail_cost
from leverwise.estimator.inference.laplace import Arrow, Laplace
from leverwise.estimator.inference.return_prior import Gaussian, stand_in
from leverwise.estimator.parameters import Block, Layout, Values
from leverwise.estimator.priors import HEAVY

PSEUDO_COUNT = 1.0  # observations that a prior's stated scale counts as


class Precision(NamedTuple):
    """Of the prior on all parameters, for one step."""

    shared: Tensor  # a matrix
    city: Tensor  # the diagonal of any one city's
    mean: Tensor  # of the shared parameters
    log_evidence: float  # what the true priors add to that of these Gaussians

    def penalty(self, shared: Tensor, city: Tensor) -> Tensor:
        """Minus twice the log density, up to a constant."""
        apart = shared - self.mean
        return apart @ self.shared @ apart + (city.square() * self.city).sum()

    def added_to(self, arrow: Arrow) -> Arrow:
        """The posterior's precision, from the likelihoods'."""
        shared = arrow.shared.clone()
        shared[: len(self.shared), : len(self.shared)] += self.shared
        return Arrow(shared, arrow.border, arrow.blocks + self.city.diag())


class EmpiricalBayes:
    """The present scale of every block's prior."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.noise_sd = torch.ones(layout.owners["head"], dtype=torch.float64)
        self.scales = {block.name: block.prior.scale * block.prior.start for block in layout.blocks}
        self.tails: dict[str, Tensor] = {}  # of a heavy block: each variance over the block's
        self.fitted_freedom = 0.0  # the effective number of parameters
        self.returns: Gaussian | None = None  # see `return_prior.py`
        self._returns_evidence = 0.0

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

    def learn(self, values: Values, posterior: Laplace, prior: Precision) -> None:
        """MacKay's update: a block's sum of squares over the number that the data determine.

        The `posterior` must be that of this `prior`.
        """
        self.fitted_freedom = 0.0
        for block in self.layout.blocks:
            unit = self.unit(block)
            scale = block.prior.scale
            own = (values[block.name] - self.mean(block)) / unit
            if block.name == "amplitude":
                self.fitted_freedom += self._learn_returns(own[0], unit[0], posterior, prior)
                continue
            if block.prior.pooled:
                own = (self._deviation(block) @ own.flatten()).view_as(own)
            variance = self._posterior_variance(block, posterior)
            freedom = float((1 - variance / self.variance(block)).clamp(min=0).sum())
            self.fitted_freedom += freedom
            if block.prior.learned:
                squares = (own.square() / self.tails.get(block.name, 1.0)).sum()
                learned = (squares + PSEUDO_COUNT * scale**2) / (freedom + PSEUDO_COUNT)
                scale = float(learned.sqrt().clamp(1e-6, 2))
            self.scales[block.name] = scale
            if block.prior.heavy:
                distance = (own.square() + variance) / scale**2
                self.tails[block.name] = (HEAVY + distance) / (HEAVY + 1)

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

    def _log_evidence(self) -> float:
        cost = sum(float(tail_cost(tails)) for tails in self.tails.values())
        for block in (block for block in self.layout.blocks if block.prior.learned):
            ratio = torch.tensor(self.scales[block.name] / block.prior.scale) ** 2
            cost += PSEUDO_COUNT / HEAVY * float(tail_cost(ratio))
        return self._returns_evidence - cost / 2

    def _learn_returns(
        self, returns: Tensor, unit: Tensor, posterior: Laplace, prior: Precision
    ) -> float:
        """Match the stand-in for their prior afresh. Returns how many the data determine."""
        place = self.layout.places["amplitude"]
        units = unit * unit[:, None]
        covariance = (posterior.covariance(place) / units).numpy()
        precision = np.linalg.inv(covariance)
        before = (prior.shared[place, place] * units).numpy()
        whole = Gaussian(precision, precision @ returns.numpy())
        likelihood = whole.times(Gaussian(before, before @ (prior.mean[place] / unit).numpy()), -1)
        self.returns, self._returns_evidence = stand_in(likelihood)
        return float(np.trace(covariance @ likelihood.precision))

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
