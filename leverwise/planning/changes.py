"""How a plan differs from the one before, and why.

The earlier plan is made again twice, with one more thing changed each time: by its own model on
today's data under its own settings, then under today's. What is left is the new model's. Ranges
that only follow the reference are part of the new data.
"""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.budget.feasibility import require_feasible, total_range
from leverwise.budget.limits import Limits
from leverwise.budget.nearest import nearest_plan
from leverwise.config.scenario import Scenario
from leverwise.config.schema import Budget
from leverwise.inputs.reading import Inputs
from leverwise.planning.policy import Policy
from leverwise.planning.result import Plan, Summary
from leverwise.smoothing.distil import Student
from leverwise.tables.panel import Schema
from leverwise.tables.presentation import dates, shown
from leverwise.tables.trials import KEYS

CELL = ["city", "lever"]
CAUSES = ["data", "limits", "model", "nudges"]
LISTED = 10


def same_weeks(in_force: pd.DataFrame, inputs: Inputs) -> pd.DataFrame:
    """The cells of the plan in force for the weeks to plan. If it has none, its newest week's."""
    weeks = in_force["week"]
    is_planned = weeks.isin(inputs.panel.future["week"])
    return in_force[is_planned if is_planned.any() else weeks == weeks.max()]


def share_moved(cells: pd.DataFrame, in_force: pd.DataFrame | None, schema: Schema) -> float:
    """The larger of a plan's rises and its cuts, over the total that it changes.

    Each budget of each week is held against the plan in force, or against its own reference where
    that has none. A later week that it drops is a cut.

    Args:
        cells: The plan's, or its campaigns.
        in_force: The cells of the plan in force, with their weeks as dates.
        schema: The panel's.
    """
    keys = [*KEYS, *cells.filter(["campaign"])]
    new = cells.assign(week=dates(cells["week"], schema)).set_index(keys)
    before = new["reference"]
    if in_force is not None:
        ahead = in_force[in_force["week"] >= new.index.get_level_values("week").min()]
        before = ahead.set_index(keys)["budget"].combine_first(before)
    change = new["budget"].sub(before, fill_value=0)
    moved = max(change.clip(lower=0).sum(), -change.clip(upper=0).sum())
    return float(moved / (before.abs().sum() or new["budget"].abs().sum() or 1.0))


def remade(
    last: pd.DataFrame,
    earlier: Budget,
    student: Student | None,
    inputs: Inputs,
    limits: Limits,
    policy: Policy,
    has_same_table: bool = False,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The plans of the earlier model's `student`, within the earlier limits and within today's.

    `earlier` is the `budget` section of that time. With no student the plans are held. Unless it
    `has_same_table` of limits as today, the `last` plan's own floors and ceilings stand for that.
    """

    def plan(within: Limits, by: Policy) -> pd.DataFrame:
        spend = by.plan(student, within) if student else nearest_plan(within)
        return shown(within.table(budget=spend), inputs.panel.schema)

    then = replace(policy, penalty=earlier.penalty, risk=earlier.risk, weights=earlier.weights)
    restate = _earlier_settings if has_same_table else _earlier_limits
    return plan(restate(last, earlier, inputs, limits), then), plan(limits, policy)


def table_digest(inputs: Inputs) -> str:
    """Of the limits table, by which a later plan knows whether it has changed."""
    table = pd.DataFrame() if inputs.overrides is None else inputs.overrides
    content = table.drop(columns="place", errors="ignore").to_csv(index=False)
    return hashlib.sha256(content.encode()).hexdigest()[:16]


def differences(
    last: pd.DataFrame,
    plan: Plan,
    inputs: Inputs,
    between: tuple[pd.DataFrame, pd.DataFrame] | None,
) -> Summary:
    """The same weeks' budgets `before` and their `change`, by lever and where it is largest.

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
    # Where both plans have a week, it is compared with itself. Otherwise the first week stands in.
    is_dated = before["week"].isin(plan.cells["week"]).all()
    weeks = before["week"].unique() if is_dated else [plan.cells["week"].min(), *before["week"][:1]]
    keys = KEYS if is_dated else CELL
    of = pd.DataFrame(
        {
            name: cells[cells["week"].isin(weeks)].set_index(keys)[column]
            for name, (cells, column) in steps.items()
        }
    ).fillna(0.0)
    table = of[["before"]].assign(change=of["now"] - of["before"])
    if between:
        chosen = [of["before"] - of["nudged"], of["old"], of["new"], of["now"] - of["nudge"]]
        table[CAUSES] = np.transpose([*np.diff(chosen, axis=0), of["nudge"] - of["nudged"]])
    table = table.round(plan.decimals)
    change = table["change"]
    levers = table.groupby("lever").sum().round(plan.decimals)
    cells = table.groupby(CELL).sum().round(plan.decimals)
    largest = cells["change"].abs().nlargest(LISTED)
    causes = table.filter(CAUSES).mul(np.sign(change), axis=0).sum()
    return {
        "weeks": before["week"].nunique(),
        "stand_in": None if is_dated else schema.calendar.label(last["week"].iloc[0]),
        "rises": round(float(change.clip(lower=0).sum()), plan.decimals),
        "cuts": round(float(change.clip(upper=0).abs().sum()), plan.decimals),
        "causes": causes.round(plan.decimals).to_dict(),
        "levers": levers.reset_index().to_dict("records"),
        "cells": cells.loc[largest.index[largest > 0]].reset_index().to_dict("records"),
    }


def _earlier_settings(last: pd.DataFrame, budget: Budget, inputs: Inputs, today: Limits) -> Limits:
    """The limits that the earlier `budget` section gives around today's reference."""
    weeks = today.index["week"]
    is_of_another_period = budget.start is not None and last["week"].max() != weeks.max()
    if is_of_another_period:  # its total and its rules were sums over that one
        budget = budget.under(Scenario(weeks=max(weeks.nunique(), 2))).changed(change=None)
    terms = inputs.terms(budget)
    return terms.limits(None if budget.question == "total" else today.total, any_total=True)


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
    if not dated or last["week"].max() != today.index["week"].max():  # it was of another period
        budget = budget.changed(start=None, end=None, rules=[])
    overrides = box.drop(columns="week").round(today.decimals)
    if dated:
        overrides["start"] = overrides["end"] = dates(box["week"], inputs.panel.schema)
    limits = replace(inputs.terms(budget), overrides=overrides, plans=None).limits(total)
    lots: dict[str, Any] = {"min_buy": today.min_buy, "round_to": today.round_to}
    span = total_range(limits) or require_feasible(limits)
    total = round(float(np.clip(total, *span)), limits.decimals)
    return replace(limits, reference=earlier("reference"), total=total, **lots)
