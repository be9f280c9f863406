"""Context that covers only part of the history."""

import pandas as pd

from leverwise.errors import InputError, counted, listing
from leverwise.tables.panel import Schema

NOT_GIVEN = "(not given)"  # the category of a row that has none


def with_context_filled(rows: pd.DataFrame, schema: Schema, warnings: list[str]) -> pd.DataFrame:
    """Give each past row that lacks a number its city's mean, and a category of its own.

    At the mean, a number explains nothing in that row, so its effect is learned from the others.
    The coming rows of a city with a history are left to `horizon`.
    """
    is_past = rows["outcome"].notna()
    is_due = is_past | ~rows["city"].isin(rows["city"][is_past].unique())
    filled = {}
    for column in schema.context_columns:
        lacking = is_due & rows[column].isna()
        if not lacking.any():
            continue
        name = schema.labels()[column]
        known = rows[column].where(is_past)
        usual, reading = _stand_in(known, rows[is_due], name, column in schema.number_columns)
        filled[column] = rows[column].mask(lacking, usual)
        first, last = map(schema.calendar.label, rows["week"][lacking].agg(["min", "max"]))
        without = sorted({*rows["city"][lacking]} - {*rows["city"][known.notna()]})
        remedy = f" It has none at all for {listing(without)}: check the spelling."
        warnings.append(
            f"{name!r} has no value in {counted(lacking.sum(), 'row')}, from {first} to {last}. "
            f"They are given {reading}.{remedy if without else ''}"
        )
    return rows.assign(**filled)


def _stand_in(
    known: pd.Series, rows: pd.DataFrame, name: str, is_number: bool
) -> tuple[pd.Series | float | str, str]:
    """What the `rows` that lack one of the `known` values are given, and that in words."""
    if known.isna().all():
        raise InputError(f"{name!r} is blank in all of the history. Take it out of `context`.")
    if not is_number:
        return NOT_GIVEN, "a category of their own"
    if set(known.dropna().unique()) == {1}:
        return 0.0, "0, since it is a flag"
    dated = rows["week"][known.notna()]
    covered = rows["week"].between(dated.min(), dated.max()).sum()
    if len(dated) < covered / 2:  # a calendar of promotions lists only the weeks that had one
        raise InputError(
            f"{name!r} has a value in only {len(dated):,} of the {covered:,} rows from its first "
            "to its last. If it was 0 in the others, say so in its table. If not, leave it out."
        )
    means = known.groupby(rows["city"]).transform("mean").reindex(known.index)
    return means.fillna(known.mean()), "its mean. If a blank means 0, write 0"
