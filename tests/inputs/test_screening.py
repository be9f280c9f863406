"""Odd cells are named and teach nothing, and what only looks odd is left alone."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import leverwise
from benchmarks.truth import as_array, attainable_gain, true_gain
from leverwise.arrays import Z90
from leverwise.report.pages import plan_page
from leverwise.simulation.marketplace import LEVER_NAMES
from tests.support import shops, worlds
from tests.support.plans import published
from tests.support.tables import warned

WEEKS = pd.date_range("2023-01-02", periods=120, freq="7D")
CONFIG = {"markets": {"outcome": "sales", "levers": ["ads", "mail"], "context": ["fair", "rain"]}}


@pytest.fixture
def table():
    """Three towns, by city and week."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        index=pd.MultiIndex.from_product([list("ABC"), WEEKS], names=["city", "week"])
    )
    rows[["ads", "mail"]] = rng.lognormal(4, 0.2, (len(rows), 2))
    rows = rows.assign(fair=0.0, rain=rng.gamma(2, 1, len(rows)))
    return rows.assign(sales=rng.normal(1000, 20, len(rows)) + rows["ads"])


def said(table):
    warnings = leverwise.check(table.reset_index(), CONFIG)["warnings"]
    return " ".join(w for w in warnings if "Nothing is learned" in w or "discounted" in w)


@pytest.mark.parametrize("week", [0, 50, 119])
@pytest.mark.parametrize(
    ("column", "factor"),
    [
        ("ads", -1),
        ("ads", 0),
        ("ads", 15),
        ("sales", 0),
        ("sales", 0.5),
        ("sales", 9),
        ("rain", 999),
    ],
)
def test_check_names_an_odd_cell(table, column, factor, week):
    table.loc[("B", WEEKS[week]), column] *= factor
    assert f"1 row with a figure far from those around it: {column!r} in 'B'" in said(table)
    assert f"the week of {WEEKS[week]:%Y-%m-%d}" in said(table)


def a_fair_triples_sales(table):
    table.loc[("B", WEEKS[50]), ["fair", "sales"]] = [1, 3000]


def a_peak_comes_each_year(table):
    table.loc[(slice(None), WEEKS[[47, 99]]), ["ads", "sales"]] *= [6, 3]


def a_lever_is_switched_off_for_a_month(table):
    table.loc[("B", WEEKS[50:54]), "ads"] = 0


def a_lever_runs_in_rare_bursts(table):
    table["mail"] *= np.random.default_rng(0).random(len(table)) < 0.01
    table["sales"] += 20 * table["mail"]


def a_lever_is_dark_now_and_then(table):
    table["mail"] *= np.random.default_rng(0).random(len(table)) > 0.15


def the_market_doubles_for_good(table):
    table.loc[(slice(None), WEEKS[60:]), "sales"] *= 2


def sales_are_small_counts(table):
    table["sales"] = np.random.default_rng(0).poisson(np.repeat([0.3, 1, 3], len(WEEKS)))


@pytest.mark.parametrize(
    "change",
    [
        a_fair_triples_sales,
        a_peak_comes_each_year,
        a_lever_is_switched_off_for_a_month,
        a_lever_runs_in_rare_bursts,
        a_lever_is_dark_now_and_then,
        the_market_doubles_for_good,
        sales_are_small_counts,
    ],
)
def test_what_the_table_accounts_for_is_not_odd(table, change):
    change(table)
    assert said(table) == ""


@pytest.mark.parametrize("since", [0, 110])
def test_a_city_with_no_tracked_outcome_is_named_and_stays_at_its_reference(table, since):
    table.loc[("B", WEEKS[since:]), "sales"] = 0
    assert "zero of late in 'B'" in said(table)
    model = leverwise.fit(table.reset_index(), CONFIG)
    plan = model.plan()
    cells = plan.cells.set_index(["city", "lever"])
    assert cells.loc["B", "budget"].tolist() == cells.loc["B", "reference"].tolist()
    kept = table[table["sales"] > 0].reset_index()
    without = leverwise.fit(kept, CONFIG).plan().cells.set_index(["city", "lever"])
    found, wanted = (each.loc[["A", "C"], "iob"].tolist() for each in (cells, without))
    assert found == pytest.approx(wanted, abs=0.1)
    assert plan.forecast.set_index("city").loc["B", "outcome"] == pytest.approx(0)
    page = plan_page(published(plan), model._fitted.inputs.evidence.readouts, None)
    assert "zero of late in" in page.decode()


def with_fares(cities, usual, spread, seed):
    """A year with a price lever that returns 1.5, and a test that cut prices for five weeks."""
    rows = shops.sold(shops.spent(52, cities, seed))
    during = rows["week"].between("2023-06-05", "2023-07-09")
    rows["fares"] = np.random.default_rng(seed + 9).normal(usual, spread, len(rows)) + 2500 * during
    rows["sales"] += 1.5 * rows["fares"]
    spend = 2500 * during.sum()
    test = {"lever": "fares", "start": "2023-06-05", "end": "2023-07-09", "spend": spend}
    return rows, pd.DataFrame([test | {"lift": 1.5 * spend, "std_error": 0.1 * spend}])


FARES = shops.config(levers=["fares", *shops.RETURNS])


@pytest.mark.parametrize("cities", [1, 4])
@pytest.mark.parametrize(("usual", "spread"), [(-2000, 500), (-1000, 1000), (0, 1000)])
def test_a_price_lever_with_negative_spend_and_a_sound_test_has_no_warning(cities, usual, spread):
    for seed in range(3):
        rows, test = with_fares(cities, usual, spread, seed)
        warnings = leverwise.check(rows, FARES, readouts=test)["warnings"]
        assert [warning for warning in warnings if "fares" in warning] == []


def test_a_price_levers_return_is_found_and_its_mistyped_figure_is_named():
    rows, test = with_fares(4, -1000, 1000, seed=0)
    rows.loc[30, "fares"] = -1e5
    model = leverwise.fit(rows, FARES, readouts=test)
    assert warned(model.plan().summary, "'fares' in 'shop 0' is -100,000")
    assert model.returns()["marginal_return"][0] == pytest.approx(1.5, rel=0.25)


def grade(world, markets):
    """What the plan earns, and what it claims beyond that, as shares of the attainable gain."""
    plan = worlds.fit(world, markets, marketplace=None).plan()
    gain = true_gain(world, as_array(world, plan.cells, "budget"))
    return np.array([gain, plan.summary["gain"] - gain]) / attainable_gain(world)


@pytest.mark.parametrize("seed", [0, 1])
def test_random_single_cells_hardly_change_what_a_plan_earns_or_claims(seed):
    """With no experiments, where one cell has most say."""
    world = worlds.small(seed=seed, cities=8, weeks=60, levers=3, experiments=0)
    rng, grades = np.random.default_rng(seed), []
    for factor in (-1, 0, 0.3, 1.5, 3, 10, 1e6):
        markets = world.markets()
        row = rng.integers(8 * 45)  # the latest quarter has its own guard against a change of units
        markets.loc[row, rng.choice([*world.levers, "bookings", "temperature"])] *= factor
        grades.append(grade(world, markets))
    earned, claimed = np.transpose(grades)
    lost = grade(world, world.markets())[0] - earned
    assert lost.mean() < 0.05
    assert lost.max() < 0.2
    assert claimed.max() < 0.2


CELLS = st.tuples(
    st.integers(0, 8 * 45),  # the latest quarter has its own guard against a change of units
    st.sampled_from([*LEVER_NAMES[:3], "bookings", "temperature"]),
    st.sampled_from([-1, 0, 0.01, 0.3, 0.6, 1.5, 3, 10, 1e6]),
)


def spoilt(world, cell):
    row, column, factor = cell
    markets = world.markets()
    markets.loc[row, column] *= factor
    return markets


@pytest.fixture(scope="module")
def tested():
    world = worlds.small(cities=8, weeks=60, levers=3)
    return world, grade(world, world.markets())[0]


@settings(max_examples=12)
@given(cell=CELLS)
def test_no_single_cell_changes_what_the_plan_earns_or_claims(tested, cell):
    world, clean = tested
    captured, claimed = grade(world, spoilt(world, cell))
    assert captured > clean - 0.05
    assert claimed < 0.2


@pytest.fixture(scope="module")
def observed():
    world = worlds.small(cities=8, weeks=60, levers=3, experiments=0)
    return world, worlds.fit(world, marketplace=None).plan().cells


@settings(max_examples=12)
@given(cell=CELLS)
def test_with_no_experiments_no_single_cell_moves_a_return_by_a_third_of_its_error(observed, cell):
    """The levers then look so alike that to lose one sound row can cost 5% of the gain."""
    world, clean = observed
    found = worlds.fit(world, spoilt(world, cell), marketplace=None).plan().cells
    moves = (found["iob"] - clean["iob"]) / ((clean["iob_high"] - clean["iob"]) / Z90)
    assert moves.groupby(clean["lever"]).mean().abs().max() < 1 / 3
