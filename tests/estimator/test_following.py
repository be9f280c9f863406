"""Spend that follows demand takes no credit for it, and a lever that works keeps its own."""

import numpy as np
import pandas as pd
import pytest

import leverwise
from tests.support import shops

LEVERS = ["brand", *shops.RETURNS]
BRAND = 600.0  # the usual spend


def with_brand(cities, follows, own, worth=0.5):
    """Shops whose `brand` has that elasticity to demand, moves of its `own`, and a true return."""
    rng = np.random.default_rng(cities)
    rows = shops.spent(120, cities)
    rows["demand"] *= rng.lognormal(0, 0.04, len(rows))
    rows["brand"] = BRAND * (rows["demand"] / 1e5) ** follows * rng.lognormal(0, own, len(rows))
    rows = shops.sold(rows)
    return rows.assign(sales=rows["sales"] + worth * rows["brand"])


def brand_cells(model):
    return model.plan().cells.query("lever == 'brand'")


@pytest.mark.parametrize(("cities", "follows"), [(1, 1), (4, 1), (4, 2)])
def test_a_follower_gets_a_modest_return_with_a_wide_interval_and_is_named(cities, follows):
    rows = with_brand(cities, follows, own=0.04)
    assert np.polyfit(rows["brand"], rows["sales"], 1)[0] > 50
    model = shops.fit(rows, levers=LEVERS)
    cells = brand_cells(model)
    assert cells["iob"].max() < 10
    assert (cells["iob_low"] < 0.5).all()
    assert (cells["iob_high"] > 2).all()
    assert model._fitted.estimator.unidentified == {
        "brand": "its spend rises and falls with demand"
    }


def test_a_test_of_a_follower_sets_its_return():
    rows = with_brand(4, follows=1, own=0.04)
    spend = rows["brand"][rows["week"].between("2024-09-02", "2024-10-13")].sum() / 2
    test = {"lever": "brand", "start": "2024-09-02", "end": "2024-10-13", "spend": spend}
    readouts = pd.DataFrame([test | {"lift": 0.5 * spend, "std_error": 0.2 * spend}])
    model = leverwise.fit(rows, shops.config(levers=LEVERS), readouts=readouts)
    assert brand_cells(model)["iob"].mean() == pytest.approx(0.5, abs=0.4)
    assert model._fitted.estimator.unidentified == {}


def test_a_small_lever_that_truly_returns_much_and_is_spent_at_will_keeps_its_return():
    model = shops.fit(with_brand(4, follows=0, own=0.4, worth=20), levers=LEVERS)
    assert brand_cells(model)["iob"].mean() == pytest.approx(20, rel=0.35)
    assert model._fitted.estimator.unidentified == {}


def test_only_spend_that_also_follows_what_other_levers_bring_is_a_commission():
    rows = with_brand(4, follows=1, own=0.01)
    config = shops.config(levers=LEVERS)
    assert leverwise.check(rows, config)["commissions"] == []
    rows["brand"] *= rows["sales"] / rows["demand"]
    assert leverwise.check(rows, config)["commissions"] == ["brand"]
