"""Tests with dates and no result, on panels whose returns are known: 2 for radio, 4 for search."""

import numpy as np
import pandas as pd
import pytest

import leverwise
from leverwise.config import parse_config
from leverwise.experiments.comparison import Comparison
from leverwise.experiments.regression import forecast
from leverwise.experiments.series import Series
from leverwise.inputs.reading import read_inputs
from leverwise.tables.table import Findings
from tests.support.tables import LEVERS, panel, warned

CITIES = [f"City {letter}" for letter in "ABCDEFGHIJ"]
CONFIG = {"markets": {"outcome": "sales", "levers": LEVERS}}
START, END = pd.Timestamp("2024-10-07"), pd.Timestamp("2024-11-03")  # weeks 41 to 44
ROW = {"lever": "radio", "city": "; ".join(CITIES[::2]), "start": START, "end": END}


def raised(rows, by=4000.0, cities=CITIES[::2], lever="radio", iob=2.0):
    extra = by * (rows["city"].isin(cities) & rows["week"].between(START, END))
    return rows.assign(**{lever: rows[lever] + extra}, sales=rows["sales"] + iob * extra)


def checked(rows, *tests, **markets):
    config = {"markets": CONFIG["markets"] | markets}
    return leverwise.check(rows, config, readouts=pd.DataFrame(tests or [ROW]))


def inputs(rows):
    config = parse_config({"markets": CONFIG["markets"] | {"path": "m"}, "readouts": {"path": "r"}})
    frames = {"markets": rows, "readouts": pd.DataFrame([ROW])}
    return read_inputs(config, Findings(), frames)


def holds_zero(comparison):
    comparison.fit()
    iob, error = comparison.result()
    return abs(iob) <= 1.645 * error


@pytest.fixture(scope="module")
def rows():
    return panel(48, CITIES)


def test_the_return_is_read_through_a_shock_to_all_cities_and_later_weeks_change_nothing(rows):
    rows = raised(rows)
    rows["sales"] *= np.where(rows["week"] >= START, 1.08, 1.0)
    (test,) = checked(rows)["tests"]
    assert test["iob"] == pytest.approx(2 * 1.08, abs=2 * test["std_error"])
    assert test["std_error"] < 0.35
    assert checked(rows[rows["week"] <= END])["tests"] == [test]


def test_a_switch_off_is_read_as_a_cut_from_the_usual_spend(rows):
    off = rows["radio"] * (rows["city"].isin(CITIES[::2]) & rows["week"].between(START, END))
    given = inputs(rows.assign(radio=rows["radio"] - off, sales=rows["sales"] - 2 * off))
    (test,), cells = given.evidence.readouts.itertuples(), given.evidence.contrasts
    assert test.iob == pytest.approx(2, abs=2 * test.std_error)
    assert (cells["treated"] == 0).all()
    assert cells["control"].sum() == pytest.approx(off.sum(), rel=0.15)


def test_a_test_waits_for_its_last_week(rows):
    given = inputs(raised(rows)[rows["week"] < END - pd.Timedelta(days=6)])
    assert not len(given.evidence)
    assert given.unread["cities"].tolist() == [CITIES[::2]]
    assert any("once its last week is in" in note for note in given.notes)
    (waiting,) = checked(raised(rows)[rows["week"] < END - pd.Timedelta(days=6)])["tests_waiting"]
    assert waiting == {"levers": ["radio"], "cities": CITIES[::2], "start": START, "end": END}


def test_a_result_is_in_money_where_the_outcome_has_a_value(rows):
    (plain,) = checked(raised(rows))["tests"]
    (valued,) = checked(raised(rows).assign(margin=0.25), value="margin")["tests"]
    assert valued["iob"] == pytest.approx(0.25 * plain["iob"])


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"lever": "search"}, "its spend did not measurably change"),
        ({"start": "2024-01-22", "end": "2024-02-18"}, "too few weeks come before it"),
        ({"start": "2023-01-02", "end": "2023-01-29"}, "too few weeks come before it"),
    ],
)
def test_what_cannot_be_read_is_left_out_with_the_reason(rows, change, said):
    found = checked(raised(rows), ROW | change)
    assert not found["tests"]
    assert warned(found, said)


def test_a_reading_says_what_weakens_it(rows):
    assert not warned(checked(raised(rows)), "The test of")
    assert warned(checked(raised(rows), ROW | {"spend": 10_000}), "not 10,000")
    assert warned(checked(raised(raised(rows), lever="search", iob=4)), "other levers changed")
    everywhere = checked(raised(rows, cities=CITIES), ROW | {"city": None})
    assert warned(everywhere, "no city serves as a control")
    assert everywhere["tests"][0]["iob"] == pytest.approx(2, abs=0.4)


def test_two_rows_that_are_each_others_controls_count_once(rows):
    rows = raised(raised(rows, 500), -500, CITIES[1::2])
    (alone,) = checked(rows := raised(rows))["tests"]
    both = checked(rows, ROW, ROW | {"city": "; ".join(CITIES[1::2])})["tests"]
    error = sum(test["std_error"] ** -2 for test in both) ** -0.5
    assert error == pytest.approx(alone["std_error"], rel=0.3)
    assert min(test["std_error"] for test in both) > 1.05 * alone["std_error"]


def test_errors_hold_where_noise_lasts_and_cities_move_together():
    rng, held = np.random.default_rng(0), []
    treated, weeks = np.arange(12) < 6, pd.date_range("2024-01-01", periods=80, freq="7D")
    for _ in range(150):
        steps = rng.normal(size=(12, 80)) + treated[:, None] * rng.normal(size=80)
        outcome = 1000 + steps.cumsum(axis=1) + rng.normal(size=(12, 80))
        spend = np.outer(treated, np.arange(80) >= 76)[..., None] * 1.0
        series = Series(pd.RangeIndex(12), weeks, outcome, spend, 0 * spend, 52.18)
        comparison = Comparison(series, np.array([True]), treated, ~treated, 76, 4)
        held.append(holds_zero(comparison))
    assert 0.85 <= np.mean(held) <= 0.95


def test_the_estimator_takes_the_result_in_place_of_the_rows_it_was_read_from(rows):
    from leverwise.estimator.grid import Grid
    from leverwise.estimator.inference.objective import Objective
    from leverwise.estimator.scaling import Scaling
    from leverwise.estimator.structure import Structure
    from leverwise.inputs.features import feature_frame
    from leverwise.inputs.screening import screen

    given = inputs(raised(rows))
    config = parse_config({"markets": CONFIG["markets"] | {"path": "m"}})
    past = screen(feature_frame(given.panel).dropna(subset="outcome"), given.panel.schema).rows
    grid = Grid(Scaling.fit(past, given.panel.schema, given.knowledge, None), past)
    fit = Objective(Structure(grid, config.model), given.evidence)
    unused = past[(grid.rows(fit.counted[0]) == 0) & (past["week"] > past["week"].min())]
    assert len(fit.tests) == 1
    assert len(unused) == 5 * 4
    assert {*unused["city"]} == {*CITIES[::2]}
    assert unused["week"].between(START, END).all()


def test_one_market_is_read_apart_from_its_trend_and_season():
    """The test falls where the year's wave is steepest, and the lever does nothing."""
    weeks, rng = pd.date_range(end=END, periods=130, freq="W-MON"), np.random.default_rng(0)
    years = (weeks - START).days.to_numpy() / 365.25
    sales = 1e5 * (1 + 0.1 * years + 0.2 * np.sin(2 * np.pi * years) + rng.normal(0, 0.005, 130))
    spend = dict.fromkeys(LEVERS, 5000.0) | {"radio": 5000.0 + 4000 * (weeks >= START)}
    rows = pd.DataFrame({"week": weeks, "city": "Home", "sales": sales, **spend})
    (test,) = checked(rows, ROW | {"city": "Home"})["tests"]
    assert test["iob"] == pytest.approx(0, abs=2 * test["std_error"])
    assert test["std_error"] < 0.4


def test_a_market_that_opened_lately_is_not_sure_of_its_season():
    weeks, nothing, held = (
        pd.date_range(end=END, periods=114, freq="W-MON"),
        np.zeros((1, 114, 1)),
        [],
    )
    for seed in range(40):
        outcome = np.random.default_rng(seed).normal(1000, 30, (1, 114))
        outcome[0, 2:94] = np.nan
        spend = nothing + (np.arange(114) >= 110)[:, None]
        series = Series(pd.RangeIndex(1), weeks, outcome, spend, nothing, 52.18)
        one = np.ones(1, bool)
        comparison = Comparison(series, one, one, ~one, 110, 4)
        held.append(holds_zero(comparison))
    assert np.mean(held) >= 0.85


def test_with_white_noise_the_forecast_is_the_textbook_prediction_interval(monkeypatch):
    from scipy.stats import t

    monkeypatch.setattr("leverwise.experiments.regression.STEPS", [0.0])
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(12), rng.normal(size=12)])
    series, past = design @ [3, 2] + rng.normal(size=12), np.arange(12) < 8
    found = forecast(series, np.zeros((0, 12)), design, np.full(2, np.inf), past, ~past, 52)
    slopes, (squares,), *_ = np.linalg.lstsq(design[past], series[past])
    summed = design[~past].sum(axis=0)
    variance = squares / 6 * (4 + summed @ np.linalg.solve(design[past].T @ design[past], summed))
    assert found.weights @ series == pytest.approx(series[~past].sum() - summed @ slopes)
    assert 1.6449 * found.error == pytest.approx(t.ppf(0.95, 6) * np.sqrt(variance), rel=1e-4)


def test_drift_that_pairs_share_cancels():
    from benchmarks.geo_designs import trial

    trials = pd.DataFrame(trial("paired", "lasting", seed) for seed in range(8))
    assert trials["error"].mean() < trials["error of the plain gap"].mean()


def daily(first, last, days=84):
    rows = panel(days, CITIES[:6], freq="D")
    extra = 3000.0 * (rows["city"].isin(CITIES[:6:2]) & rows["week"].between(first, last))
    rows = rows.assign(radio=rows["radio"] + extra, sales=rows["sales"] + 2 * extra)
    return rows, {"lever": "radio", "city": "; ".join(CITIES[:6:2]), "start": first, "end": last}


def test_daily_rows_are_read_by_day_whatever_the_weeks():
    rows, test = daily("2024-02-28", "2024-03-19", days=79)  # Wednesday to the last day, a Tuesday
    (found,) = checked(rows, test)["tests"]
    assert found["iob"] == pytest.approx(2, abs=2.5 * found["std_error"])
    assert found["std_error"] < 0.2
    # A shock on the two days before it would lie inside its first week.
    rows.loc[rows["week"].between("2024-02-26", "2024-02-27"), ["sales", "radio"]] *= 1.0001
    assert checked(rows, test)["tests"][0]["iob"] == pytest.approx(found["iob"], rel=1e-3)
    (valued,) = checked(rows, test, value=0.5)["tests"]
    assert valued["iob"] == pytest.approx(found["iob"] / 2, rel=1e-3)


def test_a_history_too_short_to_plan_from_is_checked_only_for_the_sake_of_a_test():
    rows, test = daily("2024-02-26", "2024-03-24")
    assert warned(checked(rows, test), "too short a history")
    with pytest.raises(leverwise.InputError, match="too short a history"):
        leverwise.fit(rows, CONFIG, readouts=pd.DataFrame([test]))
    with pytest.raises(leverwise.InputError, match="too short a history"):
        checked(rows, test | {"iob": 2.0, "std_error": 0.1})


@pytest.mark.parametrize("by_day", [False, True])
def test_an_odd_row_is_left_out_of_a_reading(rows, by_day):
    rows, test = daily("2024-02-26", "2024-03-24") if by_day else (raised(rows), ROW)
    odd = (rows["city"] == CITIES[0]) & (
        rows["week"] == pd.Timestamp(test["start"]) + pd.Timedelta(weeks=1)
    )
    found = checked(rows.assign(sales=rows["sales"].mask(odd, 0)), test)
    assert warned(found, "read without 1 row")
    assert found["tests"][0]["iob"] == pytest.approx(
        checked(rows, test)["tests"][0]["iob"], abs=0.1
    )


def test_daily_context_sharpens_a_reading():
    rows, test = daily("2024-02-26", "2024-03-24")
    rows["fair"] = (np.random.default_rng(1).random(len(rows)) < 0.2).astype(int)
    rows["sales"] *= 1 + 0.3 * rows["fair"]
    plain, told = (checked(rows, test, context=c)["tests"][0]["std_error"] for c in ([], ["fair"]))
    assert told < plain / 2
