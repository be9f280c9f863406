"""Feast's objects: the city, what is known ahead of a week, and what is known after one."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from feast import Entity, FeatureService, FeatureView, Field, FileSource, ValueType
from feast.data_format import ParquetFormat
from feast.types import Float64, String

from leverwise import records
from leverwise.inputs.features import recent_columns
from leverwise.tables.markets import Schema

TIMESTAMP = "known_at"


@dataclass(frozen=True)
class Definitions:
    city: Any
    views: list[Any]
    service: Any


def define(schema: Schema, folder: str) -> Definitions:
    """Over `<view>.parquet` files in `folder`. Fields keep their internal names."""
    city = Entity(name="city", join_keys=["city"], value_type=ValueType.STRING)
    labels = schema.labels()

    def view(name: str, columns: list[str], ttl: timedelta, description: str) -> Any:
        fields = [
            Field(
                name=column,
                dtype=String if column in schema.category_columns else Float64,
                description=labels.get(column.removeprefix("usual_"), ""),
            )
            for column in columns
        ]
        path = f"{folder}/{name}.parquet"
        source = FileSource(
            name=name, path=path, file_format=ParquetFormat(), timestamp_field=TIMESTAMP
        )
        return FeatureView(
            name=name,
            entities=[city],
            schema=[Field(name="city", dtype=String), *fields],
            source=source,
            ttl=ttl,
            description=description,
            tags={"format": str(records.FORMAT)},
        )

    # No time to live: after a gap, the last summary is still the best that is known.
    views = [view("recent", recent_columns(schema), timedelta(0), "Known once a week has ended")]
    if schema.context_columns:
        # Under a week: one week's context never stands in for the next's.
        views.append(view("context", schema.context_columns, timedelta(days=6), "Known ahead"))
    return Definitions(city, views, FeatureService(name=schema.feature_service, features=views))
