"""The feature store: write its sources, retrieve point in time, and serve the planned week."""

import io
from pathlib import Path

import pandas as pd
from feast import FeatureStore, RepoConfig

from leverwise import records
from leverwise.feature_repo import migration, settings
from leverwise.feature_repo.catalog import (
    TIMESTAMP,
    Catalog,
    View,
    catalog_of,
    repository,
)
from leverwise.feature_repo.definitions import define
from leverwise.feature_repo.settings import DATABASE
from leverwise.inputs.features import in_order, labelled_rows, recent_features, stated_columns
from leverwise.inputs.plans import plan_columns
from leverwise.runtime import storage
from leverwise.runtime.layout import Shared
from leverwise.tables.markets import Panel

__all__ = ["DATABASE", "Store"]

PAIRS = 4_000_000  # of weeks in one join, which takes about 100 bytes for each


class Store:
    """One name's project: in SQLite, or in PostgreSQL where `LEVERWISE_FEAST_DATABASE` is set."""

    def __init__(self, name: str, home: str) -> None:
        self.name, self.home, self.folder = name, home, repository(home, name)
        settings.try_database(home, name)
        storage.write_json(
            f"{Shared.FEATURE_STORE.of(home)}/format.json", {"format": records.FORMAT}
        )
        config = RepoConfig(**settings.settings(home, name), repo_path=Path.cwd())
        self.feast = FeatureStore(config=config)

    def load(self, panel: Panel, plans: pd.DataFrame) -> None:
        """Replace these columns' sources, since history may have been restated.

        `plans` has `week`, `city` and the `plan_columns`.
        """
        known = Catalog.read(self.folder)
        if not known.views:
            known = migration.adopt(self.feast, Shared.FEATURE_STORE.of(self.home), self.folder)
        catalog = known | catalog_of(panel.schema)
        sources = {
            "recent": recent_features(panel.history, panel.schema),
            "context": labelled_rows(panel),
            "plans": plans,
        }
        for view in catalog_of(panel.schema).views.values():
            self._write(view, sources[view.kind])
        catalog.write(self.folder)
        settings.write_repository(self.home, self.name)
        self.feast.apply(list(define(catalog, self.folder).values()))

    def historical(self, panel: Panel) -> pd.DataFrame:
        """Every row's results, with the features that were known when its week began."""
        schema, rows, current = panel.schema, labelled_rows(panel), catalog_of(panel.schema)
        service = self.feast.get_feature_service(*current.services)
        entities = _stamped(rows[["week", "city"]], "event_timestamp")
        # The join pairs each of a city's weeks with all its earlier ones, so cities take turns.
        pairs = (entities["city"].value_counts(sort=False) ** 2).cumsum()
        batches = entities.groupby(entities["city"].map(pairs // PAIRS))
        joins = (self.feast.get_historical_features(part, service).to_df() for _, part in batches)
        found = pd.concat(joins, ignore_index=True)
        week = pd.to_datetime(found.pop("event_timestamp"), utc=True).dt.tz_localize(None)
        columns = {k: v for view in current.views.values() for k, v in view.columns.items()}
        found = found.rename(columns=columns).assign(week=week.astype("datetime64[ns]"))
        labels = rows[["week", "city", *schema.result_columns, *stated_columns(rows, schema)]]
        joined = labels.merge(found, on=["week", "city"], how="left")  # in the order of `rows`
        return in_order(joined, schema).join(joined[plan_columns(schema)].astype(float))

    def materialize(self, panel: Panel) -> None:
        """Copy each city's features for the planned week to the online store."""
        start, end = (week.tz_localize("UTC") for week in (panel.history["week"].min(), panel.week))
        views = [v.name for v in catalog_of(panel.schema).views.values() if v.kind != "plans"]
        self.feast.materialize(start.to_pydatetime(), end.to_pydatetime(), views)

    def _write(self, view: View, rows: pd.DataFrame) -> None:
        kinds = {each.name: "string" if each.text else float for each in view.features}
        table = rows[["week", "city"]].astype({"city": "string"})
        table = table.assign(**{name: rows[column] for name, column in view.columns.items()})
        buffer, table = io.BytesIO(), _stamped(table.astype(kinds), TIMESTAMP)
        table.to_parquet(buffer, index=False, coerce_timestamps="us")
        storage.write(f"{self.folder}/data/{view.name}.parquet", buffer.getvalue())


def _stamped(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    return rows.drop(columns="week").assign(**{column: rows["week"].dt.tz_localize("UTC")})
