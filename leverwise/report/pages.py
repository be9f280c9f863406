"""Single-file pages. Users' text reaches them only through escaping, or as JSON."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from leverwise.arrays import Floats
from leverwise.errors import counted
from leverwise.planning.plan import Plan
from leverwise.report import words
from leverwise.runtime import storage

EXPERIMENTS_SHOWN = 8  # the latest, on each curve
FIGURES = 5


def plan_page(plan: Plan, readouts: pd.DataFrame, candidate: Plan | None = None) -> bytes:
    """`candidate` is the plan of a model that did not pass."""
    cells = plan.cells if candidate is None else plan.cells.assign(candidate=candidate.cells.budget)
    spend, outcome = plan.curves.transpose(1, 0, 2)
    latest = reported(readouts).groupby(["city", "lever"]).tail(EXPERIMENTS_SHOWN)
    data = {
        "cells": _columns(cells),
        "ranges": spend[:, [0, -1]],
        "lifts": _shortened(outcome - outcome[:, :1]),
        "experiments": _columns(latest.drop(columns=["raw_std_error", "unit_scale"])),
        "summary": {
            name: plan.summary.get(name)
            for name in ("cities", "outcome_name", "total", "outcome", "frontier", "flags")
        },
        "backtest": plan.summary.get("backtest"),
    }
    corrected = readouts.dropna(subset="raw_iob").groupby("lever")
    return _render(
        "plan.html",
        data,
        summary=plan.summary,
        candidate=candidate,
        levers=words.changes(cells, "lever"),
        cities=words.changes(cells, "city"),
        corrections=corrected[["raw_iob", "iob"]].mean().join(corrected.size().rename("count")),
    )


def reported(readouts: pd.DataFrame) -> pd.DataFrame:
    """Tests under the dates that their users gave them. `week` is the first, and `end` the last."""
    dated = readouts.assign(week=readouts["began"], end=readouts["ended"])
    return dated.drop(columns=["kind", "start", "began", "ended"])


def backtest_page(summary: Mapping[str, Any]) -> bytes:
    return _render("backtest.html", {"backtest": summary}, backtest=summary)


def monitor_page(figures: Mapping[str, Any]) -> bytes:
    return _render("monitor.html", {}, monitor=figures)


def _render(template: str, data: Mapping[str, Any], **context: Any) -> bytes:
    environment = Environment(
        loader=PackageLoader("leverwise.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"amount": words.amount, "percent": words.percent, "counted": counted}
    # Without a "<", nothing in the JSON can end its script element.
    embedded = storage.to_json(dict(data), indent=None).replace("<", "\\u003c")
    return environment.get_template(template).render(data=embedded, words=words, **context).encode()


def _columns(table: pd.DataFrame) -> dict[str, list[Any]]:
    return {name: values.tolist() for name, values in table.items()}


def _shortened(values: Floats) -> list[list[float]]:
    return [[float(f"{value:.{FIGURES}g}") for value in row] for row in np.asarray(values).tolist()]
