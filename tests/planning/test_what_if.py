import re
from dataclasses import replace

import numpy as np
import pytest

from leverwise import InputError
from leverwise.planning.advice import next_experiments
from tests.support import worlds


def test_spending_stops_where_the_return_falls_to_a_target(model):
    usual = model.plan().summary
    target = 0.9 * usual["solver"]["marginal_return"]
    found = model.plan(target_return=target).summary
    assert found["total"] > usual["total"]
    assert found["solver"]["marginal_return"] == pytest.approx(target, rel=1e-3)


def test_the_least_spend_that_reaches_an_outcome(model):
    usual = model.plan().summary
    found = model.plan(target_outcome=usual["reference_outcome"]).summary
    assert found["outcome"] >= usual["reference_outcome"]
    assert (
        model.plan(total=round(0.999 * found["total"])).summary["outcome"]
        < usual["reference_outcome"]
    )
    with pytest.raises(InputError, match="out of reach"):
        model.plan(target_outcome=2 * usual["outcome"])


def test_a_target_gives_the_plan_that_its_total_gives(model):
    found = model.plan(target_outcome=model.plan().summary["reference_outcome"])
    again = model.plan(total=found.summary["total"])
    assert found.cells["budget"].to_numpy() == pytest.approx(again.cells["budget"], rel=2e-3)


def test_a_target_out_of_reach_is_told_what_the_largest_total_gives(world, model):
    most = round(1.2 * model.plan().summary["total"])
    inputs, config = worlds.read(world, budget={"constraints": [{"name": "cap", "max": most}]})
    with pytest.raises(InputError) as raised:
        worlds.under(model, inputs, config).plan(target_outcome=1e12)
    quoted = float(re.search(r"gives ([\d,]+)", str(raised.value))[1].replace(",", ""))
    largest = worlds.under(model, inputs, config).plan(total=most)
    assert quoted == pytest.approx(largest.summary["outcome"], rel=1e-6)


def test_the_frontier_rises_ever_more_slowly(model):
    rises = np.diff([point["outcome"] for point in model.plan().summary["frontier"]])
    assert (rises > 0).all()
    assert (np.diff(rises) < 0).all()


def test_a_hand_made_plan_is_valued_even_beyond_its_limits(model):
    cells = model.plan().cells
    doubled = model.plan(score=cells.assign(budget=2 * cells["reference"])).summary
    assert doubled["gain"] > 0
    assert "the total" in doubled["broken_limits"]
    with pytest.raises(InputError, match="has no row for"):
        model.plan(score=cells.iloc[1:])


def test_limits_that_stand_for_none_still_give_a_sound_plan(world, model):
    inputs, config = worlds.read(world, budget={"max_change": 1.0, "total": 2e6, "risk": 0.5})
    loose = inputs.limits(config.budget).table()[["city", "lever"]].assign(floor=0.0, ceiling=1e12)
    plan = worlds.under(model, replace(inputs, overrides=loose), config).plan()
    worlds.assert_sound(plan.cells, 2e6)
    free = plan.cells["iob"][plan.cells["budget"] > 0]
    assert free.std() < 0.1 * free.mean()  # with no price on risk, returns are about equal


def test_the_next_test_is_worth_its_closed_form_and_nothing_where_all_is_known(model):
    posed = model._fitted.planner().pose()
    problem = posed.problem
    spend, evidence = problem.limits.reference, model._fitted.inputs.evidence
    slope = problem.surfaces.iob(spend)
    draws = np.stack([slope, slope])
    draws[:, 3, 1] += [-0.1, 0.1]
    first, *others = next_experiments(posed, spend, draws, slope[3, 1], evidence).to_dict("records")
    assert (first["city"], first["lever"]) == (problem.limits.index["city"][3], "rider_coupons")
    error = evidence.readouts.groupby("lever")["std_error"].median()["rider_coupons"]
    curvature = -problem.surfaces.expand(spend.T).hessian[1, 1, 3]
    assert first["value"] == pytest.approx(0.1**4 / (0.1**2 + error**2) / (2 * curvature), rel=0.01)
    assert all(test["value"] < 1e-6 for test in others)
