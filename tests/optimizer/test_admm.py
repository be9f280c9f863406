from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

from leverwise.budget.limits import Row
from leverwise.budget.verifier import breaches
from leverwise.config.schema import Optimizer
from leverwise.optimizer.admm import QUICK, solve
from leverwise.optimizer.problem import Problem, Utility
from tests.support import problems


def random_problem(seed, cities=6, levers=3):
    """Its limits are drawn around a point, so they can all hold. Some floors are negative."""
    rng = np.random.default_rng(seed)
    surfaces = problems.concave(rng, cities, levers)
    shift = (0.3 * surfaces.high * (rng.random(surfaces.high.shape) < 0.15)).round(2)
    surfaces = replace(surfaces, low=-shift, high=surfaces.high - shift)
    inside = (
        surfaces.low + rng.uniform(0.35, 0.8, shift.shape) * (surfaces.high - surfaces.low)
    ).round(2)
    frozen, rows = rng.random(shift.shape) < 0.1, []
    for i in range(rng.integers(0, 6)):
        own = rng.integers(cities) * levers + np.arange(levers)
        cells = own if i % 2 else np.flatnonzero(rng.random(inside.size) < 0.5)
        weights = np.eye(levers)[0] - 0.4 if i == 3 else np.ones(len(cells))
        value, slack = weights @ inside.flat[cells], rng.uniform(1, 100) * (i != 2)
        rows += [
            Row(f"row {i}", cells.tolist(), weights.tolist(), value - slack, value + slack)
        ] * rng.integers(1, 3)
    floor, ceiling = (np.where(frozen, inside, side) for side in (surfaces.low, surfaces.high))
    penalty = rng.uniform(0, 0.3, shift.shape) * (shift == 0) if seed % 2 else None
    return Problem(surfaces, problems.limits(inside, floor, ceiling, None, rows), penalty)


def objective(problem):
    return Utility.of(problem, np.abs(problem.limits.reference).sum())


def best_by_slsqp(problem):
    limits, utility = problem.limits, objective(problem)
    unit, (matrix, lower, upper) = 1000, limits.system()
    _, distinct = np.unique(matrix.toarray(), axis=0, return_index=True)

    def loss(x):
        model = utility.expand(unit * x.reshape(limits.floor.shape).T, order=1)
        return -model.value.sum() / unit, -model.gradient.T.ravel()

    found = minimize(
        loss,
        limits.reference.ravel() / unit,
        jac=True,
        method="SLSQP",
        bounds=np.column_stack([limits.floor.ravel(), limits.ceiling.ravel()]) / unit,
        constraints=LinearConstraint(
            matrix.toarray()[distinct], lower[distinct] / unit - 1e-9, upper[distinct] / unit + 1e-9
        ),
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return -found.fun * unit


def value(problem, plan):
    return objective(problem).expand(plan.T, order=1).value.sum()


@given(st.integers(0, 2**32))
def test_random_constraints_are_kept_and_slsqp_finds_no_better(seed):
    problem = random_problem(seed)
    solution, limits = solve(problem, QUICK), problem.limits
    cents, (matrix, lower, upper) = np.rint(solution.plan * 100), limits.system()
    assert solution.status == "optimal"
    assert cents.sum() == round(limits.total * 100)
    assert (cents / 100 == solution.plan).all()
    assert ((limits.floor <= solution.plan) & (solution.plan <= limits.ceiling)).all()
    assert (
        (lower - 1e-6 <= matrix @ cents.ravel() / 100)
        & (matrix @ cents.ravel() / 100 <= upper + 1e-6)
    ).all()
    best, start = best_by_slsqp(problem), value(problem, limits.reference)
    assert value(problem, solution.plan) - start == pytest.approx(best - start, rel=1e-4, abs=0.02)
    if solution.gap is not None:
        assert best - value(problem, solution.plan) <= solution.gap + 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_cvxopt_city_steps_agree_with_batched_ones(seed):
    problem = random_problem(seed)
    exact, batched = (solve(problem, s) for s in (Optimizer(solver="cvxopt", ray="never"), QUICK))
    assert exact.status == "optimal"
    assert value(problem, exact.plan) == pytest.approx(value(problem, batched.plan), abs=0.05)


def test_a_jointly_non_concave_surface_raises_rho_and_converges():
    strength = np.linspace(0.5, 1, 8)
    high = np.full((8, 2), 100.0)
    twisted = problems.fitted(
        lambda x: strength * (x[:, :1] * x[:, 1:] + 0.2 * np.log1p(3 * x).sum(1, keepdims=True)),
        2,
        high,
    )
    problem = Problem(twisted, problems.limits(0.45 * high, 0 * high, high))
    assert np.linalg.eigvalsh(twisted.expand(0.45 * high.T).hessian.T).max() > 0
    solution = solve(problem, QUICK)
    assert (solution.status, solution.gap) == ("optimal", None)
    assert solve(problem, QUICK.model_copy(update={"max_rounds": 2})).rho > 2
    assert value(problem, solution.plan) >= 0.99 * best_by_slsqp(problem)


def test_an_iteration_limit_is_never_called_optimal_and_still_keeps_the_limits():
    problem = random_problem(0)
    solution = solve(problem, Optimizer(max_rounds=2))
    assert (solution.status, solution.rounds) == ("iteration_limit", 2)
    assert breaches(solution.plan, problem.limits) == []


def test_prices_are_what_one_more_unit_would_win():
    surfaces = problems.concave(np.random.default_rng(0), 5, 2)
    middle = (surfaces.high / 2).round(2)

    def solved(more=0, eased=0):
        cap = Row("cap", [0, 2, 4], [1, 1, 1], upper=round(0.3 * middle[:3, 0].sum()) + eased)
        limits = problems.limits(
            middle, surfaces.low, surfaces.high, round(middle.sum() + more, 2), [cap]
        )
        solution = solve(Problem(surfaces, limits), QUICK)
        return solution, surfaces.outcome(solution.plan).sum()

    solution = solved()[0]
    assert solution.price == pytest.approx((solved(more=5)[1] - solved(more=-5)[1]) / 10, rel=0.01)
    assert solution.row_prices[0] == pytest.approx(
        (solved(eased=5)[1] - solved(eased=-5)[1]) / 10, rel=0.01
    )


def test_the_penalty_is_the_papers_hellinger_distance_times_the_total():
    problem = random_problem(1)
    reference = np.abs(problem.limits.reference)
    problem = replace(problem, limits=replace(problem.limits, reference=reference))
    plan = reference * np.random.default_rng(0).uniform(0.9, 1.5, reference.shape)
    penalty = (
        problem.surfaces.lift(plan).sum()
        - Utility.of(problem, plan.sum()).expand(plan.T).value.sum()
    )
    distance = (np.sqrt(plan / plan.sum()) - np.sqrt(reference / reference.sum())) ** 2
    expected = (plan.sum() / reference.sum()) ** (-1 / 3) * (problem.penalty * distance).sum()
    assert penalty == pytest.approx(plan.sum() * expected, rel=0.01)
