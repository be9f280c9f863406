"""Gaussian priors on the head's weights, with their widths learned from the data.

Learning the widths (empirical Bayes) is what lets cities share strength: where cities prove
alike, their own effects shrink to nothing, and where they differ, each keeps its own.
"""

import torch
from torch import Tensor

from leverwise.config.schema import Model
from leverwise.estimator.head import CITY_GROUPS, Head, Weights

# Standard deviations to start from. Each counts as `PSEUDO_COUNT` observations.
LEARNED = {
    "context": 0.12,
    "category": 0.15,
    "season": 0.1,
    "local season": 0.04,
    "drift": 0.05,
    "city": 0.25,
    "city drift": 0.08,
    "bend": 0.12,
    "base context": 0.05,
    "base category": 0.05,
    "base season": 0.04,
    "base local season": 0.02,
    "week": 0.15,
}
FIXED = {"habit": 0.2, "saturation": 0.12, "trend": 0.1, "unit": 0.5}
# In multiples of the typical amplitude: see `Priors.variances`.
RELATIVE = {"mean": 0.7, "surprise": 1.0, "standing": 0.5, "overlap": 0.05, "city surprise": 0.08}
SHARED_SATURATION = 0.25
PSEUDO_COUNT = 2.0
GROUNDED_AT = 20  # experiments on a lever, at which its standing bias has half its freedom
OFF = 1e-9


class Priors:
    def __init__(self, head: Head, weights: Weights, tested: Tensor, settings: Model) -> None:
        """`tested` is the lever of each experiment."""
        levers, heads = len(weights.lever), len(weights.base)
        self.groups = head.lever_groups * levers + head.base_groups * heads
        self.groups += ["unit"] * weights.unit.numel() + ["week"] * weights.week.numel()
        self.spread = LEARNED | FIXED | RELATIVE
        self.off = set() if settings.confounding else {"surprise", "standing", "city surprise"}
        self.off |= set() if settings.positional_encoding else {"week"}
        # With no evidence, a unit of money is presumed to return alike on every lever. So a
        # lever's amplitude is its share of the typical spend times one elasticity, give or take.
        typical = torch.tensor(head.data.encoding.typical)
        self.share = typical / typical.sum()
        self.elasticity = self.correlation = 0.3  # the second is history's own, foresight and all
        # Only experiments can tell a standing bias in history from a lever's true return. With
        # few, the term is held near zero, and `grounding` weighs the doubt afterwards.
        count = torch.bincount(tested, minlength=levers).double()
        self.grounded = count / (count + GROUNDED_AT)
        first, second = torch.triu_indices(levers, levers, 1)
        # With none, not even the surprise term can be told from the return, and it is left out.
        self._foresight = (self.share * count.clamp(OFF, 1)).repeat(heads)
        self._sizes = {
            "mean": self.share,
            "standing": (self.share * self.grounded.clamp(min=OFF)).repeat(heads),
            "overlap": (self.share[first] * self.share[second]).sqrt().repeat(heads),
        }

    def members(self, group: str) -> Tensor:
        return torch.tensor([name == group for name in self.groups])

    def variances(self) -> tuple[Tensor, Tensor]:
        """Of the shared weights, and of one city's (levers x groups)."""
        spread = self.spread | dict.fromkeys(self.off, OFF)
        shared = torch.tensor([spread[name] for name in self.groups], dtype=self.share.dtype)
        for group, size in self._sizes.items():
            shared[self.members(group)] *= size * self.elasticity
        shared[self.members("surprise")] *= self._foresight * self.correlation
        city = self.share.new_tensor([spread[name] for name in CITY_GROUPS]).repeat(
            len(self.share), 1
        )
        city[:, 2] *= self.share * self.elasticity
        return shared**2, city.flatten() ** 2

    def precisions(self) -> tuple[Tensor, Tensor]:
        """As `variances`, inverted; the shared ones as a matrix, since levers pool two groups."""
        shared, city = self.variances()
        precision = torch.diag(1 / shared)
        pooled = {"mean": self.share, "saturation": SHARED_SATURATION * self.share**0}
        for group, common in pooled.items():
            at = self.members(group).nonzero()[:, 0]
            covariance = torch.diag(shared[at]) + torch.outer(common, common)
            precision[at[:, None], at] = torch.linalg.inv(covariance)
        return precision, 1 / city

    def learn(self, weights: Weights, shared_variance: Tensor, city_variance: Tensor) -> None:
        """MacKay's update: a group's sum of squares over the number that the data determine."""
        shared_prior, city_prior = self.variances()
        shared = weights.shared()
        groups = {
            name: (shared[at], shared_variance[at] / shared_prior[at])
            for name in LEARNED
            if (at := self.members(name)).any()
        }
        unsettled = (city_variance / city_prior).view(weights.city.shape)
        size = self.share * self.elasticity
        for i, name in enumerate(CITY_GROUPS):
            unit = size if name in RELATIVE else 1
            groups[name] = weights.city[..., i] / unit, unsettled[..., i]
        for name, (values, open_share) in groups.items():
            squares = values.square().sum() + PSEUDO_COUNT * (LEARNED | RELATIVE)[name] ** 2
            settled = (1 - open_share).clamp(min=0).sum() + PSEUDO_COUNT
            self.spread[name] = min(float((squares / settled).sqrt()), 3.0 if name == "week" else 1)

        # History knows only the sum of a lever's mean and its surprise term well. Widths learned
        # from the two apart would feed on each other, as one grew and the other cancelled it.
        mean = self.members("mean")
        surprise = shared[self.members("surprise")][: len(self.share)]
        self.correlation = max(self._size(shared[mean] + surprise, 0.0), self.elasticity / 2)
        self.elasticity = self._size(
            shared[mean] + (1 - self.grounded) * surprise, shared_variance[mean]
        )

    def _size(self, amplitudes: Tensor, variance: Tensor | float) -> float:
        return max(float(((amplitudes**2 + variance) / self.share).sum().sqrt()), 1e-4)
