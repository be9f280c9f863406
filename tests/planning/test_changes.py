"""One thing is changed at a time, so the whole difference must be put down to it."""

import pandas as pd
import pytest

from leverwise.config.scenario import Scenario
from leverwise.planning.changes import differences, remade
from leverwise.planning.policy import Policy
from leverwise.report import words
from tests.support.plans import changes, replanned


@pytest.fixture(scope="module")
def plan(model):
    return model.plan()


def assert_all_from(cause, found, before, after):
    size = (after["budget"] - before["budget"]).abs().sum()
    assert size > 0.01 * before["budget"].sum()
    assert found["rises"] + found["cuts"] == pytest.approx(size)
    expected = dict.fromkeys(["data", "limits", "model", "nudges"], 0) | {cause: size}
    assert found["causes"] == pytest.approx(expected, abs=0.02 * size)
    for row in found["levers"] + found["cells"]:
        assert sum(row[name] for name in expected) == pytest.approx(row["change"], abs=0.05)


@pytest.mark.parametrize("setting", ["total", "max_change", "constraints"])
def test_a_new_setting_is_a_new_limit(model, plan, setting):
    values = {
        "total": round(1.1 * plan.summary["total"]),
        "max_change": 0.1,
        "constraints": [{"name": "cap", "levers": ["rider_coupons"], "max_share": 0.42}],
    }
    new, config = replanned(model, **{setting: values[setting]})
    found = changes(model, plan.cells, new, config, model._fitted.student)
    assert_all_from("limits", found, plan.cells, new.cells)
    assert found["rises"] - found["cuts"] == pytest.approx(
        new.summary["total"] - plan.summary["total"], abs=0.02
    )


def test_the_first_model_after_a_held_plan_is_a_new_model(model, plan):
    held = plan.cells.assign(budget=plan.cells["reference"])
    assert_all_from("model", changes(model, held, plan, model._fitted.config), held, plan.cells)


def test_what_the_same_model_now_plans_otherwise_is_new_data(model, plan):
    then = plan.cells.assign(budget=(plan.cells["budget"] + plan.cells["reference"]) / 2)
    found = changes(model, then, plan, model._fitted.config, model._fitted.student)
    assert_all_from("data", found, then, plan.cells)


def test_last_weeks_nudges_are_no_ones_decision(model, plan):
    nudge = [5000.0, -5000.0] * (len(plan.cells) // 2)
    then = plan.cells.assign(budget=plan.cells["budget"] + nudge, nudge=nudge)
    found = changes(model, then, plan, model._fitted.config, model._fitted.student)
    assert_all_from("nudges", found, then, plan.cells)


def test_ranges_that_only_follow_the_reference_are_no_new_limit(model, plan):
    amounts = ["reference", "budget", "floor", "ceiling"]
    then = plan.cells.assign(**{name: 0.8 * plan.cells[name] for name in amounts})
    fitted = model._fitted
    found = changes(model, then, plan, fitted.config, fitted.student, has_same_table=True)
    assert_all_from("data", found, then, plan.cells)

    new, config = replanned(model, max_change=0.1)
    found = changes(model, plan.cells, new, config, fitted.student, has_same_table=True)
    assert_all_from("limits", found, plan.cells, new.cells)


def test_the_first_plan_of_a_new_period_says_that_it_compares_one_week(model, plan):
    quarter = Scenario(weeks=3)
    fitted = model._fitted.over(quarter)
    last = plan.cells.assign(week=plan.cells["week"] - pd.Timedelta(weeks=1))
    day = f"{last['week'][0]:%Y-%m-%d}"
    earlier = model._fitted.config.budget.changed(start=day, end=day, total=plan.summary["total"])
    new = fitted.plan(brief=True)
    policy = Policy.of(fitted.config)
    between = remade(last, earlier, fitted.student, fitted.inputs, fitted.limits, policy, True)
    found = differences(last, new, fitted.inputs, between)
    assert found["causes"]["limits"] == pytest.approx(0, abs=0.001 * plan.summary["total"])
    said = words.since(new.summary | {"changes": found | {"week": day}})
    assert f"this one's first week alone, against the week of {day}." in said
