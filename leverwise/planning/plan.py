"""A plan as people read it: each cell's budget and return, the forecast, and how sure it is."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import Z90, Floats, ratio
from leverwise.budget.limits import Limits
from leverwise.errors import listing
from leverwise.inputs.plans import not_followed
from leverwise.inputs.reading import Inputs
from leverwise.optimizer.problem import Problem
from leverwise.optimizer.questions import frontier
from leverwise.optimizer.solution import Solution
from leverwise.planning import advice
from leverwise.planning.exploration import Explored
from leverwise.planning.levers import INTERVAL, by_lever
from leverwise.smoothing.distil import Student
from leverwise.tables.panel import Schema
from leverwise.tables.presentation import shown

MONEY = ["reference", "budget", "floor", "ceiling", "nudge"]
MOST_NOW = 10.0  # of the whole return, where pull-forward takes nearly all of it back
CURVE_POINTS, BAND_DRAWS = 13, 24
FAR_FROM_TEACHER = 0.05


@dataclass(frozen=True)
class Plan:
    """`cells` and `forecast` have the columns of `plan.csv` and `forecast.csv`."""

    cells: pd.DataFrame
    forecast: pd.DataFrame
    summary: dict[str, Any]
    decimals: int
    # Each cell's response with the other levers at their budgets: (cells, [spend, outcome], points)
    curves: Floats = field(default_factory=lambda: np.zeros((0, 2, 0)))
    # The standard deviation of that response's change from the budget: (cells, points)
    spreads: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    contributions: pd.DataFrame | None = None  # from `run`
    # For each cell, the `least` and `most` that it ever spent, and a `constraint` that binds on it.
    bounds: pd.DataFrame | None = None


def describe(
    student: Student,
    problem: Problem,
    limits: Limits,
    inputs: Inputs,
    choice: Solution | Floats,
    explored: Explored | None = None,
) -> Plan:
    """Describe a solution or any other allocation that the surfaces cover, nudged if `explored`."""
    surfaces, teacher, reference = student.surfaces, student.teacher, limits.reference
    solution = choice if isinstance(choice, Solution) else None
    spend = choice.plan if isinstance(choice, Solution) else choice
    spend, nudge = (explored.spend, explored.nudge) if explored else (spend, np.zeros(spend.shape))
    schema = inputs.panel.schema
    iob = limits.pooled(np.maximum(surfaces.iob(spend), 0))
    own = limits.pooled(teacher.iob(spend))
    draws = limits.pooled(teacher.iob_draws(spend))
    centred = draws + (iob - np.maximum(own, 0))
    low, high = np.quantile(centred, INTERVAL, axis=0)
    cells = limits.table(
        reference=reference,
        budget=spend,
        floor=limits.floor,
        ceiling=limits.ceiling,
        iob=iob,
        iob_low=np.minimum(low, iob),
        iob_high=np.maximum(high, iob),
        iob_now=iob * ratio(limits.pooled(teacher.iob_now(spend)), own, 1.0).clip(0, MOST_NOW),
        nudge=nudge,
    )
    forecast = limits.index.assign(
        outcome=student.outcome(spend), reference_outcome=student.outcome(reference)
    )

    gain, move = float((surfaces.lift(spend) - surfaces.lift(reference)).sum()), spend - reference
    reach = Z90 * float(teacher.gain_draws(spend, reference).sum(axis=(1, 2)).std())

    flags, warnings = advice.flags(limits, spend, own, inputs)
    warnings += advice.beyond_the_evidence(teacher, limits) + advice.left_fixed(inputs)
    if solution and solution.status != "optimal":
        warnings.append(
            f"The optimizer stopped at its limit of {solution.rounds} rounds. The plan keeps every "
            "limit, but may not be the best. Raise `optimizer.max_rounds`."
        )
    if len(far := limits.index["city"][student.distance > FAR_FROM_TEACHER].unique()):
        warnings.append(
            "The estimator's response is far from concave and rising"
            + f" in {listing(far, 3)}" * (len(inputs.panel.cities) > 1)
            + ", so the smoothed curves differ from it."
        )
    price = solution.marginal_return if solution else float(np.median(iob))
    summary = {
        "week": schema.calendar.label(inputs.panel.week),
        "period": schema.period,
        "cities": limits.index["city"].nunique(),
        "outcome_name": schema.outcome_name,
        "total": round(float(spend.sum()), limits.decimals),
        "reference_total": round(float(reference.sum()), limits.decimals),
        "moved": round(float(np.abs(move).sum() - abs(move.sum())) / 2, limits.decimals),
        "outcome": float(forecast["outcome"].sum()),
        "reference_outcome": float(forecast["reference_outcome"].sum()),
        "gain": gain,
        "gain_low": gain - reach,
        "gain_high": gain + reach,
        "experiments": len(inputs.evidence),
        "confounding": teacher.confounding,
        "pinned_levers": teacher.pinned,
        "exploration": explored and {"cells": int((nudge != 0).sum()), "cost": explored.cost},
        "not_followed": _records(not_followed(inputs.plans, inputs.panel), schema),
        "levers": by_lever(teacher, spend, iob, centred),
        "solver": solution and solution.evidence(),
        "smoothing": {
            "experiment_weight": student.experiment_weight,
            "teacher_distance": dict(zip(limits.index["city"], student.distance.round(5).tolist())),
        },
        "binding_limits": advice.binding_limits(limits, solution) if solution else [],
        "frontier": _frontier(student, problem),
        "next_experiments": advice.next_experiments(problem, spend, draws, price, inputs.evidence),
        "flags": flags,
        "warnings": inputs.warnings + warnings,
    }
    # A national buy's curve is the sum of its cities', which `shown` adds up like any amount.
    curves = _curves(student, spend).reshape(len(cells), -1)
    points = [f"point_{i}" for i in range(curves.shape[1])]
    cells = shown(cells.join(pd.DataFrame(curves, columns=points)), schema)
    curves = cells[points].to_numpy().reshape(-1, 3, CURVE_POINTS)
    cells = cells.drop(columns=points)
    if schema.national:
        cells = cells.round(dict.fromkeys(MONEY, limits.decimals))
    bounds = shown(advice.bounds(limits, solution, inputs), schema)
    forecast, lines, spreads = shown(forecast, schema), curves[:, :2], curves[:, 2]
    return Plan(cells, forecast, summary, limits.decimals, lines, spreads, bounds=bounds)


def _frontier(student: Student, problem: Problem) -> list[dict[str, Any]]:
    """The best plans across the feasible range of the total."""
    limits, solutions = problem.limits, frontier(problem)
    before, ends = student.surfaces.lift(limits.reference).sum(), (solutions[0], solutions[-1])
    return [
        {
            "total": round(float(best.plan.sum()), limits.decimals),
            "outcome": float(student.outcome(best.plan).sum()),
            "gain": float(student.surfaces.lift(best.plan).sum() - before),
            # At either end the total cannot move both ways.
            "marginal_return": np.nan if any(best is end for end in ends) else best.marginal_return,
            "levers": dict(
                zip(limits.levers, best.plan.sum(axis=0).round(limits.decimals).tolist())
            ),
        }
        for best in solutions
    ]


def _records(cells: pd.DataFrame, schema: Schema) -> list[dict[str, Any]]:
    return list(shown(cells, schema).drop(columns="week").to_dict("records"))


def _curves(student: Student, spend: Floats) -> Floats:
    surfaces, steps = student.surfaces, np.linspace(0, 1, CURVE_POINTS)[:, None, None]
    points = surfaces.low + steps * (surfaces.high - surfaces.low)
    outcomes = [
        [surfaces.outcome(np.where(lever, point, spend)) for point in points]
        for lever in np.eye(spend.shape[1], dtype=bool)
    ]
    fewer = student.teacher.with_draws(BAND_DRAWS)
    spreads = [np.sqrt(np.square(fewer.gain_draws(point, spend)).mean(axis=0)) for point in points]
    parts = (
        points.transpose(1, 2, 0),
        np.transpose(outcomes, (2, 0, 1)),
        np.transpose(spreads, (1, 2, 0)),
    )
    return np.stack(parts, axis=2).reshape(-1, 3, CURVE_POINTS)
