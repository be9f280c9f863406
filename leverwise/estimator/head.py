"""The network's last layer, where budgets enter: its weights, outputs and derivatives.

For city c, week t and lever l, on the log scale of the outcome:

    amplitude = mean[l] * exp(traits[c, t] @ weights[l] + city effects[c, l] + trunk[c, t, l])
    response = amplitude * (curve[l](x) - curve[l](the city's usual x))

Each head (outcome, demand, supply) is a baseline plus the responses that load on it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from leverwise.estimator.encoding import Encoded
from leverwise.estimator.teacher import KNOTS

CITY_GROUPS = ("city", "city drift", "city surprise")
SATURATION = 0.6  # the prior's centre: slope falls as this power of (x + 0.25)

_LOG_KNOTS = torch.tensor(np.log((KNOTS + 0.25) / 1.25))
# Log slopes at the knots are a straight line in log spend, plus a bend at each inner knot.
_BENDS = [(_LOG_KNOTS - at).mul(1 if at >= 0 else -1).clamp(min=0) for at in _LOG_KNOTS[1:-1]]
SHAPES = torch.stack([-_LOG_KNOTS, *_BENDS], dim=1)  # (knots, shape weights)


@dataclass(frozen=True)
class Weights:
    lever: Tensor  # (levers, 1 + traits + 1 + shape weights): see `lever_groups`
    base: Tensor  # (heads, regressors)
    unit: Tensor  # (levers, covariates): how a unit's covariates scale its own effect
    week: Tensor  # (weeks, heads): shocks common to all cities, in standard deviations
    city: Tensor  # (cities, levers, len(CITY_GROUPS))

    def shared(self) -> Tensor:
        """All but the cities' own weights, as one vector."""
        return torch.cat([part.flatten() for part in (self.lever, self.base, self.unit, self.week)])

    def moved(self, shared: Tensor, city: Tensor) -> "Weights":
        parts = (self.lever, self.base, self.unit, self.week)
        steps = shared.split([part.numel() for part in parts])
        lever, base, unit, week = (p + step.view(p.shape) for p, step in zip(parts, steps))
        return Weights(lever, base, unit, week, self.city + city.view(self.city.shape))


class Offsets(NamedTuple):
    """What the trunk adds: (cities, weeks, heads) to baselines, (..., levers) to log amplitudes."""

    base: Tensor
    lever: Tensor

    def at(self, index: Any) -> "Offsets":
        return Offsets(self.base[index], self.lever[index])


def slopes_at_knots(lever: Tensor) -> Tensor:
    """From `Weights.lever` (..., levers, n) to (..., levers, knots)."""
    logs = lever[..., -SHAPES.shape[1] :] @ SHAPES.T - SATURATION * _LOG_KNOTS
    return logs.clamp(-8, 4).exp()


class Head:
    """The last layer on one set of encoded rows. `at` is an index of (cities, weeks)."""

    def __init__(self, data: Encoded) -> None:
        self.data = data
        self.traits = torch.cat([*data.traits.values()], -1)
        self.regressors = torch.cat([*data.regressors.values()], -1)
        self.habit = data.habit[:, None].expand(data.x.shape)
        self.exposure = data.exposure[:, None].expand(data.x.shape)
        self.age = data.age[None, :, None].expand(data.x.shape)
        self.city = torch.arange(len(data.cities))[:, None].expand(data.observed.shape)
        traits = [name for name, block in data.traits.items() for _ in range(block.shape[-1])]
        self.lever_groups = ["mean", *traits, "habit", "saturation", *["bend"] * len(_BENDS)]
        self.base_groups = [n for n, b in data.regressors.items() for _ in range(b.shape[-1])]

    def zeros(self, covariates: int) -> Weights:
        (cities, weeks, levers), heads = self.data.x.shape, self.data.heads.shape[-1]
        new = self.data.x.new_zeros
        return Weights(
            lever=new(levers, len(self.lever_groups)),
            base=new(heads, len(self.base_groups)),
            unit=new(levers, covariates),
            week=new(weeks, heads),
            city=new(cities, levers, len(CITY_GROUPS)),
        )

    def columns(self, group: str) -> Tensor:
        """Which of the baseline's regressors belong to a group."""
        return torch.tensor([name == group for name in self.base_groups])

    def log_multiplier(self, lever: Tensor, city: Tensor, at: Any) -> Tensor:
        """The part of the log amplitude that is linear in the weights, as (..., levers)."""
        count, own = self.traits.shape[-1], city[self.city[at]]
        shared = self.traits[at] @ lever[:, 1 : 1 + count].T + self.habit[at] * lever[:, 1 + count]
        return shared + own[..., 0] + own[..., 1] * self.age[at]

    def multiplier(self, weights: Weights, trunk: Tensor, at: Any) -> Tensor:
        logs = self.log_multiplier(weights.lever, weights.city, at) + self.exposure[at] + trunk
        return logs.clamp(-6, 4).exp()

    def response(self, weights: Weights, trunk: Tensor, at: Any, basis: Tensor) -> Tensor:
        """With areas as the `basis` (..., levers, knots), each response; with hats, its slope."""
        curve = (basis * slopes_at_knots(weights.lever)).sum(-1)
        return weights.lever[:, 0] * self.multiplier(weights, trunk, at) * curve

    def derivatives(
        self, weights: Weights, trunk: Tensor, at: Any, basis: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Of `response`, by its own lever's weights and by its city's first two."""
        multiplier = self.multiplier(weights, trunk, at)
        pieces = basis * slopes_at_knots(weights.lever) * multiplier[..., None]
        per_mean = pieces.sum(-1, keepdim=True)
        value = weights.lever[:, :1] * per_mean
        by_lever = [
            per_mean,
            value * self.traits[at][..., None, :],
            value * self.habit[at][..., None],
            weights.lever[:, :1] * (pieces @ SHAPES),
        ]
        return torch.cat(by_lever, -1), torch.cat([value, value * self.age[at][..., None]], -1)

    def structure(self, weights: Weights, offsets: Offsets, cities: Any = slice(None)) -> Tensor:
        """All that context and spend explain of each head, as (cities, weeks, heads)."""
        data = self.data
        response = self.response(weights, offsets.lever, cities, data.area[cities])
        response = response + weights.city[cities][:, None, :, 2] * data.surprise[cities]
        baseline = self.regressors[cities] @ weights.base.T + offsets.base
        return baseline + response @ data.loading[cities]
