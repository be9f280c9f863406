"""A plan of several weeks in words and as a table, for the page, the terminal and the workbook."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from leverwise.errors import counted
from leverwise.report.units import Units
from leverwise.report.words import noun

ON_PACE = 0.005


def table(summary: Mapping[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By week: each lever's budget, the total and the forecast; and which levers are booked."""
    weeks = pd.DataFrame(summary["calendar"]).set_index("week")
    budgets = pd.DataFrame([*weeks["budgets"]], weeks.index)
    booked = pd.DataFrame([budgets.columns.isin(own) for own in weeks["booked"]], *budgets.axes)
    figures = weeks[["total", "outcome", "outcome_low", "outcome_high"]].astype(float)
    return pd.concat([budgets, figures], axis=1), booked


def drawn(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The weeks, with each budget's `heat` within its lever, and the forecast's `band`.

    All are from 0 to 1. A band is where it starts, and its length.
    """
    weeks = pd.DataFrame(summary["calendar"])
    budgets = pd.DataFrame([*weeks["budgets"]]).abs()
    heat = (budgets / budgets.max()).fillna(0).round(2).to_dict("records")
    ends = weeks[["outcome_low", "outcome_high"]].astype(float)
    ends = ((ends - ends.min(axis=None)) / (ends.max(axis=None) - ends.min(axis=None))).fillna(0)
    bands = [(round(low, 3), round(high - low, 3)) for low, high in ends.to_numpy()]
    return list(weeks.assign(heat=heat, band=bands).to_dict("records"))


def pace(summary: Mapping[str, Any]) -> str:
    """Whether spend and outcome are ahead or behind; empty until a fixed period has begun."""
    found = summary.get("pacing")
    if not found or not found["weeks_done"]:
        return ""
    units = Units.of(summary)

    def standing(actual: float, due: float, written: Callable[[float], str]) -> str:
        if abs(actual - due) <= ON_PACE * abs(due):
            return f"{written(actual)}, in line with {found['against']}"
        side = "ahead of" if actual > due else "behind"
        return f"{written(actual)}, which is {written(abs(actual - due))} {side} {found['against']}"

    whole = counted(found["weeks_done"] + found["weeks_left"], noun(summary))
    spend = standing(summary["spent"], found["spend_due"], units.money)
    reached = found["own_outcome_so_far"]
    outcome = units.own(reached)
    if found["outcome_due"] is not None and found["outcome_so_far"]:
        due = found["outcome_due"] * reached / found["outcome_so_far"]
        outcome = standing(reached, due, units.own)
    return (
        f"After {found['weeks_done']} of {whole}, spend is {spend}. So far "
        f"{units.label(summary['own_outcome_name'])} is {outcome}, and the period is expected to "
        f"bring {units.own(found['own_expected_outcome'])}."
    )


def forecast(summary: Mapping[str, Any]) -> str:
    """The outcome in its own unit, with its value beside it; empty unless it has a value."""
    if summary.get("profit") is None:
        return ""
    units = Units.of(summary)
    mean, low, high = (units.own(summary[f"own_outcome{end}"]) for end in ("", "_low", "_high"))
    return (
        f"Forecast of {units.label(summary['own_outcome_name'])}: {mean} (90% interval {low} to "
        f"{high}), which is worth {units.money(summary['outcome'])}."
    )


def goal(summary: Mapping[str, Any]) -> str:
    """The chance of reaching it, and what would raise that; empty without one."""
    if summary.get("goal") is None:
        return ""
    units = Units.of(summary)
    chance = summary["goal_probability"]
    shown = "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"
    said = f"The chance of reaching the goal of {units.own(summary['goal'])} is {shown}."
    for cost in summary["goal_costs"][:2] if summary["frontier"] else ():
        if cost["extra"] is None:
            return f"{said} No total within the limits makes it {cost['probability']:.0%}."
        said += f" About {units.money(cost['extra'])} more would make it {cost['probability']:.0%}."
    return said


def profit(summary: Mapping[str, Any]) -> str:
    """Empty unless the outcome has a value."""
    if summary.get("profit") is None or summary.get("status") == "held":
        return ""
    left = Units.of(summary).money(summary["whole_profit"])
    return f"After its spend, and with its later effects, the plan leaves a profit of {left}."
