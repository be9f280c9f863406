"""How far a plan can be trusted: a plain verdict, its weakest evidence, and the checks by name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from leverwise.errors import listing
from leverwise.report import words
from leverwise.report.units import Units, amount, percent

# Each check's name, the kind of its figure, and whether the pass mark is its most or its least.
CHECKS = {
    "wmape_vs_lightgbm": ("Forecasts as well as a standard forecaster", "share", "at most"),
    "wmape_vs_recent_mean": ("Forecasts as well as the recent mean", "share", "at most"),
    "wmape_vs_champion": ("Forecasts as well as the model in use", "share", "at most"),
    "wmape_ahead": ("Forecasts as far ahead as it plans", "share", "at most"),
    "wmape_vs_record": ("Forecasts have not grown worse", "share", "at most"),
    "wmape": ("Forecasts are within your own limit", "share", "at most"),
    "wmape_newest_week": ("The newest results are in order", "", ""),
    "converged": ("The fit converged", "", ""),
    "newest_week_whole": ("The newest results are complete", "", ""),
    "evidence": ("No columns or tests conflict", "count", "at most"),
    "gain_vs_outcome": ("The promised gain is possible", "outcome", "at most"),
    "spend_within_history": ("Little money goes far beyond past spend", "share", "at most"),
    "efficiency_vs_actual": ("Its splits test as well as the actual ones", "return", "at least"),
    "efficiency_vs_lightgbm": (
        "Its splits test as well as a standard model's",
        "return",
        "at least",
    ),
    "efficiency_vs_champion": (
        "Its splits test as well as the model in use's",
        "return",
        "at least",
    ),
    "efficiency_calibration": ("Its ROI is near that of unseen tests", "return", "at most"),
    "efficiency_of_plan": ("The plan gains at the measured ROI", "return", "at least"),
    "plan_vs_champion": ("The model in use sees little loss in the plan", "outcome", "at most"),
    "efficiency_by_lever": ("Each lever's ROI is near that of its tests", "return", "at most"),
    "marginal_efficiency": ("Tests have measured a lever", "count", "at least"),
}


class Trust(NamedTuple):
    """A verdict in one sentence, the tone in which it is shown, and the doubts beside it."""

    tone: str  # "good" or "wary"
    verdict: str
    doubts: list[str]


def trust(summary: Mapping[str, Any]) -> Trust:
    """How far the plan of this `summary` can be trusted."""
    if summary.get("status") == "held":
        return Trust("wary", "No model is trusted yet, so nothing is promised.", [])
    doubts = _doubts(summary)
    if not words.measured(summary):
        return Trust("wary", "Treat it with care: no test has measured these returns.", doubts)
    if doubts:
        return Trust("wary", "Tests support it, but some doubt remains.", doubts)
    if not backtest_impact(summary):
        return Trust("good", "Tests have measured its returns.", [])
    return Trust("good", "Tests support it well.", [])


def backtest_impact(summary: Mapping[str, Any]) -> dict[str, float] | None:
    """The `value`, `low` and `high` of the model's replayed plans, by unseen tests."""
    business = (summary.get("backtest") or {}).get("business")
    return business["impact"]["log_linear"] if business else summary.get("impact")


def checks(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The gate's verdicts, failures first, each with a `title`, a `figure` and its pass `mark`."""
    forms = {"share": percent, "count": "{:,.0f}".format, "outcome": Units.of(summary).outcome}
    rows = []
    for check in sorted(summary["checks"], key=lambda check: check["passed"]):
        title, kind, side = CHECKS.get(check["name"], (check["name"], "", ""))
        written: Any = forms.get(kind, amount)
        figure = "" if check["value"] is None else written(check["value"])
        mark = "" if check["threshold"] is None else f"{side} {written(check['threshold'])}"
        rows.append(check | {"title": title, "figure": figure, "mark": mark})
    return rows


def _doubts(summary: Mapping[str, Any]) -> list[str]:
    units = Units.of(summary)
    found = []
    if summary.get("profit") is not None and words.profit_change(summary)["profit_low"] < 0:
        found.append("The change in profit could be a loss.")
    elif summary["gain_low"] < 0 < summary["gain"]:
        found.append("The expected gain could turn out to be a loss.")
    if (impact := backtest_impact(summary)) and impact["low"] < 0:
        value, low, high = (units.outcome(impact[end], True) for end in ("value", "low", "high"))
        found.append(
            "We replayed past weeks, and valued this model's plans by tests that it had not seen. "
            f"They came to {value}, but the 90% interval, {low} to {high}, includes a loss."
        )
    known = words.measured(summary)
    others = [units.label(row["lever"]) for row in summary["levers"] if row not in known]
    if known and others:
        found.append(f"No test has measured {listing(others, 4)}.")
    return found
