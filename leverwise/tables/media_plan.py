"""The team's own media plan: each lever's budget by week, by month or by flight."""

import pandas as pd

from leverwise.config.tables import Source
from leverwise.errors import InputError
from leverwise.tables import columns, headers, vocabulary
from leverwise.tables.dates import day_column, panel_dates, window
from leverwise.tables.panel import Panel
from leverwise.tables.table import Findings, Table, read_table

HEADERS = {
    "city": headers.LIMITS["city"],
    "lever": headers.LIMITS["lever"],
    "budget": "(planned|total|net)?(budget|spend|cost|amount|reference)",
    "week": "(week|date)(start|commencing)?",
    "month": "month(start)?",
    "start": "(flight)?(start|from)(date)?",
    "end": "(flight)?(end|to|until)(date)?",
}
FORM = "It needs `lever`, `budget`, and `week`, `month` or `start` and `end`."


def read_media_plan(
    source: Source, findings: Findings, panel: Panel, frame: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Rows of `week, city, lever, budget, is_flight`. `city` is None for all cities together.

    A month's or a flight's budget is shared evenly among the weeks that start in it. Rows for the
    same week and lever add up.
    """
    whole = read_table(source, [], findings, None, frame, ["lever", "budget"])
    table = whole.renamed(headers.recognise(whole.columns, HEADERS, {}, whole.name))
    present = set(table.columns)
    is_dated = present & {"week", "month"} or present >= {"start", "end"}
    if not present >= {"lever", "budget"} or not is_dated:
        raise InputError(f"{table.name} is not a media plan. {FORM}")
    if not len(table):
        raise InputError(f"{table.name} has a header and no rows. Add the plan's budgets.")
    lever = pd.Series(columns.names(table, "lever", panel.schema.levers).astype(object))
    first, last = _dates(table, panel)
    rows = pd.DataFrame({"lever": lever, "city": _cities(table, lever, panel)})
    rows["budget"] = columns.numbers(table, ["budget"])["budget"]
    table.complain((last < first).to_numpy(), "end", "is before the row's start. Swap them.")
    ever_negative = (panel.history[panel.schema.spend_columns] < 0).any().to_numpy()
    may_be_negative = lever.isin(pd.Index(panel.schema.levers)[ever_negative])
    is_negative = (rows["budget"] < 0) & ~may_be_negative
    table.complain(is_negative.to_numpy(), "budget", "is below zero. Give what will be spent.")
    findings.raise_problems()

    calendar = panel.schema.calendar
    # A flight that holds no week's first day belongs to the week that it lies in.
    earliest = calendar.containing(first, panel.week)
    latest = calendar.containing(last, panel.week)
    earliest = earliest.where(
        (earliest == first) | (earliest == latest), calendar.shift(earliest, 1)
    )
    count = calendar.between(earliest, latest) + 1
    rows["week"] = [calendar.span(*ends) for ends in zip(earliest, latest)]
    rows["budget"] /= count
    rows["is_flight"] = "start" in present
    return rows.explode("week", ignore_index=True).astype({"week": "datetime64[ns]"})


def _dates(table: Table, panel: Panel) -> tuple[pd.Series, pd.Series]:
    """Each row's first and last day."""
    if {"start", "end"} <= set(table.columns):
        first, last = window(table, panel)
        for name, days in (("start", first), ("end", last)):
            is_blank = days.isna().to_numpy() & ~columns.filled(table, name)
            table.complain(is_blank, name, "has no date. Give each flight both of its dates.")
        return first, last
    if "week" in table.columns:
        week = panel_dates(table, "week", panel, any_day=True)
        return week, week
    if panel.schema.period == "numbered":
        raise InputError(f"{table.name} is by month, and the weeks have no dates. Give `week`.")
    month = day_column(table, "month", panel).dt.to_period("M")
    is_blank = month.isna().to_numpy() & ~columns.filled(table, "month")
    table.complain(is_blank, "month", "has no date. Give each row its month.")
    return month.dt.start_time, month.dt.end_time.dt.normalize()


def _cities(table: Table, lever: pd.Series, panel: Panel) -> pd.Series:
    """A blank, or a word such as "all", stands for all the cities together."""
    if "city" not in table.columns or len(panel.cities) < 2:
        return pd.Series(None, lever.index, object)
    everywhere = columns.marked(table, "city", vocabulary.means_everywhere)
    is_national = lever.isin(panel.schema.national).to_numpy()
    remedy = "is one city, but the lever is a national buy. Leave it blank."
    table.complain(is_national & ~everywhere, "city", remedy)
    city = pd.Series(columns.names(table, "city", panel.cities, needed=~everywhere).astype(object))
    return city.where(~everywhere, None)
