"""The campaigns within the levers, with a row for each period in which one has any figure.

    week, city, lever, campaign    a national buy's are in the city "all"
    spend, reported                in the plan's currency; NaN where the platform reports nothing
    is_money                       1 or 0 where `reported_is_money` says so, and otherwise NaN
    days                           on which it spent; a week's or a month's row counts them all
    first, last                    of those days; NaT if there are none
    currency                       the one that it is billed in, where `markets.rates` converts it

They reach as far as the exports do, which may be past the last whole week.
"""

import numpy as np
import pandas as pd

from leverwise.errors import InputError
from leverwise.tables import spellings
from leverwise.tables.panel import EVERYWHERE, Schema
from leverwise.tables.periods import Calendar
from leverwise.tables.shapes.rows import UNNAMED, Rows, as_days

CAMPAIGN = ["city", "lever", "campaign"]
CARRIED = ["week", "city", "campaign", "reported", "is_money", "currency"]


def by_campaign(rows: Rows, schema: Schema) -> pd.DataFrame:
    """One table's own rows with their `lever` and `spend`, and the columns `CARRIED`."""
    frame = rows.frame
    if "reported" in frame and len(rows.spends) > 1:
        raise InputError(
            f"{rows.name} has several levers in each row, so `reported` is of no one of them. "
            "Give it a row for each `channel`, or give each platform a file under `join`."
        )
    own = frame.reindex(columns=CARRIED)
    if "channel" in frame:
        known = {spellings.fold(lever): lever for lever in schema.levers}
        lever = frame["channel"].map(lambda channel: known.get(spellings.fold(channel)))
        return own.assign(lever=lever, spend=frame["spend_any"])
    levers = dict(zip(schema.spend_columns, schema.levers))
    return pd.concat(own.assign(lever=levers[c], spend=frame[c]) for c in rows.spends)


def campaigns_of(tables: list[Rows], panel: pd.DataFrame, schema: Schema) -> pd.DataFrame | None:
    """Those of all the `tables`, in the periods and cities of the `panel`'s rows, if any has some.

    What another table spends on one of their levers is a campaign with no name.
    """
    named = [_by_period(t.campaigns, t, panel, schema) for t in tables if t.campaigns is not None]
    if not named:
        return None
    levers = set[str]().union(*(rows["lever"].unique() for rows in named))
    for table in (table for table in tables if table.campaigns is None and table.grain):
        for lever, column in zip(schema.levers, schema.spend_columns):
            if lever in levers and column in table.frame:
                rest = table.frame.reindex(columns=CARRIED)
                rest = rest.assign(lever=lever, campaign=UNNAMED, spend=table.frame[column])
                named.append(_by_period(rest, table, panel, schema))
    rows = pd.concat(named).astype(dict.fromkeys([*CAMPAIGN, "currency"], "category"))
    return _summed(rows) if len(named) > 1 else rows


def _by_period(
    rows: pd.DataFrame, table: Rows, panel: pd.DataFrame, schema: Schema
) -> pd.DataFrame:
    """One `table`'s dated `rows`, summed into the `panel`'s periods."""
    rows = rows.reset_index(drop=True).astype(dict.fromkeys([*CAMPAIGN, "currency"], "category"))
    cities = panel["city"].unique()
    is_national = rows["lever"].isin(schema.national)
    if table.by_city:
        rows["city"] = rows["city"].cat.set_categories(sorted(cities))
    else:
        rows["city"] = pd.Categorical([EVERYWHERE] if cities[1:].size else cities).repeat(len(rows))
    if table.by_city and is_national.any():  # each city's rows repeat the whole buy
        rows = rows[~is_national | (rows["city"] == rows["city"][is_national].mode()[0])]
        rows = rows.assign(city=rows["city"].astype(object).mask(is_national, EVERYWHERE))

    rows = _summed(rows)
    own = Calendar(table.grain or "week")
    if own.period not in ("day", schema.period):
        rows = as_days(rows, own, ["spend", "reported"])
        own = Calendar("day")
    length = (own.shift(rows["week"], 1) - rows["week"]).dt.days
    has_spent = rows["spend"] > 0
    first = rows["week"].where(has_spent)
    return _summed(
        rows.assign(
            week=schema.calendar.containing(rows["week"], panel["week"].iloc[0]),
            days=length * has_spent,
            first=first,
            last=first + (length.to_numpy() - 1) * np.timedelta64(1, "D"),
        )
    )


def _summed(rows: pd.DataFrame) -> pd.DataFrame:
    """To one row for each campaign and date. Rows of no lever or no known city are dropped."""
    groups = rows.groupby([*CAMPAIGN, "week"], observed=True)
    sums = groups[["spend", "reported"]].sum(min_count=1)
    hows = {"days": "sum", "first": "min", "last": "max", "is_money": "max", "currency": "last"}
    others = groups.agg({column: how for column, how in hows.items() if column in rows})
    return pd.concat([sums, others], axis=1).dropna(subset="spend").reset_index()
