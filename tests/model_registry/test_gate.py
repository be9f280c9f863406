import copy
import math

import pytest

from leverwise.config.schema import Gate
from leverwise.model_registry.gate import judge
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


def failures(path=None, value=None, settings=None, **facts):
    figures = place = copy.deepcopy(SOUND)
    if path:
        *parents, last = path.split(".")
        for key in parents:
            place = place[key]
        place[last] = value
    return [v.name for v in judge(figures, settings or Gate(), 0.03, **facts) if not v.passed]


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
    ],
)
def test_each_kind_of_worse_model_fails_its_own_check(path, value, failed):
    assert failures(path, value) == [failed]


@pytest.mark.parametrize("value", [None, math.nan])
@pytest.mark.parametrize("path", list(flattened(SOUND, depth=4)))
def test_a_missing_figure_never_passes(path, value):
    assert failures(path, value)


def test_unmeasured_efficiency_passes_only_where_that_is_allowed():
    assert failures("business", None) == ["marginal_efficiency"]
    assert failures("business", None, Gate(allow_observational=True)) == []


def test_a_scrambled_newest_week_fails():
    assert failures(newest_week_set_aside=True) == ["wmape_newest_week"]
