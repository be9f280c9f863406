"""One model answers any scenario, by the posterior's own figures, here or in another process."""

import json
import subprocess
import sys
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pandas as pd
import pytest

import leverwise
from leverwise.config.scenario import Scenario
from leverwise.estimator import training
from leverwise.report import timetable
from tests.support import shops
from tests.support.tables import warned

MARKETS = {"value": 0.5}
BOOKING = {"city": "shop 0", "lever": "radio", "week": "2024-05-13", "floor": 3e3, "ceiling": 3e3}


def fit(rows, limits=None, **budget):
    return leverwise.fit(rows, shops.config(**MARKETS) | {"budget": budget}, limits=limits)


@pytest.fixture(scope="module")
def rows():
    return shops.sold(shops.spent())


@pytest.fixture(scope="module")
def booked(rows):
    return fit(rows, pd.DataFrame([BOOKING]), weeks=4)


def test_another_period_needs_no_fit_and_plans_as_a_fit_for_it_would(rows, booked, monkeypatch):
    scenario = {"start": "2024-05-20", "end": "2024-06-30"}
    direct = fit(rows, pd.DataFrame([BOOKING]), **scenario).plan()
    monkeypatch.delattr(training, "train")
    asked = booked.plan(scenario=scenario)
    assert asked.cells.equals(direct.cells)
    assert asked.summary["pacing"] == direct.summary["pacing"]


def test_a_saved_model_plans_alike_in_a_new_process(booked, tmp_path):
    booked.save(tmp_path / "model")
    booked.save(tmp_path / "model")  # in place of the first
    kinds = {file.suffix for file in (tmp_path / "model").rglob("*.*")}
    assert kinds <= {".json", ".npy", ".npz", ".parquet"}
    script = """
import json, sys, leverwise
model = leverwise.load(sys.argv[1])
plans = [model.plan(scenario=each) for each in json.loads(sys.argv[2])]
figures = [[*plan.cells["budget"], plan.summary["gain_low"]] for plan in plans]
print(json.dumps([figures, model.returns()["contribution"].tolist()]))
"""
    rule = {"lever": "radio", "bound": "exactly", "amount": 50_000}
    scenarios = [{}, {"weeks": 1}, {"weeks": 6, "rules": [rule]}]
    line = [sys.executable, "-c", script, tmp_path / "model", json.dumps(scenarios)]
    figures, contributions = json.loads(subprocess.check_output(line))
    for scenario, found in zip(scenarios, figures):
        plan = booked.plan(scenario=scenario)
        assert found == pytest.approx([*plan.cells["budget"], plan.summary["gain_low"]], abs=0.011)
    assert contributions == pytest.approx(booked.returns()["contribution"].tolist())


def test_saving_overwrites_nothing_else_and_loading_names_what_is_wrong(booked, tmp_path):
    (tmp_path / "inputs").mkdir()
    with pytest.raises(leverwise.InputError, match="no saved model"):
        booked.save(tmp_path)
    with pytest.raises(leverwise.InputError, match="no saved model"):
        leverwise.load(tmp_path)


def test_a_result_is_frozen_and_its_figures_know_what_they_are(booked):
    plan = booked.plan()
    gain = plan.figures.gain
    assert (gain.unit, gain.span, gain.against) == ("outcome", "with later weeks", "reference")
    assert [gain.low, gain.high] == [plan.summary["gain_low"], plan.summary["gain_high"]]
    with pytest.raises(FrozenInstanceError):
        gain.value = 0


@pytest.mark.parametrize(
    "names", [{}, {"city": "shop 0", "start": "2024-05-13", "end": "2024-05-13"}]
)
def test_a_rule_against_a_booking_is_a_conflict_that_names_it(booked, names):
    rule = {"lever": "radio", "bound": "exactly", "amount": 0} | names
    with pytest.raises(leverwise.InputError, match=r"booking.*3,000"):
        booked.plan(scenario={"rules": [rule]})


@pytest.mark.parametrize("scenario", [{}, {"max_change": 0.3}])
def test_a_city_above_its_levers_cap_is_a_conflict_and_no_negative_budget(booked, scenario):
    rules = [
        {"city": "shop 1", "lever": "search", "bound": "exactly", "amount": 30_000},
        {"lever": "search", "bound": "at most", "amount": 20_000},
    ]
    with pytest.raises(leverwise.InputError, match=r"shop 1 / search, exactly.*search, at most"):
        booked.plan(scenario=scenario | {"rules": rules})


def test_at_most_above_a_ceiling_replaces_it(booked):
    scenario = {"weeks": 1, "max_change": 0.1}
    usual = booked.plan(scenario=scenario).cells.query("city == 'shop 1' and lever == 'search'")
    rule = {"city": "shop 1", "lever": "search", "bound": "at most", "amount": 9000}
    cell = booked.plan(scenario=scenario | {"rules": [rule]}).cells.loc[usual.index[0]]
    assert cell["ceiling"] == 9000
    assert cell["budget"] > usual["ceiling"].iloc[0] + 1


def test_a_lever_that_does_harm_is_reported_as_harmful():
    rows = shops.spent()
    rows["sales"] = rows["demand"] + shops.lift(rows["search"], "search") - 2 * rows["radio"]
    model = leverwise.fit(rows, shops.config())
    cells = model.plan().cells
    is_radio = cells["lever"] == "radio"
    assert (cells["iob_high"][is_radio] < 0).all()
    raised = model.plan(score=cells.assign(budget=cells["reference"] + 500 * is_radio)).summary
    assert raised["gain"] == pytest.approx(-2 * 500 * is_radio.sum(), rel=0.15)


def test_the_marginal_return_is_the_levers_own_at_either_end_of_the_range(booked):
    scenario = {"weeks": 1, "max_change": 0.3}
    largest = booked.plan(scenario=scenario).cells["ceiling"].sum()
    for plan in (
        booked.plan(scenario=scenario, total=round(largest, 2)),
        booked.plan(scenario=scenario, target_return=5),
    ):
        own = np.average(plan.cells["iob"], weights=plan.cells["budget"])
        assert plan.summary["marginal_return"] == pytest.approx(own, rel=0.01)
    assert warned(plan.summary, "No total within the limits has a marginal return of 5")


def test_with_no_limit_set_the_most_profit_beats_the_totals_around_it(booked):
    plan = booked.plan(scenario={"weeks": 1}, most_profit=True)
    profits = [
        booked.plan(scenario={"weeks": 1}, total=round(share * plan.summary["total"])).summary
        for share in (0.85, 1.15)
    ]
    assert plan.summary["profit_gain"] > max(each["profit_gain"] for each in profits)
    assert plan.summary["marginal_return"] == pytest.approx(1, abs=0.02)


def test_two_plans_differ_by_one_change_in_profit(booked):
    usual = booked.plan().summary
    less = booked.plan(scenario={"change": -0.2}).summary
    change = less["gain"] - usual["gain"] - (less["total"] - usual["total"])
    assert less["whole_profit"] - usual["whole_profit"] == pytest.approx(change)
    assert less["profit_gain"] - usual["profit_gain"] == pytest.approx(change)


def test_a_goal_and_a_target_are_in_the_outcomes_own_unit(rows, booked):
    sales = 4 * rows.groupby("week")["sales"].sum().mean()
    summary = booked.plan(scenario={"goal": 0.95 * sales}).summary
    assert summary["goal_probability"] > 0.99
    assert summary["own_outcome"] == pytest.approx(summary["outcome"] / 0.5)
    assert f"Forecast of sales: {summary['own_outcome']:,.0f} " in timetable.forecast(summary)
    assert booked.plan(target_outcome=sales).summary["own_outcome"] == pytest.approx(
        sales, rel=1e-3
    )


def test_a_pinned_lever_stays_put_promises_nothing_and_is_the_first_to_test(booked):
    fitted = booked._fitted
    teacher = replace(fitted.teacher, unidentified={"search": "it follows demand"})
    model = leverwise.Model(replace(fitted, load_teacher=lambda: teacher))
    plan = model.plan(scenario={"change": 0.05})
    search = plan.cells.query("lever == 'search'")
    assert search["budget"].tolist() == search["reference"].tolist()
    assert plan.summary["next_experiments"][0]["lever"] == "search"
    assert warned(plan.summary, "Kept at the usual spend")

    cut = model.plan(scenario={"change": -0.5})
    search = cut.cells.query("lever == 'search'")
    assert search["budget"].sum() < 0.9 * search["reference"].sum()
    assert warned(cut.summary, "as near the usual spend as the total and the limits allow")


def test_a_new_city_is_planned_and_has_no_forecast(rows):
    coming = rows[rows["week"] == rows["week"].max()][["city"]].assign(
        week=pd.Timestamp("2024-05-06")
    )
    opening = pd.DataFrame([{"city": "shop 9", "lever": "search", "ceiling": 2000}])
    table = pd.concat([rows, coming, coming.head(1).assign(city="shop 9")])
    plan = fit(table, opening).plan()
    forecast = plan.forecast.set_index("city")["outcome"]
    assert forecast.isna().to_dict() == {f"shop {i}": i == 9 for i in (0, 1, 2, 3, 9)}
    assert plan.summary["outcome"] == pytest.approx(forecast.sum())
    assert warned(plan.summary, "not forecast")


def test_the_last_week_of_a_fixed_period_is_valued_through_time(booked):
    teacher = booked._fitted.over(Scenario(start="2024-05-06", end="2024-05-12")).teacher
    assert not teacher.is_held
    assert booked._fitted.over(Scenario(weeks=1)).teacher.is_held
