"""Figures and decisions in plain words, for the page and the terminal alike."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from leverwise.errors import counted, listing
from leverwise.report.units import Units, amount, percent
from leverwise.tables.periods import Calendar, phrase

__all__ = ["amount", "percent"]

STATUS = {
    "promoted": "The new model passed its checks and made this plan.",
    "kept_champion": "The new model failed a check, so the model in use made this plan.",
    "held": (
        "The new model failed a check and no earlier one can plan, so this plan stays as near "
        "usual spend as the limits allow."
    ),
    "what_if": "This is a what-if by the model in use. Nothing was published.",
}
BRIEFLY = {"kept_champion": "earlier model", "what_if": "what-if"}
CAUSES = {"data": "new data", "limits": "new limits", "model": "a new model"}
CAUSES["nudges"] = "random test changes"
VERDICTS = {
    "contradicted": "The data contradict it.",
    "nothing added": "The data have added nothing.",
    "refined": "The data agree, and refine it.",
}
SAME = 0.005  # of the gain: less than this is not worth a sentence
NOTABLE = 0.25  # of a return
CLEAR = 0.25  # of a return: how far above zero its interval must start


def changes(cells: pd.DataFrame, by: str) -> pd.DataFrame:
    """`reference, budget, change` summed by lever or by city, from the largest rise down."""
    sums = cells.groupby(by)[["reference", "budget"]].sum()
    sums["change"] = (sums["budget"] - sums["reference"]).round(12)
    return sums.sort_values("change", ascending=False, kind="stable")


def noun(figures: Mapping[str, Any]) -> str:
    """ "week" or "month", for any summary."""
    return Calendar(figures.get("period", "week")).noun


def when(summary: Mapping[str, Any]) -> str:
    """The plan's first period, as "the week of 2025-03-31"."""
    return phrase(summary.get("period", "week"), summary["week"])


def status(summary: Mapping[str, Any]) -> str:
    """Where the plan came from."""
    if not (by_hand := summary.get("by_hand")):
        return STATUS[summary["status"]]
    what = f"the scenario {by_hand['scenario']!r}" if by_hand["scenario"] else "it"
    return f"The model in use made this plan, and {by_hand['by']} put {what} forward."


def brief_status(summary: Mapping[str, Any]) -> str:
    """The same in a word or two, for a headline."""
    if summary.get("by_hand"):
        return "put forward"
    return BRIEFLY.get(summary["status"], summary["status"])


def within(summary: Mapping[str, Any]) -> str:
    """The decision that a run's plan keeps to; empty if there is none."""
    decision = summary.get("decision")
    return f"It keeps to {decision}." if decision and not summary.get("by_hand") else ""


def period(summary: Mapping[str, Any]) -> str:
    """As "the week of 2025-03-31", or "13 weeks from the week of 2025-03-31"."""
    weeks = len(summary.get("calendar", ()))
    if weeks > 1:
        return f"{counted(weeks, noun(summary))} from {when(summary)}"
    return when(summary)


def outcome_name(summary: Mapping[str, Any]) -> str:
    """The outcome, by its label if it has one."""
    return Units.of(summary).labelled(summary["outcome_name"])


def decision(summary: Mapping[str, Any]) -> str:
    """What the plan spends, and how much of it moves."""
    money = Units.of(summary).money
    growth = round(summary["total"] - summary["reference_total"], 12)
    said = f"Spend {money(summary['total'])}"
    if growth:
        said += f" ({money(abs(growth))} {'more' if growth > 0 else 'less'} than usual spend)"
    if summary["moved"]:
        return f"{said}, moving {money(summary['moved'])} between budgets."
    return f"{said}." if growth else f"{said}, split as usual spend was."


def reference(summary: Mapping[str, Any]) -> str:
    """What the usual spend is, from which changes are measured."""
    weeks = summary.get("budget", {}).get("reference_weeks")
    lately = f"in its last {counted(weeks, noun(summary))}" if weeks else "of late"
    sources = {
        "forecast": "what would be spent anyway, forecast from past flights, season and growth",
        "media plan": "the team's own media plan, with a forecast for what that leaves out",
        "recent mean": f"each budget's mean spend {lately}",
    }
    return f"Changes are from usual spend: {sources[summary['reference']]}."


def lead(summary: Mapping[str, Any]) -> list[str]:
    """What the plan is expected to change: its profit where that is known, then its outcome."""
    if summary.get("profit") is None or summary.get("status") == "held":
        return [gain(summary)]
    profit = estimate(profit_change(summary), "profit", Units.of(summary).money)
    said = f"Expected change in profit, against keeping usual spend: {profit}."
    is_same = summary["total"] == summary["reference_total"]  # then all the gain is profit
    return [said] if is_same else [said, gain(summary)]


def profit_change(summary: Mapping[str, Any]) -> dict[str, float]:
    """`profit`, `profit_low` and `profit_high` over usual spend: the gain less its cost."""
    extra = summary["gain"] - summary["profit_gain"]
    return {f"profit{end}": summary[f"gain{end}"] - extra for end in ("", "_low", "_high")}


def gain(summary: Mapping[str, Any]) -> str:
    """What the plan is expected to add to the outcome."""
    outcome = outcome_name(summary)
    if summary.get("status") == "held":
        return f"No change in {outcome} is promised, since no trusted model made this plan."
    if not (summary["gain_low"] or summary["gain_high"]):
        return f"No change in {outcome} is expected."
    change = estimate(summary, "gain", Units.of(summary).outcome)
    return f"Expected change in {outcome}, against keeping usual spend: {change}."


def timing(summary: Mapping[str, Any]) -> str:
    """Why `gain` is not the difference that `forecast.csv` shows; empty if it is."""
    whole = summary["gain"]
    now = summary["outcome"] - summary["reference_outcome"]
    if summary.get("status") == "held" or abs(whole - now) <= SAME * abs(whole) or not whole:
        return ""
    within = Units.of(summary).outcome(now, signed=True)
    return f"That includes the effect in later {noun(summary)}s. Without them it is {within}."


def estimate(
    figures: Mapping[str, Any], name: str, written: Callable[[float, bool], str] = amount
) -> str:
    """The figure `name` with its 90% interval, from `name_low` and `name_high`."""
    mean, low, high = (written(figures[name + end], True) for end in ("", "_low", "_high"))
    return f"{mean} (90% interval {low} to {high})"


def measured(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The levers whose return tests or nudges have measured."""
    return [row for row in summary["levers"] if row["evidence"] and row["evidence"]["informative"]]


def backing(summary: Mapping[str, Any]) -> str:
    """The evidence on which the returns rest."""
    levers, known = summary["levers"], measured(summary)
    nudges = sum(row["evidence"]["nudges"] for row in levers if row["evidence"])
    counts = {"experiment": summary["experiments"], "random test change": nudges}
    evidence = " and ".join(counted(count, name) for name, count in counts.items() if count)
    wary = "correlations in history, which can overstate what spend causes"
    if not evidence:
        rest = "your beliefs and " if summary.get("beliefs") else ""
        return f"No experiment backs it. Its returns are {rest}{wary}: test before you move much."
    said = f"Its returns rest on history, with {evidence}."
    if len(known) == len(levers) or not all(row["evidence"] for row in levers):
        return said
    if not known:
        return f"{said} None is precise enough yet, so they are mostly {wary}."
    return f"{said} Those measure {len(known)} of the {len(levers)} levers."


def sureness(summary: Mapping[str, Any]) -> str:
    """The answer to "How sure are we?"."""
    levers = summary["levers"]
    lengths, known = sorted({row["lasts"] for row in levers}), len(measured(summary))
    unsure = sum(row["marginal_return_low"] <= 0 for row in levers)
    share = f"{known} of {len(levers)} levers" if len(levers) > 1 else "its return"
    said = f"Tests have measured {share}. "
    said = said if known else "No test has measured a return yet. "
    said = said if any(row["evidence"] for row in levers) else ""
    if unsure:
        said += f"For {counted(unsure, 'lever')}, extra spend could return nothing. "
    shortest = f"{lengths[0]} to " if len(lengths) > 1 else ""
    return f"{said}Effects last {shortest}{counted(lengths[-1], noun(summary))}."


def confounding(summary: Mapping[str, Any]) -> str:
    """Only for measured returns that are clear of zero, since each is a share of that return."""
    shares = {
        row["lever"]: summary["confounding"].get(row["lever"], 0.0)
        for row in measured(summary)
        if row["marginal_return_low"] > CLEAR * row["marginal_return"]
    }
    errors = [
        f"{verb} the return on {listing(map(Units.of(summary).label, levers))}"
        for verb, sign in (("overstate", 1), ("understate", -1))
        if (levers := [lever for lever, share in shares.items() if sign * share >= NOTABLE])
    ]
    if not errors:
        return ""
    return f"History alone would {', and '.join(errors)}. The tests correct that."


def beliefs(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each belief in words, with where its two bars start and how long they are, from 0 to 1."""
    subjects = {"iob": "marginal ROI", "roi": "average ROI"}
    subjects["lasts"] = f"{noun(summary)}s that it lasts"
    rows = []
    for row in summary["beliefs"]:
        bars = {
            name: (0, row[name])
            if row["kind"] == "lasts"
            else (row[f"{name}_low"], row[f"{name}_high"])
            for name in ("believed", "result")
        }
        ends = [0, *bars["believed"], *bars["result"]]
        width = max(ends) - min(ends)
        row = row | {"subject": subjects[row["kind"]], "said": VERDICTS[row["verdict"]]}
        for name, (low, high) in bars.items():
            row[f"{name}_from"] = round((low - min(ends)) / width, 3)
            row[f"{name}_size"] = round((high - low) / width, 3)
        rows.append(row)
    return rows


def since(summary: Mapping[str, Any]) -> str:
    """What is different from the last plan, and why; empty for a first plan."""
    if not (found := summary.get("changes")):
        return ""
    causes, last = found["causes"], f"the plan for {phrase(summary['period'], found['week'])}"
    money = Units.of(summary).money
    ways = {"rise": found["rises"], "fall": found["cuts"]}
    moves = " and ".join(f"{verb} by {money(size)}" for verb, size in ways.items() if size)
    said = f"Since {last}, budgets {moves}." if moves else f"Every budget is as in {last}."
    if found.get("stand_in") and len(summary["calendar"]) > 1:
        name = noun(summary)
        said += f" The plans share no {name}, so that is of this one's first {name} alone, against"
        said += f" {phrase(summary['period'], found['stand_in'])}."
    if moves and causes:
        said += f" The largest cause is {CAUSES[max(causes, key=causes.get)]}."
    return said


def promises(ledger: Mapping[str, Any], units: Units) -> str:
    """What was promised for the ledger's weeks; empty if that is unknown."""
    promised = ledger["promised"]
    if promised is None or not math.isfinite(promised):
        return ""
    return f"For those weeks the plans had promised {units.outcome(promised, True)}."


def sources(summary: Mapping[str, Any]) -> str:
    """The answer to "Where did the outcome come from?"."""
    units = Units.of(summary)
    history = summary["history"]
    levers = summary["levers"]
    whole = sum(history["outcome"])
    share = f", or {percent(history['contribution'] / whole)} of it" if whole > 0 else ""
    unsure = all(row["contribution_low"] <= 0 <= row["contribution_high"] for row in levers)
    said = (
        f"Over {counted(len(history['weeks']), noun(summary))}, spend of "
        f"{units.money(sum(row['spend'] for row in levers))} changed {outcome_name(summary)} by an "
        f"estimated {estimate(history, 'contribution', units.outcome)}{share}."
    )
    return f"{said} No lever's part can yet be told from zero." if unsure else said


def shares(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The levers by past spend, each with its share of spend and of effect, and those as bars."""
    table = pd.DataFrame(summary["levers"]).sort_values("spend", ascending=False)
    amounts = table[["spend", "contribution"]].set_axis(["spend", "effect"], axis=1)
    parts = amounts / amounts.abs().sum()
    bars = (parts / parts.max(axis=None)).fillna(0).clip(lower=0)
    return list(
        table.join([parts.add_suffix("_share"), bars.add_suffix("_bar")]).to_dict("records")
    )
