"""The charts and the curves that a notebook gets."""

import re

import altair as alt
import pandas as pd
import pytest

import leverwise
from leverwise.errors import InputError
from leverwise.report import gallery
from leverwise.report.drawing import FAILED, Drawings
from leverwise.report.units import Units
from tests.support import worlds


def drawn(chart):
    drawings = Drawings()
    return drawings.put_into(drawings.add(chart).place)


def rows_of(chart, column):
    """The first of a chart's tables that has this column."""
    return next(pd.DataFrame(t) for t in chart.to_dict()["datasets"].values() if column in t[0])


def test_every_chart_is_valid_vega_lite_and_can_be_saved(model, quarter, tmp_path):
    plan = quarter.plan()
    charts = [getattr(plan.charts, name)() for name in ("moves", "outlook", "pace", "price")]
    charts += [plan.charts.curves(), plan.charts.returns(), plan.charts.frontier()]
    charts += [plan.charts.moves("city"), model.plan().charts.tests("rider_coupons")]
    charts += [model.charts.fit(), model.charts.returns(), model.charts.curves()]
    charts += [quarter.charts.contributions(), quarter.charts.bridge("2023Q2", "2023Q3")]
    charts += [model.charts.residuals(), model.charts.posterior("lasts")]
    for chart in charts:
        assert isinstance(chart, alt.TopLevelMixin)
        chart.to_dict(validate=True)
        assert "<title>" in drawn(chart)
    charts[0].save(tmp_path / "moves.png")
    assert (tmp_path / "moves.png").read_bytes().startswith(b"\x89PNG")


def test_curves_start_at_no_spend_and_agree_with_plans(quarter):
    curves = quarter.curves()
    assert [*curves][:5] == ["lever", "spend", "outcome", "outcome_low", "outcome_high"]
    assert not curves.groupby("lever").first()[["spend", "outcome", "outcome_high"]].any(axis=None)
    cells = quarter.plan().cells
    radio = curves[curves["lever"] == "radio"].set_index("spend")
    usual = cells["reference"][cells["lever"] == "radio"].sum()
    for share in (0, 0.5, 1.5):
        budget = cells["reference"].mask(cells["lever"] == "radio", share * cells["reference"])
        scored = quarter.plan(score=cells.assign(budget=budget)).summary
        at, base = (radio.iloc[abs(radio.index - s * usual).argmin()] for s in (share, 1))
        assert at["outcome"] - base["outcome"] == pytest.approx(scored["gain"], rel=0.02)
        if not share:
            width = scored["gain_high"] - scored["gain_low"]
            assert base["outcome_high"] - base["outcome_low"] == pytest.approx(width, rel=0.1)


def test_the_cities_curves_add_up_to_the_whole(quarter):
    own = quarter.curves(by="city")
    point = own.groupby(["city", "lever"]).cumcount()
    sums = own.groupby(["lever", point], sort=False)[["spend", "outcome"]].sum()
    assert sums.to_numpy() == pytest.approx(quarter.curves()[["spend", "outcome"]].to_numpy())
    assert quarter.curves(city="York").equals(own[own["city"] == "York"].reset_index(drop=True))
    with pytest.raises(InputError, match="Did you mean 'York'"):
        quarter.curves(city="Yrok")


def test_the_analysts_charts_draw_the_models_own_tables(model):
    fitted = model.fitted()
    assert rows_of(model.charts.fit(), "expected")["expected"].tolist() == fitted["fitted"].tolist()
    assert rows_of(model.charts.residuals(), "actual")["actual"].equals(fitted["residual"])
    draws = model.draws()
    for row in rows_of(model.charts.posterior(), "is_other").itertuples():
        own = draws[row.name]["marginal_return"].sel(lever=row.lever)
        assert [row.low, row.value, row.high] == pytest.approx(own.quantile([0.05, 0.5, 0.95]))


def test_a_waterfall_ends_on_the_change_in_the_outcome(quarter):
    rows = rows_of(quarter.charts.bridge("2023Q2", "2023Q3"), "start")
    steps = quarter.bridge("2023Q2", "2023Q3")
    assert rows["start"][1:-1].tolist() == pytest.approx(rows["end"][:-2].tolist())
    change = steps["after"].sum() - steps["before"].sum()
    assert rows["end"].iloc[-2:].tolist() == pytest.approx([change, change])


def test_a_test_is_drawn_with_its_own_interval_and_no_other(world):
    test = {"city": world.cities[0], "lever": "rider_coupons", "iob": 1.2, "std_error": 0.1}
    readouts = pd.DataFrame([test | {"week": world.weeks[5]}])
    config = worlds.configuration(world)
    del config["experiments"]
    model = leverwise.fit(world.markets(), config, readouts=readouts)
    drawn_tests = rows_of(model.plan().charts.returns(), "is_other").query("is_other")
    assert drawn_tests[["low", "value", "high"]].to_numpy().tolist() == [
        pytest.approx([1.0355, 1.2, 1.3645], abs=1e-3)
    ]


def test_a_chart_that_cannot_be_drawn_costs_nothing_else(model):
    broken = model.charts.returns().transform_filter("datum.(")
    assert drawn(broken) == FAILED
    assert drawn(model.charts.returns()).startswith("<svg")


def test_names_stay_text_in_a_chart():
    names = [*worlds.ODD_NAMES, "</svg><script>", 'a"b\\c\x0b', "datum.x"]
    history = {"weeks": ["1", "2"], "contributions": {name: [1, 2] for name in names[-5:]}}
    cells = pd.DataFrame({"lever": names[1:], "reference": 1.0, "budget": 2.0})
    units = Units("');")
    for chart in (
        gallery.contributions(history, "<b>", units),
        gallery.PlanCharts({}, cells).moves(),
    ):
        svg = drawn(chart)
        assert "&lt;/svg&gt;&lt;script&gt;" in svg
        assert {*re.findall(r"<(\w+)", svg)} <= {"svg", "g", "path", "line", "text", "title"}
