"""Rows of features by day, for the fit. Everything else works on the weeks that they add up to."""

import numpy as np
import pandas as pd

from leverwise.arrays import ratio
from leverwise.inputs.plans import plan_columns
from leverwise.tables.panel import Schema
from leverwise.tables.periods import DAY
from leverwise.tables.shapes.days import needed_by_day


def day_rows(weeks: pd.DataFrame, days: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Seven rows for each of the `weeks` of features, with what the `days` know of each.

    A week's spend is its own, shared out as the days show, or else evenly. So it keeps any
    correction, and a city's share of a national buy. Where a day has no row, its outcome is NaN.
    """
    rows = weeks.loc[weeks.index.repeat(7)].reset_index(drop=True)
    rows["week"] += np.tile(np.arange(7), len(weeks)) * DAY
    own = rows[["week", "city"]].merge(days, how="left")

    spend = own[schema.spend_columns].fillna(0).to_numpy().reshape(len(weeks), 7, -1)
    sums = spend.sum(axis=1, keepdims=True)
    # Credit notes can cancel a week's spend, and then its days are no shares of it.
    is_shared = abs(sums) > abs(spend).sum(axis=1, keepdims=True) / 2
    shares = np.where(is_shared, ratio(spend, sums), 1 / 7).reshape(len(rows), -1)
    for columns in (schema.spend_columns, plan_columns(schema, "plan")):
        rows[columns] = rows.reindex(columns=columns) * shares
    rows[needed_by_day(schema)] = own[needed_by_day(schema)]
    context = [column for column in schema.context_columns if column in own]
    rows[context] = own[context].where(own[context].notna(), rows[context])
    return rows.assign(level=rows["level"] / 7)
