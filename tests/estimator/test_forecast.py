"""The level of a week's forecast, on panels whose noise is known."""

import numpy as np
import pandas as pd
import pytest

import leverwise
from leverwise.estimator.forecast import blend_weights

CITIES, WEEKS, NOISE = 12, 60, 10.0


@pytest.mark.parametrize("spread", [0.0, 40.0])
def test_cities_that_answer_their_context_differently_are_each_forecast_down_to_the_noise(spread):
    rng = np.random.default_rng(0)
    weeks = pd.date_range("2024-01-01", periods=WEEKS, freq="7D")
    table = pd.MultiIndex.from_product([range(CITIES), weeks]).to_frame(False, ["city", "week"])
    table["rain"], table["ads"] = rng.normal(size=len(table)), rng.uniform(50, 150, len(table))
    slopes = 20 + spread * rng.normal(size=CITIES)
    table["sales"] = rng.normal(1000 + table["ads"] + slopes[table["city"]] * table["rain"], NOISE)
    table["city"] = "town " + table["city"].astype(str)
    markets = {"outcome": "sales", "levers": ["ads"], "context": ["rain"]}
    rows = leverwise.fit(table, {"markets": markets}).forecast().merge(table)
    rows = rows[rows["week"] >= weeks[20]]
    assert (rows["outcome"] - rows["sales"]).std() == pytest.approx(NOISE, rel=0.2)


def test_plain_forecasts_count_only_where_the_cities_errors_are_common():
    rng, weeks = np.random.default_rng(0), np.repeat(np.arange(100), 50)
    own, common = rng.normal(size=(len(weeks), 3)), rng.normal(size=(100, 3))[weeks]
    assert blend_weights(own, np.zeros(len(weeks)), weeks)[0] > 0.9
    assert blend_weights(common, np.zeros(len(weeks)), weeks)[0] < 0.6
