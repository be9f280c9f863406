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


def account(summary: Mapping[str, Any]) -> list[tuple[str, float, str]]:
    """A fixed period's account, as rows of a name, a figure and that figure in words."""
    found = summary["pacing"]
    units = Units.of(summary)
    name = units.label(summary["own_outcome_name"])
    rows: list[tuple[str, float | None, Callable[[float], str]]] = [
        ("Agreed", found["agreed"], units.money),
        ("Spent", found["spent"], units.money),
        ("Still planned", found["still_planned"], units.money),
        (f"So far: {name}", found["own_outcome_so_far"], units.own),
        (f"To come: {name}", found["own_outcome_to_come"], units.own),
        ("Goal", summary["goal"], units.own),
        ("Chance of the goal", found["goal_probability"] if found["weeks_left"] else None, chance),
    ]
    return [(title, value, written(value)) for title, value, written in rows if value is not None]


def pace(summary: Mapping[str, Any]) -> str:
    """Whether spend and outcome are ahead or behind; empty until a fixed period has begun."""
    found = summary.get("pacing")
    if not found or not found["weeks_done"]:
        return ""
    units = Units.of(summary)

    def standing(
        actual: float,
        due: float,
        written: Callable[[float], str],
        against: str,
        sides: tuple[str, str] = ("ahead of", "behind"),
    ) -> str:
        if abs(actual - due) <= ON_PACE * abs(due):
            return f"{written(actual)}, in line with {against}"
        side = sides[0] if actual > due else sides[1]
        return f"{written(actual)}, which is {written(abs(actual - due))} {side} {against}"

    whole = counted(found["weeks_done"] + found["weeks_left"], noun(summary))
    name = units.label(summary["own_outcome_name"])
    reached = found["own_outcome_so_far"]
    outcome = units.own(reached)
    if found["outcome_due"] is not None and found["outcome_so_far"]:
        due = found["outcome_due"] * reached / found["outcome_so_far"]
        outcome = standing(reached, due, units.own, "its forecast")
    if not found["weeks_left"]:
        spend = standing(
            found["spent"], found["agreed"], units.money, "the agreed total", ("over", "under")
        )
        return f"The period's {whole} are over. Spend was {spend}, and {name} was {outcome}."
    spend = standing(found["spent"], found["spend_due"], units.money, found["against"])
    said = (
        f"After {found['weeks_done']} of {whole}, spend is {spend}. So far {name} is {outcome}, "
        f"and the period is expected to bring {units.own(reached + found['own_outcome_to_come'])}."
    )
    excess = found["spent"] + found["still_planned"] - found["agreed"]
    if excess > ON_PACE * abs(found["agreed"]) and found["still_planned"]:
        said += f" As it stands, the plan would end {units.money(excess)} over the agreed total."
    return said


def chance(probability: float) -> str:
    """As a percentage that never claims certainty."""
    if probability < 0.01:
        return "under 1%"
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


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
    aim = units.own(summary["goal"])
    found = summary["pacing"]
    probability = (found or summary)["goal_probability"]
    if found and not found["weeks_left"]:
        return f"The goal of {aim} was {'reached' if probability > 0.5 else 'missed'}."
    said = f"The chance of reaching the goal of {aim} is {chance(probability)}."
    for cost in summary["goal_costs"][:2] if summary["frontier"] else ():
        if cost["extra"] is None:
            tried = max(each["total"] for each in summary["frontier"]) - summary["total"]
            more = units.money(tried)
            return f"{said} Even {more} more would not make it {cost['probability']:.0%}."
        said += f" About {units.money(cost['extra'])} more would make it {cost['probability']:.0%}."
    return said


def profit(summary: Mapping[str, Any]) -> str:
    """Empty unless the outcome has a value."""
    if summary.get("profit") is None or summary.get("status") == "held":
        return ""
    left = Units.of(summary).money(summary["whole_profit"])
    return f"After its spend, and with its later effects, the plan leaves a profit of {left}."
