"""What history cannot say of a lever, and how far it would mislead."""

import torch
from torch import Tensor

from leverwise.estimator.grid import Grid, ridge
from leverwise.estimator.likelihoods.noise import mean_of
from leverwise.estimator.terms.term import Parts

STEADY = 0.02  # spend's standard deviation within a city, over its mean
ALIKE = 0.97  # the share of its variance that one other lever, or context and season, explains


def unidentified(grid: Grid, tested: set[str]) -> dict[str, str]:
    """The levers that have no test and whose spend has no variation of its own, with reasons."""
    levers, size = grid.scaling.schema.levers, mean_of(grid.spend.abs(), grid.observed, -1)
    scale = size.mean(0).clamp(min=1e-300)  # large and small cities count alike
    spend = _within(grid, grid.spend / scale)
    squares = spend.square().sum(1)
    means = ((size / scale).square() * grid.observed).sum((1, 2))
    steady = squares <= STEADY**2 * means
    unit = spend / squares.sqrt().clamp(min=1e-300)[:, None] * ~steady[:, None]
    closest, twin = (unit @ unit.T).square().fill_diagonal_(0).max(1)
    context = torch.cat([grid.numbers, grid.categories, grid.weekly(grid.harmonics(2))])
    context = _within(grid, context)
    spare = max(1 - len(context) / int(grid.observed.sum()), 1e-9)
    own = (unit - ridge(context, unit) @ context).square().sum(1) / spare

    reasons = {}
    for i, lever in enumerate(levers):
        if lever in tested or means[i] == 0:  # one that was never used is flagged cell by cell
            continue
        if steady[i]:
            reasons[lever] = "its spend has hardly varied"
        elif closest[i] >= ALIKE and levers[twin[i]] not in tested:
            reasons[lever] = f"its spend always moves with that of {levers[twin[i]]!r}"
        elif own[i] <= 1 - ALIKE:
            reasons[lever] = "its spend always follows the season or the context"
    return reasons


def confounding_shares(grid: Grid, parts: Parts) -> dict[str, float]:
    """How far history alone would overstate each lever's return, as a share of that return.

    It is the regression of the weekly changes in foresight on those in the levers' lifts.
    """
    both = grid.observed[:, 1:] & grid.observed[:, :-1]
    lifts = (parts.lifts() * parts.loading[0, ..., None]).diff()[:, both]
    sizes = lifts.norm(dim=1).clamp(min=1e-12)
    shares = ridge(lifts / sizes[:, None], parts.foresight[0].diff()[both]) / sizes
    return dict(zip(grid.scaling.schema.levers, shares.tolist()))


def _within(grid: Grid, values: Tensor) -> Tensor:
    """From (n, cities, weeks) to each observed row's distance from its city's mean: (n, rows)."""
    return (values - mean_of(values, grid.observed, -1))[:, grid.observed]
