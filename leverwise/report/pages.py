"""Single-file pages. Users' text reaches them only through escaping, or as JSON."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined, pass_context
from markupsafe import Markup

from leverwise.arrays import Z90
from leverwise.errors import counted, listing
from leverwise.planning.result import Plan, Summary
from leverwise.report import packing, reasons, timetable, trust, words
from leverwise.report.units import Units
from leverwise.runtime import storage
from leverwise.tables.panel import EVERYWHERE

SCRIPTED = ("status", "period", "total", "gain", "pinned_levers", "frontier")
Context = dict[str, Any]


def plan_page(plan: Plan, readouts: pd.DataFrame, candidate: Plan | None = None) -> bytes:
    """`candidate` is the plan of a model that did not pass."""
    return filled("plan.html", **plan_context(plan, readouts, candidate)).encode()


def headline_context(
    summary: Summary, cells: pd.DataFrame, candidate: Plan | None = None
) -> Context:
    """What the top of the report needs, all of which a published plan's files have."""
    levers = words.changes(cells, "lever")
    if candidate:
        levers["candidate"] = words.changes(candidate.cells, "lever")["change"]
        levers = levers.sort_values(["change", "candidate"], ascending=False, kind="stable")
    return {
        "summary": summary,
        "units": Units.of(summary),
        "held": summary.get("status") == "held",
        "noun": words.noun(summary),
        "several": summary["cities"] > 1,
        "outcome": words.outcome_name(summary),
        "periods": cells["week"].nunique(),
        "candidate": candidate,
        "levers": levers,
        "cities": words.changes(cells[cells["city"] != EVERYWHERE], "city"),
        "data": {"summary": {"period": summary["period"]}, "outcome": words.outcome_name(summary)},
    }


def plan_context(plan: Plan, readouts: pd.DataFrame, candidate: Plan | None = None) -> Context:
    """What any part of the report needs. Its `data` are for the page's script."""
    summary = plan.summary
    cells = plan.cells
    holds = reasons.holds(plan)
    context = headline_context(summary, cells, candidate)
    context["data"] |= {
        "summary": {name: summary[name] for name in SCRIPTED},
        "budgets": {row["lever"]: row["budget"] for row in summary["levers"]},
        "lever_curves": {row["lever"]: row["curve"] for row in summary["levers"]},
        "price": reasons.price(summary),
        "most_seen": reasons.most_seen(plan),
        **packing.cells(plan, holds, reported(readouts), candidate),
        "history": packing.history(summary.get("history")),
        "ledger": summary.get("ledger"),
        "backtest": summary.get("backtest"),
    }
    corrected = readouts.dropna(subset="raw_iob").groupby("lever")
    return context | {
        "price": reasons.price(summary),
        "holds": holds.value_counts().to_dict(),
        "moved": not np.allclose(cells["budget"], cells["reference"], rtol=0.005),
        "corrections": corrected[["raw_iob", "iob"]].mean().join(corrected.size().rename("count")),
    }


def reported(readouts: pd.DataFrame) -> pd.DataFrame:
    """Tests under the dates that their users gave them. `week` is the first, and `end` the last."""
    dated = readouts.assign(week=readouts["began"], end=readouts["ended"])
    return dated.drop(columns=["kind", "start", "began", "ended"])


def backtest_page(summary: Mapping[str, Any]) -> bytes:
    """The content of `backtest.html`."""
    return filled("backtest.html", data={"backtest": summary}, backtest=summary).encode()


def monitor_page(figures: Mapping[str, Any]) -> bytes:
    """The content of `monitor.html`."""
    return filled("monitor.html", data={"ledger": figures["ledger"]}, monitor=figures).encode()


def drift_preface(thresholds: Mapping[str, float]) -> str:
    """What a reader of Evidently's page must know first."""
    return filled("drift_preface.html", thresholds=thresholds)


def filled(template: str, package: str = "leverwise.report", **context: Any) -> str:
    """A `package`'s templates can include the report's.

    With no `link`, which gives the address of a city's or a lever's page, names are plain text.
    """
    defaults: dict[str, Any] = {"units": Units(), "link": None, "layout": "base.html", "data": {}}
    return _templates(package).get_template(template).render(defaults | context)


@cache
def _templates(package: str) -> Environment:
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader("leverwise.report")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"words": words, "timetable": timetable, "trust": trust, "Z90": Z90}
    environment.filters |= {"amount": words.amount, "percent": words.percent, "counted": counted}
    environment.filters |= {"listing": listing, "embedded": _embedded}
    for name in ("money", "outcome", "own", "label", "labelled"):
        environment.filters[name] = _by_the_units(name)
    return environment


def _by_the_units(method: str) -> Callable[..., str]:
    """A filter that calls a method of the page's `units`."""

    @pass_context
    def call(context: Any, *arguments: Any) -> str:
        return str(getattr(context["units"], method)(*arguments))

    return call


def _embedded(data: Mapping[str, Any], units: Units) -> Markup:
    """As JSON. Without a "<", nothing in it can end its script element."""
    text = storage.to_json({**data, "units": vars(units)}, indent=None)
    return Markup(text.replace("<", "\\u003c"))
