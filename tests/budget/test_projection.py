"""The projection on rows, by its active set, against PIQP's interior point."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import horizon
from leverwise.budget import projection
from leverwise.budget.limits import Row
from tests.support import problems


@pytest.fixture(scope="module")
def quarter():
    """With a national buy, steps, monthly caps and carry-over."""
    return horizon.quarter(cities=4)


def by_interior_point(monkeypatch, project, *given):
    with monkeypatch.context() as patch:
        patch.setattr(projection.ActiveSet, "solve", lambda *_: False)
        return project(*given, for_prices=True)


@pytest.mark.parametrize("seed", range(4))
def test_a_run_of_points_gets_the_interior_points_plans_and_prices(quarter, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    ours, theirs = (projection.OnRows(quarter.limits, quarter.carry) for _ in range(2))
    monkeypatch.setattr(ours, "_by_interior_point", None)  # it must manage without
    usual = quarter.columns(quarter.limits.reference)
    point = usual * rng.lognormal(0.1, 0.2, usual.shape)
    for _ in range(4):
        point = point * rng.lognormal(0, 0.03, usual.shape)
        reach = usual * rng.lognormal(0, 0.5, usual.shape)
        expected = by_interior_point(monkeypatch, theirs, point, reach)
        np.testing.assert_allclose(ours(point, reach, for_prices=True), expected, rtol=1e-4)
        np.testing.assert_allclose(ours.prices, theirs.prices, atol=1e-4)
        assert ours.has_converged
        assert quarter.limits.allows(ours.plan.clip(quarter.limits.floor, quarter.limits.ceiling))
        assert np.count_nonzero(ours.prices) > 10


def test_rows_that_say_the_same_share_their_price():
    reference = np.full((3, 2), 100.0)
    cap = Row("cap", [0, 2, 4], [1, 1, 1], upper=300)
    limits = problems.limits(reference, 0 * reference, 3 * reference, rows=[cap])
    point = (reference + np.array([30, 0])).T
    prices = []
    for rows in ([cap], [cap, cap]):
        project = projection.OnRows(replace(limits, rows=rows), None)
        np.testing.assert_allclose(project(point, np.ones((2, 3)), for_prices=True), reference.T)
        prices.append(project.prices)
    np.testing.assert_allclose(prices[0], [0, 30], atol=1e-5)
    np.testing.assert_allclose(prices[1], [0, 15, 15], atol=1e-3)
