"""The few lines that each command ends with."""

from collections.abc import Mapping
from typing import Any

from leverwise.cli.terminal import table
from leverwise.report import words
from leverwise.report.words import amount, percent


def of_check(found: Mapping[str, Any]) -> list[str]:
    low, high = (f"{end:,.15g}" for end in found["feasible_range"])
    missing, tested = sum(gap["weeks"] for gap in found["gaps"]), found["experiments"]
    totals = [
        (name, "lever" if name in tested else "outcome", f"{total:,.2f}", str(tested.get(name, "")))
        for name, total in found["totals"].items()
    ]
    return [
        f"{found['cities']:,} cities over {found['weeks']:,} weeks, from "
        f"{found['first_week']:%Y-%m-%d} to {found['last_week']:%Y-%m-%d}, with "
        f"{missing:,} city-weeks missing.",
        "",
        *table([("column", "role", "total", "experiments"), *totals], right=(2, 3)),
        "",
        f"Context: {', '.join(found['context']) or 'none'}.",
        f"To plan: {found['planned_cities']:,} cities, week of {found['plan_week']:%Y-%m-%d}.",
        f"Total: {found['total']:,.15g}. Its feasible range is {low} to {high}.",
        *_warnings(found),
    ]


def of_plan(summary: Mapping[str, Any]) -> list[str]:
    lines = [f"Week of {summary['week']}: {summary['status']}. {words.STATUS[summary['status']]}"]
    lines += [f"  {check['advice']}" for check in summary.get("checks", ()) if not check["passed"]]
    lines += [words.decision(summary), words.gain(summary), words.backing(summary)]
    if "best_outcome" in summary:
        best = amount(summary["best_outcome"] - summary["reference_outcome"], signed=True)
        lines.append(f"The best plan within the limits would give {best}.")
    elif summary["status"] == "what_if":
        lines.append(
            f"One more unit of money would return {amount(summary['solver']['marginal_return'])}."
        )
    alerts = summary.get("monitor", {}).get("alerts", ())
    return [*lines, *_warnings(summary), *(f"alert: {alert}" for alert in alerts)]


def of_allocation(summary: Mapping[str, Any]) -> list[str]:
    return [
        f"Spend {amount(summary['total'])} for an outcome of {amount(summary['outcome'])} "
        f"({summary['status']}).",
        f"One more unit of money would return {amount(summary['solver']['marginal_return'])}.",
        *_warnings(summary),
    ]


def of_backtest(summary: Mapping[str, Any]) -> list[str]:
    rows = [
        (name, percent(figures["wmape"]), percent(figures["wbias"], signed=True))
        for name, figures in summary["accuracy"].items()
    ]
    lines = table([(f"{summary['weeks']} weeks", "wMAPE", "wBIAS"), *rows], right=(1, 2))
    if not summary["business"]:
        return [*lines, "Business impact is unmeasured: no experiment ran in these weeks."]
    impact = summary["business"]["impact"]["log_linear"]
    value, low, high = (amount(impact[name], signed=True) for name in ("value", "low", "high"))
    return [*lines, f"Business impact, by experiments: {value} (90% interval {low} to {high})."]


def of_monitor(figures: Mapping[str, Any]) -> list[str]:
    lines = [f"alert: {alert}" for alert in figures["alerts"]] or [
        "Nothing is out of the ordinary."
    ]
    if live := figures["live"]:
        wmape, wbias = percent(live["wmape"]), percent(live["wbias"], signed=True)
        lines.append(f"The champion's live wMAPE is {wmape}, and its wBIAS {wbias}.")
    return lines


def _warnings(found: Mapping[str, Any]) -> list[str]:
    return [f"warning: {warning}" for warning in found["warnings"]]
