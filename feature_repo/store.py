"""The feature store: write its sources, retrieve point in time, and serve the planned week."""

import io
import os
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

import pandas as pd
from feast import FeatureStore, RepoConfig

from leverwise import records
from leverwise.errors import InputError
from leverwise.feature_repo.definitions import TIMESTAMP, define
from leverwise.inputs.features import in_order, labelled_rows, recent_features
from leverwise.runtime import storage
from leverwise.tables.markets import Panel

DATABASE = "LEVERWISE_FEAST_DATABASE"


class Store:
    """SQLite beside the Parquet files, or PostgreSQL where `LEVERWISE_FEAST_DATABASE` is set."""

    def __init__(self, name: str, home: str) -> None:
        self.folder = f"{home}/features"
        marker = f"{self.folder}/format.json"
        if storage.exists(marker):
            records.require_format(storage.read_json(marker)["format"], "The feature store")
        else:
            storage.write_json(marker, {"format": records.FORMAT})
        config = RepoConfig(
            project=name,
            provider="local",
            offline_store={"type": "duckdb"},
            entity_key_serialization_version=3,
            repo_path=Path.cwd(),
            **_databases(self.folder),
        )
        self.feast = FeatureStore(config=config)

    def load(self, panel: Panel) -> None:
        """Replace the sources with this panel's, since history may have been restated."""
        schema = panel.schema
        sources = {
            "recent": recent_features(panel.history, schema),
            "context": labelled_rows(panel)[["week", "city", *schema.context_columns]],
        }
        for name, rows in sources.items():
            buffer = io.BytesIO()
            _stamped(rows, TIMESTAMP).to_parquet(buffer, index=False, coerce_timestamps="us")
            storage.write(f"{self.folder}/{name}.parquet", buffer.getvalue())
        definitions = define(schema, _readable_by_duckdb(self.folder))
        self.feast.apply([definitions.city, *definitions.views, definitions.service])

    def historical(self, panel: Panel) -> pd.DataFrame:
        """Every row's results, with the features that were known when its week began."""
        schema, rows = panel.schema, labelled_rows(panel)
        service = self.feast.get_feature_service(schema.feature_service)
        entities = _stamped(rows[["week", "city"]], "event_timestamp")
        found = self.feast.get_historical_features(entities, service).to_df()
        week = pd.to_datetime(found.pop("event_timestamp"), utc=True).dt.tz_localize(None)
        found = found.assign(week=week.astype("datetime64[ns]"))
        labels = rows[["week", "city", *schema.result_columns]]
        return in_order(labels.merge(found, on=["week", "city"], how="left"), schema)

    def materialize(self, panel: Panel) -> None:
        """Copy each city's features for the planned week to the online store."""
        start, end = (week.tz_localize("UTC") for week in (panel.history["week"].min(), panel.week))
        views = [p.name for p in self._service(panel).feature_view_projections]
        self.feast.materialize(start.to_pydatetime(), end.to_pydatetime(), views)

    def online(self, panel: Panel) -> pd.DataFrame:
        """What the online store holds for the cities to plan."""
        cities = [{"city": city} for city in panel.future["city"].unique()]
        return self.feast.get_online_features(self._service(panel), cities).to_df()

    def _service(self, panel: Panel) -> Any:
        return self.feast.get_feature_service(panel.schema.feature_service)


def _stamped(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    return rows.drop(columns="week").assign(**{column: rows["week"].dt.tz_localize("UTC")})


def _databases(folder: str) -> dict[str, Any]:
    if not (url := os.environ.get(DATABASE)):
        if storage.is_remote(folder):
            raise InputError(f"The state is in {folder}, where SQLite cannot be. Set {DATABASE}.")
        registry = "sqlite:///" + quote(f"{folder}/registry.db", safe="/ ")
        online: dict[str, Any] = {"type": "sqlite", "path": f"{folder}/online.db"}
    else:
        parts = urlsplit(url)
        registry = parts._replace(scheme="postgresql+psycopg").geturl()
        online = {
            "type": "postgres",
            "host": parts.hostname,
            "port": parts.port or 5432,
            "database": parts.path.lstrip("/"),
            "user": unquote(parts.username or ""),
            "password": unquote(parts.password or ""),
            "sslmode": parts.query.partition("sslmode=")[2].partition("&")[0] or "prefer",
        }
    return {"registry": {"registry_type": "sql", "path": registry}, "online_store": online}


def _readable_by_duckdb(folder: str) -> str:
    """For s3:// DuckDB would download an extension. Under s3a:// it reads through fsspec."""
    if not storage.is_remote(folder):
        return folder
    import ibis

    backend = ibis.get_backend()
    if not backend.con.filesystem_is_registered("s3a"):
        backend.register_filesystem(storage.locate(folder)[0])
    return folder.replace("s3://", "s3a://", 1)
