"""A plan as people read it: each cell's budget and return, the forecast, and how sure it is."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits
from leverwise.errors import listing
from leverwise.inputs.reading import Inputs
from leverwise.optimizer.problem import Problem
from leverwise.optimizer.questions import frontier
from leverwise.optimizer.solution import Solution
from leverwise.planning import advice
from leverwise.smoothing.distil import Student
from leverwise.tables.presentation import shown

MONEY = ["reference", "budget", "floor", "ceiling"]
INTERVAL = (0.05, 0.95)
CURVE_POINTS = 13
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


def describe(
    student: Student, problem: Problem, limits: Limits, inputs: Inputs, choice: Solution | Floats
) -> Plan:
    """Describe a solution, or any other allocation that the surfaces cover."""
    surfaces, teacher, reference = student.surfaces, student.teacher, limits.reference
    solution = choice if isinstance(choice, Solution) else None
    spend = choice.plan if isinstance(choice, Solution) else choice
    schema = inputs.panel.schema
    iob = limits.pooled(np.maximum(surfaces.iob(spend), 0))
    own = limits.pooled(teacher.iob(spend))
    draws = limits.pooled(teacher.iob_draws(spend))
    low, high = np.quantile(draws + (iob - np.maximum(own, 0)), INTERVAL, axis=0)
    cells = limits.table(
        reference=reference,
        budget=spend,
        floor=limits.floor,
        ceiling=limits.ceiling,
        iob=iob,
        iob_low=np.minimum(low, iob),
        iob_high=np.maximum(high, iob),
    )
    forecast = limits.index.assign(
        outcome=surfaces.outcome(spend), reference_outcome=surfaces.outcome(reference)
    )

    # Each draw's gain differs from the teacher's by the integral of its slopes along the move.
    gain, move = float((surfaces.lift(spend) - surfaces.lift(reference)).sum()), spend - reference
    nodes = [reference + (0.5 + side / np.sqrt(12)) * move for side in (-1, 1)]
    doubt = sum(((teacher.iob_draws(at) - teacher.iob(at)) * move).sum(axis=(1, 2)) for at in nodes)
    gain_low, gain_high = gain + np.quantile(np.asarray(doubt) / 2, INTERVAL)

    flags, warnings = advice.flags(limits, spend, own, inputs)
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
        "gain_low": min(float(gain_low), gain),
        "gain_high": max(float(gain_high), gain),
        "experiments": len(inputs.evidence),
        "confounding": teacher.confounding,
        "solver": solution and solution.evidence(),
        "smoothing": {
            "experiment_weight": student.experiment_weight,
            "teacher_distance": dict(zip(limits.index["city"], student.distance.round(5).tolist())),
        },
        "binding_limits": advice.binding_limits(limits, solution) if solution else [],
        "frontier": frontier(problem).to_dict("records"),
        "next_experiments": advice.next_experiments(problem, spend, draws, price, inputs.evidence),
        "flags": flags,
        "warnings": inputs.warnings + warnings,
    }
    # A national buy's curve is the sum of its cities', which `shown` adds up like any amount.
    curves = _curves(student, spend).reshape(len(cells), -1)
    points = [f"point_{i}" for i in range(curves.shape[1])]
    cells = shown(cells.join(pd.DataFrame(curves, columns=points)), schema)
    curves = cells[points].to_numpy().reshape(-1, 2, CURVE_POINTS)
    cells = cells.drop(columns=points)
    if schema.national:
        cells = cells.round(dict.fromkeys(MONEY, limits.decimals))
    return Plan(cells, shown(forecast, schema), summary, limits.decimals, curves)


def _curves(student: Student, spend: Floats) -> Floats:
    surfaces, steps = student.surfaces, np.linspace(0, 1, CURVE_POINTS)[:, None, None]
    points = surfaces.low + steps * (surfaces.high - surfaces.low)
    outcomes = [
        [surfaces.outcome(np.where(lever, point, spend)) for point in points]
        for lever in np.eye(spend.shape[1], dtype=bool)
    ]
    both = np.stack([points.transpose(1, 2, 0), np.transpose(outcomes, (2, 0, 1))], axis=2)
    return both.reshape(-1, 2, CURVE_POINTS)
