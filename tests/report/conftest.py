import numpy as np
import pandas as pd
import pytest

import leverwise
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
