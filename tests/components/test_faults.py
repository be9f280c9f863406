"""Whole weeks that go wrong, and what is published in them."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import faults, operation
from benchmarks.gate import outcome_of
from tests.support import worlds


@pytest.fixture
def second():
    world = worlds.small()
    world.live_week(world.spend[:, world.now])
    return world


def all_is_restated_in_thousands(week):
    week.markets[["bookings", *faults.LEVERS]] /= 1000
    week.units[["cost", "outcome"]] /= 1000
    week.config["gate"] = {"max_wmape": 1e-6}


@pytest.mark.parametrize(
    ("fault", "failed"),
    [
        (faults.arms_are_swapped, "evidence"),
        (faults.activity_is_in_minutes, "evidence"),
        (faults.costs_are_in_cents, "evidence"),
        (faults.the_safeguards_are_turned_off, "efficiency_by_lever"),
        (faults.the_last_week_is_half_in, "newest_week_whole"),
    ],
)
def test_the_champion_plans_on_untouched_by_what_failed_the_gate(second, published, fault, failed):
    found = outcome_of(second, published.parent, fault)
    assert found["status"] == "kept_champion"
    assert failed in found["failed"]
    assert found["captured"] > 0.6


def five_weeks_are_scrambled(week):
    rows = week.markets
    newest = rows["week"].isin(rows.dropna(subset="bookings")["week"].unique()[-5:])
    rows.loc[newest, "bookings"] *= np.random.default_rng(0).lognormal(0, 0.3, newest.sum())


def test_no_model_is_promoted_on_broken_weeks_with_or_without_a_champion(
    second, published, tmp_path
):
    (tmp_path / "first").mkdir()
    for folder, status in ((published.parent, "kept_champion"), (tmp_path / "first", "held")):
        summary = worlds.weekly(operation.write(second, folder, five_weeks_are_scrambled))
        assert summary["status"] == status
        failed = {c["name"]: c["advice"] for c in summary["checks"] if not c["passed"]}
        assert "'bookings' jumps about" in failed["evidence"]


def test_a_champion_that_cannot_plan_still_judges_a_change_of_settings(second, published):
    """Uncorrected for the market's clearing, this world's tests lead to a plan that loses."""
    found = outcome_of(second, published.parent, faults.the_marketplace_is_left_out)
    assert (found["status"], found["failed"]) == ("held", "plan_vs_champion")


def test_a_champion_does_not_plan_from_swapped_columns(second, published):
    found = outcome_of(second, published.parent, faults.two_levers_are_swapped_for_a_month)
    assert found["status"] == "held"
    assert found["captured"] == pytest.approx(0, abs=1e-4)


def test_a_champion_does_not_plan_on_a_history_in_other_units(second, published):
    summary = worlds.weekly(operation.write(second, published.parent, all_is_restated_in_thousands))
    assert summary["status"] == "held"
    assert any("restated" in warning for warning in summary["warnings"])
    plan = operation.published(published.parent)
    assert plan["budget"].tolist() == pytest.approx(plan["reference"], abs=0.02)


def test_one_worthless_readout_does_not_lift_the_hold(tmp_path):
    world = worlds.small(experiments=0)
    readout = {"week": "2024-10-07", "city": world.cities[0], "lever": world.levers[0]}
    pd.DataFrame([readout | {"iob": -3, "std_error": 1000}]).to_csv(tmp_path / "r.csv", index=False)
    summary = worlds.weekly(worlds.write(world, tmp_path, gate={}, readouts={"path": "r.csv"}))
    assert summary["status"] == "held"
    assert "too imprecise" in summary["checks"][-1]["advice"]


def test_withdrawing_the_leave_to_act_on_correlations_stops_the_champion_too(tmp_path):
    world = worlds.small(experiments=0)
    for allowed, status in ((True, "promoted"), (False, "held")):
        config = worlds.write(world, tmp_path, gate={"allow_observational": allowed})
        summary = worlds.weekly(config)
        assert summary["status"] == status
    assert any("rests on correlations" in warning for warning in summary["warnings"])
