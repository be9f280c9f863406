"""The verifier finds each kind of breach, and a solver that stops short is never believed."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from leverwise import InputError, LeverwiseError
from leverwise.budget import projection
from leverwise.budget.feasibility import require_feasible
from leverwise.budget.limits import Row
from leverwise.budget.lots import within_reach
from leverwise.budget.nearest import nearest_plan
from leverwise.budget.verifier import breaches
from leverwise.optimizer import admm
from leverwise.optimizer.problem import Problem
from tests.support import problems

PLAN = np.array([[100.0, 200.0], [300.0, 400.0]])
LIMITS = problems.limits(PLAN, 0 * PLAN, 2 * PLAN, rows=[Row("'cap'", [0, 2], [1, 1], upper=450)])
LOTS = {"min_buy": np.array([0, 0, 0, 350.0]), "round_to": np.array([0, 100.0, 0, 0])}


@pytest.mark.parametrize(
    ("move", "changes", "broken"),
    [
        ([0, 0, 0, 0], LOTS, []),
        ([0, 0, 0, 0.01], {}, ["the total"]),
        ([60, 0, 0, -60], {}, ["'cap'"]),
        ([0, 201, 0, -201], {}, ["the ceiling of city 0 / lever 1"]),
        ([0, 50, 0, -50], LOTS, ["the round amount of city 0 / lever 1"]),
        ([0, 100, 0, -100], LOTS, ["the minimum buy of city 1 / lever 1"]),
        ([np.nan, 0, 0, 0], {}, ["the rule that every budget is a number"]),
        (
            [-101, 0, 0, 101],
            {"floor": -PLAN},  # as a fault in making the limits once had it
            ["the rule that spend is not below zero for city 0 / lever 0"],
        ),
        ([-101, 0, 0, 101], {"floor": -PLAN, "signed": ["lever 0"]}, []),
    ],
)
def test_each_breach_is_named(move, changes, broken):
    assert breaches(PLAN + np.reshape(move, (2, 2)), replace(LIMITS, **changes)) == broken


def test_a_plan_that_breaks_a_limit_gets_out_by_no_door(model, monkeypatch):
    monkeypatch.setattr(admm, "round_plan", lambda plan, limits: 1.001 * plan)
    with pytest.raises(LeverwiseError, match=r"breaks the total.*not given out"):
        model.plan()


def test_a_projection_that_stops_short_is_no_success(monkeypatch):
    surfaces = problems.concave(np.random.default_rng(0), 2, 2)
    reference = (surfaces.high / 2).round(2)
    row = Row("'cap'", [0, 2], [1, 1], upper=reference[:, 0].sum())
    limits = problems.limits(reference, 0 * reference, surfaces.high, rows=[row])
    assert admm.solve(Problem(surfaces, limits), admm.QUICK).status == "optimal"
    monkeypatch.setattr(projection, "ITERATIONS", 1)
    settings = admm.QUICK.model_copy(update={"max_rounds": 20})
    solution = admm.solve(Problem(surfaces, limits), settings)
    assert solution.status == "iteration_limit"
    assert breaches(solution.plan, limits) == []
    with pytest.raises(LeverwiseError, match="may well hold"):
        nearest_plan(replace(limits, total=1.2 * limits.total))


@pytest.mark.parametrize(("solver", "ask"), [("linprog", require_feasible), ("milp", within_reach)])
def test_a_limit_of_time_is_not_called_infeasible(monkeypatch, solver, ask):
    stopped = SimpleNamespace(status=1, success=False, x=None, message="Time limit reached.")
    monkeypatch.setattr(f"scipy.optimize.{solver}", lambda *_, **__: stopped)
    with pytest.raises(LeverwiseError) as raised:
        ask(replace(LIMITS, **LOTS))
    assert not isinstance(raised.value, InputError)
