"""Between the panel's frames and users': numbered weeks, and one row for a national buy."""

import numpy as np
import pandas as pd

from leverwise.tables.panel import EVERYWHERE, Panel, Schema
from leverwise.tables.periods import date_of, number_of

DATES = ("week", "start", "end")
WEIGHTS = ("budget", "spend", "actual", "reference", "ceiling")


def shown(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Any frame with some of `week, city, lever`, as users see it.

    A national buy's rows become one for each week, in the city "all", after the others. Its
    amounts are summed. Its returns (`iob...`) are averaged by spend, and the rest is the first's.
    """
    if schema.national and {"city", "lever"} <= set(frame.columns):
        national = frame["lever"].isin(schema.national)
        frame = pd.concat([frame[~national], _pooled(frame[national])], ignore_index=True)
    if schema.period == "numbered":
        dated = [c for c in DATES if c in frame and frame[c].dtype.kind == "M"]
        frame = frame.assign(**{column: number_of(frame[column]) for column in dated})
    return frame


def dates(weeks: pd.Series, schema: Schema) -> pd.Series:
    """The way back from the weeks that `shown` made, whether or not they have been through CSV."""
    found = date_of(weeks.astype(int)) if schema.period == "numbered" else pd.to_datetime(weeks)
    return found.astype("datetime64[ns]")


def by_city(frame: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """Likewise a national buy: its week's cities share its amounts, and repeat its returns."""
    schema = panel.schema
    if not schema.national or "lever" not in frame:
        return frame
    national = frame["lever"].isin(schema.national) & (frame["city"] == EVERYWHERE)
    cells = pd.concat([panel.reported, panel.future], ignore_index=True)[["week", "city"]]
    spread = frame[national].drop(columns="city").merge(cells.assign(share=panel.shares(cells)))
    amounts = _amounts(frame)
    spread[amounts] = spread[amounts].mul(spread["share"], axis=0)
    return pd.concat([frame[~national], spread[frame.columns]], ignore_index=True)


def _amounts(frame: pd.DataFrame) -> list[str]:
    return [c for c in frame if frame[c].dtype.kind == "f" and not c.startswith("iob")]


def _pooled(rows: pd.DataFrame) -> pd.DataFrame:
    keys = [rows[key] for key in ("week", "lever") if key in rows]
    weight = pd.Series(0.0, rows.index)
    for column in (c for c in WEIGHTS if c in rows):
        weight = weight.where(weight.groupby(keys).transform("sum") > 0, rows[column].abs())
    weight = weight.where(weight.groupby(keys).transform("sum") > 0, 1.0)
    weight /= weight.groupby(keys).transform("sum")
    returns = [column for column in rows if column.startswith("iob")]
    parts = rows[_amounts(rows)].join(rows[returns].mul(weight, axis=0))
    sums = parts.groupby(keys).transform("sum").where(parts.notna(), np.nan)
    first = weight.groupby(keys).cumcount() == 0
    return rows.assign(city=EVERYWHERE, **sums)[first]
