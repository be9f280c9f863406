"""Nudges, what they measure, earlier plans as an input, and the ledger."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.truth import as_array
from leverwise.budget.verifier import breaches
from leverwise.config import parse_config
from leverwise.errors import InputError
from leverwise.inputs.features import feature_frame
from leverwise.inputs.nudges import read_nudges
from leverwise.inputs.reading import read_inputs, with_plans
from leverwise.planning.exploration import explore_held
from leverwise.planning.ledger import ledger
from leverwise.tables.table import Findings
from tests.support import worlds
from tests.support.tables import LEVERS, panel
from tests.support.worlds import assert_sound, replanned

EXPLORING = {"exploration": {"enabled": True}}


def test_there_are_no_nudges_by_default(model):
    assert not model.plan().cells["nudge"].any()


@pytest.mark.parametrize("max_cost", [0.02, 0.2])
def test_nudges_keep_the_total_the_limits_and_their_cost(model, max_cost):
    plain, plan = model.plan(), replanned(model, "exploration", enabled=True, max_cost=max_cost)
    cells = plan.cells
    assert cells["nudge"].any()
    other_toss = cells.assign(budget=(cells["budget"] - 2 * cells["nudge"]).round(2))
    for tossed in (cells, other_toss):
        assert_sound(tossed, cells["reference"].sum())
    gains = [model.plan(score=tossed).summary["gain"] for tossed in (cells, other_toss)]
    cost = plain.summary["gain"] - np.mean(gains)
    assert plan.summary["exploration"]["cost"] == pytest.approx(cost, rel=0.05)
    assert cost <= max_cost * plain.summary["gain"]


def test_a_held_plans_nudges_keep_a_binding_constraint_and_follow_the_seed(world):
    north = {"cities": world.cities[:4], "total": world.spend[:4, world.now - 1].sum().round(2)}
    budget = {"constraints": [{"name": "north", **north, "total": float(north["total"])}]}
    inputs, config = worlds.read(world, budget=budget, **EXPLORING)
    limits = inputs.limits(config.budget)
    first, again, other = (
        explore_held(limits, 0 * limits.reference, config.exploration.max_cost, seed)
        for seed in (0, 0, 1)
    )
    assert first.nudge[:4].all()
    assert breaches(first.spend, limits) == breaches(other.spend, limits) == []
    assert first.nudge.tolist() == again.nudge.tolist() != other.nudge.tolist()


def nudged_weeks(world, weeks, followed=1.0):
    """Live through plans that only nudge, of which people carry out the share `followed`."""
    rng, base, plans = np.random.default_rng(0), world.spend[:, world.now - 1].copy(), []
    cells = pd.MultiIndex.from_product([world.cities, world.levers], names=["city", "lever"])
    for _ in range(weeks):
        nudge = (0.15 * base * rng.choice([-1, 1], base.shape)).round(2)
        columns = {"reference": base, "budget": base + nudge, "nudge": nudge}
        plan = pd.DataFrame({name: each.ravel() for name, each in columns.items()}, cells)
        plans.append(plan.reset_index().assign(week=world.weeks[world.now]))
        world.live_week(base + followed * nudge)
    return pd.concat(plans)


def measured(followed=1.0, **changes):
    """Spend strays with demand, so it is confounded even where it follows a plan."""
    world = worlds.small(cities=60, weeks=20, spare_weeks=30, experiments=0, uptake=0.1, **changes)
    plans = nudged_weeks(world, 30, followed)
    inputs = with_plans(worlds.read(world)[0], plans)
    read = read_nudges(feature_frame(inputs.panel, inputs.plans), inputs.panel.schema)
    truth = np.mean([world.iob(world.spend[:, week], week) for week in range(20, 50)], axis=(0, 1))
    return read, pd.Series(truth, world.levers)


@pytest.mark.parametrize(("followed", "potency"), [(1.0, 1.0), (0.6, 1.0), (1.0, 0.0)])
def test_nudges_measure_the_true_return_even_if_plans_are_edited(followed, potency):
    read, truth = measured(followed, potency=potency)
    assert (read["std_error"] < 0.4).all()
    assert ((read["iob"] - truth).abs() < 3 * read["std_error"]).all()


def test_ignored_nudges_measure_nothing():
    assert measured(followed=0.0)[0].empty


def test_the_ledger_holds_the_true_gain_and_strayed_cells_are_named():
    world, plans, truth = worlds.small(), [], 0.0
    first = world.spend[:, world.now - 1].copy()
    for edit in (1.0, 1.6):
        plan = worlds.fit(world, plans=pd.concat(plans) if plans else None).plan()
        spend = as_array(world, plan.cells, "budget")
        spend[0, 0] *= edit
        unmoved = first * spend.sum() / first.sum()
        truth += (world.outcome(spend, world.now) - world.outcome(unmoved, world.now)).sum()
        plans.append(plan.cells)
        world.live_week(spend)
    model = worlds.fit(world, plans=pd.concat(plans))
    last = model.ledger().iloc[-1]
    assert last["running_earned_low"] < truth < last["running_earned_high"]
    assert last["running_earned"] == pytest.approx(truth, rel=0.15)
    assert last["spent"] == pytest.approx(spend.sum())
    edited = pd.concat(plans).assign(budget=lambda plan: plan["budget"] / 2)
    said = [
        ledger(model._fitted.predictions, each, model._fitted.config.budget).verdict
        for each in (pd.concat(plans), edited)
    ]
    assert ["100% was far from its budget" in verdict for verdict in said] == [False, True]
    assert f"as of the week of {world.weeks[world.now - 1]:%Y-%m-%d}" in said[0]
    strayed = model.plan().summary["not_followed"]
    assert [(cell["city"], cell["lever"]) for cell in strayed] == [
        (world.cities[0], world.levers[0])
    ]


@pytest.fixture(scope="module")
def cells(model):
    """A plan, as if it had been the last week's."""
    return model.plan().cells.assign(week=lambda plan: plan["week"] - pd.Timedelta(weeks=1))


def test_plans_names_are_matched_like_any_tables(model, cells):
    spelt = cells.assign(city=cells["city"].str.upper(), lever=" " + cells["lever"].str.title())
    found, expected = (with_plans(model._fitted.inputs, each) for each in (spelt, cells))
    pd.testing.assert_frame_equal(found.plans, expected.plans)
    assert found.warnings == expected.warnings


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("city", "Oz"),
        ("lever", "blimps"),
        *(("week", pd.Timestamp(day)) for day in ("2024-11-26", "2023-01-02")),
    ],
)
def test_plans_rows_that_match_nothing_are_named(model, cells, key, value):
    stray = cells.copy()
    stray.loc[0, key] = value
    found = with_plans(model._fitted.inputs, stray)
    assert len(found.plans) == len(cells) - 1
    assert f"a {key} that markets does not have: {value!s:.10}." in " ".join(found.warnings)


def test_a_national_buys_plan_is_shared_out_even_beside_a_city_called_all():
    rows = panel(20, ["All", "Bude"])
    rows["radio"] = rows.groupby("week")["radio"].transform("sum")
    config = {"markets": {"path": "m", "outcome": "sales", "levers": LEVERS, "national": ["radio"]}}
    inputs = read_inputs(parse_config(config), Findings(), {"markets": rows})
    weeks = rows["week"].max() - pd.to_timedelta([0, 2], unit="D")
    found = with_plans(
        inputs, pd.DataFrame({"week": weeks, "city": "all", "lever": "radio", "budget": 90})
    )
    assert found.plans["city"].tolist() == ["All", "Bude"]
    assert found.plans["budget"].sum() == pytest.approx(90)
    assert f"does not have: {weeks[1]:%Y-%m-%d}." in " ".join(found.warnings)


def test_a_plan_with_no_reference_is_compared_with_the_week_before(world, model, cells):
    plans = with_plans(model._fitted.inputs, cells.drop(columns="reference")).plans
    assert as_array(world, plans, "reference") == pytest.approx(world.spend[:, world.now - 2])


def test_plans_that_are_no_table_or_lack_a_budget_are_refused(model, cells):
    with pytest.raises(InputError, match="plans is a list"):
        with_plans(model._fitted.inputs, [cells])
    with pytest.raises(InputError, match="row 1, column 'budget': a blank is not"):
        with_plans(model._fitted.inputs, cells.assign(budget=cells["budget"].shift()))
