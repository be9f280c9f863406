"""The Hessian against autograd, and the posterior against dense linear algebra."""

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import leverwise
from benchmarks import fitting
from leverwise.arrays import Z90
from leverwise.config import parse_config
from leverwise.estimator import search
from leverwise.estimator.grid import Grid
from leverwise.estimator.inference import gauss_newton, objective
from leverwise.estimator.inference.gauss_newton import Iterate, solve
from leverwise.estimator.inference.laplace import Laplace
from leverwise.estimator.inference.objective import Objective
from leverwise.estimator.learner import SLearner
from leverwise.estimator.network import Trunk
from leverwise.estimator.parameters import Point
from leverwise.estimator.scaling import Scaling
from leverwise.estimator.structure import Structure
from leverwise.inputs.features import feature_frame
from leverwise.inputs.reading import read_inputs
from leverwise.inputs.screening import screen
from leverwise.runtime import progress
from leverwise.simulation import files
from leverwise.tables.table import Findings
from tests.support import worlds


def started(world, frames, **sections):
    config = parse_config(worlds.configuration(world, **sections))
    inputs = read_inputs(config, Findings(), frames)
    rows = screen(feature_frame(inputs.panel).dropna(subset="outcome"), inputs.panel.schema).rows
    grid = Grid(Scaling.fit(rows, inputs.panel.schema, inputs.knowledge, config.marketplace), rows)
    return Iterate.first(Objective(Structure(grid, config.model), inputs.evidence))


def two_steps_in():
    """With a missing week, tests of one cell, and a test that joins two cities."""
    world = worlds.small(cities=3, weeks=20, experiments=6, carryover=1.0)
    geo = pd.DataFrame(
        {"lever": ["rider_coupons"], "city": "; ".join(world.cities[:2]), "spend": 2e4}
    ).assign(start="2024-03-04", end="2024-03-24", lift=2e4, std_error=3e3)
    frames = {"markets": world.markets().drop(index=16), "experiments": files.experiments(world)}
    fit = started(world, frames | {"readouts": geo}, readouts={"path": "readouts"})
    return solve(fit, 2)


@pytest.fixture(scope="module")
def fit():
    return two_steps_in()


def joined(pair):
    return torch.cat([pair[0], pair[1].flatten(1)], 1)


def dense(arrow, wide):
    border = arrow.border.flatten(0, 1)
    whole = torch.block_diag(arrow.shared, *arrow.blocks)
    count = len(arrow.shared)
    whole[count:, :count], whole[:count, count:] = border, border.T
    return whole + joined(wide).T @ joined(wide)


@pytest.mark.parametrize("size", [objective.SHARD, 1], ids=["all cities at once", "one by one"])
def test_the_hessian_and_the_gradient_are_autograds(size, monkeypatch):
    monkeypatch.setattr(objective, "SHARD", size)
    fit = two_steps_in()
    assert len(fit.objective.shards) == (3 if size == 1 else 1)
    history = fit.hyper.history
    (block,) = history.kernels.blocks
    prior = torch.stack(
        [
            torch.tensordot(own.variances[1:], block.within[:-1], 1)
            + (own.variances[0] * own.tails).diag()
            for own in history.shocks
        ]
    )
    shocks = torch.zeros_like(prior[:, 0])

    def residuals(shared, city, shocks):
        residual, returns, _ = fit.objective.evaluate(Point(shared, city))
        shocked = (torch.linalg.cholesky(prior) @ shocks[..., None]).mT
        errors = (history.whitener.innovations(residual) - shocked) * history.weights.sqrt()
        of_tests = returns * fit.hyper.test_weights.sqrt()
        return torch.cat([errors.flatten(), shocks.flatten(), of_tests])

    def without_shocks(whole, places):
        """They are integrated out, so only the Schur complement has a meaning."""
        is_shock = torch.zeros(len(whole), dtype=torch.bool)
        is_shock[places] = True
        coupling = whole[~is_shock][:, is_shock]
        explained = coupling @ whole[is_shock][:, is_shock].inverse() @ coupling.T
        return whole[~is_shock][:, ~is_shock] - explained

    by_part = torch.func.jacrev(residuals, (0, 1, 2))(*fit.point, shocks)
    slopes = torch.cat([part.flatten(1) for part in by_part], 1)
    exact = without_shocks(slopes.T @ slopes, slice(-shocks.numel(), None))
    hessian = fit.objective.hessian(fit.point, fit.hyper)
    places = slice(len(fit.point.shared), len(hessian.arrow.shared))
    found = without_shocks(dense(hessian.arrow, hessian.wide), places)
    assert len(hessian.wide[0]) == 1
    scale = exact.diagonal().sqrt() + 1e-2
    assert ((found - exact) / scale / scale[:, None]).abs().max() < 1e-3

    free = Point(*(part.clone().requires_grad_() for part in fit.point))
    loss = fit.objective.loss(free, fit.objective.evaluate(free), fit.hyper)
    value, gradient = fit.objective.gradient(fit.point, fit.fitted, fit.hyper)
    assert_close((value, *gradient), (loss.item(), *torch.autograd.grad(loss, free)))


def test_a_search_that_runs_out_of_rounds_says_so(fit):
    start = Iterate.first(fit.objective)
    assert solve(start, 1).status == "out of rounds"
    assert solve(start, 1, at_most=30).status == "converged"


def test_a_search_that_can_find_no_lower_point_has_stalled(fit, monkeypatch):
    start = Iterate.first(fit.objective)
    monkeypatch.setattr(Objective, "evaluate", lambda self, point: start.fitted)
    assert solve(start, 30).status == "stalled"


def test_the_posterior_is_the_dense_inverse(fit):
    arrow, wide = fit.hyper.priors.precision.added_to(fit.hessian.arrow), fit.hessian.wide
    wide = tuple(10 * part for part in wide)  # so that leaving it out would show
    posterior, precision, count = Laplace(arrow, wide), dense(arrow, wide), len(arrow.shared)
    covariance = precision.inverse()
    spread = covariance.diagonal().sqrt()

    assert posterior.log_determinant == pytest.approx(float(precision.logdet()))
    assert_close(posterior.covariance(slice(count)), covariance[:count, :count])
    assert_close(posterior.city_variances.flatten(), covariance.diagonal()[count:])
    assert_close(joined(posterior.solve(wide)), joined(wide) @ covariance)
    assert_close(posterior.variances(wide), (joined(wide) @ covariance @ joined(wide).T).diagonal())
    draws = joined(posterior.draws(8000, torch.Generator().manual_seed(0)))
    assert ((draws.T.cov() - covariance) / spread / spread[:, None]).abs().max() < 0.1
    along = joined(wide)[0]
    assert_close((draws @ along).var(), along @ covariance @ along, rtol=0.1, atol=0)


def test_a_large_table_is_fitted_all_the_way_to_its_mode(monkeypatch):
    """Its modifiers settle long before its amplitudes do, which a search may take for the end."""
    rows = fitting.shops(cities=240, weeks=130)

    def returns():
        model = leverwise.fit(rows, {"markets": fitting.MARKETS, "model": {"network": False}})
        return pd.DataFrame(model.plan(scenario={"max_change": 0}).summary["levers"])

    found = returns()
    # With no tests, the prior draws the levers toward each other. Their sum is known better.
    assert found["marginal_return"].sum() == pytest.approx(sum(fitting.RETURNS.values()), rel=0.12)
    monkeypatch.setattr(gauss_newton, "CONVERGED", gauss_newton.CONVERGED / 100)
    errors = (found["marginal_return_high"] - found["marginal_return_low"]) / (2 * Z90)
    assert ((found["marginal_return"] - returns()["marginal_return"]).abs() < errors).all()


def test_a_fit_that_a_sample_of_cities_leads_ends_where_the_direct_one_does(
    world, model, monkeypatch
):
    monkeypatch.setattr(search, "SAMPLE_ROWS", 100)
    monkeypatch.setattr(search, "SAMPLE_CITIES", 3)
    led, direct = (each.plan().cells for each in (worlds.fit(world), model))
    assert not led["iob"].equals(direct["iob"])
    assert ((led["iob"] - direct["iob"]).abs() < (direct["iob_high"] - direct["iob_low"]) / 6).all()


def test_on_thin_evidence_the_amplitudes_do_not_swing_from_step_to_step():
    world = worlds.small(seed=207, cities=20, weeks=78, levers=3, experiments=0, spare_weeks=4)
    fit, sizes = started(world, {"markets": world.markets()}), []
    for _ in range(7):
        fit = solve(fit, 1)
        sizes.append(fit.values["amplitude"].sum())
    assert torch.stack(sizes[3:]).log().diff().abs().max() < 0.2


def test_what_a_network_says_of_returns_is_dropped_where_it_fits_worse(fit):
    torch.manual_seed(0)
    trunk = Trunk(fit.objective.structure.grid)
    trunk.out.weight.data[trunk.widths[0] :].normal_(std=3.0)
    learner = SLearner(fit, trunk)
    assert trunk(learner.dense, learner.codes)[1].any()
    learner.on_fit_end()
    assert not learner.trunk(learner.dense, learner.codes)[1].any()


def test_only_a_long_fit_tells_of_its_progress(fit, monkeypatch):
    heard = []
    with progress.heard_by(heard.append):
        progress.tell("at once")
        monkeypatch.setattr(progress, "EVERY", 0)
        solve(fit, 1)
    assert [news[:18] for news in heard] == ["round 3 of the fit"]
