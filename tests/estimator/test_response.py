"""The response function and the forecasts that call it, against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import leverwise
from leverwise.estimator.deviations import Deviations
from leverwise.estimator.response import STEP, Response, convolve

WEEKS, PLANNED, RETENTION, RETURN, NOISE = 156, 13, 0.6, 3.0, 3.0


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
@pytest.mark.parametrize(("lags", "weeks"), [(1, 5), (6, 1), (6, 4), (6, 12), (26, 105)])
def test_carry_over_is_numpys_convolution_from_a_steady_start(kind, lags, weeks):
    rng = np.random.default_rng(0)
    kernel, values = rng.random((2, lags)), rng.random((2, 3, weeks))
    steady = np.pad(values, ((0, 0), (0, 0), (lags - 1, 0)), "edge")
    expected = [[np.convolve(row, k, "valid") for row in own] for own, k in zip(steady, kernel)]
    assert np.asarray(convolve(kind(kernel), kind(values))) == pytest.approx(np.array(expected))


@pytest.fixture
def response():
    """Two levers in three cities over nine weeks, with every symbol in play."""
    rng = np.random.default_rng(0)
    adstock = rng.random((2, 4))
    return Response(
        unit=rng.uniform(50, 90, (2, 3, 1)).repeat(9, axis=-1),
        centre=rng.uniform(0.5, 2, (2, 3, 1)),
        height=rng.random((2, 3, 9)),
        saturation_offset=rng.normal(0, 0.3, (2, 3, 1)),
        half_saturation=rng.uniform(1, 3, (2, 1, 1)),
        power=rng.uniform(0.7, 2, (2, 1, 1)),
        bends=rng.normal(0, 0.1, (2, 3)),
        knots=[0.0, 1.0, 3.0],
        adstock=adstock / adstock.sum(axis=1, keepdims=True),
        lag_kernel=np.array([[1, 0.4, 0.2, 0.1], [1, -0.3, 0, 0]]),
        loading=rng.uniform(0.5, 1, (1, 2, 3, 1)),
        overlap=np.array([[[0, -0.05], [-0.05, 0]]]),
        carried=np.zeros((2, 3, 1)),
    )


SPEND = np.random.default_rng(1).uniform(20, 200, (2, 3, 9))


def test_arrays_and_tensors_give_the_same_response(response):
    tensors = replace(response, **{k: torch.tensor(v) for k, v in response.arrays().items()})
    assert tensors(torch.tensor(SPEND)).numpy() == pytest.approx(response(SPEND))


def test_a_levers_effect_is_the_response_to_changing_it_alone(response):
    for lever, alone in enumerate(np.eye(2, dtype=bool)[..., None, None]):
        change = response(np.where(alone, SPEND / 2, SPEND)) - response(SPEND)
        assert response.effects(SPEND, SPEND / 2)[lever] == pytest.approx(change[0])


def test_a_change_within_a_window_has_the_effect_that_it_has_on_the_whole_axis(response):
    changed = SPEND * np.where(np.arange(9) >= 5, 1.5, 1)
    weeks = np.tile(np.arange(4, 9), (3, 1))
    local = response.window(np.arange(3), weeks, SPEND, response.stock(SPEND))
    whole = response.effects(SPEND, changed)[..., 4:]
    assert local.effects(SPEND[..., 4:], changed[..., 4:]) == pytest.approx(whole)


def test_held_spend_is_where_a_lasting_change_settles(response):
    steady = replace(response, height=response.height[..., -1:].repeat(9, axis=-1))
    lasting = np.concatenate([SPEND[..., :1], SPEND[..., 1:2].repeat(8, axis=-1)], axis=-1)
    held = response.held(np.arange(3), np.full(3, 8))
    assert held(SPEND[..., 1:2]) == pytest.approx(steady(lasting)[..., -1:])


def season(weeks):
    """A peak of half the outcome in each December, about four weeks wide."""
    return 1 + 0.5 * np.exp(-0.5 * ((weeks.dayofyear.to_numpy() / 7 - 49) / 1.5) ** 2)


@pytest.fixture(scope="module")
def quarter():
    """Four towns where TV's effect is linear and fades geometrically, and a quarter to plan."""
    rng = np.random.default_rng(0)
    weeks = pd.date_range(end="2026-12-28", periods=WEEKS + PLANNED, freq="7D")
    tv, search = rng.uniform(20, 180, (2, 4, len(weeks)))
    kernel = (1 - RETENTION) * RETENTION ** np.arange(40)
    stock = [np.convolve(np.pad(own, (39, 0), "edge"), kernel, "valid") for own in tv]
    base = 1000 * season(weeks)
    sales = rng.normal(base + RETURN * np.array(stock) + search, NOISE)
    index = pd.MultiIndex.from_product([list("ABCD"), weeks], names=["city", "week"])
    table = pd.DataFrame(
        {"tv": tv.ravel(), "search": search.ravel(), "sales": sales.ravel()}, index
    )
    table = table.mask(np.tile(np.arange(len(weeks)) >= WEEKS, 4)[:, None] & np.ones(3, bool))
    budget = {"weeks": PLANNED, "reference_weeks": 52}
    config = {"markets": {"outcome": "sales", "levers": ["tv", "search"]}, "budget": budget}
    model = leverwise.fit(table.reset_index(), config)
    cells = model.plan().cells
    return model, cells.assign(budget=cells["reference"]), np.array(stock)[:, WEEKS - 1], weeks


def test_a_burst_in_the_first_week_shows_in_the_later_weeks_forecasts(quarter):
    model, flat, _, _ = quarter
    burst = (flat["lever"] == "tv") & (flat["week"] == flat["week"].min()) & (flat["city"] == "A")
    plan = model.plan(score=flat.assign(budget=flat["budget"] + 60 * burst))
    change = (plan.forecast["outcome"] - plan.forecast["reference_outcome"]).to_numpy()
    expected = 60 * RETURN * (1 - RETENTION) * RETENTION ** np.arange(PLANNED)
    assert change[:PLANNED] == pytest.approx(expected, abs=0.05 * expected[0])
    assert change[PLANNED:] == pytest.approx(0, abs=1e-6)
    assert plan.summary["gain"] == pytest.approx(60 * RETURN, rel=0.05)


def test_a_burst_in_the_last_week_gains_what_it_gives_afterwards(quarter):
    model, flat, _, _ = quarter
    burst = (flat["lever"] == "tv") & (flat["week"] == flat["week"].max())
    summary = model.plan(score=flat.assign(budget=flat["budget"] + 60 * burst)).summary
    within = summary["outcome"] - summary["reference_outcome"]
    assert within == pytest.approx(4 * 60 * RETURN * (1 - RETENTION), rel=0.05)
    assert summary["gain"] == pytest.approx(4 * 60 * RETURN, rel=0.05)


def test_a_wide_yearly_peak_is_forecast_and_the_intervals_are_of_the_noises_size(quarter):
    model, flat, stock, weeks = quarter
    plan = model.plan(score=flat)
    search, tv = flat["budget"].to_numpy().reshape(4, PLANNED, 2).transpose(2, 0, 1)
    fading = RETENTION ** np.arange(1, PLANNED + 1)
    truth = 1000 * season(weeks[WEEKS:]) + search + RETURN * (tv + (stock[:, None] - tv) * fading)
    rows, summary = plan.forecast, plan.summary
    assert rows["outcome"].to_numpy() == pytest.approx(truth.ravel(), rel=0.01)
    brought = np.random.default_rng(1).normal(truth.ravel(), NOISE, (200, truth.size))
    inside = (rows["outcome_low"].to_numpy() <= brought) & (
        brought <= rows["outcome_high"].to_numpy()
    )
    assert 0.8 < inside.mean() < 0.98
    assert summary["outcome_low"] < truth.sum() < summary["outcome_high"]
    assert summary["outcome_high"] < 0.6 * rows["outcome_high"].sum() + 0.4 * summary["outcome"]


def test_the_served_student_changes_one_week_with_the_others_at_the_reference(quarter):
    model, flat, _, _ = quarter
    fifth = flat["week"] == flat["week"].unique()[4]
    raised = flat.assign(budget=flat["budget"] * np.where(fifth, 1.2, 1))
    asked = raised[fifth].pivot(index=["week", "city"], columns="lever", values="budget")
    answer = model._fitted.student.answer(asked.reset_index())
    forecast = model.plan(score=raised).forecast.merge(asked.reset_index())
    assert answer["outcome"].tolist() == pytest.approx(forecast["outcome"].tolist(), rel=1e-3)


@pytest.mark.parametrize("cities", [[0], [0, 1, 2, 1]])
def test_probes_give_each_draws_effects_as_the_draw_itself_does(response, cities):
    rng = np.random.default_rng(1)
    mode = response.held(np.array(cities), np.arange(len(cities)))
    drawn = {
        name: array * (1 + STEP * rng.normal(size=(30, *array.shape)))
        for name, array in mode.arrays().items()
        if name not in ("unit", "centre")  # which are data
    }
    perturbed = replace(mode, **drawn)
    before, after = rng.uniform(20, 200, (2, len(cities), 2))
    own, usual = (
        each.effects(before.T[..., None], after.T[..., None]) for each in (perturbed, mode)
    )
    expected = (own - usual)[..., 0]
    found = Deviations.between(mode, perturbed).of_effects(before, after)
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected.std())
    assert Deviations.between(mode, replace(mode, height=mode.height[None])).of_effects(
        before, after
    ) == pytest.approx(np.zeros((1, 2, len(cities))))
