import numpy as np
import pandas as pd
import pytest

import leverwise
from leverwise.evaluation.accuracy import accuracy
from leverwise.evaluation.backtest import assess
from leverwise.evaluation.business import Estimate, Returns
from leverwise.evaluation.replay import hold_out
from leverwise.inputs.features import feature_frame
from leverwise.report.pages import backtest_page
from leverwise.simulation import files
from tests.support import worlds


def test_wmape_and_wbias():
    rows = pd.DataFrame({"actual": [100, -50, 50], "predicted": [110, -80, 50]})
    assert accuracy(rows, "predicted") == {"wmape": 0.2, "wbias": -0.1}


def test_changing_every_value_after_a_cut_off_changes_nothing_before_it(world):
    config = worlds.configuration(world, backtest={"weeks": 6, "refit_every": 3})
    cut = world.weeks[43]
    rng, results = np.random.default_rng(0), []
    tables = world.markets(), files.experiments(world)
    for _ in range(2):
        results.append(leverwise.backtest(tables[0], config, experiments=tables[1]))
        for table in tables:
            late = pd.to_datetime(table["week"]) > cut
            for column in table.select_dtypes("number").columns.drop("treated", errors="ignore"):
                table[column] = table[column].mask(
                    late, table[column] * rng.uniform(0.7, 0.9, len(table))
                )
        tables[0].loc[pd.to_datetime(tables[0]["week"]) > cut, "zone"] = "elsewhere"
    for name, column in (("forecasts", "predicted"), ("plans", "model")):
        before, after = (getattr(result, name) for result in results)
        early = before["week"] <= cut
        assert early.any()
        pd.testing.assert_frame_equal(before[early], after[early], check_exact=False, rtol=1e-9)
        assert not np.allclose(before[column][~early], after[column][~early])


def test_a_weeks_own_outcome_does_not_reach_its_forecast(world):
    config, markets = worlds.configuration(world, backtest={"weeks": 2}), world.markets()
    del config["experiments"]
    before = leverwise.backtest(markets, config).forecasts
    markets.loc[470:479, ["bookings", "sessions", "supply_hours"]] *= 1.3
    after = leverwise.backtest(markets, config).forecasts
    pd.testing.assert_frame_equal(
        before.drop(columns="actual"), after.drop(columns="actual"), rtol=1e-9
    )


def test_errors_are_shown_by_region_only_where_there_are_several(world):
    config = worlds.configuration(world, backtest={"weeks": 2})
    del config["experiments"]
    summary = leverwise.backtest(world.markets(), config).summary
    first = summary["by_region"][0]
    assert f">{first['region']}<" in backtest_page(summary).decode()
    assert f">{first['region']}<" not in backtest_page(summary | {"by_region": [first]}).decode()


def test_efficiency_and_impact_are_their_closed_forms_where_experiments_are_exact():
    cells = pd.DataFrame({"week": 0, "city": np.repeat(range(50), 2), "lever": ["a", "b"] * 50})
    cells = cells.assign(actual=100.0, model=[150.0, 50.0] * 50)
    returns = Returns(cells, ["model"], cells.assign(iob=[2.0, 1.0] * 50, std_error=1e-6))
    assert returns.efficiency("actual").value == pytest.approx(1.5, rel=1e-3)
    assert returns.efficiency("model").value == pytest.approx(1.75, rel=1e-3)
    assert returns.impact("model", Estimate(0, 0)).value == pytest.approx(2500, rel=0.01)
    on_roots = 50 * 200 * (2 * (np.sqrt(1.5) - 1) + np.sqrt(0.5) - 1)
    assert returns.impact("model", Estimate(-0.5, 0)).value == pytest.approx(on_roots, rel=0.01)


def test_a_model_with_sound_forecasts_and_reversed_returns_is_found_out(world):
    inputs, config = worlds.read(world)
    readouts = inputs.evidence.readouts
    readouts.loc[readouts["week"] < world.weeks[world.now - 12], "iob"] *= -1
    known = feature_frame(inputs.panel), inputs
    trial = hold_out(*known, config, None)
    unseen = assess(trial, *known, None).summary["business"]["calibration"]
    assert unseen["predicted"] < 0 < unseen["measured"]


def test_the_gate_plans_no_week_that_it_trained_on():
    inputs, config = worlds.read(worlds.small(experiments=8))
    trial = hold_out(
        feature_frame(inputs.panel),
        inputs,
        config,
        None,
    )
    assert set(trial.plans["week"]) | set(trial.tested["week"]) <= set(trial.forecasts["week"])


def test_too_long_a_backtest_is_refused(world):
    config = worlds.configuration(world, backtest={"weeks": 40})
    with pytest.raises(leverwise.InputError, match="at most 36"):
        leverwise.backtest(world.markets(), config, experiments=files.experiments(world))
