"""How a plan differs from the one before, and why.

The earlier plan is made again twice, with one more thing changed each time: by its own model on
today's data within its own limits, then within today's limits. What is left is the new model's.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.budget.feasibility import require_feasible, total_range
from leverwise.budget.limits import Limits
from leverwise.budget.nearest import nearest_plan
from leverwise.config.schema import Budget
from leverwise.inputs.reading import Inputs
from leverwise.planning.policy import Policy
from leverwise.planning.result import Plan, Summary
from leverwise.smoothing.distil import Student
from leverwise.tables.presentation import dates, shown

CELL = ["city", "lever"]
CAUSES = ["data", "limits", "model", "nudges"]
LISTED = 10


def last_plan(inputs: Inputs, budget: Budget) -> pd.DataFrame | None:
    """The last plan's cells: for what remains of a fixed period, or else for its newest week."""
    if budget.start is not None and inputs.standing is not None:
        return inputs.standing
    plans = inputs.plans
    return None if plans is None else plans[plans["week"] == plans["week"].max()]


def remade(
    last: pd.DataFrame,
    earlier: Budget,
    student: Student | None,
    inputs: Inputs,
    limits: Limits,
    policy: Policy,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The plans of the earlier model's `student`, within the earlier limits and within today's.

    `earlier` is the `budget` section of that time. With no student the plans are held.
    """

    def plan(within: Limits, by: Policy) -> pd.DataFrame:
        spend = by.plan(student, within) if student else nearest_plan(within)
        return shown(within.table(budget=spend), inputs.panel.schema)

    then = replace(policy, penalty=earlier.penalty, risk=earlier.risk, weights=earlier.weights)
    return plan(_earlier_limits(last, earlier, inputs, limits), then), plan(limits, policy)


def differences(
    last: pd.DataFrame,
    plan: Plan,
    inputs: Inputs,
    between: tuple[pd.DataFrame, pd.DataFrame] | None,
) -> Summary:
    """A period's budgets `before` and their `change`, by lever and in the cells that changed most.

    With the plans `between`, from `remade`, each change is split into `CAUSES`, which add up to it.
    `causes` sums them over cells, each in the direction of its cell's change. So those add up to
    the `rises` and `cuts` together, and one that mostly worked against the others is negative.
    """
    schema = inputs.panel.schema
    before = shown(last[["week", *CELL, "budget", "nudge"]], schema)
    steps = {"before": (before, "budget"), "now": (plan.cells, "budget")}
    if between:
        steps |= {"old": (between[0], "budget"), "new": (between[1], "budget")}
        steps |= {"nudged": (before, "nudge"), "nudge": (plan.cells, "nudge")}
    of = pd.DataFrame(
        {name: cells.groupby(CELL)[column].mean() for name, (cells, column) in steps.items()}
    ).fillna(0.0)
    table = of[["before"]].assign(change=of["now"] - of["before"])
    if between:
        chosen = [of["before"] - of["nudged"], of["old"], of["new"], of["now"] - of["nudge"]]
        table[CAUSES] = np.transpose([*np.diff(chosen, axis=0), of["nudge"] - of["nudged"]])
    table = table.round(plan.decimals)
    change = table["change"]
    levers = table.groupby("lever").sum().round(plan.decimals)
    largest = change.abs().nlargest(LISTED)
    made_for = last["week"].min() if inputs.plans is None else inputs.plans["week"].max()
    causes = table.filter(CAUSES).mul(np.sign(change), axis=0).sum()
    return {
        "week": schema.calendar.label(made_for),
        "rises": round(float(change.clip(lower=0).sum()), plan.decimals),
        "cuts": round(float(change.clip(upper=0).abs().sum()), plan.decimals),
        "causes": causes.round(plan.decimals).to_dict(),
        "levers": levers.reset_index().to_dict("records"),
        "cells": table.loc[largest.index[largest > 0]].reset_index().to_dict("records"),
    }


def _earlier_limits(last: pd.DataFrame, budget: Budget, inputs: Inputs, today: Limits) -> Limits:
    """The earlier total, reference, floors, ceilings and constraints, on today's markets.

    A cell that is new since then brings its own reference and limits.
    """
    dated = last["week"].isin(today.index["week"]).all()
    cells = today.table()[["week", *CELL] if dated else CELL].merge(last, how="left")

    def earlier(column: str) -> Floats:
        values = cells[column].to_numpy().reshape(today.reference.shape)
        return np.where(np.isnan(values), today.reference, values)

    total = round(float(earlier("budget").sum()), today.decimals)
    box = shown(last[["week", *CELL, "floor", "ceiling"]], inputs.panel.schema)
    # `box` has what was frozen, and what the rules did to single budgets.
    budget = budget.with_total(total).changed(frozen=[], max_change=budget.move)
    if not dated:
        budget = budget.changed(start=None, end=None, rules=[])
    overrides = box.drop(columns="week").round(today.decimals)
    if dated:
        overrides["start"] = overrides["end"] = dates(box["week"], inputs.panel.schema)
    limits = replace(inputs.terms(budget), overrides=overrides, plans=None).limits(total)
    lots: dict[str, Any] = {"min_buy": today.min_buy, "round_to": today.round_to}
    span = total_range(limits) or require_feasible(limits)
    total = round(float(np.clip(total, *span)), limits.decimals)
    return replace(limits, reference=earlier("reference"), total=total, **lots)
