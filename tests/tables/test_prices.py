"""Prices of exposure rise with the amount and come back each year, and plans know both."""

import numpy as np
import pandas as pd
import pytest

from leverwise.config import parse_config
from leverwise.tables.markets import read_markets
from leverwise.tables.table import Findings
from tests.support import shops

EXPOSURE = {"search": "views"}


def panel_of(rows, price, weeks=1):
    rows = shops.sold(rows).assign(views=rows["search"] / price)
    config = shops.config(path="markets", exposure=EXPOSURE) | {"budget": {"weeks": weeks}}
    return read_markets(parse_config(config), Findings(), rows)


def winter(weeks):
    """Three times as dear in early December."""
    days = (weeks.dt.dayofyear - 338 + 182) % 365 - 182
    return 1 + 2 * np.exp(-0.5 * (days / 14) ** 2)


def noise(rows, size=0.05):
    return np.random.default_rng(7).lognormal(0, size, len(rows))


@pytest.mark.parametrize("cities", [1, 4])
@pytest.mark.parametrize("weeks", [92, 144, 153])  # two autumns, and the top of a peak
def test_a_winters_prices_are_forecast_though_spend_rises_with_them(cities, weeks):
    rows = shops.spent(weeks, cities)
    rows["search"] *= winter(rows["week"])
    future = panel_of(rows, winter(rows["week"]) * noise(rows), weeks=13).future
    assert future["price_1"].tolist() == pytest.approx(winter(future["week"]).tolist(), rel=0.15)


def test_a_single_month_that_is_dear_each_year_is_expected_again():
    rows = shops.spent(30, 1).assign(week=pd.date_range("2022-01-01", periods=30, freq="MS"))
    future = panel_of(rows, (1 + (rows["week"].dt.month == 12)) * noise(rows), weeks=7).future
    assert future["price_1"].tolist() == pytest.approx([1, 1, 1, 1, 1, 2, 1], rel=0.2)


def test_a_rise_that_came_once_is_kept_and_not_expected_again():
    rows = shops.spent(144)
    price = np.where(rows["week"] >= "2024-11-04", 2, 1) * noise(rows)
    assert panel_of(rows, price, weeks=13).future["price_1"].between(1.8, 2.2).all()


def test_a_wrong_figure_in_the_newest_week_sets_no_price():
    rows = shops.spent(60, 1)
    price = noise(rows)
    price[-1] *= 2
    assert panel_of(rows, price).future["price_1"][0] == pytest.approx(1, abs=0.07)


def test_a_recent_rise_in_spend_is_not_taken_for_a_rise_in_prices():
    rows = shops.spent(80)
    rows.loc[rows["week"] >= "2024-06-03", "search"] *= 2
    price = np.sqrt(rows["search"] / shops.USUAL) * noise(rows, 0.02)
    assert panel_of(rows, price).future["price_1"].between(0.9, 1.1).all()


def test_where_more_money_raises_the_price_the_return_is_that_of_the_money():
    rows = shops.spent(100)
    views = np.sqrt(shops.USUAL * rows["search"]) * noise(rows, 0.02)
    # Each view is worth the same, so all of the bend is the auction's.
    rows = shops.sold(rows.assign(views=views), search=views**2 / shops.USUAL)
    assert abs(shops.errors(shops.fit(rows, exposure=EXPOSURE), rows)["search"]) < 0.2


def test_a_planned_row_that_states_a_large_buy_at_its_auction_price_changes_no_price():
    rows = shops.spent(80, 1)
    coming = pd.DataFrame({"city": "shop 0", "week": [pd.Timestamp("2024-07-15")]})
    rows = pd.concat([rows, coming.assign(search=4 * shops.USUAL)], ignore_index=True)
    future = panel_of(rows, np.sqrt(rows["search"] / shops.USUAL)).future
    assert future["price_1"][0] == pytest.approx(1, abs=0.05)
