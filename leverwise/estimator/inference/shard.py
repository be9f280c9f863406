"""Some cities' share of the work of a fit. A worker holds its shards from start to end.

Each method is a pure function of the parameters and of what it is given. It returns sums, and one
small result for each city, so the fit is the same wherever its shards are held.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from leverwise.estimator.algebra import gram_matrix
from leverwise.estimator.inference.derivatives import Columns, derivatives
from leverwise.estimator.inference.laplace import Arrow
from leverwise.estimator.inference.occam import derivative_variances
from leverwise.estimator.likelihoods.lift_tests import Sites, by_site, joined
from leverwise.estimator.likelihoods.noise import Noise, Whitener
from leverwise.estimator.parameters import Point
from leverwise.estimator.structure import Structure


class Fitted(NamedTuple):
    """What the loss needs to know of the model, at some values of the parameters."""

    residuals: Tensor  # (heads, cities, periods)
    returns: Tensor  # (tests,)
    derivative_variances: Tensor  # see `occam.py`


class Curvature(NamedTuple):
    """Some cities' part of the Hessian, with n shared parameters and m of each city's own."""

    history: Arrow  # as if there were no shocks
    shared_with_shocks: Tensor  # (factors, n, periods)
    own_with_shocks: Tensor  # (factors, cities, m, periods)
    sites: Tensor  # (sites, n + m) the derivatives of each site's part of its test's return


@dataclass(frozen=True)
class Shard:
    """The model on some cities, and the sites of the tests that lie in them."""

    structure: Structure
    sites: list[Sites]
    tests: int  # how many there are in all cities
    counted: Tensor  # (heads, cities, periods) the rows that the likelihood counts

    def evaluate(self, point: Point) -> Fitted:
        """These cities' residuals, and their part of the two sums."""
        grid = self.structure.grid
        predictor = self.structure.predictor(self.structure.layout.named(*point))
        response = predictor.response
        stock = response.stock(grid.spend)
        saturation = response.saturation(stock)
        fitted = predictor.heads(grid.spend, saturation)
        returns = by_site(self.sites, predictor, grid.spend, stock).sum(0)
        return Fitted(
            (grid.heads.centred - fitted) * grid.heads.measured,
            returns.new_zeros(self.tests).index_add(0, joined(self.sites, "test"), returns),
            derivative_variances(predictor, stock, saturation, self.counted),
        )

    def gradient(self, point: Point, slopes: Fitted) -> Point:
        """Of a function that has these `slopes` by what `evaluate` returns."""
        free = Point(*(part.clone().requires_grad_() for part in point))
        pairs = zip(self.evaluate(free), slopes)
        linear = torch.stack([(output * slope).sum() for output, slope in pairs]).sum()
        return Point(*torch.autograd.grad(linear, free, materialize_grads=True))

    def curvature(self, point: Point, noise: Noise, weights: Tensor) -> Curvature:
        """For innovations with these `weights` (factors, cities, periods)."""
        structure = self.structure
        measured = structure.grid.heads.measured
        count = structure.layout.shared_size
        found = derivatives(structure, self.sites, structure.layout.named(*point))
        whitener = Whitener(noise, structure.kernels, measured)
        arrows = []
        with_shocks = []
        for factor, (mix, root) in enumerate(zip(torch.tensor(noise.rotation), weights.sqrt())):
            columns = Columns.joined([each.mixed(mix) for each in found])
            distinct = columns.distinct.mul_(measured[factor])
            rows = whitener.filter(factor, slice(None)).innovations(distinct).mul_(root)
            # A city's own parameters come last, and each has a column to itself.
            shared = rows[: len(rows) - structure.layout.city_size]
            own = rows[len(shared) :].transpose(0, 1)
            source = columns.source[:count]
            scale = columns.scale[:count]
            gram = gram_matrix(shared.flatten(1))[source][:, source]
            border = (own @ shared.permute(1, 2, 0))[..., source]
            arrows.append((gram * scale * scale[:, None], border * scale, own @ own.mT))
            by_period = (shared * root).sum(1)[source]
            with_shocks.append((by_period * scale[:, None], own * root[:, None]))
        history = Arrow(*(torch.stack(parts).sum(0) for parts in zip(*arrows)))
        by_shared, by_own = map(torch.stack, zip(*with_shocks))
        sites = torch.cat([each.returns.flatten(0, 1) for each in found]).T
        return Curvature(history, by_shared, by_own, sites)
