"""Single-file pages. Users' text reaches them only through escaping, or as JSON."""

import re
from collections.abc import Callable, Mapping
from functools import cache
from types import ModuleType
from typing import Any

import pandas as pd
from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined, pass_context
from markupsafe import Markup, escape

from leverwise.arrays import Z90
from leverwise.errors import counted, listing
from leverwise.planning.result import Plan, Summary
from leverwise.report import headline, painter, reasons, timetable, trust, words
from leverwise.report.drawing import Drawings
from leverwise.report.grid import Grid
from leverwise.report.palette import PALETTE
from leverwise.report.units import Units
from leverwise.runtime import storage

SIGNED = re.compile(r"(?<![\w#&])[+-][^\s\d&]{1,3}\xa0?\d(?:[\d,.]*\d)?(?:k|m|bn)?")
Context = dict[str, Any]


def plan_page(plan: Plan, readouts: pd.DataFrame, candidate: Plan | None = None) -> bytes:
    """`candidate` is the plan of a model that did not pass."""
    return filled("plan.html", **plan_context(plan, readouts, candidate)).encode()


def headline_context(summary: Summary, cells: pd.DataFrame, grid: Grid | None) -> Context:
    """What the first screen and the grid need, all of which a published plan's files have."""
    return {
        "summary": summary,
        "cells": cells,
        "units": Units.of(summary),
        "held": summary.get("status") == "held",
        "noun": words.noun(summary),
        "several": summary["cities"] > 1,
        "outcome": words.outcome_name(summary),
        "periods": cells["week"].nunique(),
        "price": words.price(summary),
        "candidate": None,
        "grid": grid,
        "charts": gallery().PlanCharts(summary, cells),
    }


def plan_context(plan: Plan, readouts: pd.DataFrame, candidate: Plan | None = None) -> Context:
    """What any part of the report needs."""
    summary = plan.summary
    corrected = readouts.dropna(subset="raw_iob").groupby("lever")
    return headline_context(summary, plan.cells, Grid.of(plan)) | {
        "plan": plan,
        "candidate": candidate,
        "readouts": readouts,
        "charts": gallery().PlanCharts(summary, plan.cells, plan.curves, readouts),
        "corrections": corrected[["raw_iob", "iob"]].mean().join(corrected.size().rename("count")),
    }


def gallery() -> ModuleType:
    """The charts. Altair is imported only when a page has one."""
    painter.prepare()
    from altair.utils.schemapi import disable_debug_mode

    from leverwise.report import gallery

    disable_debug_mode()  # it validates each part of a chart as it is made
    return gallery


def reported(readouts: pd.DataFrame) -> pd.DataFrame:
    """Tests under the dates that their users gave them. `week` is the first, and `end` the last."""
    dated = readouts.assign(week=readouts["began"], end=readouts["ended"])
    return dated.drop(columns=["kind", "start", "began", "ended"])


def backtest_page(summary: Mapping[str, Any]) -> bytes:
    """The content of `backtest.html`."""
    return filled("backtest.html", backtest=summary).encode()


def monitor_page(figures: Mapping[str, Any]) -> bytes:
    """The content of `monitor.html`."""
    return filled("monitor.html", monitor=figures).encode()


def drift_preface(thresholds: Mapping[str, float]) -> str:
    """What a reader of Evidently's page must know first."""
    return filled("drift_preface.html", thresholds=thresholds)


def filled(template: str, package: str = "leverwise.report", **context: Any) -> str:
    """A `package`'s templates can include the report's.

    With no `link`, which gives the address of a city's or a lever's page, names are plain text.
    """
    defaults: dict[str, Any] = {"units": Units(), "link": None, "layout": "base.html", "data": {}}
    drawings = Drawings()
    page = _templates(package).get_template(template).render(defaults | context, drawings=drawings)
    return drawings.put_into(page)


@cache
def _templates(package: str) -> Environment:
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader("leverwise.report")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.globals |= {"words": words, "timetable": timetable, "trust": trust, "Z90": Z90}
    environment.globals |= {"headline": headline, "reasons": reasons, "PALETTE": PALETTE}
    environment.globals |= {"gallery": gallery}
    environment.filters |= {"amount": words.amount, "percent": words.percent, "counted": counted}
    environment.filters |= {"listing": listing, "embedded": _embedded, "unbroken": _unbroken}
    environment.filters |= {"dated": words.dated}
    for name in ("money", "outcome", "rough", "own", "label", "labelled"):
        environment.filters[name] = _by_the_units(name)
    return environment


def _by_the_units(method: str) -> Callable[..., str]:
    """A filter that calls a method of the page's `units`."""

    @pass_context
    def call(context: Any, *arguments: Any) -> str:
        return str(getattr(context["units"], method)(*arguments))

    return call


def _embedded(data: Any) -> Markup:
    """As JSON. Without a "<", nothing in it can end its script element."""
    return Markup(storage.to_json(data, indent=None).replace("<", "\\u003c"))


def _unbroken(text: str) -> Markup:
    """A line may otherwise break between a sign and its currency's symbol."""
    return Markup(SIGNED.sub(r'<span class="whole">\g<0></span>', str(escape(text))))
