from contextlib import nullcontext

import numpy as np
import pytest

from benchmarks.surfaces import problem
from leverwise.config.schema import Optimizer
from leverwise.optimizer.admm import solve
from leverwise.optimizer.cities import cut
from leverwise.optimizer.quadratic import across, partners_in
from leverwise.runtime import workers


@pytest.mark.parametrize(
    ("cities", "seats", "sizes"),
    [(40, 1, [40]), (40, 4, [10] * 4), (3, 50, [1] * 3), (9000, 2, [2250] * 4), (1, 1, [1])],
)
def test_every_worker_gets_the_same_number_of_cities(cities, seats, sizes):
    assert [run.stop - run.start for run in cut(np.ones(cities), seats)] == sizes


def test_the_few_cities_that_are_slow_are_spread_over_the_workers():
    seconds = np.where(np.arange(1000) < 40, 1.0, 1e-4)
    assert [(seconds[run] == 1).sum() for run in cut(seconds, 4)] == [10] * 4


@pytest.mark.parametrize("solver", ["batched", "cvxopt"])
def test_the_plan_does_not_depend_on_the_number_of_workers(monkeypatch, solver):
    posed, plans = problem(13, levers=3), []
    for seats in (1, 2, 5, 13):
        monkeypatch.setattr(workers, "seated", lambda _, seats=seats: nullcontext(seats))
        plans.append(solve(posed, Optimizer(solver=solver, ray="never")).plan)
    assert all(np.array_equal(plan, plans[0]) for plan in plans)


@pytest.mark.parametrize(
    ("terms", "width"), [([(0,), (5,)], 0), ([(0, 1), (1, 4), (3,)], 2), ([(0, 2, 3, 5)], 3)]
)
def test_the_kept_entries_multiply_as_the_whole_hessian_does(terms, width):
    rng, hessian, levers = np.random.default_rng(0), np.zeros((6, 6, 4)), np.arange(6)
    for term in terms:
        hessian[np.ix_(term, term)] += rng.normal(size=(len(term), len(term), 4))
    partners, move = partners_in(terms, 6), rng.normal(size=(6, 4))
    twist = hessian[levers[:, None], partners]
    product = hessian[levers, levers] * move + across(twist, partners, move)
    np.testing.assert_allclose(product, np.einsum("ijc,jc->ic", hessian, move))
    assert partners.shape == (6, width)
