"""Context from a team's own feature views, joined point in time by their own offline store."""

import os
from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from feast import FeatureStore, RepoConfig, ValueType
from feast.feature_view import DUMMY_ENTITY_ID

from leverwise.errors import InputError, LeverwiseError, explain, listing, suggest
from leverwise.runtime import storage
from leverwise.tables.markets import Panel

KEYS = ["week", "city"]
INTEGERS = (ValueType.INT32, ValueType.INT64)
NUMBERS = (*INTEGERS, ValueType.FLOAT, ValueType.DOUBLE, ValueType.BOOL)


def with_context(panel: Panel, folder: str, references: list[str]) -> Panel:
    """The panel, with a context column for each `view:feature` of the repository in `folder`."""
    schema = panel.schema
    if schema.period == "numbered":
        raise InputError(
            "feast.context is joined by date, and these weeks are numbered. Date them."
        )
    names = [*schema.labels().values(), *(each.partition(":")[2] for each in references)]
    if twice := [name for name in names[-len(references) :] if names.count(name) > 1]:
        raise InputError(
            f"feast.context: there is another column named {twice[0]!r}. Take it from one place."
        )
    parts = {"history": panel.history, "future": panel.future, "set_aside": panel.set_aside}
    index = pd.MultiIndex.from_frame(pd.concat([rows[KEYS] for rows in parts.values()]))
    values: dict[str, pd.Series] = {}
    with _opened(folder) as store:
        for view, features in _views(store, references):
            values |= _retrieve(store, view, features, index)

    numbers = [name for name, column in values.items() if column.dtype == float]
    wider = replace(
        schema,
        numbers=sorted([*schema.numbers, *numbers]),
        categories=sorted({*schema.categories, *values} - {*numbers}),
    )
    columns = dict(zip([*wider.numbers, *wider.categories], wider.context_columns))
    renumbered = {old: columns[schema.labels()[old]] for old in schema.context_columns}
    found = pd.DataFrame({columns[name]: column for name, column in values.items()})
    widened = {k: rows.rename(columns=renumbered).join(found, on=KEYS) for k, rows in parts.items()}
    unreported = None if panel.unreported is None else panel.unreported.rename(columns=renumbered)
    return replace(panel, schema=wider, unreported=unreported, **widened)


def try_views(folder: str, references: list[str]) -> str:
    """Open the team's repository, and say which of the views it has."""
    with _opened(folder) as store:
        return f"{folder} has {listing(view.name for view, _ in _views(store, references))}."


@contextmanager
def _opened(folder: str) -> Iterator[Any]:
    """From inside the folder, as Feast's commands are: its paths may be relative."""
    if not storage.exists(file := f"{folder}/feature_store.yaml"):
        raise InputError(f"feast.path: there is no {file}. Name the folder that holds that file.")
    try:
        with nullcontext() if storage.is_remote(folder) else chdir(folder):
            settings = yaml.safe_load(os.path.expandvars(storage.read(file).decode()))
            yield FeatureStore(config=RepoConfig(**settings | {"repo_path": Path.cwd()}))
    except LeverwiseError:
        raise
    except Exception as error:
        raise LeverwiseError(
            f"The feature store of {folder} failed: {explain(error)[:300]}. See that "
            "`feast apply` works there, and that its offline store can be read from here."
        ) from error


def _views(store: Any, references: list[str]) -> list[tuple[Any, list[Any]]]:
    """Each view that is named, with its fields that are."""
    views, wanted = {view.name: view for view in store.list_feature_views()}, dict[str, Any]()
    for reference in references:
        name, _, feature = reference.partition(":")
        if name not in views:
            advice = suggest(name, views) if views else "Run `feast apply` there."
            raise InputError(f"feast.context: there is no feature view {name!r}. {advice}")
        fields = {field.name: field for field in views[name].features}
        if feature not in fields:
            raise InputError(f"feast.context: there is no {reference}. {suggest(feature, fields)}")
        if fields[feature].dtype.to_value_type() not in (*NUMBERS, ValueType.STRING):
            raise InputError(
                f"feast.context: {reference} is a {fields[feature].dtype}. Name numbers or text."
            )
        if len(keys := views[name].join_keys) > 1:
            raise InputError(
                f"feast.context: the view {name!r} is keyed by {listing(keys)}. Name one that is "
                "keyed by the city alone, or by nothing."
            )
        wanted.setdefault(name, []).append(fields[feature])
    return [(views[name], fields) for name, fields in wanted.items()]


def _retrieve(store: Any, view: Any, fields: list[Any], index: Any) -> dict[str, pd.Series]:
    """Each field as it stood at midnight, UTC, before each row's first day."""
    asked = pd.DataFrame({"event_timestamp": index.get_level_values("week").tz_localize("UTC")})
    for key in view.entity_columns:
        if key.name != DUMMY_ENTITY_ID:
            asked[key.name] = _as_key(index.get_level_values("city"), key, view.name)
    references = [f"{view.name}:{field.name}" for field in fields]
    found = store.get_historical_features(asked.drop_duplicates(), references).to_df()
    found["event_timestamp"] = pd.to_datetime(found["event_timestamp"], utc=True)
    found = asked.merge(found.astype(asked.dtypes), how="left", on=list(asked)).set_index(index)
    values = {}
    for field, reference in zip(fields, references):
        column = found[field.name]
        if field.dtype.to_value_type() in NUMBERS:
            column = column.astype(float).replace([np.inf, -np.inf], np.nan)
        if len(missing := index[column.isna()]):
            rows = listing((f"{city!r} on {week:%Y-%m-%d}" for week, city in missing), 3)
            raise InputError(
                f"feast.context: {reference} has no value for {rows}. Give its source a row "
                "stamped at or before midnight, UTC, of each such day, and within the view's TTL."
            )
        values[field.name] = column if column.dtype == float else column.astype(object)
    return values


def _as_key(cities: pd.Index, key: Any, view: str) -> Any:
    if key.dtype.to_value_type() not in INTEGERS:
        return cities
    if len(odd := cities[~cities.str.fullmatch(r"-?\d+")]):
        raise InputError(
            f"feast.context: the view {view!r} is keyed by the integer {key.name}, and the city "
            f"{odd[0]!r} is not one. Use the same key in both."
        )
    return cities.astype("int64")
