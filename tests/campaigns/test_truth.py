"""Campaigns' budgets, returns and exaggerations against a simulated advertiser's true ones."""

import numpy as np
import pandas as pd
import pytest

import leverwise
from leverwise.campaigns.reports import Reports
from leverwise.inputs.frames import read_frames
from tests.support.advertisers import Advertiser

SHAPES = {
    "money": {},
    "conversions by day": {"figures": "conversions", "is_daily": True},
    "several cities": {"cities": 3},
    "many tiny ones": {"figures": "conversions", "running": 25, "spread": 1.5},
}


@pytest.fixture(scope="module")
def grades():
    worlds = {name: Advertiser(10, **shape) for name, shape in SHAPES.items()}
    return pd.DataFrame({name: world.grade(world.fit().plan()) for name, world in worlds.items()})


@pytest.mark.parametrize("shape", SHAPES)
def test_moves_among_campaigns_earn_much_of_what_can_be_earned(grades, shape):
    assert grades[shape]["captured"] > max(0.6, grades[shape]["keeping shares"] + 0.25)


def test_most_campaigns_intervals_hold_their_true_returns(grades):
    """A channel's campaigns miss together, so one business is only three trials."""
    assert grades.loc["coverage"].mean() > 0.7


@pytest.mark.parametrize("figures", ["unrelated", "proportional"])
@pytest.mark.parametrize("seed", [10, 11])
def test_figures_that_are_noise_earn_what_keeping_shares_does(figures, seed):
    noisy, silent = (Advertiser(seed, figures=each) for each in (figures, None))
    kept = silent.grade(silent.fit().plan())["captured"]
    assert noisy.grade(noisy.fit().plan())["captured"] == pytest.approx(kept, abs=0.1)


def test_a_handful_of_conversions_moves_almost_nothing():
    world = Advertiser(10, running=3)
    table = world.table()
    table["claimed"] = 1.0 * (np.random.default_rng(0).random(len(table)) < 0.01)
    assert leverwise.fit(table, world.config()).plan().campaigns["worth"].std() < 0.1


def test_without_figures_campaigns_keep_their_shares():
    plan = Advertiser(10, figures=None).fit().plan()
    rows = plan.campaigns
    sums = rows.groupby("lever")[["budget", "reference"]].transform("sum")
    kept = rows["reference"] * sums["budget"] / sums["reference"]
    assert rows["budget"].to_numpy() == pytest.approx(kept, abs=0.1)
    assert rows["reason"].str.contains("reports nothing").all()


def test_the_outcome_exposes_a_platform_that_has_favourites():
    def trust(figures):
        plan = Advertiser(10, cities=8, figures=figures).fit().plan()
        return np.mean([lever["trust"] for lever in plan.summary["platforms"]])

    assert trust("favourites") < 0.25 < 0.55 < trust("money")


def test_each_platforms_exaggeration_lies_in_its_interval():
    world = Advertiser(10)
    found = world.fit().returns().set_index("lever")
    for i, name in enumerate(world.channels):
        own = world.channel == i
        claimed = world.reported[own].sum()
        assert found["reported_return"][name] == pytest.approx(claimed / world.spend[own].sum())
        true = claimed / world.earned[own].sum()
        assert found["exaggeration_low"][name] < true < found["exaggeration_high"][name]


def test_conversions_are_held_against_money_only_through_a_value():
    world = Advertiser(10, figures="conversions", weeks=60)

    def exaggerations(table, **markets):
        config = world.config()
        config["markets"] |= markets | {"reported_is_money": False}
        return leverwise.fit(table, config).returns()["exaggeration"]

    assert exaggerations(world.table()).isna().all()
    orders = world.table().eval("revenue = revenue / 80")
    valued = exaggerations(orders, value=80)
    assert valued.to_numpy() == pytest.approx(
        exaggerations(orders, outcome_is_money=False), rel=0.5
    )


def test_chance_in_small_counts_is_shrunk_away_and_a_real_difference_is_not():
    rng = np.random.default_rng(0)
    sizes = {"large": (5000, 1), "better": (5000, 2), "worse": (5000, 0.5)}
    sizes |= {f"tiny {i}": (3, 1) for i in range(30)}
    weeks = pd.date_range("2024-01-01", periods=30, freq="7D")
    rows = pd.concat(
        pd.DataFrame({"week": weeks, "campaign": name, "spend": size * pace}).assign(
            claimed=rng.poisson(quality * size * pace**0.6 / 100)
        )
        for name, (size, quality) in sizes.items()
        for pace in [rng.lognormal(0, 0.3, 30)]
    )
    rows["outcome"] = rows["week"].map(dict(zip(weeks, rng.normal(1e5, 1e3, 30))))
    markets = {"levers": ["spend"], "campaign": "campaign", "reported": "claimed"}
    reports = Reports.of(read_frames(rows, {"markets": markets})[0].panel)
    found = reports.campaigns.set_index("campaign")
    assert (found["quality"][["better", "worse"]] / found["quality"]["large"]).tolist() == (
        pytest.approx([2, 0.5], rel=0.12)
    )
    tiny = found.filter(like="tiny", axis=0)
    assert tiny["quality"].std() < 0.3 * (tiny["reported_return"] * 100).std()
    assert reports.levers["elasticity"][0] == pytest.approx(0.6, abs=0.15)
