"""How far a plan can be trusted: a plain verdict, its weakest evidence, and the checks by name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from leverwise.errors import counted, listing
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
    """A verdict in a word or two and in one sentence, its tone, and the doubts beside it."""

    tone: str  # "good" or "wary"
    word: str
    verdict: str
    doubts: list[str]


class Remedy(NamedTuple):
    """One way to a plan that is not held, and what its setting or command is."""

    title: str
    text: str
    how: str


def trust(summary: Mapping[str, Any]) -> Trust:
    """How far the plan of this `summary` can be trusted."""
    if summary.get("status") == "held":
        return Trust("wary", "Not yet", "No model is trusted yet, so nothing is promised.", [])
    doubts = _doubts(summary)
    if not words.measured(summary):
        verdict = "Treat it with care: no test has measured these returns."
        return Trust("wary", "Untested", verdict, doubts)
    if doubts or alerts(summary):
        return Trust("wary", "Some doubt", "Tests support it, but some doubt remains.", doubts)
    if not backtest_impact(summary):
        return Trust("good", "Tested", "Tests have measured its returns.", [])
    return Trust("good", "Well tested", "Tests support it well.", [])


def alerts(summary: Mapping[str, Any]) -> list[str]:
    """What the search for drift found, if the plan came from a run."""
    return list((summary.get("monitor") or {}).get("alerts", ()))


def grounds(summary: Mapping[str, Any]) -> list[str]:
    """The two shortest facts that the verdict rests on."""
    levers = summary["levers"]
    known = len(words.measured(summary))
    found = [f"Tests measured {known} of {counted(len(levers), 'lever')}"]
    found = found if known else ["No test has measured a return"]
    if alerts(summary):
        found.append("The newest data look unusual")
    elif summary.get("status") != "held" and (doubts := _doubts(summary)):
        is_replay = doubts[0].startswith("We replayed")
        found.append("Replays of past weeks cannot rule out a loss" if is_replay else doubts[0])
    elif summary.get("backtest") and summary.get("status") == "promoted":
        found.append(f"Past forecasts were off by {percent(summary['backtest']['wmape'])}")
    return [said.removesuffix(".") for said in found]


def remedies(summary: Mapping[str, Any]) -> list[Remedy]:
    """For a model that failed for want of tests: the ways on, with the one to choose first."""
    failed = {check["name"] for check in summary.get("checks") or () if not check["passed"]}
    if "marginal_efficiency" not in failed:
        return []
    test = Remedy(
        "Test a lever",
        "Add the results of any tests that you have run. If there are none, Leverwise designs one. "
        "It takes some weeks, and is the surest way.",
        "`readouts`, or `leverwise design`",
    )
    nudge = Remedy(
        "Let plans carry small random changes",
        "They measure every lever at once, at a small cost. It needs many budgets, or many weeks.",
        "`exploration.enabled`",
    )
    accept = Remedy(
        "Act on history alone",
        "This gives a plan at once. But spend that followed demand will look better than it is.",
        "`gate.allow_observational`",
    )
    if summary.get("exploration"):
        text = (
            "Its small random changes are measuring the returns, and each run adds what they show."
        )
        return [Remedy("Spend this plan as it stands", text, ""), test, accept]
    return [test, nudge, accept]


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
