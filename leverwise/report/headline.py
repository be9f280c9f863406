"""The first screen's words: one sentence that says what to do, and a few rounded figures."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from leverwise.errors import counted
from leverwise.planning.pacing import chance_of
from leverwise.report import timetable, words
from leverwise.report.units import Units, amount, percent, rounded

NOTABLE = 0.01  # of the total: a lever that moves less is not named


class Tile(NamedTuple):
    """One figure, as it is shown and exactly, with a line or two under it."""

    id: str
    title: str
    figure: str
    exact: str
    notes: list[str]
    share: float | None = None  # of a bar under it, from 0 to 1


def action(summary: Mapping[str, Any], cells: pd.DataFrame) -> str:
    """As "Spend £1.80m, with more on Search and less on Social."."""
    units = Units.of(summary)
    total = rounded(summary["total"], symbol=units.symbol)
    spend = f"Spend the remaining {total}" if summary.get("spent") else f"Spend {total}"
    if summary.get("status") == "held":
        return f"The plan is held. {spend}, split as near usual as the limits allow."
    change = words.changes(cells, "lever")["change"]
    least = NOTABLE * abs(summary["total"])
    moves = [f"more on {units.label(name)}" for name in change[change > least].index[:1]]
    moves += [f"less on {units.label(name)}" for name in change[change < -least].index[-1:]]
    if moves:
        return f"{spend}, with {' and '.join(moves)}."
    if summary["moved"] > least:
        return f"{spend}, moving {rounded(summary['moved'], symbol=units.symbol)} between budgets."
    return f"{spend}, split much as usual."


def other_total(summary: Mapping[str, Any]) -> str:
    """That another total would make notably more profit; empty if none would."""
    if summary.get("profit") is None or not summary.get("frontier") or not words.price(summary):
        return ""
    best = max(summary["frontier"], key=lambda plan: plan["gain"] - plan["total"])
    extra = (best["gain"] - best["total"]) - (summary["gain"] - summary["total"])
    if extra <= NOTABLE * abs(summary["total"]):
        return ""
    units = Units.of(summary)
    total, more = (rounded(value, symbol=units.symbol) for value in (best["total"], extra))
    is_riskier = summary.get("goal") is not None and best["total"] < summary["total"]
    caveat = ", though the goal would be less likely" if is_riskier else ""
    return (
        f"{words.sentence(words.next_unit(units))} returns {units.money(words.price(summary))}, so "
        f"spending {total} would make about {more} more profit{caveat}."
    )


def tiles(summary: Mapping[str, Any]) -> list[Tile]:
    """What to spend, what that gains, and where it leads."""
    units = Units.of(summary)
    return [_spend(summary, units), _gain(summary, units), _forecast(summary, units)]


def _spend(summary: Mapping[str, Any], units: Units) -> Tile:
    def money(value: float) -> str:
        return rounded(value, symbol=units.symbol)

    account = summary.get("pacing")
    if account and account["weeks_done"]:
        whole = counted(account["weeks_done"] + account["weeks_left"], words.noun(summary))
        ahead = account["spent"] - account["spend_due"]
        pace = f"In line with {account['against']}"
        if abs(ahead) > timetable.ON_PACE * abs(account["spend_due"]):
            pace = f"{money(abs(ahead))} {'over' if ahead > 0 else 'under'} {account['against']}"
        notes = [f"Of {money(account['agreed'])}, after {account['weeks_done']} of {whole}", pace]
        share = account["spent"] / account["agreed"] if account["agreed"] else None
        spent = account["spent"]
        return Tile("spend", "Spent so far", money(spent), units.money(spent), notes, share)
    total = summary["total"]
    growth = round(total - summary["reference_total"], 9)
    notes = [f"{money(abs(growth))} {'more' if growth > 0 else 'less'} than usual"]
    notes = notes if growth else ["The same as usual"]
    if summary["moved"]:
        between = "cities and levers" if summary["cities"] > 1 else "budgets"
        notes.append(f"{money(summary['moved'])} moves between {between}")
    if within := sum(row["moved"] for row in summary.get("platforms") or ()):
        notes.append(f"{money(within)} moves among campaigns")
    return Tile("spend", "Spend", money(total), units.money(total), notes)


def _gain(summary: Mapping[str, Any], units: Units) -> Tile:
    if summary.get("profit") is None:
        title = f"Change in {words.outcome_name(summary)}"
        value, low, high = (summary[f"gain{end}"] for end in ("", "_low", "_high"))
        symbol = units.outcome_symbol
    else:
        title = "Change in profit"
        value, low, high = words.profit_change(summary).values()
        symbol = units.symbol
    if summary.get("status") == "held":
        return Tile("gain", title, "None promised", "", ["No trusted model made this plan"])
    notes = ["Against usual spend"]
    if high > low:
        chance = chance_of(value, high - value)
        notes = [words.sentence(f"{timetable.chance(chance)} likely to beat usual spend")]
        notes.append(f"90% interval {rounded(low, True, symbol)} to {rounded(high, True, symbol)}")
    return Tile("gain", title, rounded(value, True, symbol), amount(value, True, symbol), notes)


def _forecast(summary: Mapping[str, Any], units: Units) -> Tile:
    symbol = units.own_symbol
    title = f"Forecast of {units.label(summary['own_outcome_name'])}"
    value = summary["own_outcome"]
    reach = summary["own_outcome_high"] - value
    chance = summary.get("goal_probability")
    if account := summary.get("pacing"):
        value = account["own_outcome_so_far"] + account["own_outcome_to_come"]
        reach = account.get("own_reach", reach)
        chance = account["goal_probability"]
    notes = []
    if summary.get("goal") is not None and chance is not None:
        goal = rounded(summary["goal"], symbol=symbol)
        notes.append(f"The goal of {goal} is {timetable.chance(chance)} likely")
    if value and reach:
        notes.append(f"90% interval ±{percent(reach / abs(value))}")
    figure = rounded(value, symbol=symbol)
    return Tile("forecast", title, figure, amount(value, symbol=symbol), notes)
