"""Outcomes that must stay above a floor, as rows of the limits.

An outcome is concave in the plan, so it lies under each of its tangents, and a plan that keeps the
floor keeps them all. Tangents are added until the best plan keeps the floor too (Kelley, 1960).
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, ratio
from leverwise.budget.easing import eased
from leverwise.budget.limits import Row
from leverwise.budget.spending import period_so_far, stand_ins
from leverwise.config.schema import Budget, OutcomeFloor
from leverwise.estimator.teacher import Teacher
from leverwise.optimizer.admm import sketch
from leverwise.optimizer.problem import Problem
from leverwise.tables.panel import Panel

TANGENTS = 15  # at most, for each floor
MARGIN = 0.01  # of the first shortfall. Tangents near the floor from below, so they aim this high.


@dataclass(frozen=True)
class Floor:
    """One of `budget.outcome_floors`, in that outcome's own unit."""

    name: str
    least: float
    reached: float  # already, within a fixed period
    counted: Floats  # (markets,) what a unit of each one's valued outcome counts for
    other: int | None  # its place among the schema's `others`, if it is not on the whole outcome

    def outcome(self, teacher: Teacher, spend: Floats) -> float:
        """What it is forecast to come to."""
        return self.reached + float(self._own(teacher).outcome(spend) @ self.counted)

    def slopes(self, teacher: Teacher, spend: Floats) -> Floats:
        """That outcome's derivative by each cell, as (markets, levers)."""
        return self._own(teacher).outcome_slopes(spend, self.counted)

    def _own(self, teacher: Teacher) -> Teacher:
        return teacher if self.other is None else teacher.others[self.other]


def floors_of(budget: Budget, panel: Panel) -> list[Floor]:
    """The configuration's, each with what its outcome has reached so far."""
    return [floor_of(floor, budget, panel) for floor in budget.outcome_floors]


def floor_of(floor: OutcomeFloor, budget: Budget, panel: Panel) -> Floor:
    """One that holds over the `budget`'s period."""
    others = panel.schema.others
    name = floor.outcome if floor.outcome in others else ""

    def counted(rows: pd.DataFrame) -> Floats:
        is_inside = rows["city"].isin(floor.cities or rows["city"]).to_numpy()
        return ratio(is_inside, panel.worth(rows, name))

    past = pd.concat([period_so_far(panel, budget), stand_ins(panel, budget)], ignore_index=True)
    reached = float(past[others.get(name, "outcome")].fillna(0) @ counted(past))
    other = [*others].index(name) if name else None
    return Floor(floor.name, floor.min, reached, counted(panel.future) * panel.is_forecast, other)


def above_floors(problem: Problem, teacher: Teacher, floors: list[Floor]) -> Problem:
    """With rows that keep the floors. One that is out of reach is come as near to as can be."""
    margins: dict[int, float] = {}
    hard = len(problem.limits.rows)
    cut = problem
    for _ in range(TANGENTS if floors else 0):
        plan = sketch(cut).plan
        rows = []
        for i, floor in enumerate(floors):
            shortfall = floor.least - floor.outcome(teacher, plan)
            slopes = floor.slopes(teacher, plan).ravel()
            size = np.abs(slopes).max()
            if shortfall > 0 and size:
                rise = shortfall + margins.setdefault(i, MARGIN * shortfall)
                cells = np.flatnonzero(slopes)
                least = (slopes @ plan.ravel() + rise) / size
                name = f"the outcome floor {floor.name!r}"
                rows.append(Row(name, cells.tolist(), (slopes[cells] / size).tolist(), least))
        if not rows:
            break
        limits = replace(cut.limits, rows=cut.limits.rows + rows)
        soft = [*range(hard, len(limits.rows))]
        within, given = eased(limits, soft, with_total=True, together=np.ones(len(soft)))
        if given.any():  # at the very edge there is one plan, which cents and lots may not hold
            for i in soft:
                row = within.rows[i]
                within.rows[i] = replace(row, lower=row.lower - MARGIN * given.max())
        cut = replace(problem, limits=within)
        if given.any():
            break
    return cut
