"""A feature store as stored format 1 left it, with its numbered fields."""

import shutil
from datetime import timedelta

import pytest
from feast import Entity, FeatureService, FeatureStore, FeatureView, Field, FileSource, ValueType
from feast.types import Float64, String

from leverwise.feature_repo.store import Store
from leverwise.inputs.features import recent_features
from tests.feature_repo.test_store import panel_of, retrieved


@pytest.mark.parametrize("lever", ["rider_coupons", "driver_bonuses"])
def test_its_service_keeps_its_rows_through_a_move_and_later_runs(world, tmp_path, lever):
    markets, store = world.markets(), Store("test", str(tmp_path / "before"))
    panel = panel_of(markets, levers=["rider_coupons"])
    rows = recent_features(panel.history, panel.schema)[["city", "week", "usual_spend_0"]]
    rows = rows.assign(known_at=rows.pop("week").dt.tz_localize("UTC"))
    rows.to_parquet(file := f"{store.home}/features/recent.parquet", coerce_timestamps="us")
    city = Entity(name="city", value_type=ValueType.STRING)
    view = FeatureView(
        name="recent",
        entities=[city],
        schema=[Field(name="city", dtype=String), Field(name="usual_spend_0", dtype=Float64)],
        source=FileSource(name="recent", path=file, timestamp_field="known_at"),
        ttl=timedelta(0),
    )
    service = FeatureService(name="weekly_plan_0123abcd", features=[view])
    store.feast.apply([city, view, service])

    store = Store("test", str(shutil.move(tmp_path / "before", tmp_path / "after")))
    retrieved(store, panel_of(markets.assign(**{lever: 2 * markets[lever]}), levers=[lever]))
    feast, asked = FeatureStore(store.folder), rows.rename(columns={"known_at": "event_timestamp"})
    found = feast.get_historical_features(
        asked.drop(columns="usual_spend_0"), feast.get_feature_service(service.name)
    ).to_df()
    found = found.sort_values(["city", "event_timestamp"])["usual_spend_0"].to_numpy()
    assert found == pytest.approx(rows["usual_spend_0"].to_numpy())
