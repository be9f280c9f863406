import copy
import math

import pytest

from leverwise.config.schema import Gate
from leverwise.evaluation.backtest import Scores
from leverwise.evaluation.business import Estimate
from leverwise.evaluation.review import Disagreement, PlanReview
from leverwise.model_registry.gate import judge_accuracy, judge_data, judge_fit, judge_returns
from leverwise.runtime.storage import flattened

SOUND = {
    "wmape": 0.03,
    "contests": {
        rival: {"own": 0.03, "rival": theirs, "std_error": 0.002}
        for rival, theirs in (("lightgbm", 0.04), ("recent_mean", 0.06), ("champion", 0.029))
    },
    "business": {
        "marginal_efficiency": {"actual": {"value": 1.0}},
        "efficiency_over": {
            rival: {"value": lead, "std_error": 0.03}
            for rival, lead in (("actual", 0.1), ("lightgbm", 0.05), ("champion", -0.02))
        },
        "calibration": {"predicted": 1.1, "measured": 1.0, "std_error": 0.05},
    },
}


TESTED = {"lever": "a", "tests": 9, "nudges": 0, "informative": True, "std_error": 0.05}
PLAN = {
    "gain": 50.0,
    "usual_outcome": 1000.0,
    "unseen_share": 0.0,
    "efficiency": {"value": 0.05, "std_error": 0.01},
    "champion": {"own_gain": 50.0, "shortfall": 15.0, "std_error": 5.0},
}


def failures(path=None, value=None, settings=None, levers=({},), newest_week_set_aside=False):
    figures = place = copy.deepcopy(SOUND | {"plan": PLAN, "suspicions": {}})
    if path:
        *parents, last = path.split(".")
        for key in parents:
            place = place[key]
        place[last] = value
    figures.setdefault("by_week", [{"model": {"wmape": figures["wmape"]}}])
    rows = [TESTED | {"measured": 1.0, "predicted": 1.1} | lever for lever in levers]
    plan, trial, settings = figures["plan"], Scores.of(figures), settings or Gate()
    own_gain, *shortfall = plan.pop("champion").values()
    champion = Disagreement(own_gain, Estimate(*shortfall), plan.pop("settings_alone", False))
    plan = PlanReview(**plan | {"efficiency": Estimate(**plan["efficiency"])}, calibration=rows)
    verdicts = judge_accuracy(trial, settings, 0.03) + judge_returns(
        trial, plan, champion, settings
    )
    verdicts += judge_data(figures["suspicions"], newest_week_set_aside, None)
    return [verdict.name for verdict in verdicts if not verdict.passed]


def test_one_freak_week_is_no_decay_and_many_are():
    usual, freak = ({"model": {"wmape": error}} for error in (0.03, 1.0))
    assert failures("by_week", [usual] * 12 + [freak]) == []
    assert failures("by_week", [usual] * 6 + [freak] * 7) == ["wmape_vs_record"]


def test_trailing_the_champion_within_the_noise_passes():
    assert failures() == []


@pytest.mark.parametrize(
    ("path", "value", "failed"),
    [
        ("contests.lightgbm.rival", 0.02, "wmape_vs_lightgbm"),
        ("contests.champion.rival", 0.02, "wmape_vs_champion"),
        ("wmape", 0.08, "wmape_vs_record"),
        ("business.efficiency_over.actual.value", -0.1, "efficiency_vs_actual"),
        ("business.efficiency_over.champion.value", -0.1, "efficiency_vs_champion"),
        ("business.calibration.predicted", -1.0, "efficiency_calibration"),
        ("suspicions", {"a": "Its tests are in cents."}, "evidence"),
        ("plan.gain", 5000.0, "gain_vs_outcome"),
        ("plan.unseen_share", 0.5, "spend_within_history"),
        ("plan.efficiency.value", -0.05, "efficiency_of_plan"),
        ("plan.champion.shortfall", 40.0, "plan_vs_champion"),
    ],
)
def test_each_kind_of_worse_model_fails_its_own_check(path, value, failed):
    assert failures(path, value) == [failed]


@pytest.mark.parametrize("path", list(flattened(SOUND | {"plan": PLAN}, depth=4)))
def test_a_missing_figure_never_passes(path):
    assert failures(path, math.nan)


def test_unmeasured_efficiency_passes_only_where_that_is_allowed():
    worthless = [{"informative": False, "measured": -3.0, "std_error": 1000.0}]
    assert failures(levers=worthless) == ["marginal_efficiency"]
    assert failures(levers=worthless, settings=Gate(allow_observational=True)) == []


def test_opposite_errors_on_two_levers_do_not_cancel():
    assert failures(levers=[{"predicted": 0.1}, {"predicted": 1.9}]) == ["efficiency_by_lever"]


def test_nudges_alone_must_show_a_clear_return():
    nudged = {"tests": 0, "nudges": 400, "std_error": 0.4}
    assert failures(levers=[nudged]) == ["marginal_efficiency"]
    assert failures(levers=[nudged, nudged]) == []


def test_a_change_of_settings_is_no_reason_to_disagree_with_the_champion():
    assert failures("plan.settings_alone", True) == ["plan_vs_champion"]


def test_a_scrambled_newest_week_fails():
    assert failures(newest_week_set_aside=True) == ["wmape_newest_week"]


@pytest.mark.parametrize("status", ["converged", "out of rounds", "stalled"])
def test_only_a_fit_that_converged_passes(status):
    assert judge_fit(status).passed == (status == "converged")
