"""The few lines that each command ends with."""

import shlex
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from leverwise.cli.terminal import short, table
from leverwise.errors import counted, listing
from leverwise.report import timetable, words
from leverwise.report.units import Units
from leverwise.report.words import amount, percent
from leverwise.tables.periods import phrase

if TYPE_CHECKING:
    from leverwise.components.job import Project
    from leverwise.components.record import Entry

TESTS_SHOWN = 12
LEVERS_SHOWN = 5
WEEKS_SHOWN = 14
BESIDES = {"through": "Steps on the way", "countries": "Holidays of", "frequency": "Frequency of"}


def of_check(found: Mapping[str, Any]) -> list[str]:
    """The lines that say what `check` understood."""
    low, high = (f"{end:,.15g}" for end in found["feasible_range"])
    missing, tested = sum(gap["weeks"] for gap in found["gaps"]), found["experiments"]
    roles = dict.fromkeys(tested, "lever") | dict.fromkeys(found["national"], "national lever")
    outcome = "outcome"
    if isinstance(found["value"], dict):
        outcome = " + ".join(f"{name} x {value}" for name, value in found["value"].items())
    elif found["value"]:
        outcome = f"outcome, times {found['value']}"
    totals = [
        (name, roles.get(name, outcome), f"{total:,.2f}", str(tested.get(name, "")))
        for name, total in found["totals"].items()
    ]
    noun, several = words.noun(found), found["cities"] > 1
    first, last, coming = (str(found[f"{end}_week"])[:10] for end in ("first", "last", "plan"))
    markets = counted(found["cities"], "city", "cities") if several else "One market"
    planned = f"{counted(found['planned_cities'], 'city', 'cities')}, " * several
    several_weeks = f"{counted(found['planned_weeks'], noun)} from " * (found["planned_weeks"] > 1)
    spent = f", after {found['spent']:,.15g} already spent" * bool(found["spent"])
    return [
        f"{markets} over {counted(found['weeks'], noun)}, from {first} to {last}, with "
        f"{counted(missing, 'city-' * several + noun)} missing.",
        "",
        *table([("column", "role", "total", "experiments"), *totals], right=(2, 3)),
        "",
        *_tests(found["tests"], found["cities"]),
        *(
            f"{lever} has had {counted(own['had'], 'campaign')}. {own['running']:,} still run, and "
            f"its platform reports on {own['reported']:,}."
            for lever, own in found["campaigns"].items()
        ),
        f"Context: {', '.join(found['context']) or 'none'}.",
        *(f"{title}: {listing(found[key], 12)}." for key, title in BESIDES.items() if found[key]),
        f"To plan: {planned}{several_weeks}{phrase(found['period'], coming)}.",
        f"Total: {found['total']:,.15g}{spent}. Its feasible range is {low} to {high}.",
        *_warnings(found),
    ]


def _tests(tests: list[dict[str, Any]], cities: int) -> list[str]:
    """How a few tests were read. Hundreds are only counted."""
    rows = [
        (
            " + ".join(test["levers"])
            + (f" ({test['arm']})" if "arm" in test else "")
            + (f", on {test['outcome']}" if "outcome" in test else ""),
            "everywhere" if len(test["cities"]) == cities else listing(test["cities"], 3),
            "undated" if test["start"] is None else f"{test['start']!s:.10} to {test['end']!s:.10}",
            amount(test["iob"]),
            amount(test["std_error"]),
        )
        for test in tests
    ]
    header = ("test of", "where", "when", "return", "error")
    return [*table([header, *rows], right=(3, 4)), ""] if 0 < len(rows) <= TESTS_SHOWN else []


def of_plan(summary: Mapping[str, Any]) -> list[str]:
    """The lines that give a plan's status, its decision and its warnings."""
    when = words.period(summary).removeprefix("the ")
    when = when[0].upper() + when[1:]
    lines = [f"{when}: {words.brief_status(summary)}. {words.status(summary)}"]
    lines += [f"  {check['advice']}" for check in summary.get("checks", ()) if not check["passed"]]
    lines += [words.decision(summary), *words.lead(summary)]
    sentences = (words.within, words.timing, words.backing, words.since)
    paced = (timetable.forecast, timetable.profit, timetable.pace, timetable.goal)
    lines += filter(None, (say(summary) for say in (*sentences, *paced, timetable.outcome_goals)))
    lines += _campaigns(summary)
    lines += _calendar(summary)
    if summary.get("ledger"):
        lines += filter(
            None,
            [summary["ledger"]["verdict"], words.promises(summary["ledger"], Units.of(summary))],
        )
    if "best_gain" in summary:
        best = amount(summary["best_gain"], signed=True)
        lines.append(f"The best plan within the limits would give {best}.")
    elif summary["status"] == "what_if":
        lines.append(f"One more unit of money would return {amount(summary['marginal_return'])}.")
    alerts = summary.get("monitor", {}).get("alerts", ())
    return [*lines, *_warnings(summary), *(f"alert: {alert}" for alert in alerts)]


def how_to_approve(summary: Mapping[str, Any], project: "Project") -> list[str]:
    """A line for a plan that waits, and none for any other."""
    if not summary.get("pending"):
        return []
    which = f"{shlex.quote(short(project.config))} --run {summary['run']}"
    return [f"This plan waits for approval. To publish it: leverwise approve {which}"]


def of_account(summary: Mapping[str, Any]) -> list[str]:
    """The lines that give a fixed period's account."""
    period = summary["pacing"]
    rows = [(title, written) for title, _, written in timetable.account(summary)]
    lines = table([(f"{period['start']} to {period['end']}", ""), *rows], right=(1,))
    standing = filter(None, (timetable.pace(summary), timetable.goal(summary)))
    return [*lines, "", *standing, *(f"warning: {said}" for said in period.get("warnings", ()))]


def of_record(entries: list["Entry"]) -> list[str]:
    """The lines that list who decided what."""
    rows = [
        (
            entry.at,
            f"{entry.act}, in force" if entry.is_in_force else entry.act,
            entry.decision or f"the plan from {entry.week}",
            amount(entry.total),
            entry.by or "a run",
            entry.reason,
        )
        for entry in entries
    ]
    header = ("when (UTC)", "what", "of", "total", "by", "why")
    return table([header, *rows], right=(3,)) if rows else ["No plan has been made yet."]


def _campaigns(summary: Mapping[str, Any]) -> list[str]:
    levers = summary.get("platforms")
    if not levers:
        return []
    count, moved, gain = (sum(row[key] for row in levers) for key in ("campaigns", "moved", "gain"))
    money = Units.of(summary).money(moved)
    return [
        f"Within levers, {money} moves among {counted(count, 'campaign')}, for "
        f"{amount(gain, signed=True)} of that change. Their budgets are in campaigns.csv."
    ]


def _calendar(summary: Mapping[str, Any]) -> list[str]:
    """The first weeks of a plan of several, with its largest levers."""
    if len(summary.get("calendar", ())) < 2:
        return []
    figures, booked = timetable.table(summary)
    budgets = figures.iloc[:, : booked.shape[1]]
    largest = budgets.abs().sum().nlargest(LEVERS_SHOWN).index
    marked = budgets[largest].map(amount) + booked[largest].map({True: "*", False: " "}.get)
    total, outcome, low, high = (column.map(amount) for _, column in figures.iloc[:, -4:].items())
    rows = [*zip(figures.index, *marked.T.to_numpy(), total, outcome, low + " to " + high)]
    header = (words.noun(summary), *(f"{name} " for name in largest), "total", "forecast", "90%")
    lines = table([header, *rows[:WEEKS_SHOWN]], right=range(1, len(header)))
    notes = ["* includes a booking."] if booked.any(axis=None) else []
    if len(rows) > WEEKS_SHOWN or len(largest) < booked.shape[1]:
        notes.append("The report and the workbook have the whole calendar.")
    return ["", *lines, " ".join(notes)]


def of_allocation(summary: Mapping[str, Any]) -> list[str]:
    """The lines that `allocate` ends with."""
    return [
        f"Spend {amount(summary['total'])} for an outcome of {amount(summary['outcome'])} "
        f"({summary['status']}).",
        f"One more unit of money would return {amount(summary['solver']['marginal_return'])}.",
        *_warnings(summary),
    ]


def of_backtest(summary: Mapping[str, Any]) -> list[str]:
    """The lines that compare the model with its rivals."""
    rows = [
        (name, percent(figures["wmape"]), percent(figures["wbias"], signed=True))
        for name, figures in summary["accuracy"].items()
    ]
    lines = table(
        [(counted(summary["weeks"], words.noun(summary)), "wMAPE", "wBIAS"), *rows], right=(1, 2)
    )
    if not summary["business"]:
        return [
            *lines,
            f"Business impact is unmeasured: no experiment ran in these {words.noun(summary)}s.",
        ]
    impact = summary["business"]["impact"]["log_linear"]
    value, low, high = (amount(impact[name], signed=True) for name in ("value", "low", "high"))
    return [*lines, f"Business impact, by experiments: {value} (90% interval {low} to {high})."]


def of_monitor(figures: Mapping[str, Any]) -> list[str]:
    """The lines that give any alerts, and the champion's live accuracy."""
    lines = [f"alert: {alert}" for alert in figures["alerts"]] or [
        "Nothing is out of the ordinary."
    ]
    if live := figures["live"]:
        wmape, wbias = percent(live["wmape"]), percent(live["wbias"], signed=True)
        lines.append(f"The champion's live wMAPE is {wmape}, and its wBIAS {wbias}.")
    if ledger := figures["ledger"]:
        lines += [ledger["verdict"], words.promises(ledger, Units())]
    return lines


def _warnings(found: Mapping[str, Any]) -> list[str]:
    return [f"warning: {warning}" for warning in found["warnings"]]
