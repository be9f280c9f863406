"""The table in which budgets are locked, capped and overridden, at any level of detail."""

from typing import Any, NamedTuple

from leverwise.config.scenario import Scenario
from leverwise.planning.result import Plan
from leverwise.report.units import Units

PAGE = 25
KEYS = ("city", "lever", "week")


class Sheet(NamedTuple):
    """One view of a plan's budgets."""

    views: list[str]  # each is some of the `KEYS`, joined by commas
    keys: list[str]  # of this view
    rows: list[dict[str, Any]]
    left: int  # rows that match the search, and are not shown


def sheet(plan: Plan, scenario: Scenario, view: str, search: str, count: int) -> Sheet:
    """The first `count` rows that match a `search`. Edits do not change their order.

    A row has its keys, its sums, its marginal ROI as `iob`, the `selection` that a rule on it has,
    and the place of such a `rule` if there is one.
    """
    cells = plan.cells
    units = Units.of(plan.summary)
    cells = cells.assign(week=cells["week"].astype(str), weighted=cells["iob"] * cells["budget"])
    views = _views([key for key in KEYS if key == "lever" or cells[key].nunique() > 1])
    keys = (view if view in views else views[0]).split(",")
    amounts = ["reference", "budget", "floor", "ceiling", "weighted"]
    grouped = cells.groupby(keys, sort=False)
    table = grouped[amounts].sum()
    table["iob"] = (table["weighted"] / table["budget"]).where(
        table["budget"] != 0, grouped["iob"].mean()
    )
    table = table.reset_index()
    # The largest first, with each one's weeks together and in order.
    if owners := [key for key in keys if key != "week"]:
        sizes = table.groupby(owners)["reference"].transform("sum")
        table = table.assign(size=-sizes).sort_values(["size", *owners], kind="stable")

    names = table[keys].map(lambda name: f" {name} {units.label(name)}").sum(axis=1)
    names = names.str.lower().str.replace("_", " ")
    for term in search.lower().replace("_", " ").split():
        table = table[names[table.index].str.contains(f" {term}", regex=False)]

    ruled = [None if rule.bound == "none" else rule.selection for rule in scenario.rules]
    rows = table.head(count).to_dict("records")
    for row in rows:
        selection = {key: row[key] for key in keys if key != "week"}
        if "week" in keys:
            selection |= {"start": row["week"], "end": row["week"]}
        elif plan.facts.spent:  # the row's sum leaves out what is spent, and so must its rule
            selection["start"] = plan.summary["week"]
        row["selection"] = selection
        row["rule"] = ruled.index(selection) if selection in ruled else None
    return Sheet(views, keys, rows, len(table) - len(rows))


def _views(keys: list[str]) -> list[str]:
    views = ["lever", "city", "week", "city,lever", "lever,week", "city,lever,week"]
    return [view for view in views if {*view.split(",")} <= {*keys}]
