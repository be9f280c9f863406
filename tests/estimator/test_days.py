"""Learning by day, and holidays, against a simulator's truth."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter

import leverwise
from leverwise.estimator.inference.empirical_bayes import EmpiricalBayes
from leverwise.estimator.priors import PRIORS
from leverwise.evaluation import audit
from leverwise.inputs.frames import read_frames
from leverwise.inputs.holidays import occasions
from tests.support.days import CONFIG, DAYS, MARKETS, shop, video_effect


@pytest.fixture(scope="module")
def model():
    return leverwise.fit(shop(), CONFIG)


@pytest.fixture(scope="module")
def weekly_model():
    return leverwise.fit(shop().resample("7D", on="day").sum().reset_index(), CONFIG)


def test_a_weekly_plan_has_the_returns_that_the_days_show(model):
    cells = model.plan().cells.set_index("lever")
    email, video = cells["budget"]
    truth = [3.0 * 8000 * 4000 / (4000 + email) ** 2, 2.0 * np.sqrt(7000 / video)]
    assert cells["iob"].to_numpy() == pytest.approx(truth, rel=0.25)
    assert ((cells["iob_low"] < truth) & (truth < cells["iob_high"])).all()


def test_the_same_table_by_week_knows_far_less(model, weekly_model):
    widths = []
    for fitted in (model, weekly_model):
        cells = fitted.plan().cells
        widths.append((cells["iob_high"] - cells["iob_low"]).sum())
    assert widths[0] < 0.7 * widths[1]


def test_an_audit_tries_the_model_that_learns_by_day(monkeypatch):
    monkeypatch.setattr(audit, "PLANTED", np.array([1.5]))
    monkeypatch.setattr(audit, "DROPPED", (0.1,))
    rows = shop().tail(7 * 26)
    levers = leverwise.audit(rows, CONFIG).levers
    email, video = rows[["email", "video"]].tail(91).sum() / 13
    truth = [3.0 * 8000 * 4000 / (4000 + email) ** 2, 2.0 * np.sqrt(7000 / video)]
    assert levers["marginal_return"].tolist() == pytest.approx(truth, rel=0.25)
    weeks = rows.resample("7D", on="day").sum().reset_index()
    by_week = leverwise.fit(weeks, CONFIG).plan().cells
    widths = levers["marginal_return_high"] - levers["marginal_return_low"]
    assert widths.sum() < 0.7 * (by_week["iob_high"] - by_week["iob_low"]).sum()


def test_a_saved_model_of_days_plans_the_same(model, tmp_path):
    model.save(tmp_path)
    scenario = {"weeks": 4}
    again = leverwise.load(tmp_path).plan(scenario=scenario).cells
    pd.testing.assert_frame_equal(again, model.plan(scenario=scenario).cells)


def test_a_test_counts_its_own_days_wherever_the_weeks_fall():
    rows = shop()
    during = rows["day"].between("2023-11-02", "2023-11-11").to_numpy()  # Thursday to Saturday
    video = rows["video"].to_numpy()
    without = np.where(during, video / 2, video)
    lift = (video_effect(video) - video_effect(without))[during].sum()
    test = {"lever": "video", "start": "2023-11-02", "end": "2023-11-11", "lift": lift}
    test |= {"spend": (video - without).sum(), "std_error": 0.02 * lift}
    cells = leverwise.fit(rows, CONFIG, readouts=pd.DataFrame([test])).plan().cells
    found = cells.set_index("lever").loc["video"]
    assert found["iob"] == pytest.approx(2.0 * np.sqrt(7000 / found["budget"]), rel=0.15)


def learns_by_day(rows, config):
    return read_frames(rows, config)[0].panel.days is not None


def test_a_lever_that_comes_by_week_leaves_the_others_by_day(tmp_path):
    rows = shop()
    rows[["day", "email"]].resample("7D", on="day").sum().to_csv(tmp_path / "email.csv")
    join = [{"path": str(tmp_path / "email.csv"), "week": "day"}]
    config = {"markets": MARKETS | {"join": join}}
    assert learns_by_day(rows.drop(columns="email"), config)


def test_a_large_table_is_learned_from_by_week():
    rows = pd.concat([shop().assign(city=f"city {i}") for i in range(100)])
    assert not learns_by_day(rows, CONFIG)


def test_occasions_that_move_fall_on_their_published_dates():
    assert date(2025, 4, 20) in occasions("GB", 2025, 2025)["Easter Sunday"]
    assert date(2025, 11, 28) in occasions("DE", 2025, 2025)["Black Friday"]
    assert date(2025, 3, 10) in occasions("AE", 2025, 2025)["Ramadan"]
    assert date(2025, 1, 25) in occasions("SG", 2025, 2025)["the week before Chinese New Year"]


def test_a_country_has_the_holidays_that_most_of_its_parts_keep():
    assert date(2025, 4, 21) in occasions("GB", 2025, 2025)["Easter Monday"]
    assert "Saint Andrew's Day" in occasions("GB-SCT", 2025, 2025)
    assert "Saint Andrew's Day" not in occasions("GB", 2025, 2025)
    assert date(2025, 2, 17) in occasions("US", 2025, 2025)["Washington's Birthday"]


def test_a_bridge_puts_holidays_and_levers_on_their_own_days():
    rows = shop()
    surges = {"2023-04-06": 0.1, "2023-04-07": 0.3, "2023-04-08": 0.2, "2023-11-24": 0.8}
    holidays = 30_000 * rows["day"].astype(str).map(surges).fillna(0).set_axis(DAYS)
    rows["sales"] += holidays.to_numpy()
    model = leverwise.fit(rows, CONFIG | {"markets": MARKETS | {"country": "GB"}})
    sales = rows.set_index("day")["sales"]

    def drivers(first, last):
        bridge = model.bridge("2023-03", f"{first}..{last}").query("kind != 'length'")
        assert bridge["after"].sum() == pytest.approx(sales[first:last].sum())
        return bridge.set_index("driver")["after"]

    for day in [*surges, "2023-11-21"]:
        assert drivers(day, day)["holidays"] == pytest.approx(holidays[day], rel=0.15, abs=600)
    week = drivers("2023-11-20", "2023-11-26")
    weekly = model.drivers().query("week == '2023-11-20'").set_index("driver")["contribution"]
    assert week.to_dict() == pytest.approx(weekly.to_dict())
    assert drivers("2023-11-21", "2023-11-21")["email"] == pytest.approx(week["email"], rel=0.1)


def test_a_saved_model_still_answers_by_day(model, tmp_path):
    model.save(tmp_path / "model")
    periods = "2023-02", "2023-03-07..2023-03-08"
    bridge = leverwise.load(tmp_path / "model").bridge(*periods)
    pd.testing.assert_frame_equal(bridge, model.bridge(*periods))
    assert bridge["driver"].iloc[-1] == "2 days against 28"


def chocolate(weeks, seed=0):
    """The week that ends on Easter Sunday sells a third more, and gets twice the spend."""
    rng = np.random.default_rng(seed)
    dates = pd.date_range(end="2025-04-14", periods=weeks, freq="7D")
    is_easter = np.array([(day + pd.Timedelta(days=6)).date() == easter(day.year) for day in dates])
    tv = 1000 * rng.lognormal(0, 0.2, (2, weeks)) * [1 + is_easter, 1 + 0 * is_easter]
    demand = 40_000 * (1 + is_easter / 3) * rng.lognormal(0, 0.02, weeks)
    sales = demand + 60 * np.sqrt(tv).sum(axis=0)
    return pd.DataFrame({"week": dates, "tv": tv[0], "radio": tv[1], "sales": sales})


def test_an_easter_that_moves_is_forecast_like_any_other_week():
    rows = chocolate(208)
    markets = {"outcome": "sales", "levers": ["tv", "radio"]}
    errors = {}
    for country in ("GB", None):
        model = leverwise.fit(rows[:-1], {"markets": markets | {"country": country}})
        errors[country] = model.plan().summary["reference_outcome"] / rows["sales"].iloc[-1] - 1
    assert abs(errors["GB"]) < 0.06
    assert errors[None] < -0.15


def test_a_holiday_that_came_once_does_not_make_a_return_look_certain():
    rows = chocolate(60)[:-8]
    config = {"markets": {"outcome": "sales", "levers": ["tv", "radio"], "country": "GB"}}
    tv = leverwise.fit(rows, config).plan().cells.set_index("lever").loc["tv"]
    assert tv["iob_low"] < 30 / np.sqrt(tv["budget"]) < tv["iob_high"]


def test_a_column_of_countries_is_checked():
    rows = pd.concat([chocolate(20).assign(city=c, land=c.upper()) for c in ("gb", "uk0")])
    config = {"markets": {"outcome": "sales", "levers": ["tv"], "country": "land"}}
    with pytest.raises(leverwise.InputError, match=r"The column 'land' has 'UK0'.*ISO code"):
        leverwise.check(rows, config)


def test_a_month_has_just_its_own_days(model):
    rows = shop()
    by_month = rows.groupby(rows["day"].dt.to_period("M").astype(str))
    found = model.returns(by="month").pivot(index="period", columns="lever", values="spend")
    assert found.to_numpy() == pytest.approx(by_month[["email", "video"]].sum().to_numpy())
    sales = by_month["sales"].sum()
    bridge = model.bridge("2023-02", "2023-03")
    assert bridge["change"].sum() == pytest.approx(sales["2023-03"] - sales["2023-02"])


@pytest.mark.parametrize("column", ["sales", "video"])
def test_one_mistyped_day_leaves_the_returns_as_they_were(model, column):
    rows = shop()
    rows.loc[200, column] *= 10
    found, clean = (m.returns()["marginal_return"] for m in (leverwise.fit(rows, CONFIG), model))
    assert found.to_numpy() == pytest.approx(clean, rel=0.1)


def test_a_shop_that_closes_on_sundays_has_the_return_of_its_open_days():
    rng = np.random.default_rng(0)
    days = DAYS[DAYS.weekday < 6]
    email, video = 1000 * rng.lognormal(0, 0.4, (2, len(days)))
    sales = 20_000 * rng.lognormal(0, 0.005, len(days)) + 2 * email + video
    rows = pd.DataFrame({"day": days, "email": email, "video": video, "sales": sales})
    found = leverwise.fit(rows, CONFIG).returns()["marginal_return"]
    assert found.tolist() == pytest.approx([2, 1], rel=0.15)


@pytest.mark.parametrize("learned", ["model", "weekly_model"])
def test_the_prior_on_lags_is_of_the_same_days_whatever_the_period(request, learned):
    structure = request.getfixturevalue(learned)._fitted.predictions.structure
    centres = EmpiricalBayes.stated(structure.layout)
    values = structure.layout.zeros()
    values["retention"] = centres.mean(structure.layout.block("retention"))
    adstock = structure.predictor(values).response.adstock.numpy()
    assert 7 * adstock @ np.arange(adstock.shape[1]) == pytest.approx(PRIORS.usual_lag, rel=0.01)
