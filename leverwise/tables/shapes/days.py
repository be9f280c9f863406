"""What the tables say by day, beside the panel's periods."""

import pandas as pd

from leverwise.tables.panel import Schema
from leverwise.tables.shapes.rows import CELL, Rows

# Cities times days, up to which a fit is by day. With more, the cities' weeks already say what
# days would, at a seventh of the cost.
MOST_DAYS = 40_000


def by_day(
    parts: list[Rows], frame: pd.DataFrame, schema: Schema, are_for_tests: bool
) -> pd.DataFrame | None:
    """Rows for the cities of `frame`, whose `week` is a day. What did not come by day is NaN.

    Args:
        parts: Each table's rows, the outcome's first.
        frame: The panel's rows, which they were summed into.
        schema: Its columns.
        are_for_tests: Whether they are wanted even where there are too many to fit.

    Returns:
        None unless every outcome and some spend came by day.
    """
    main = parts[0]
    daily = [rows for rows in parts if rows.grain == "day"]
    if main.grain != "day" or not any(rows.spends for rows in daily):
        return None
    if not {*schema.outcome_columns} <= {column for rows in daily for column in rows.frame}:
        return None
    if 7 * frame["outcome"].count() > MOST_DAYS and not are_for_tests:
        return None
    days = pd.concat([rows.frame for rows in daily if rows.by_city == main.by_city])
    days = days[days["city"].isin(frame["city"].unique())]
    by_cell = days.astype({"city": object}).groupby(CELL)
    amounts = [column for column in schema.result_columns if column in days]
    context = [column for column in schema.context_columns if column in days]
    days = by_cell[amounts].sum(min_count=1).join(by_cell[context].first()).reset_index()
    # What is given once for all cities, a holiday's flag or a national buy, is the same in each.
    for rows in (rows for rows in daily if rows.by_city != main.by_city):
        own = [column for column in (*rows.spends, *rows.context) if column not in days]
        days = days.merge(rows.frame[["week", *own]], how="left")
    days = days.assign(**{c: float("nan") for c in schema.spend_columns if c not in days})
    return days.dropna(subset="outcome")


def why_not_by_day(days: pd.DataFrame | None, periods: int, schema: Schema) -> str | None:
    """Why a history of so many city-`periods`, whose outcome came by day, is not fitted so."""
    if schema.period != "week":
        return f"another table has {schema.calendar.noun}s"
    if 7 * periods > MOST_DAYS:
        return f"over {MOST_DAYS:,} city-days add little to what so many weeks say"
    if days is None:
        return "an outcome, or all of the spend, did not come by day"
    if coarser := [column for column in needed_by_day(schema) if column not in days]:
        return f"{schema.labels().get(coarser[0], coarser[0])!r} did not come by day"
    return None


def needed_by_day(schema: Schema) -> list[str]:
    """The results that a fit by day needs by day."""
    others = {*schema.spend_columns, "utilization", "second"}
    return [column for column in schema.result_columns if column not in others]
