import numpy as np
import pandas as pd
import pytest

import leverwise
from benchmarks.truth import as_array, attainable_gain, true_gain
from leverwise.arrays import Z90
from leverwise.estimator.response import STEP
from leverwise.simulation import files
from tests.support import worlds
from tests.support.worlds import fit


def shares(model):
    budgets = model.plan().cells["budget"]
    return (budgets / budgets.sum()).to_numpy()


def test_it_earns_most_of_the_true_gain_and_its_intervals_hold_the_true_returns():
    world = worlds.small(cities=30, weeks=80, levers=3, experiments=200)
    plan = (model := fit(world)).plan()
    # There is no carry-over. A model that is sure of some finds 14% more for one lever. These data
    # give each lever's figure a standard error of 0.08 to 0.2, and its interval must allow none.
    predictions = model._fitted.predictions
    found = predictions.response.long_run_multiplier
    errors = (predictions.perturbed(slice(None)).long_run_multiplier - found).std(0) / STEP
    assert abs(found - 1).mean() < 0.1
    assert (abs(found - 1) < (Z90 * errors).clamp(max=0.14)).all()
    spend, low, high = (as_array(world, plan.cells, c) for c in ("budget", "iob_low", "iob_high"))
    gain, iob = true_gain(world, spend), world.iob(spend, world.now)
    assert gain > 0.75 * attainable_gain(world)
    error = (plan.summary["gain_high"] - plan.summary["gain"]) / Z90
    assert abs(plan.summary["gain"] - gain) < 3 * error < 1.2 * gain
    assert ((low <= iob) & (iob <= high)).mean() > 0.75


def test_experiments_remove_the_bias_of_a_confounded_history():
    world = worlds.small(foresight=0.2, noise=0.03)
    truth = world.iob(world.spend[:, world.now - 1], world.now).mean()
    naive = worlds.QUICK["model"] | {"experiment_loss": False, "confounding": False}
    misled = fit(world, model=naive, smoothing={"experiment_weight": 0}).plan()
    grounded = fit(world).plan()
    assert misled.cells["iob"].mean() > 1.5 * truth
    truth = world.iob(as_array(world, grounded.cells, "budget"), world.now).mean()
    assert grounded.cells["iob"].mean() == pytest.approx(truth, rel=0.2)


def test_without_tests_a_curve_that_flattens_early_is_not_taken_for_a_negative_return():
    world = worlds.small(seed=107, shape="s_shaped", cities=40, weeks=104, levers=3, experiments=0)
    plan = fit(world, model={"network": False}).plan()
    spend = as_array(world, plan.cells, "budget")
    truth = world.iob(spend, world.now).mean()
    assert plan.cells["iob"].mean() == pytest.approx(truth, rel=0.4)
    assert true_gain(world, spend) > 0.3 * attainable_gain(world)


def test_the_same_data_and_seed_give_the_same_plan(world, model):
    pd.testing.assert_frame_equal(fit(world).plan().cells, model.plan().cells, check_exact=True)


@pytest.mark.parametrize(("money", "outcome"), [(1e6, 1e-9), (1e-3, 1e3)])
def test_units_and_order_do_not_change_the_shares(world, model, money, outcome):
    markets, units = world.markets(), files.experiments(world)
    markets[world.levers] *= money
    markets["bookings"] *= outcome
    units[["cost", "outcome"]] *= [money, outcome]
    markets, units = (t.sample(frac=1, random_state=0).iloc[:, ::-1] for t in (markets, units))
    section = files.configuration(world)["markets"] | {"levers": world.levers[::-1]}
    config = worlds.configuration(world, markets=section)
    found = shares(leverwise.fit(markets, config, experiments=units))
    assert found == pytest.approx(shares(model), rel=2e-3)  # a budget of 5 is in whole cents


def test_finished_readouts_can_stand_for_unit_rows(world, model):
    readouts = worlds.read(world)[0].evidence.readouts[
        ["week", "city", "lever", "iob", "std_error"]
    ]
    config = {
        key: value for key, value in worlds.configuration(world).items() if key != "experiments"
    }
    finished = leverwise.fit(world.markets(), config, readouts=readouts)
    assert shares(finished) == pytest.approx(shares(model), rel=0.1)


def test_it_forecasts_demand_and_supply(world, model):
    markets = world.markets().astype({"week": "datetime64[ns]"})
    rows = model.forecast().merge(markets)
    for forecast, actual in (
        ("outcome", "bookings"),
        ("demand", "sessions"),
        ("supply", "supply_hours"),
    ):
        assert (rows[forecast] - rows[actual]).abs().sum() < 0.05 * rows[actual].sum()


def test_busier_units_are_found_to_respond_more(world, model):
    units = files.experiments(world)
    effects = model.unit_effects(units)
    relative = effects / effects.groupby(
        [units[key] for key in ("week", "city", "lever")]
    ).transform("mean")
    busy = units["activity_before"] / units.groupby("lever")["activity_before"].transform("mean")
    assert np.polyfit(busy, relative, 1)[0] == pytest.approx(0.6, abs=0.25)


def test_old_experiments_fade():
    world = worlds.small()
    units = files.experiments(world)
    units.loc[units["week"] < "2024-06-15", "cost"] /= 3
    returns = [
        fit(
            world,
            units=units,
            model=worlds.QUICK["model"]
            | {"experiment_half_life": weeks, "positional_encoding": False},
        )
        .plan()
        .cells["iob"]
        .mean()
        for weeks in (4, 1000)
    ]
    assert returns[0] < 0.95 * returns[1]


def test_awkward_cells_get_finite_returns_and_a_flag():
    world = worlds.small(levers=3, experiments=0)
    markets, (first, second, third) = world.markets(), world.cities[:3]
    markets.loc[markets["city"] == first, "rider_coupons"] *= 0
    markets.loc[(markets["city"] == second) & markets["bookings"].notna(), "rider_coupons"] = 500
    markets.loc[markets["city"] == third, "driver_bonuses"] *= -1
    markets["bookings"] -= 6 * markets["loyalty_rewards"]
    markets = pd.concat([markets, markets.tail(1).assign(city="Newtown", zone="desert")])
    limits = pd.DataFrame({"city": ["Newtown", first], "lever": "rider_coupons", "ceiling": 9000})
    plan = leverwise.fit(
        markets, worlds.configuration(world, marketplace=None), limits=limits
    ).plan()
    assert np.isfinite(plan.cells.select_dtypes("number")).all(axis=None)
    assert plan.forecast["city"][~np.isfinite(plan.forecast["outcome"])].tolist() == ["Newtown"]
    flags = {tuple(flag.values()) for flag in plan.summary["flags"]}
    assert {
        ("Newtown", "rider_coupons", "new_city"),
        (first, "rider_coupons", "never_used"),
        (second, "rider_coupons", "never_varied"),
        (first, "loyalty_rewards", "negative_return"),
    } <= flags
    assert "correlations" in " ".join(plan.summary["warnings"])


def test_twelve_levers():
    world = worlds.small(cities=4, weeks=30, levers=12, experiments=60)
    plan = fit(world).plan()
    worlds.assert_sound(plan.cells, world.spend[:, world.now - 1].sum())
    assert max(plan.summary["smoothing"]["teacher_distance"].values()) < 0.05
