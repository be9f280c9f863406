"""Reach and frequency, against a simulator whose curve is not the model's."""

import pytest

import leverwise
from benchmarks.frequency import MARKETS, advertiser


def test_the_best_frequency_is_found_and_the_plan_keeps_the_usual_one():
    rows, best = advertiser(0)
    plan = leverwise.fit(rows, {"markets": MARKETS, "model": {"network": False}}).plan()
    (found,) = plan.summary["frequencies"]
    assert found["usual"] == pytest.approx(rows["showings"].median(), rel=0.01)
    assert found["best"] == pytest.approx(best, rel=0.2)
    assert found["best_low"] < found["best"] < found["best_high"]


def test_reach_needs_its_frequency():
    with pytest.raises(leverwise.InputError, match="give it a `frequency` too"):
        leverwise.check(advertiser(0)[0], {"markets": MARKETS | {"frequency": {}}})
