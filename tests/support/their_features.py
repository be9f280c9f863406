"""A feature repository that Leverwise did not make."""

import contextlib
from datetime import timedelta

import pandas as pd
import yaml
from feast import Entity, FeatureStore, FeatureView, Field, FileSource, ValueType
from feast.types import Array, Float64, String


def readings(markets):
    """Each week's true context, known the evening before; and a wrong one, known too late."""
    start = pd.to_datetime(markets["week"], utc=True)
    rows = markets[["temperature", "zone"]].assign(town=markets["city"], at=start - timedelta(0.25))
    late = rows.assign(temperature=-99.0, zone="late", at=start + timedelta(hours=1))
    return pd.concat([rows, late], ignore_index=True)


def repository(folder, rows, offline_store=None, source=None, key=ValueType.STRING):
    (folder / "data").mkdir(parents=True)
    rows.to_parquet(folder / "data/weather.parquet")
    days = rows[["at"]].drop_duplicates()
    days.assign(fuel=days["at"].dt.dayofyear * 1.0).to_parquet(folder / "data/prices.parquet")
    settings = {"project": "theirs", "provider": "local", "registry": "data/registry.db"}
    settings |= {"offline_store": offline_store or {"type": "duckdb"}, "online_store": None}
    (folder / "feature_store.yaml").write_text(yaml.safe_dump(settings))
    town = Entity(name="town", value_type=key)
    kinds = {"temperature": Float64, "zone": String} | ({} if source else {"hours": Array(Float64)})
    weather = FeatureView(
        name="weather",
        entities=[town],
        schema=[Field(name=name, dtype=kind) for name, kind in kinds.items()],
        source=source or FileSource(path="data/weather.parquet", timestamp_field="at"),
        ttl=timedelta(days=2),
    )
    prices = FeatureView(
        name="prices",
        schema=[Field(name="fuel", dtype=Float64)],
        source=FileSource(path="data/prices.parquet", timestamp_field="at"),
    )
    with contextlib.chdir(folder):
        FeatureStore(folder).apply([town, weather, *([] if source else [prices])])
