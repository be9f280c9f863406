"""What the terms find, against the simulator's truth."""

from copy import copy

import numpy as np
import pandas as pd
import pytest

import leverwise
from benchmarks.truth import as_array
from leverwise.arrays import Z90
from leverwise.estimator import structure
from leverwise.estimator.terms import confounding, time
from tests.support import worlds


def wholes(plan):
    sums = plan.cells.groupby("lever")[["iob", "iob_now"]].sum()
    return sums["iob"] / sums["iob_now"]


def test_a_slow_fade_a_pull_forward_and_a_delayed_peak_are_each_found():
    world = worlds.small(cities=24, weeks=70, levers=3, experiments=150, carryover=1.0)
    model = worlds.fit(world)
    truth = pd.Series(1 + world.echo.sum(axis=0), world.levers)
    assert wholes(model.plan())[world.levers].tolist() == pytest.approx(truth.tolist(), abs=0.3)
    lags = model._fitted.student.teacher.response.lag_kernel[
        model._fitted.student.teacher.levers.index("loyalty_rewards")
    ]
    assert lags[2] > 0.1


def test_carry_over_shrinks_to_none_where_there_is_none(model):
    assert wholes(model.plan()).tolist() == pytest.approx([1, 1], abs=0.2)


def lost_without(world, lever):
    """The true outcome of all history that the `lever` at that position brought."""
    others = 1 - np.eye(len(world.levers))[lever]
    return sum(
        (world.outcome(spend, week) - world.outcome(spend * others, week)).sum()
        for week, spend in enumerate(world.spend.swapaxes(0, 1)[: world.now])
    )


def test_the_intervals_of_contributions_hold_the_truth_in_most_worlds():
    """Exact 90% intervals would hold fewer than 18 of 24 less than once in a hundred times."""
    held = 0
    for seed in range(12):
        world = worlds.small(seed=seed)
        returns = worlds.fit(world).returns().set_index("lever").loc[world.levers]
        lost = [lost_without(world, lever) for lever in range(len(world.levers))]
        held += ((returns["contribution_low"] < lost) & (returns["contribution_high"] > lost)).sum()
    assert held >= 18


def test_contributions_are_the_outcome_lost_without_each_lever(world, model):
    found, returns = model.contributions(), model.returns().set_index("lever")
    assert len(found) == world.spend[:, : world.now].size
    for i, lever in enumerate(world.levers):
        lost = lost_without(world, i)
        own = returns.loc[lever]
        error = (own["contribution_high"] - own["contribution"]) / Z90
        assert abs(own["contribution"] - lost) < 3 * error < lost
        assert own["contribution_high"] < 2 * lost
        assert found.loc[found["lever"] == lever, "contribution"].sum() == pytest.approx(
            own["contribution"]
        )
        assert own["average_return"] > own["marginal_return"]


def test_a_peak_that_came_in_two_years_is_forecast_in_the_third():
    world = worlds.small(cities=4, weeks=124, experiments=0)
    world.sessions[:, 20::52] *= 1.6
    spend = world.spend[:, world.now - 1]
    ordinary, peak = (world.outcome(spend, week).sum() for week in (world.now - 1, world.now))
    foreseen, without = (
        (plan.forecast["reference_outcome"].sum() - ordinary) / (peak - ordinary)
        for on in (True, False)
        for plan in [worlds.fit(world, model={"positional_encoding": on}).plan()]
    )
    assert without < 0.15 < 0.45 < foreseen < 1.1  # seen twice, it is still shrunk


def test_a_swing_that_people_followed_fades_once_plans_set_the_spend(model):
    grid = copy(model._fitted.predictions.grid)
    grid.budget, grid.planned = grid.spend, (grid.age < 0.2).expand_as(grid.spend)
    first = int((grid.age >= 0.2).sum())
    controls = confounding.Confounding(grid, model._fitted.config.model).designs
    own = next(design for block, design in controls.items() if block.name == "own")
    bands = dict(zip(["quick", "medium", "slow"], own.chunk(3)))
    fading = bands["slow"][..., first - 1, None] * confounding.BANDS[1] ** np.arange(6)
    assert fading.abs().min() > 0
    np.testing.assert_allclose(bands["slow"][..., first - 1 : first + 5], fading, rtol=1e-3)
    assert not bands["quick"][..., first:].any()


def test_the_manuals_new_term_takes_one_class_and_one_line(monkeypatch):
    manual = (worlds.ROOT / "docs/contributing.md").read_text()
    names = vars(time) | {"__name__": "payday"}
    exec(manual.partition("```python")[2].partition("```")[0], names)
    monkeypatch.setattr(structure, "TERMS", [*structure.TERMS, names["Payday"]])
    world = worlds.small(experiments=0)
    world.sessions[:, world.weeks.day <= 7] *= 1.2
    found = worlds.fit(world)._fitted.predictions.model.parameters["base payday"]
    assert found[0, 1] == pytest.approx(np.log(1.2), rel=0.2)  # on the head of demand


def test_one_market_with_sixty_levers():
    world = worlds.small(cities=1, weeks=80, levers=60, experiments=0)
    config = worlds.configuration(world, marketplace=None)
    config["markets"]["context"] = ["holiday"]
    plan = leverwise.fit(world.markets().drop(columns="city"), config).plan()
    assert sorted(plan.cells["lever"]) == sorted(world.levers)
    worlds.assert_sound(plan.cells, world.spend[:, world.now - 1].sum())
    assert np.isfinite(plan.cells[["iob_low", "iob_high"]]).all(axis=None)


def test_levers_that_the_data_cannot_tell_apart_are_named_and_stay():
    world = worlds.small(levers=5, experiments=0)
    world.spend[..., 3] = (0.5 * world.spend[..., 2]).round(2)
    world.spend[..., 4] = world.usual[:, None, 4].round(2)
    plan = worlds.fit(world).plan()
    reasons = plan.summary["pinned_levers"]
    assert sorted(reasons) == sorted(world.levers[2:])
    assert world.levers[3] in reasons[world.levers[2]]
    assert "hardly varied" in reasons[world.levers[4]]
    moves = np.abs(as_array(world, plan.cells, "budget") / world.spend[:, world.now - 1] - 1)
    assert moves[:, 2:].max() < 0.03 < moves[:, :2].mean()
