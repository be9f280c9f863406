"""Figures and decisions in plain words, for the page and the terminal alike."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from datetime import date
from typing import Any

import pandas as pd

from leverwise.errors import counted, listing
from leverwise.experiments.evidence import CITIES
from leverwise.planning.policy import IMPRECISE, UNMEASURED
from leverwise.report.units import Units, amount, percent, rounded
from leverwise.tables.panel import EVERYWHERE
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


def sentence(text: str) -> str:
    """With a capital, and the rest as it is."""
    return text[:1].upper() + text[1:]


def next_unit(units: Units) -> str:
    """As "the next £1"."""
    return f"the next {units.symbol}1" if units.symbol else "the next unit of money"


def price(summary: Mapping[str, Any]) -> float | None:
    """The plan's marginal return; None if the plan was held or made by hand."""
    optimized = summary["solver"] and summary.get("status") != "held"
    return float(summary["solver"]["marginal_return"]) if optimized else None


def test_name(test: Any) -> str:
    """A row of the readouts, as "the test in Leeds from 2026-02-02"."""
    where = "" if test.city == EVERYWHERE else f" in {listing(test.city.split(CITIES), 3)}"
    when = "" if pd.isna(test.began) else f" from {test.began!s:.10}"
    return f"the test{where}{when}"


def lasts(row: Mapping[str, Any], noun: str) -> str:
    """How long a lever's effect lasts, with its 90% interval."""
    low, high = row["lasts_low"], row["lasts_high"]
    return counted(high, noun) if low == high else f"{low} to {counted(high, noun)}"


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


def doubt(why_pinned: str) -> str:
    """How a sentence about a pinned lever begins. History may show one that no test has."""
    if why_pinned in (UNMEASURED, IMPRECISE):
        return "Correlations alone show"
    return "The data cannot identify"


def doubted(summary: Mapping[str, Any]) -> dict[str, list[str]]:
    """The pinned levers, by their `doubt`."""
    levers = defaultdict(list)
    for lever, why in summary["pinned_levers"].items():
        levers[doubt(why)].append(lever)
    return levers


def period(summary: Mapping[str, Any]) -> str:
    """As "the week of 2025-03-31", or "13 weeks from the week of 2025-03-31"."""
    weeks = len(summary.get("calendar", ()))
    if weeks > 1:
        return f"{counted(weeks, noun(summary))} from {when(summary)}"
    return when(summary)


def dated(text: str) -> str:
    """With its days as a page gives them: "9 Nov 2026". It must hold no text of the user's."""

    def written(found: re.Match[str]) -> str:
        day = date.fromisoformat(found[0])
        return f"{day.day}\N{NO-BREAK SPACE}{day:%b}\N{NO-BREAK SPACE}{day.year}"

    return re.sub(r"\d{4}-\d\d-\d\d", written, text.replace("from the week of", "from"))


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
        "forecast": "what would be spent anyway, forecast from its past pattern, season and growth",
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
    # The model may have learned from tests that today's tables no longer have.
    learned = sum(row["evidence"]["tests"] for row in levers if row["evidence"])
    counts = {"experiment": summary["experiments"] or learned, "random test change": nudges}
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
    known = len(measured(summary))
    unsure = sum(row["marginal_return_low"] <= 0 for row in levers)
    share = f"{known} of {len(levers)} levers" if len(levers) > 1 else "its return"
    said = f"Tests have measured {share}. "
    said = said if known else "No test has measured a return yet. "
    said = said if any(row["evidence"] for row in levers) else ""
    if unsure:
        said += f"For {counted(unsure, 'lever')}, extra spend could return nothing. "
    lasting = [Units.of(summary).label(row["lever"]) for row in levers if row["lasts_low"] > 1]
    if lasting:
        said += f"Effects that clearly outlast their own {noun(summary)}: {listing(lasting, 4)}."
    return said.strip()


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
    """Each belief, with its `subject` and what is `said` of it."""
    subjects = {"iob": "marginal ROI", "roi": "average ROI"}
    subjects["lasts"] = f"{noun(summary)}s that it lasts"
    return [
        row | {"subject": subjects[row["kind"]], "said": VERDICTS[row["verdict"]]}
        for row in summary["beliefs"]
    ]


def platforms(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A row for each lever with campaigns. Its `exaggeration` is NaN where that is not known."""
    levers = {row["lever"]: row for row in summary["levers"]}
    keys = ["reported_return", "average_return"]
    keys += [f"exaggeration{end}" for end in ("", "_low", "_high")]
    return [
        row | {key: _or_nan(levers[row["lever"]].get(key)) for key in keys}
        for row in summary.get("platforms") or ()
        if row["lever"] in levers
    ]


def exaggeration(row: Mapping[str, Any]) -> tuple[str, str]:
    """One of `platforms`' figure and its 90% interval, as "2.10 times" and "1.50 to 3.20"."""
    value, low, high = (row[f"exaggeration{end}"] for end in ("", "_low", "_high"))
    if math.isnan(low):
        return "not known", ""
    interval = (
        f"{amount(low)} to {amount(high)}" if math.isfinite(high) else f"{amount(low)} or more"
    )
    return f"{amount(value)} times" if math.isfinite(value) else "no upper bound", interval


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value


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
    elif moves and found.get("weeks", math.inf) < len(summary["calendar"]):
        said += f" That is in the {counted(found['weeks'], noun(summary))} that both plans have."
    if moves and causes:
        said += f" The largest cause is {CAUSES[max(causes, key=causes.get)]}."
    return said


def verdict(ledger: Mapping[str, Any], units: Units) -> str:
    """The ledger's, whose signed amounts are stored without a currency."""
    return re.sub(r" [+-](?=\d)", lambda sign: sign[0] + units.outcome_symbol, ledger["verdict"])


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
    spend = rounded(sum(row["spend"] for row in levers), symbol=units.symbol)
    said = (
        f"Over {counted(len(history['weeks']), noun(summary))}, spend of "
        f"{spend} changed {outcome_name(summary)} by an estimated "
        f"{estimate(history, 'contribution', units.rough)}{share}."
    )
    return f"{said} No lever's part can yet be told from zero." if unsure else said


def shares(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The levers by past spend, each with its share of spend and of effect."""
    table = pd.DataFrame(summary["levers"]).sort_values("spend", ascending=False)
    amounts = table[["spend", "contribution"]].set_axis(["spend", "effect"], axis=1)
    parts = amounts / amounts.abs().sum()
    return list(table.join(parts.add_suffix("_share")).to_dict("records"))
