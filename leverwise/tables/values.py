"""From outcomes in their own units to their value.

A frame of values has `week`, `city` and `value`. With several outcomes it has each one's too, as
`value_0` and so on, and `value` is 1, since their sum is money already.
"""

import pandas as pd

from leverwise.tables.panel import Schema


def stated_values(schema: Schema) -> dict[str, float | str]:
    """The number or the user's column that each column of values comes from."""
    of_each = {f"value_{i}": value for i, value in enumerate(schema.outcomes.values())}
    return {"value": schema.value, **of_each} if schema.value else {}


def values_in(rows: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The values for each of the `rows`, which hold those that come from a column."""
    stated = stated_values(schema)
    values = {own: rows[own] if isinstance(v, str) else v for own, v in stated.items()}
    return rows[["week", "city"]].assign(**values)


def valued(rows: pd.DataFrame, values: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The `rows` with their outcomes in money, by the `values` on the same index."""
    rows = rows.drop(columns=[*stated_values(schema)], errors="ignore")
    if not schema.outcomes:
        return rows.assign(outcome=rows["outcome"] * values["value"])
    each = rows[schema.outcome_columns] * values.filter(like="value_").to_numpy()
    return rows.assign(**each, outcome=each.sum(axis=1, skipna=False))
