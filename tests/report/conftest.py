import numpy as np
import pandas as pd
import pytest

import leverwise
from tests.support import shops
from tests.support.advertisers import Advertiser
from tests.support.worlds import QUICK


@pytest.fixture(scope="session")
def national():
    """One market by the month, with 14 levers. The first two always move together."""
    rng, months = np.random.default_rng(0), pd.date_range("2018-01-01", periods=72, freq="MS")
    levers = [f"paid_channel_{i}" for i in range(14)]
    spend = pd.DataFrame(rng.lognormal(13, 0.4, (72, 14)).round(), columns=levers)
    spend[levers[1]] = 2 * spend[levers[0]]
    sales = 9e7 + np.sqrt(spend) @ rng.uniform(1e3, 5e3, 14) + rng.normal(0, 1e5, 72)
    config = {"markets": {"week": "month", "outcome": "sales", "levers": levers}}
    return leverwise.fit(spend.assign(month=months, sales=sales), config | QUICK)


@pytest.fixture(scope="session")
def quarter():
    """Four cities in pounds, two weeks into a quarter, with a goal and one booking."""
    names = {f"shop {i}": name for i, name in enumerate(["York", "New York", "São Paulo", "Leeds"])}
    rows = shops.sold(shops.spent(41, 4)).replace({"city": names})
    budget = {"start": "2023-10-02", "end": "2023-12-31", "reference_weeks": 8}
    budget["goal"] = round(13 * rows.groupby("week")["sales"].sum().tail(8).mean())
    booking = {"city": "York", "lever": "radio", "week": "2023-11-20", "floor": 3e3, "ceiling": 3e3}
    config = shops.config(value=0.1) | {"budget": budget, "display": {"currency": "GBP"}}
    return leverwise.fit(rows, config, limits=pd.DataFrame([booking]))


@pytest.fixture(scope="session")
def advertiser():
    """Two cities' campaigns over two weeks. One is booked, and one platform bills in euros."""
    world = Advertiser(cities=2, weeks=60, running=3, channels=("search", "social"))
    rows = world.table()
    rows["billed"] = rows["channel"].map({"search": "GBP", "social": "EUR"})
    rows.loc[rows["billed"] == "EUR", ["spend", "claimed"]] /= 0.8
    config = world.config(weeks=2) | {"display": {"currency": "GBP"}}
    config["markets"] |= {"currency": "billed", "rates": {"GBP": 1, "EUR": 0.8}}
    config["markets"] |= {"outcome_is_money": False, "value": 1, "reported_is_money": True}
    newest = rows.query("channel == 'search'").nlargest(1, "week").iloc[0]
    booking = {"city": newest["city"], "lever": "search", "campaign": newest["campaign"]}
    booking |= {"week": newest["week"] + pd.Timedelta(weeks=1), "floor": 5e3, "ceiling": 5e3}
    return leverwise.fit(rows, config, readouts=world.tests(), limits=pd.DataFrame([booking]))
