"""Smooth a teacher over the spend that the limits allow, and pose the allocation problem."""

from dataclasses import replace

import numpy as np

from leverwise.arrays import Floats
from leverwise.budget.build import penalty_weights
from leverwise.budget.feasibility import total_range
from leverwise.budget.limits import Limits
from leverwise.config import Config
from leverwise.estimator.teacher import Teacher
from leverwise.optimizer.admm import solve
from leverwise.optimizer.problem import Problem
from leverwise.optimizer.questions import QUICK
from leverwise.smoothing.distil import Student, distil

MARGIN = 0.5  # of the reference: surfaces reach at least this far, ready for what-ifs
REACH = 2.0  # of a cell's size: and at first no farther, however loose its limits


def smooth(teacher: Teacher, limits: Limits, config: Config, also: Floats | None = None) -> Student:
    """Surfaces that cover the reference, the best plan, and the plan `also` if one is given.

    Five bases cannot describe a range a hundred times the spend, as a ceiling that stands for
    "no limit" would ask. So a surface's range grows only while the best plan presses on its end.
    """
    reference, floor, ceiling = limits.reference, limits.floor, limits.ceiling
    start = reference.clip(floor, ceiling)
    anchors = [
        start,
        reference - MARGIN * np.abs(reference),
        reference + MARGIN * np.abs(reference),
    ]
    anchors += [] if also is None else [also]
    reach = REACH * np.maximum(np.abs(start), teacher.scale)
    while True:
        low = np.min([np.maximum(floor, start - reach), *anchors], axis=0)
        high = np.max([np.minimum(ceiling, start + reach), *anchors], axis=0)
        high = np.maximum(high, low + 0.1 * teacher.scale)
        student = distil(teacher, low, high, config)
        if student.surfaces.covers(floor, ceiling):
            return student
        problem = pose(student, limits, config)
        span, inner = total_range(problem.limits), problem.limits
        pressing = np.ones(floor.shape, dtype=bool)
        if span and span[0] <= limits.total <= span[1]:
            plan = solve(problem, QUICK).plan
            pressing = (plan >= inner.ceiling) & (plan < ceiling)
            pressing |= (plan <= inner.floor) & (plan > floor)
        if not pressing.any():
            return student
        reach[pressing] *= 3


def pose(student: Student, limits: Limits, config: Config) -> Problem:
    """The problem, within both the limits and the surfaces' ranges."""
    surfaces, reference = student.surfaces, limits.reference
    if not surfaces.covers(limits.floor, limits.ceiling):
        scale = 10.0**limits.decimals
        limits = replace(
            limits,
            floor=np.maximum(limits.floor, np.ceil(surfaces.low * scale) / scale),
            ceiling=np.minimum(limits.ceiling, np.floor(surfaces.high * scale) / scale),
        )
    # The penalty's weight is relative to the typical return, so it has no units.
    returns = np.abs(student.teacher.iob(reference) * reference).sum()
    typical = returns / (np.abs(reference).sum() or 1.0)
    return Problem(surfaces, limits, typical * penalty_weights(config.budget, limits))
