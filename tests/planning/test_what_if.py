import numpy as np
import pytest

from leverwise import InputError
from leverwise.planning.what_if import Question, answer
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
    inputs, config = worlds.read(world, budget={"max_change": 1.0, "total": 2e6})
    loose = inputs.limits(config).table()[["city", "lever"]].assign(floor=0.0, ceiling=1e12)
    plan = answer(
        Question(), model._student, type(inputs)(**vars(inputs) | {"overrides": loose}), config
    )
    worlds.assert_sound(plan.cells, 2e6)
    free = plan.cells["iob"][plan.cells["budget"] > 0]
    assert free.std() < 0.1 * free.mean()


def test_the_next_test_is_worth_more_where_more_money_is_in_doubt(model):
    plan = model.plan()
    ranked = [(test["city"], test["lever"]) for test in plan.summary["next_experiments"]]
    stakes = plan.cells.set_index(["city", "lever"])["reference"][ranked]
    assert stakes.iloc[:5].mean() > 2 * stakes.iloc[-5:].mean()
