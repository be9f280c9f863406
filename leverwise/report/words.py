"""Figures and decisions in plain words, for the page and the terminal alike."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from leverwise.tables.periods import Calendar, phrase

STATUS = {
    "promoted": "The new model passed the gate and made this plan.",
    "kept_champion": "The new model did not pass the gate, so the champion made this plan.",
    "held": (
        "The new model did not pass the gate and there is no champion, so this plan stays as near "
        "the reference as the limits allow."
    ),
    "what_if": "This is a what-if on the champion's curves. Nothing was published.",
}


def amount(value: float | None, signed: bool = False) -> str:
    """Whole units where the amount is large, and three figures where it is small."""
    if value is None or not math.isfinite(value):
        return "n/a"
    places = min(max(2 - math.floor(math.log10(abs(value))), 0), 15) if value else 0
    return f"{value:{'+' if signed and value else ''}z,.{places}f}"


def percent(value: float | None, signed: bool = False) -> str:
    if value is None or not math.isfinite(value):
        return "n/a"
    return f"{value:{'+' if signed else ''}z.1%}"


def changes(cells: pd.DataFrame, by: str) -> pd.DataFrame:
    """`reference, budget, change` summed by lever or by city, from the largest rise down."""
    sums = cells.groupby(by)[["reference", "budget"]].sum()
    sums["change"] = (sums["budget"] - sums["reference"]).round(12)
    return sums.sort_values("change", ascending=False, kind="stable")


def noun(figures: Mapping[str, Any]) -> str:
    """ "week" or "month", for any summary."""
    return Calendar(figures.get("period", "week")).noun


def when(summary: Mapping[str, Any]) -> str:
    return phrase(summary.get("period", "week"), summary["week"])


def decision(summary: Mapping[str, Any]) -> str:
    shifted = summary["moved"]
    total, growth = summary["total"], round(summary["total"] - summary["reference_total"], 12)
    steps = []
    if growth:
        steps.append(f"{amount(abs(growth))} {'more' if growth > 0 else 'less'} than the reference")
    if shifted:
        steps.append(f"moving {amount(shifted)} between budgets")
    return f"Spend {amount(total)}, {', '.join(steps) or 'split as in the reference'}."


def gain(summary: Mapping[str, Any]) -> str:
    if not (summary["gain_low"] or summary["gain_high"]):
        return f"No change in {summary['outcome_name']} is expected."
    low, high = (amount(summary[end], signed=True) for end in ("gain_low", "gain_high"))
    return (
        f"Expected change in {summary['outcome_name']}: {amount(summary['gain'], signed=True)} "
        f"(90% interval {low} to {high})."
    )


def backing(summary: Mapping[str, Any]) -> str:
    if not (count := summary["experiments"]):
        return (
            "No experiment backs it. Its returns are correlations in history, which can overstate "
            "what spend causes: test before you move much."
        )
    return f"Its returns rest on history and {count:,} experiment{'s' * (count > 1)}."
