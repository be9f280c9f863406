"""A plan of several weeks in words and as a table, for the page, the terminal and the workbook."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import ratio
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


def course(summary: Mapping[str, Any]) -> pd.DataFrame:
    """Each week of the plan, or of its whole fixed period: see `Pacing.by_week`."""
    account = summary.get("pacing") or {}
    if account.get("by_week"):
        return pd.DataFrame(account["by_week"]).set_index("week").astype(float).reset_index()
    weeks = pd.DataFrame(summary["calendar"])
    own_share = summary["own_outcome"] / summary["outcome"] if summary["outcome"] else 1.0
    columns = {
        "week": weeks["week"],
        "spent": np.nan,
        "planned": weeks["total"],
        "outcome": np.nan,
        "expected": weeks["outcome"].astype(float) * own_share,
        "reach": (weeks["outcome_high"] - weeks["outcome"]).astype(float) * abs(own_share),
    }
    return pd.DataFrame(columns)


def lead_over_goal(summary: Mapping[str, Any]) -> pd.DataFrame:
    """The running outcome less the goal's pace: `week, actual, expected, low, high`.

    The goal is spread over the weeks as their forecasts are. The last week's interval is the
    period's own. Those before it take all weeks to err together in the one degree that gives it.
    """
    weeks = course(summary)
    is_over = weeks["outcome"].notna()
    due = weeks["expected"].fillna(weeks["outcome"]).fillna(0.0)
    lead = weeks["outcome"].fillna(due).cumsum() - summary["goal"] * ratio(due.cumsum(), due.sum())
    own = weeks["reach"].mask(is_over).fillna(0.0)
    apart = own.pow(2).cumsum()
    together = own.cumsum().pow(2)
    whole = summary["own_outcome_high"] - summary["own_outcome"]
    whole = (summary.get("pacing") or {}).get("own_reach", whole)
    correlation = ratio(whole**2 - apart.iloc[-1], together.iloc[-1] - apart.iloc[-1])
    reach = np.sqrt((apart + correlation * (together - apart)).clip(lower=0))
    # The fan opens from the last week that has results.
    is_ahead = ~is_over | ~is_over.shift(-1, fill_value=True)
    expected = lead.where(is_ahead)
    columns = {"actual": lead.where(is_over), "expected": expected}
    return weeks[["week"]].assign(**columns, low=expected - reach, high=expected + reach)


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
    name = units.label(summary["own_outcome_name"])
    said = f"Forecast of {name}: {mean} (90% interval {low} to {high})"
    if summary["own_outcome"] == summary["outcome"]:
        return f"{said}."
    return f"{said}, which is worth {units.money(summary['outcome'])}."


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


def outcome_goals(summary: Mapping[str, Any]) -> str:
    """The chance of reaching each single outcome's goal; empty without any."""
    rows = (row for row in summary.get("outcomes") or () if pd.notna(row.get("goal")))
    return " ".join(
        f"The chance that {row['name']} reaches {row['goal']:,.0f} is "
        f"{chance(row['goal_probability'])}."
        for row in rows
    )


def profit(summary: Mapping[str, Any]) -> str:
    """Empty unless the outcome has a value."""
    if summary.get("profit") is None or summary.get("status") == "held":
        return ""
    left = Units.of(summary).money(summary["whole_profit"])
    return f"After its spend, and with its later effects, the plan leaves a profit of {left}."
