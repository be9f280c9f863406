"""A plan and a model as a notebook or a console shows them: a few sentences and one table."""

import math

import pandas as pd

from leverwise.errors import counted
from leverwise.inputs.reading import Inputs
from leverwise.planning.result import Summary
from leverwise.report import timetable, words
from leverwise.report.pages import filled
from leverwise.report.words import amount


def plan_text(summary: Summary) -> list[str]:
    """A plan's decision, in a few sentences."""
    if "levers" in summary:
        said = [*words.lead(summary), words.timing(summary), words.backing(summary)]
        said += [
            timetable.forecast(summary),
            timetable.profit(summary),
            timetable.pace(summary),
            timetable.goal(summary),
        ]
        return [f"Plan for {words.period(summary)}. {words.decision(summary)}", *filter(None, said)]
    lines = [f"Spend {amount(summary['total'])} for an outcome of {amount(summary['outcome'])}."]
    if math.isfinite(summary["gain"]):  # `allocate` may have no reference
        lines.append(f"Against usual spend, that is {amount(summary['gain'], signed=True)}.")
    return lines


def plan_html(summary: Summary, cells: pd.DataFrame) -> str:
    """The same sentences, and a table by lever."""
    table = words.changes(cells, "lever")
    columns = {"Budget": table["budget"].map(amount)}
    if cells["reference"].notna().any():
        columns["Change"] = table["change"].map(lambda change: amount(change, signed=True))
    if "levers" in summary:
        rows = pd.DataFrame(summary["levers"]).set_index("lever").loc[table.index]
        columns["Marginal return"] = rows["marginal_return"].map(amount)
        columns["90% interval"] = _interval(rows, "marginal_return")
    more = f"`cells` has all {counted(len(cells), 'budget')}; see also `forecast`, `summary`."
    return _html(plan_text(summary), columns, summary["warnings"], more)


def model_text(inputs: Inputs) -> list[str]:
    """What a model learned from, in a few sentences."""
    panel, experiments = inputs.panel, len(inputs.evidence)
    schema, cities = panel.schema, len(panel.cities)
    markets = counted(cities, "city", "cities") if cities > 1 else "one market"
    periods = counted(panel.history["week"].nunique(), schema.calendar.noun)
    return [
        f"Model of {schema.outcome_name}: {counted(len(schema.levers), 'lever')} in {markets}.",
        f"Fitted on {periods} and {counted(experiments, 'experiment')}, to plan "
        f"{schema.calendar.phrase(panel.week)}. It has not been through the gate.",
    ]


def model_html(inputs: Inputs, returns: pd.DataFrame, pinned: dict[str, str]) -> str:
    """The same sentences, and a table of each lever's returns."""
    rows = returns.set_index("lever").sort_values("spend", ascending=False)
    columns = {
        "Spend": rows["spend"].map(amount),
        "Contribution": rows["contribution"].map(amount),
        "90% interval": _interval(rows, "contribution"),
        "Average return": rows["average_return"].map(amount),
        "Marginal return": rows["marginal_return"].map(amount),
    }
    warnings = [f"{words.doubt(why)} {lever}: {why}." for lever, why in pinned.items()]
    more = "`returns()` has this table, and `plan()` a plan."
    return _html(model_text(inputs), columns, warnings, more)


def _interval(rows: pd.DataFrame, name: str) -> pd.Series:
    return rows[f"{name}_low"].map(amount) + " to " + rows[f"{name}_high"].map(amount)


def _html(lines: list[str], columns: dict[str, pd.Series], warnings: list[str], more: str) -> str:
    table = pd.DataFrame(columns)
    return filled("notebook.html", lines=lines, table=table, warnings=warnings, more=more)
