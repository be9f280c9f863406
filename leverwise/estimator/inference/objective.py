"""What a fit minimises: minus twice the log posterior, as a pure function.

    loss = history's chi-squared + the tests' + the priors' penalty + the Occam factor's

It takes a `Point` of the parameters, and `Hyperparameters`. Nothing here changes either.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from leverwise.estimator.grid import Cities
from leverwise.estimator.inference.empirical_bayes import EmpiricalBayes
from leverwise.estimator.inference.hessian import Hessian
from leverwise.estimator.inference.laplace import Laplace
from leverwise.estimator.inference.occam import Occam
from leverwise.estimator.inference.shard import Fitted, Shard
from leverwise.estimator.likelihoods.beliefs import with_beliefs
from leverwise.estimator.likelihoods.history import History
from leverwise.estimator.likelihoods.lift_tests import LiftTests, joined
from leverwise.estimator.link import link_slope
from leverwise.estimator.parameters import Point
from leverwise.estimator.structure import Structure
from leverwise.experiments.evidence import Evidence
from leverwise.runtime.workers import LocalPool, Pool

Result = TypeVar("Result")
SHARD = 3_000_000  # entries of the Jacobian, which a shard builds all at once


@dataclass(frozen=True)
class Hyperparameters:
    """All that is learned between the steps of a fit, and held still within one."""

    history: History  # the noise, the shocks and the rows' weights
    test_weights: Tensor  # (tests,)
    priors: EmpiricalBayes
    occam: Occam


class Objective:
    """Of a `structure` and the `evidence` on its rows. A `pool` holds the cities, in shards."""

    def __init__(self, structure: Structure, evidence: Evidence, pool: Pool | None = None) -> None:
        grid = structure.grid
        layout = structure.layout
        half_life = structure.settings.experiment_half_life
        self.structure = structure
        self.tests = LiftTests(grid, with_beliefs(evidence, grid), half_life)
        has_past = grid.heads.measured.cumsum(-1) > grid.heads.measured.long()
        self.counted = grid.heads.measured & has_past
        self.counted[: grid.heads.first_step] &= ~self.tests.read_from
        self._pool = pool or LocalPool(())
        self._runs = grid.chunks(SHARD // (layout.shared_size + layout.city_size))
        # PyTorch would send a view to a worker with every other city's numbers.
        every = torch.arange(len(grid.cities))
        is_local = isinstance(self._pool, LocalPool)
        self.shards = [self._shard(run if is_local else every[run]) for run in self._runs]
        tests = [joined(shard.sites, "test") for shard in self.shards]
        cities = [joined(s.sites, "city") + run.start for s, run in zip(self.shards, self._runs)]
        self._sites = torch.stack([torch.cat(tests), torch.cat(cities)])

    def evaluate(self, point: Point) -> Fitted:
        """The model's residuals and returns."""
        residuals, *sums = zip(*self._map(Shard.evaluate, point))
        return Fitted(torch.cat(residuals, 1), *(torch.stack(each).sum(0) for each in sums))

    def loss(self, point: Point, fitted: Fitted, hyper: Hyperparameters) -> Tensor:
        """At a `point`, given what `evaluate` says of it."""
        of_tests = hyper.test_weights @ (self.tests.measured - fitted.returns).square()
        likelihoods = hyper.history.chi_squared(fitted.residuals) + of_tests
        priors = hyper.priors.precision.penalty(point)
        return likelihoods + priors + hyper.occam.penalty(fitted.derivative_variances)

    def gradient(self, point: Point, fitted: Fitted, hyper: Hyperparameters) -> tuple[float, Point]:
        """The loss and its gradient.

        The chain rule is split at `Fitted`, so that only one shard's graph is held at a time.
        """
        free = Point(*(part.clone().requires_grad_() for part in point))
        outputs = Fitted(*(part.detach().requires_grad_() for part in fitted))
        loss = self.loss(free, outputs, hyper)
        by_shared, by_city, by_residuals, *by_sums = torch.autograd.grad(loss, (*free, *outputs))
        slopes = [Fitted(own, *by_sums) for own in self._shared_out(by_residuals)]
        shared, city = zip(*self._map(Shard.gradient, point, slopes))
        gradient = Point(by_shared + torch.stack(shared).sum(0), by_city + torch.cat(city))
        return float(loss.detach()), gradient

    def hessian(self, point: Point, hyper: Hyperparameters) -> Hessian:
        """Gauss-Newton's, of the two likelihoods."""
        history = hyper.history
        noises = [history.noise] * len(self.shards)
        parts = self._map(Shard.curvature, point, noises, self._shared_out(history.weights))
        return Hessian(parts, history.shocks, self._sites, hyper.test_weights)

    def log_evidence(
        self, point: Point, fitted: Fitted, hyper: Hyperparameters, posterior: Laplace
    ) -> float:
        """Laplace's approximation to the marginal likelihood, on the heads' own scales."""
        grid = self.structure.grid
        prior = hyper.priors.precision
        rest = prior.penalty(point) + posterior.log_determinant
        rest -= prior.shared.logdet() + len(grid.cities) * prior.city.log().sum()
        squares = (self.tests.measured - fitted.returns).square()
        rest += (hyper.test_weights * squares - hyper.test_weights.log()).sum()
        slope = torch.tensor(link_slope(grid.scaling.link, (grid.outcome / grid.size).numpy()))
        linked = (
            1 + grid.heads.first_step - grid.heads.first_part
        )  # the heads that depend on the link
        log_jacobian = linked * (grid.size * slope).log()[self.counted[0]].sum()
        rest = rest / 2 + log_jacobian - prior.log_evidence
        return hyper.history.log_density(fitted.residuals) - float(rest)

    def _shard(self, cities: Cities) -> Shard:
        own = self.structure.of_cities(cities)
        return Shard(own, self.tests.of_cities(cities), len(self.tests), self.counted[:, cities])

    def _shared_out(self, series: Tensor) -> list[Tensor]:
        """Each shard's part of (n, cities, periods). A view would be sent with all the rest."""
        return [series[:, cities].clone() for cities in self._runs]

    def _map(self, work: Callable[..., Result], point: Point, *each: Sequence[Any]) -> list[Result]:
        points = [Point(point.shared, point.city[cities].clone()) for cities in self._runs]
        self._pool.hold(self.shards)
        return self._pool.map(work, points, *each)
