"""Drivers, bridges and returns by period, against a business whose parts are known."""

import json

import numpy as np
import pandas as pd
import pytest

import leverwise
from tests.support import shops
from tests.support.tables import warned
from tests.support.worlds import invoke


@pytest.fixture(scope="module")
def rows():
    rows, rng = shops.spent(104, 3), np.random.default_rng(1)
    later = rows["week"] >= "2024-01-01"
    rows["search"] *= 1 + 0.5 * later
    rows["email"] = rng.random(len(rows)) < 0.2
    rows["price"] = 10 + rng.normal(0, 0.5, len(rows)) + later
    rows["season"] = 8000 * np.cos(2 * np.pi * rows["week"].dt.dayofyear / 365.25)
    rows["demand"] += 5000 * rows["email"] - 3000 * (rows["price"] - 10) + rows["season"]
    return shops.sold(rows.astype({"email": int}))


@pytest.fixture(scope="module")
def fitted(rows):
    return shops.fit(rows, context=["email", "price"])


def test_the_drivers_add_up_to_the_outcome_and_a_flag_is_measured_against_none(rows, fitted):
    drivers = fitted.drivers()
    weekly = drivers.groupby("week")["contribution"].sum()
    assert weekly.tolist() == pytest.approx(rows.groupby("week")["sales"].sum().tolist())
    totals = drivers.groupby("driver")["contribution"].sum()
    assert totals["email"] == pytest.approx(5000 * rows["email"].sum(), rel=0.1)


def test_a_bridge_gives_each_drivers_true_change_and_adds_up(rows, fitted):
    parts = rows[["season", "sales"]].assign(
        price=-3000 * rows["price"], search=shops.lift(rows["search"], "search")
    )
    sums = parts.groupby(rows["week"].dt.to_period("Q")).sum()
    truth = sums.loc["2024Q3"] - sums.loc["2023Q1"] * 14 / 13
    bridge = fitted.bridge("2023Q1", "2024Q3").set_index("driver")
    for driver in ("season", "price", "search"):
        found = bridge.loc[driver]
        assert found["change"] == pytest.approx(truth[driver], rel=0.2)
        assert found["change_low"] < found["change"] < found["change_high"]
    assert bridge["kind"]["14 weeks against 13"] == "length"
    assert bridge["change"].sum() == pytest.approx(
        sums["sales"]["2024Q3"] - sums["sales"]["2023Q1"]
    )


def test_a_bridge_can_be_of_some_cities_and_of_any_days(rows, fitted):
    bridge = fitted.bridge("2023-01-02..2023-01-15", "2024-02", cities=["shop 1"])
    own = rows[rows["city"] == "shop 1"].set_index("week")["sales"]
    assert bridge["before"].sum() == pytest.approx(own[:2].sum())
    assert bridge["after"].sum() == pytest.approx(own["2024-02"].sum())


def test_returns_by_year_are_of_that_years_money(rows, fitted):
    found = fitted.returns(by="year").set_index(["lever", "period"]).loc["search"]
    years = rows["week"].dt.year
    assert found["spend"].tolist() == pytest.approx(rows["search"].groupby(years).sum().tolist())
    assert found["average_return"]["2024"] < found["average_return"]["2023"]
    whole = fitted.returns().set_index("lever")["contribution"]["search"]
    assert found["contribution"].sum() == pytest.approx(whole, rel=0.05)


@pytest.mark.parametrize(
    ("ask", "said"),
    [
        (lambda model: model.bridge("2023", "Q3"), "'Q3' is no period"),
        (lambda model: model.bridge("2019", "2023"), "No week of the history starts in 2019"),
        (lambda model: model.drivers(["shop 9"]), "'shop 9' has no history"),
        (lambda model: model.returns("day"), "by month, quarter or year"),
    ],
)
def test_a_question_that_has_no_answer_is_refused(fitted, ask, said):
    with pytest.raises(leverwise.InputError, match=said):
        ask(fitted)


def test_an_implausible_share_of_the_outcome_is_warned_of(fitted):
    assert not warned(fitted.plan().summary, "credited with")
    rows = shops.sold(shops.spent().assign(demand=lambda rows: rows["demand"] / 20))
    model = shops.fit(rows)
    assert warned(model.plan().summary, "credited with")
    assert (shops.errors(model, rows).abs() < 0.15).all()  # neither is taken to follow demand


def test_the_commands_agree_with_the_published_drivers(published):
    drivers = pd.read_csv(published.parent / "out/drivers.csv")
    first, *_, last = drivers["week"].unique()
    periods = (f"{week}..{week}" for week in (first, last))
    bridge = pd.DataFrame(json.loads(invoke("bridge", published, *periods, "--json"))["rows"])
    assert bridge["after"].tolist() == pytest.approx(
        drivers["contribution"][drivers["week"] == last].tolist(), abs=1e-3
    )
    assert "90% interval" in invoke("returns", published, "--by", "quarter")


def test_the_cities_parts_add_up(rows, fitted):
    def parts(cities):
        return fitted.drivers(cities).groupby("driver")["contribution"].sum()[["email", "search"]]

    summed = sum(parts([city]) for city in rows["city"].unique())
    assert summed.tolist() == pytest.approx(parts(None).tolist())
