"""Up to 60 levers and down to one market, on surfaces whose best plan is known."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest

from leverwise.config.schema import Optimizer
from leverwise.optimizer.admm import solve
from leverwise.optimizer.problem import Problem, Utility
from tests.support import problems


@dataclass(frozen=True)
class Logarithms:
    """`sum strength * log(spend)`, less a multiple of the squared sum of each pair's spend."""

    strength: np.ndarray  # (levers, cities)
    crowding: np.ndarray  # (pairs, cities)
    basis: SimpleNamespace

    def take(self, cities):
        return replace(self, strength=self.strength[:, cities], crowding=self.crowding[:, cities])

    def is_concave(self):
        return True

    def expand(self, spend, order=2):
        value, gradient = (self.strength * np.log(spend)).sum(axis=0), self.strength / spend
        hessian = -np.eye(len(spend))[..., None] * gradient / spend
        for pair, weight in zip(map(list, self.basis.terms), self.crowding):
            both = spend[pair].sum(axis=0)
            value, gradient[pair] = value - weight * both**2 / 2, gradient[pair] - weight * both
            hessian[np.ix_(pair, pair)] -= weight
        return value, gradient, hessian


def with_known_optimum(cities, levers):
    """Strengths are solved for, so that every slope at `best` is 1. Levers differ 1,000-fold."""
    rng = np.random.default_rng(levers)
    best = (10 ** rng.uniform(2, 5, (levers, 1)) * rng.lognormal(0, 1, cities)).round(2)
    pairs = [(i, j) for i, j in [(0, 1), (1, 4), (2, 59), (7, 30)] if j < levers]
    crowding, slope = np.zeros((len(pairs), cities)), np.ones(best.shape)
    for i, pair in enumerate(map(list, pairs)):
        crowding[i] = 0.5 / best[pair].sum(axis=0)
        slope[pair] += 0.5
    surfaces = Logarithms(slope * best, crowding, SimpleNamespace(terms=pairs))
    reference = (best * rng.uniform(0.8, 1.25, best.shape)).round(2).T
    limits = problems.limits(reference, 0.5 * reference, 1.5 * reference, round(best.sum(), 2))
    return Problem(surfaces, limits), best.T


@pytest.mark.parametrize(
    ("cities", "levers", "solver"),
    [
        (1, 1, "batched"),
        (1, 2, "batched"),
        (1, 60, "batched"),
        (1, 60, "cvxopt"),
        (50, 60, "batched"),
    ],
)
def test_the_known_optimum_is_found_in_few_rounds(cities, levers, solver):
    problem, best = with_known_optimum(cities, levers)
    solution = solve(problem, Optimizer(solver=solver, ray="never"))
    assert solution.status == "optimal"
    assert solution.rounds <= 40
    np.testing.assert_allclose(solution.plan, best, rtol=2e-3)
    assert solution.price == pytest.approx(1, rel=1e-3)


def test_what_a_round_holds_grows_with_the_levers_and_not_their_square():
    def held(levers):
        problem, best = with_known_optimum(10, levers)
        return sum(part.nbytes for part in Utility.of(problem, 1.0).expand(best.T))

    assert held(60) <= 10 * held(6)
