"""The arithmetic of a split, against SciPy's solver and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from leverwise.campaigns.mix import Mix
from leverwise.campaigns.sharing import in_cents, shared, sums
from leverwise.optimizer.bonus import Bonus


def mix(seed=0, count=6, power=0.6):
    rng = np.random.default_rng(seed)
    share = rng.dirichlet(np.ones(count))
    worth = rng.lognormal(0, 0.15, count)
    worth /= share @ worth
    zeros = np.zeros(count)
    ends = (700 * share, 1300 * share, zeros, zeros + np.inf)
    return Mix(zeros.astype(int), share, worth, worth, zeros + power, *ends)


@pytest.mark.parametrize("amount", [750.0, 1000.0, 1200.0])
def test_a_split_is_the_best_within_its_ranges(amount):
    own = mix()

    def effect(parts):
        return (own.worth * own.share**0.4 * parts**0.6).sum()

    best = minimize(
        lambda parts: -1000 * effect(parts),
        amount * own.share,
        bounds=[*zip(own.low, own.high)],
        constraints={"type": "eq", "fun": lambda parts: parts.sum() - amount},
        tol=1e-12,
    ).x
    parts = own.parts(np.array([amount]))
    assert parts == pytest.approx(best, rel=2e-3)
    assert effect(amount * own.yields(parts) * own.share) == pytest.approx(effect(parts))


def test_slopes_are_those_of_the_effective_spend():
    own = mix()
    parts = own.parts(np.array([1000.0]))
    nudged = [(parts + step).sum() * own.yields(parts + step)[0] for step in 1e-4 * np.eye(6)]
    assert (nudged - 1000 * own.yields(parts)) / 1e-4 == pytest.approx(own.slopes(parts), rel=1e-4)


@pytest.mark.parametrize("amount", [0.0, 300.0, 5000.0])
def test_beyond_their_ranges_campaigns_keep_their_shares(amount):
    own = mix()
    assert own.parts(np.array([amount])) == pytest.approx(amount * own.share)


@given(st.integers(0, 10**6))
def test_shares_keep_their_bounds_and_add_up_to_the_cent(seed):
    rng = np.random.default_rng(seed)
    group = np.sort(np.append(range(3), rng.integers(0, 3, 20)))
    low = rng.uniform(0, 50, 23).round(2)
    high = low + rng.lognormal(3, 2, 23).round(2)
    amounts = sums(group, low + rng.random(23) * (high - low)).round(2)
    weights = rng.lognormal(0, 3, 23) * (rng.random(23) > 0.2)
    parts = in_cents(shared(amounts, group, weights, low, high), group, 2)
    assert sums(group, parts) == pytest.approx(amounts, abs=1e-6)
    assert parts == pytest.approx(parts.clip(low, high), abs=1e-6)


def test_a_bonus_follows_a_concave_curve_and_bridges_a_dip():
    spend = np.linspace(2, 6, 13)[:, None, None] + np.zeros((1, 2))
    values = np.stack([-((spend[..., 0] - 3) ** 2), np.abs(spend[..., 1] - 4)], axis=-1)
    bonus = Bonus.through(spend, values)
    (before, _, _), (after, slope, bend) = (bonus.expand(np.full((2, 1), at)) for at in (2.5, 5.1))
    assert (after - before).ravel() == pytest.approx([0.5**2 - 2.1**2, 0])
    assert (slope.ravel(), bend.ravel()) == (pytest.approx([-4.2, 0]), pytest.approx([-2, 0]))
