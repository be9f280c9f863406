from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from leverwise.config.schema import Smoothing
from leverwise.errors import InputError
from leverwise.smoothing import grid, penalty
from leverwise.smoothing.basis import Basis
from leverwise.smoothing.distil import distil
from leverwise.smoothing.fitting import Fit, Pull
from tests.support import problems


def wild(rng, levers, cities=3):
    """Surfaces fitted to functions that fall, wave and interact."""
    waves, slopes = rng.normal(0, 4, (levers, cities)), rng.normal(0.3, 0.5, (levers, cities))
    return problems.fitted(
        lambda x: 0.2 * np.sin(x @ waves) + x @ slopes, levers, rng.uniform(1, 50, (cities, levers))
    )


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(1, 6))
def test_every_surface_is_monotone_and_concave_with_true_derivatives(seed, levers):
    rng = np.random.default_rng(seed)
    surfaces = wild(rng, levers)
    for lever, spend in zip(
        np.eye(levers, dtype=bool), rng.random((levers, 3, levers)) * surfaces.high
    ):
        line = [
            surfaces.outcome(np.where(lever, t * surfaces.high, spend))
            for t in np.linspace(0, 1, 30)
        ]
        assert np.diff(line, axis=0).min() > -1e-9
        assert np.diff(line, 2, axis=0).max() < 1e-9

        model, step = surfaces.expand(spend.T), 1e-5 * lever
        above, below = (surfaces.expand((spend + sign * step).T) for sign in (1, -1))
        assert (above.value - below.value) / 2e-5 == pytest.approx(
            model.gradient[lever][0], abs=1e-5
        )
        assert (above.gradient - below.gradient) / 2e-5 == pytest.approx(
            model.hessian[lever][0], abs=1e-5
        )


@pytest.mark.parametrize("levers", [1, 2, 3])
def test_the_batched_fit_agrees_with_cvxopt(levers):
    def s_shaped(x):
        return (x[:, None] ** 3 / (x[:, None] ** 3 + np.array([[0.01], [0.1], [0.4]]))).mean(
            axis=-1
        )

    nodes = grid.sample(s_shaped, levers, 0.01, min_level=3)
    fit = Fit(Basis.for_levers(levers), nodes.nodes)
    pull = Pull(np.full((3, levers), 0.2), np.outer([0, 1, 3], fit.stiffness))
    batched = fit.batched(nodes.values.T, pull)
    exact = [fit.exactly(v, Pull(s, w)) for v, s, w in zip(nodes.values.T, pull.slope, pull.weight)]
    assert np.abs((batched - exact) @ fit.design.T).max() < 0.005
    assert (fit.basis.shape_rows @ batched.T).min() >= 0


def test_on_the_papers_function_the_grid_needs_several_times_fewer_nodes_than_a_full_one():
    def ridge(x):
        return 1 / (np.abs(0.5 - x[..., :1] ** 4 - x[..., 1:] ** 4) + 0.1)

    points = np.random.default_rng(0).random((3000, 2))
    sparse = grid.sample(ridge, 2, tolerance=0.05, max_nodes=10_000)
    axis = np.linspace(0, 1, int(np.sqrt(3 * len(sparse.nodes))))
    full = RegularGridInterpolator(
        (axis, axis), ridge(np.stack(np.meshgrid(axis, axis, indexing="ij"), -1))
    )
    errors = [np.sqrt(np.mean((guess(points) - ridge(points)) ** 2)) for guess in (sparse, full)]
    assert errors[0] < errors[1]


@pytest.fixture
def smoothed(model):
    teacher = model._fitted.student.teacher
    low = model._fitted.student.surfaces.low
    high = model._fitted.student.surfaces.high

    def smooth(teacher=teacher, **section):
        return distil(teacher, low, high, Smoothing(**section))

    return smooth, teacher, low, high


def test_the_student_is_near_its_teacher_by_either_solver(smoothed):
    smooth, teacher, low, high = smoothed
    for solver in ("batched", "cvxopt"):
        student = smooth(solver=solver, experiment_weight=0)
        assert student.surfaces.iob((low + high) / 2) == pytest.approx(
            teacher.iob((low + high) / 2), rel=0.03
        )
        assert student.distance.max() < 0.005


def test_universal_and_spot_slope_bounds_hold(world, smoothed):
    smooth, teacher, low, high = smoothed
    cap, spot = 0.8 * teacher.iob(low)[:, 0].max(), (low + high)[0] / 2
    least = 1.3 * teacher.iob((low + high) / 2)[0, 1]
    bounds = [
        {"lever": world.levers[0], "max": cap},
        {"lever": world.levers[1], "cities": world.cities[:1], "spend": spot[1], "min": least},
    ]
    surfaces = smooth(slope_bounds=bounds).surfaces
    assert surfaces.iob(low)[:, 0].max() == pytest.approx(cap, rel=1e-3)
    assert surfaces.iob((low + high) / 2)[0, 1] >= least * (1 - 1e-6)
    with pytest.raises(InputError, match="conflict"):
        smooth(slope_bounds=[*bounds, {"lever": world.levers[0], "min": 2 * cap}])


@pytest.mark.parametrize(("spread", "pulls"), [(0, False), (0.5, True)])
def test_lambda_is_zero_unless_readouts_show_what_the_teacher_missed(smoothed, spread, pulls):
    smooth, teacher, low, high = smoothed
    rng, middle = np.random.default_rng(0), (low + high) / 2
    cells = pd.MultiIndex.from_product([teacher.index["city"], teacher.levers, range(4)])
    missed = rng.uniform(-spread, spread, middle.shape)
    residuals = cells.to_frame(index=False, name=["city", "lever", "n"]).assign(
        residual=missed.repeat(4) + rng.normal(0, 0.2, len(cells)), variance=0.04, leverage=0.0
    )
    teacher = replace(teacher, residuals=residuals)
    assert (penalty.cross_validate(penalty.weighted_readouts(teacher, middle)) > 0) == pulls
    if pulls:
        moved = smooth(teacher).surfaces.iob(middle) - teacher.iob(middle)
        assert np.corrcoef(moved.ravel(), missed.ravel())[0, 1] > 0.7
