"""The inputs from data frames, which stand for the files that a configuration would name."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from leverwise.config import Config, parse_config
from leverwise.errors import InputError
from leverwise.inputs.reading import Inputs, read_inputs, with_plans
from leverwise.tables.table import Findings


def read_frames(
    markets: pd.DataFrame,
    config: Mapping[str, Any],
    to_plan: bool = True,
    *,
    experiments: pd.DataFrame | None = None,
    readouts: pd.DataFrame | None = None,
    limits: pd.DataFrame | None = None,
    reference: pd.DataFrame | None = None,
    plans: pd.DataFrame | None = None,
) -> tuple[Inputs, Config]:
    """The tables, and the settings. See `leverwise.fit` for the arguments.

    If it is not `to_plan`, a history may be too short for that. The `budget` section's two tables
    may also stand in the `config` itself.
    """
    if config.get("feast"):
        raise InputError(
            "feast: these functions open no feature store. Join those columns to `markets`, and "
            "list them in `markets.context`."
        )
    content = dict(config)
    frames = {}
    for key, frame in {
        "markets": markets,
        "experiments": experiments,
        "readouts": readouts,
    }.items():
        if frame is not None:
            frames[key] = frame
            content[key] = {**config.get(key, {}), "url": None, "query": None, "path": key}
    budget = dict(config.get("budget") or {})
    for key, frame in {"limits": limits, "reference": reference}.items():
        table = budget.get(key) if frame is None else frame
        if isinstance(table, pd.DataFrame):
            frames[f"budget.{key}"] = table
            budget[key] = key
    settings = parse_config(content | {"budget": budget})
    return with_plans(read_inputs(settings, Findings(), frames, to_plan), plans), settings
