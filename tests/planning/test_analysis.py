"""The analyst's tools, against ArviZ and plain sums."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest

import leverwise
from leverwise.estimator.inference.return_prior import Gaussian, sampled
from leverwise.estimator.priors import PRIORS
from tests.support import shops, worlds


@pytest.fixture(scope="module")
def world():
    return worlds.small(cities=3, weeks=40, experiments=0)


@pytest.fixture(scope="module")
def model(world):
    return leverwise.fit(world.markets(), worlds.configuration(world))


def test_arviz_summarises_the_draws_as_returns_does(model):
    import arviz

    draws = model.draws()
    summary = arviz.summary(draws["posterior"].to_dataset(), kind="stats", round_to=6)
    for row in model.returns().itertuples():
        for name in ("average_return", "marginal_return"):
            mean = summary.loc[f"{name}[{row.lever}]", "mean"]
            assert mean == pytest.approx(getattr(row, name), abs=1e-5)
        ends = draws["posterior"]["average_return"].sel(lever=row.lever).quantile([0.05, 0.95])
        stated = np.array([row.contribution_low, row.contribution_high]) / row.spend
        assert ends.to_numpy() == pytest.approx(stated, abs=0.1 * np.ptp(stated))
    spreads = [draws[group]["marginal_return"].std("draw") for group in ("posterior", "prior")]
    assert (spreads[0] < spreads[1]).all()
    assert (draws["prior"]["marginal_return"] > 0).mean() > 0.9


def test_the_fit_is_beside_each_weeks_actual_outcome(model, world):
    rows = model.fitted()
    name = worlds.configuration(world)["markets"]["outcome"]
    actual = world.markets().dropna(subset=name).groupby("week")[name].sum()[1:]
    assert rows["actual"].tolist() == pytest.approx(actual.tolist())
    assert rows["residual"].abs().sum() < 0.05 * actual.sum()
    assert len(model.fitted(by_city=True)) == 3 * len(rows)


def test_a_vague_return_is_drawn_as_importance_sampling_draws_it():
    rng = np.random.default_rng(0)
    prior = PRIORS.returns
    count = 400_000
    common = prior.common * np.exp(prior.common_spread * rng.normal(size=(count, 1)))
    positive = rng.lognormal(0, rng.choice(prior.spreads, (count, 1)), (count, 2))
    either = rng.random((count, 2)) < prior.either_sign
    returns = common * np.where(either, rng.normal(0, 2, (count, 2)), positive)
    precision = np.array([[100.0, 60.0], [60.0, 100.0]])
    apart = returns - [0.02, 0.15]
    weights = np.exp(-(apart @ precision * apart).sum(axis=1) / 2)
    exact = returns[rng.choice(count, 4000, p=weights / weights.sum())]

    drawn = sampled(Gaussian(precision, precision @ [0.02, 0.15]), 4000, rng)
    assert kstest(drawn, exact).statistic.max() < 0.06
    assert np.quantile(drawn, 0.05) > 0 > (drawn.mean(0) - 1.645 * drawn.std(0)).min()


def test_health_names_what_is_wrong_and_nothing_else():
    rows = shops.sold(shops.spent(60, 3).assign(radio=1000.0))
    checks = shops.fit(rows).health().set_index("check")
    assert {*checks.index[~checks["passed"]]} == {"tests", "identified"}
    assert "'radio', since its spend has hardly varied" in checks.loc["identified", "advice"]


def test_a_model_with_the_context_that_matters_forecasts_unseen_weeks_better():
    rows = shops.sold(shops.spent(60, 3))
    rows["rain"] = np.random.default_rng(9).normal(size=len(rows))
    rows["sales"] *= np.exp(0.1 * rows["rain"])
    both = shops.fit(rows).compare(shops.fit(rows, context=["rain"]))
    without, with_it = both.forecasts["wmape"]
    assert with_it < without / 2
    assert both.returns["model"].tolist() == ["first"] * 2 + ["second"] * 2


def test_a_move_in_returns_is_put_down_to_its_causes():
    rows = shops.sold(shops.spent(60, 3))
    weeks = rows["week"].sort_values().unique()
    before = shops.fit(rows[rows["week"] < weeks[-2]])
    test = {"lever": "radio", "week": weeks[-5], "city": rows["city"][0], "std_error": 0.05}
    tests = pd.DataFrame([test | {"iob": 2 * shops.RETURNS["radio"]}])
    after = leverwise.fit(rows, shops.config(), readouts=tests)
    moved = after.since(before).set_index("lever")
    assert (moved[["restated_data", "new_settings"]] == 0).all(axis=None)
    assert moved.loc["radio", "new_tests"] > 3 * abs(moved.loc["radio", "new_weeks"]) > 0
    assert moved["after"].tolist() == pytest.approx(
        after.returns()["marginal_return"].tolist(), rel=0.02
    )
