"""One policy plans everywhere, and its caution is in no reported figure."""

import numpy as np
import pytest

import leverwise
from benchmarks.truth import as_array
from leverwise.planning.policy import UNMEASURED
from leverwise.report import words
from leverwise.simulation import files
from tests.support import worlds
from tests.support.worlds import replanned


def test_caution_changes_no_figure_of_given_budgets(model):
    cut = model.plan().cells.assign(budget=lambda cells: 0.7 * cells["reference"])
    bold, wary = (
        worlds.changed(model, "budget", risk=risk).plan(score=cut) for risk in (0.5, 0.02)
    )
    assert bold.cells["iob"].tolist() == wary.cells["iob"].tolist()
    assert bold.summary["gain"] == wary.summary["gain"]
    assert bold.forecast.equals(wary.forecast)


def test_the_return_after_a_deep_cut_is_the_fitted_one():
    world = worlds.small(experiments=0)
    model = worlds.fit(world)
    cut = model.plan().cells.assign(budget=lambda cells: 0.55 * cells["reference"])
    plan = model.plan(score=cut)
    # The estimator's own forecasts of the planned week, a little to either side of the cut.
    rows, outcomes = model._fitted.predictions.reported.copy(), []
    for step in (-0.5, 0.5):
        rows.loc[rows["outcome"].isna(), ["spend_0", "spend_1"]] = as_array(world, cut, "budget")
        rows.loc[rows["outcome"].isna(), "spend_0"] += step
        outcomes.append(model._fitted.predictions.model.on(rows).fitted[0, :, -1].numpy())
    slopes = np.diff(outcomes, axis=0)[0] * plan.forecast["outcome"]
    assert as_array(world, plan.cells, "iob_now")[:, 0] == pytest.approx(slopes, rel=0.05)


@pytest.fixture(scope="module")
def half_tested(world):
    """Only the first lever has experiments."""
    units = files.experiments(world)
    return units[units["lever"] == world.levers[0]]


def moves(cells, before, after):
    return (cells[after] / cells[before] - 1).abs().groupby(cells["lever"]).mean()


def test_fit_plans_as_if_correlations_were_allowed(world, half_tested):
    model = worlds.fit(world, units=half_tested, gate={"allow_observational": False})
    free, pinned = model.plan(), replanned(model, "gate", allow_observational=False)
    assert free.summary["pinned_levers"] == {}
    assert pinned.summary["pinned_levers"] == {world.levers[1]: UNMEASURED}
    assert words.doubted(pinned.summary) == {"Correlations alone show": [world.levers[1]]}
    assert moves(pinned.cells, "reference", "budget")[world.levers[1]] < 0.02
    assert moves(free.cells, "reference", "budget")[world.levers[1]] > 0.05


@pytest.mark.parametrize("allowed", [False, True])
def test_the_backtest_pins_the_levers_that_run_would(world, half_tested, allowed):
    sections = {"gate": {"allow_observational": allowed}, "backtest": {"weeks": 1}}
    config = worlds.configuration(world, **sections)
    plans = leverwise.backtest(world.markets(), config, experiments=half_tested).plans
    before = world.spend[:, world.now - 2].ravel()
    plans["reference"] = before * plans["actual"].sum() / before.sum()
    assert (moves(plans, "reference", "model")[world.levers[1]] > 0.02) == allowed


def test_the_champions_what_ifs_follow_a_change_of_allow_observational(
    world, half_tested, tmp_path
):
    config = worlds.write(world, tmp_path, gate={"allow_observational": True})
    half_tested.to_csv(tmp_path / "experiments.csv", index=False)
    assert worlds.weekly(config)["pinned_levers"] == {}
    config.write_text(config.read_text().replace("observational: true", "observational: false"))
    worlds.invoke("plan", config)
    cells = worlds.read_csv(tmp_path / "out/what_if/plan.csv")
    assert moves(cells, "reference", "budget")[world.levers[1]] < 0.02
