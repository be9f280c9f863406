"""The team's own media plan: each lever's budget by week, by month or by flight."""

import pandas as pd

from leverwise.config.tables import Source
from leverwise.errors import InputError
from leverwise.tables import columns, headers, spellings
from leverwise.tables.cells import cells_of
from leverwise.tables.dates import first_day, spans
from leverwise.tables.panel import Panel
from leverwise.tables.table import Findings, read_table

HEADERS = {
    "city": headers.LIMITS["city"],
    "lever": headers.LIMITS["lever"],
    "budget": "(planned|total|net)?(budget|spend|cost|amount|reference)",
    "week": "(week|date)(start|commencing)?",
    "month": "month(start)?",
    "start": "(flight)?(start|from)(date)?",
    "end": "(flight)?(end|to|until)(date)?",
}
FORM = (
    "It needs `lever`, and a column for each period, or a `budget` with its `week`, "
    "`month`, or `start` and `end`."
)


def read_media_plan(
    source: Source, findings: Findings, panel: Panel, frame: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Rows of `week, city, lever, budget, is_flight`. `city` is None for all cities together.

    A month's or a flight's budget is shared evenly among the weeks that start in it. Rows for the
    same week and lever add up.
    """
    whole = read_table(source, [], findings, None, frame, ["lever", "budget"])
    found = headers.recognise(whole.columns, HEADERS, {}, whole.name)
    periods = [
        header
        for header in whole.columns
        if first_day(header, "%d/%m/%Y") or first_day(header, "%m/%d/%Y")
    ]
    if periods and not {"week", "month"} & set(found):  # any `budget` beside them is their total
        keys = {role: header for role, header in found.items() if role in ("city", "lever")}
        by = "month" if all(map(spellings.month, periods)) else "week"
        table = whole.unpivoted(keys, periods, by, "budget")
    else:
        table = whole.renamed(found)
    present = set(table.columns)
    is_dated = present & {"week", "month"} or present >= {"start", "end"}
    if not present >= {"lever", "budget"} or not is_dated:
        raise InputError(f"{table.name} is not a media plan. {FORM}")
    if not len(table):
        raise InputError(f"{table.name} has a header and no rows. Add the plan's budgets.")
    schema = panel.schema
    if len(panel.cities) < 2:  # whatever it calls the one market
        table = table.derived("city", "lever", lambda _: "")
    rows = cells_of(table, panel.cities, schema.levers, schema.national, may_pool=True)
    rows["budget"] = columns.numbers(table, ["budget"])["budget"]
    first, last = spans(table, panel, any_day=True)
    for name in ("start", "end", "week", "month"):
        is_blank = (first.isna() | last.isna()) & ~columns.filled(table, name)
        table.complain(is_blank, name, "has no date. Give each row its period, or both its dates.")
    ever_negative = (panel.history[panel.schema.spend_columns] < 0).any().to_numpy()
    may_be_negative = rows["lever"].isin(pd.Index(panel.schema.levers)[ever_negative])
    is_negative = (rows["budget"] < 0) & ~may_be_negative
    table.complain(is_negative, "budget", "is below zero. Give what will be spent.")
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
    rows["city"] = rows["city"].where(rows["city"].notna(), None)
    return rows.explode("week", ignore_index=True).astype({"week": "datetime64[ns]"})
