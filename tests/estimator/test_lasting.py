"""Several outcomes, steps on the way and effects that last, against a simulator's truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.signal import lfilter

import leverwise
from leverwise.planning.result import Origin
from leverwise.report.pages import plan_page
from leverwise.report.words import amount

CITIES, WEEKS = 6, 130
DATES = pd.date_range("2023-01-02", periods=WEEKS, freq="7D")
KEPT = 0.96  # of subscribers, from week to week
RETURNS = {"ads": 2.5, "deals": 1.2}  # whole and marginal, at a spend of 1,000
BUDGET = {"budget": {"reference_weeks": 13}}


def wander(rng, size, memory):
    shocks = rng.normal(0, size * np.sqrt(1 - memory**2), (CITIES, WEEKS + 100))
    return np.exp(lfilter([1], [1, -memory], shocks)[:, 100:])


def effect(lever, spend):
    return 2 * RETURNS[lever] * np.sqrt(1000 * spend)


def frame(**columns):
    index = pd.MultiIndex.from_product([range(CITIES), DATES], names=["city", "week"])
    rows = pd.DataFrame({name: own.ravel() for name, own in columns.items()}, index).reset_index()
    return rows.assign(city="town " + rows["city"].astype(str))


def subscriptions(seed=0):
    """Ads sign people up, who pay 4 a week until they leave. Deals pay at once."""
    rng = np.random.default_rng(seed)
    ads, deals = (1000 * wander(rng, 0.3, 0.6) for _ in RETURNS)
    worth = 9000 * wander(rng, 0.1, 0.5) + effect("ads", ads)
    paying = 14_000 + lfilter([1 - KEPT], [1, -KEPT], worth - 14_000)
    revenue = (paying + effect("deals", deals)) * wander(rng, 0.005, 0.3)
    return frame(ads=ads, deals=deals, joined=worth / 100, revenue=revenue)


def two_shops(seed=0):
    """Four fifths of what ads bring is bought in the app, where a unit is worth 0.5."""
    rng = np.random.default_rng(seed)
    ads, deals = (1000 * wander(rng, 0.3, 0.6) for _ in RETURNS)
    web = 20_000 * wander(rng, 0.02, 0.5) + effect("ads", ads) / 5 + effect("deals", deals)
    app = 6000 * wander(rng, 0.02, 0.5) + 0.8 * effect("ads", ads)
    return frame(ads=ads, deals=deals, web=web, app=app / 0.5)


def fit(rows, readouts=None, budget=(), priors=(), **markets):
    markets = {"outcome": "revenue", "levers": [*RETURNS]} | markets
    config = {"markets": markets, "budget": BUDGET["budget"] | dict(budget), "priors": dict(priors)}
    return leverwise.fit(rows, config, readouts=readouts)


def truth(cells):
    return cells["lever"].map(RETURNS) * np.sqrt(1000 / cells["budget"])


def captured(plan):
    """The share of the best plan's true gain, with each budget within 30% of its reference."""
    cells = plan.cells

    def gain(budget):
        worth = 2 * cells["lever"].map(RETURNS) * np.sqrt(1000)
        return worth @ (np.sqrt(budget) - np.sqrt(cells["reference"]))

    def at(price):
        wanted = 1000 * (cells["lever"].map(RETURNS) / price) ** 2
        return wanted.clip(0.7 * cells["reference"], 1.3 * cells["reference"])

    price = brentq(lambda price: at(price).sum() - cells["reference"].sum(), 0.1, 10)
    return gain(cells["budget"]) / gain(at(price))


@pytest.fixture(scope="module")
def through():
    return fit(subscriptions(), through=["joined"])


def test_a_step_shows_what_comes_back_over_a_year_or_two(through):
    plan = through.plan()
    assert captured(plan) > 0.9
    assert plan.cells["iob"].to_numpy() == pytest.approx(truth(plan.cells), rel=0.3)
    ads, deals = plan.summary["levers"]
    assert ads["lasts"] == pytest.approx(np.log(0.1) / np.log(KEPT), rel=0.3)
    assert ads["return_within_plan"] < 0.15 * ads["marginal_return"]
    assert ads["return_within_year"] / ads["marginal_return"] == pytest.approx(
        1 - KEPT**52, abs=0.1
    )
    assert deals["return_within_plan"] == pytest.approx(RETURNS["deals"] / 0.7**0.5, rel=0.25)


def test_a_step_has_its_own_returns_and_forecast(through):
    joined = through.returns(outcome="joined").set_index("lever")["marginal_return"]
    assert joined["ads"] == pytest.approx(RETURNS["ads"] / 100, rel=0.2)
    assert abs(joined["deals"]) < 0.2 * joined["ads"]
    (row,) = through.plan().summary["outcomes"]
    assert row["forecast"] == pytest.approx(CITIES * 145, rel=0.1)
    assert row["gain_low"] > 0
    assert row["worth_low"] < 100 < row["worth_high"] < 1.5 * row["worth_low"]
    assert row["lasts"] == pytest.approx(np.log(0.1) / np.log(KEPT), rel=0.3)


def test_what_a_team_knows_of_a_step_is_kept_where_sales_are_too_noisy_to_show_it():
    rows = subscriptions()
    rows["revenue"] *= wander(np.random.default_rng(3), 0.08, 0.9).ravel()
    priors = {"joined": {"worth": 100, "std_error": 5, "lasts": 56}}
    priors["ads"] = {"iob": RETURNS["ads"] / 100, "std_error": 0.001, "step": "joined"}
    summary = fit(rows, priors=priors, through=["joined"]).plan().summary
    (step,) = summary["outcomes"]
    assert step["worth"] == pytest.approx(100, rel=0.1)
    assert step["lasts"] == pytest.approx(56, rel=0.25)
    (belief,) = summary["beliefs"]
    assert belief["result"] == pytest.approx(RETURNS["ads"] / 100, rel=0.1)


@pytest.mark.parametrize(
    ("priors", "said"),
    [
        ({"ads": {"worth": 1, "std_error": 1}}, "only a step has a `worth`"),
        ({"joined": {"iob": 1, "std_error": 1}}, "Take out `iob`"),
        ({"ads": {"iob": 1, "std_error": 1, "step": "left"}}, "Name a column of `markets.through`"),
    ],
)
def test_a_belief_that_mistakes_a_step_for_a_lever_is_refused(priors, said):
    markets = {"outcome": "revenue", "levers": [*RETURNS], "through": ["joined"]}
    with pytest.raises(leverwise.InputError, match=said):
        leverwise.check(subscriptions(), {"markets": markets, "priors": priors})


def test_a_quarters_gain_counts_what_comes_after_it(through):
    plan = through.plan(scenario={"weeks": 13})
    cells = plan.cells
    worth = 2 * cells["lever"].map(RETURNS) * np.sqrt(1000)
    gain = worth @ (np.sqrt(cells["budget"]) - np.sqrt(cells["reference"]))
    assert plan.summary["gain"] == pytest.approx(gain, rel=0.4)
    assert plan.summary["gain"] == pytest.approx(sum(w["gain"] for w in plan.summary["calendar"]))
    assert plan.summary["outcome"] < plan.summary["reference_outcome"]  # deals were cut at once


def test_the_report_shows_payback_and_the_step(through):
    plan = through.plan()
    what_if = replace(plan._result, origin=Origin("what_if", 1))
    page = plan_page(what_if, through._fitted.inputs.evidence.readouts).decode()
    payback, steps = (
        page.split(f'id="{name}"')[1].split("</table>")[0] for name in ("payback", "outcomes")
    )
    assert f">{amount(plan.summary['levers'][0]['return_within_year'])}<" in payback
    assert "joined<small>a step on the way" in steps


def test_a_discount_rate_lowers_only_what_comes_late(through):
    config = through._fitted.config.changed("budget", discount=0.5)
    fitted = type(through._fitted)(through._fitted.inputs, config, through._fitted.load_estimator)
    before, after = (m.returns()["marginal_return"] for m in (through, type(through)(fitted)))
    weekly = 1.5 ** (-1 / 52.18)
    ads, deals = after / before
    assert ads == pytest.approx((1 - KEPT) / (1 - KEPT * weekly), abs=0.05)
    assert deals == pytest.approx(1, abs=0.1)  # the fit gives it a small tail, by chance


def test_a_step_that_is_surveyed_monthly_still_serves():
    rng = np.random.default_rng(1)
    ads, deals = 1000 * wander(rng, 0.5, 0.9), 1000 * wander(rng, 0.3, 0.6)
    aware = 5000 + lfilter([1 - KEPT], [1, -KEPT], effect("ads", ads) - 5000)
    revenue = 12_000 * wander(rng, 0.02, 0.9) + aware + effect("deals", deals)
    survey = np.where(np.arange(WEEKS) % 4, np.nan, aware / 200 * wander(rng, 0.02, 0))
    rows = frame(ads=ads, deals=deals, aware=survey, revenue=revenue * wander(rng, 0.01, 0))
    assert captured(fit(rows, through=["aware"]).plan()) > 0.85


@pytest.mark.parametrize("kind", ["unmoved", "follower"])
def test_a_step_that_is_none_costs_little(kind):
    rows = two_shops().assign(revenue=lambda rows: rows["web"] + rows["app"] / 2)
    noise = wander(np.random.default_rng(5), 0.03, 0.5).ravel()
    rows["step"] = noise * (rows["revenue"] if kind == "follower" else 50)
    assert captured(fit(rows, through=["step"]).plan()) > captured(fit(rows).plan()) - 0.05


def test_with_revenue_alone_a_lasting_effect_is_suspected_and_named():
    plan = fit(subscriptions().drop(columns="joined")).plan()
    (warning,) = (said for said in plan.summary["warnings"] if "markets.through" in said)
    assert "'ads'" in warning
    cells = plan.cells
    assert ((cells["iob_low"] < truth(cells)) & (truth(cells) < cells["iob_high"])).mean() >= 0.75


@pytest.mark.parametrize("seed", [0, 1])
def test_budgets_that_grow_with_the_business_do_not_pass_for_a_lasting_effect(seed):
    rng = np.random.default_rng(seed)
    growth = np.exp(rng.normal(0, 0.1, (CITIES, 1)) * np.arange(WEEKS) / 52)
    ads, deals = (1000 * growth**2 * wander(rng, 0.2, 0.6) for _ in RETURNS)
    demand = 30_000 * growth * wander(rng, 0.01, 0.3)
    revenue = demand + effect("ads", ads) + effect("deals", deals)
    plan = fit(frame(ads=ads, deals=deals, revenue=revenue)).plan()
    assert not any("markets.through" in said for said in plan.summary["warnings"])
    assert plan.cells["iob"].mean() == pytest.approx(truth(plan.cells).mean(), rel=0.25)


def test_a_belief_that_an_effect_lasts_is_kept():
    plan = fit(subscriptions().drop(columns="joined"), priors={"ads": {"lasts": 56}}).plan()
    assert captured(plan) > 0.85
    assert not any("markets.through" in said for said in plan.summary["warnings"])
    assert plan.summary["levers"][0]["lasts"] == pytest.approx(56, rel=0.3)


@pytest.fixture(scope="module")
def shops():
    """Its one test saw only the web shop, where ads return 0.5."""
    rows = two_shops()
    ads = rows["ads"][rows["week"].between(DATES[100], DATES[105])]
    lift = (effect("ads", ads) - effect("ads", ads / 2)).sum() / 5
    test = {"lever": "ads", "start": DATES[100], "end": DATES[106] - pd.Timedelta(days=1)}
    test |= {"spend": ads.sum() / 2, "lift": lift, "std_error": lift / 20, "outcome": "web"}
    floor = {"name": "web", "outcome": "web", "min": 0}
    tests = pd.DataFrame([test])
    return fit(rows, tests, {"outcome_floors": [floor]}, outcome={"web": 1, "app": 0.5})


def test_a_test_of_one_outcome_informs_that_one_alone(shops):
    plan = shops.plan()
    assert captured(plan) > 0.9
    web, app = (shops.returns(outcome=name)["marginal_return"] for name in ("web", "app"))
    assert web.tolist() == pytest.approx([0.5, 1.2], abs=0.25)
    assert app.tolist() == pytest.approx([2.0, 0], abs=0.3)
    assert (web + app).tolist() == pytest.approx(shops.returns()["marginal_return"], rel=0.03)


def test_each_outcome_is_forecast_in_its_own_unit_and_they_add_up(shops):
    plan = shops.plan()
    rows = plan.forecast
    summed = rows["forecast_web"] + rows["forecast_app"] / 2
    assert summed.to_numpy() == pytest.approx(rows["outcome"], rel=0.003)
    assert rows["forecast_app"].mean() == pytest.approx(2 * (6000 + 0.8 * 5600), rel=0.05)
    assert plan.summary.get("profit") is None  # the web shop's sales count at face value
    assert plan.summary["outcome_floors"][0]["outcome"] == pytest.approx(rows["forecast_web"].sum())


def test_a_floor_on_one_outcome_holds_money_where_that_one_is_made(shops, tmp_path):
    shops.save(tmp_path)
    fitted = leverwise.load(tmp_path)._fitted
    free = shops.plan()
    least = 1.006 * free.forecast["forecast_web"].sum()
    floor = fitted.config.budget.outcome_floors[0].model_copy(update={"min": least})
    config = fitted.config.changed("budget", outcome_floors=[floor])
    plan = type(fitted)(fitted.inputs, config, fitted.load_estimator, fitted.load_teacher).plan()
    assert plan.forecast["forecast_web"].sum() >= least
    assert plan.summary["gain"] < free.summary["gain"]


def test_a_goal_for_one_outcome_is_as_likely_as_its_forecast_says(shops):
    fitted = shops._fitted
    forecasts = {row["name"]: row for row in shops.plan().summary["outcomes"]}
    goals = {"web": forecasts["web"]["forecast"], "app": forecasts["app"]["forecast_high"]}
    plan = replace(fitted, config=fitted.config.changed("budget", outcome_goals=goals)).plan()
    chances = {row["name"]: row["goal_probability"] for row in plan.summary["outcomes"]}
    assert chances == pytest.approx({"web": 0.5, "app": 0.05}, abs=1e-4)
    page = plan_page(replace(plan, origin=Origin("what_if", 1)), fitted.inputs.evidence.readouts)
    assert "The chance that app reaches" in page.decode()

    config = {"markets": {"outcome": "web", "levers": [*RETURNS]}}
    with pytest.raises(leverwise.InputError, match="outcome_goals names 'app'"):
        leverwise.check(two_shops(), config | {"budget": {"outcome_goals": {"app": 1}}})


def test_a_test_of_an_unknown_outcome_is_refused():
    test = {"lever": "ads", "week": DATES[9], "city": "town 0", "iob": 1, "std_error": 1}
    config = {"markets": {"outcome": {"web": 1, "app": 0.5}, "levers": [*RETURNS]}}
    with pytest.raises(leverwise.InputError, match=r"'shop'.* is no outcome or step"):
        leverwise.check(two_shops(), config, readouts=pd.DataFrame([test | {"outcome": "shop"}]))
