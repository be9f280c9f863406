"""Smooth a teacher over the spend that limits and evidence allow, and pose the problem."""

from dataclasses import replace

import numpy as np

from leverwise.arrays import Floats
from leverwise.budget.build import penalty_weights
from leverwise.budget.limits import Limits
from leverwise.config import Config
from leverwise.estimator.teacher import Teacher
from leverwise.optimizer.admm import nearest_plan
from leverwise.optimizer.problem import Problem
from leverwise.planning.risk import cautious
from leverwise.smoothing.distil import Student, distil

MARGIN = 0.5  # of the reference: surfaces reach at least this far, ready for what-ifs
REACH = 2.0  # times the most that a cell has spent, or must: no plan goes farther
PINNED = 100.0  # a penalty weight at which twice the typical return moves a cell by 2%


def kept_to_the_measured(teacher: Teacher, config: Config) -> Teacher:
    """Where some levers are measured and others are not, pin the others.

    A test of one lever is no reason to move the rest on correlations.
    """
    table = teacher.calibration
    if config.gate.allow_observational or table is None or not table["informative"].any():
        return teacher
    reason = "no test or nudge has measured the return"
    pinned = dict.fromkeys(table.loc[~table["informative"], "lever"], reason)
    return replace(teacher, pinned=pinned | teacher.pinned)


def smooth(teacher: Teacher, limits: Limits, config: Config, also: Floats | None = None) -> Student:
    """Surfaces over all the spend that a plan may choose, and over the plan `also` if given.

    Limits say what is allowed, not what is known: a ceiling that stands for "no limit" is cut back
    to `REACH`. A total that forces cells beyond their past carries that range along with it.
    """
    reference, start = limits.reference, nearest_plan(limits)
    size = REACH * np.maximum(np.abs(start), teacher.scale)  # one freak week sets no range
    least, most = (np.clip(x * teacher.scale, -size, size) for x in (teacher.least, teacher.most))
    ends = [
        np.maximum(limits.floor, REACH * np.minimum(np.minimum(start, least), 0)),
        np.minimum(limits.ceiling, REACH * np.maximum(start, most)),
        *(reference + side * MARGIN * np.abs(reference) for side in (-1, 1)),
        start,
        start if also is None else also,
    ]
    low = np.min(ends, axis=0)
    high = np.maximum(np.max(ends, axis=0), low + 0.1 * teacher.scale)
    return distil(teacher, low, high, config, start)


def pose(student: Student, limits: Limits, config: Config) -> Problem:
    """The problem, within both the limits and the surfaces' ranges, at the configured risk."""
    surfaces, teacher, reference = student.surfaces, student.teacher, limits.reference
    if not surfaces.covers(limits.floor, limits.ceiling):
        scale = 10.0**limits.decimals
        limits = replace(
            limits,
            floor=np.maximum(limits.floor, np.ceil(surfaces.low * scale - 1e-3) / scale),
            ceiling=np.minimum(limits.ceiling, np.floor(surfaces.high * scale + 1e-3) / scale),
        )
    # The penalty's weight is relative to the typical return, so it has no units.
    returns = np.abs(teacher.iob(reference) * reference).sum()
    typical = returns / (np.abs(reference).sum() or 1.0)
    weights = penalty_weights(config.budget, limits) + PINNED * np.isin(
        limits.levers, [*teacher.pinned]
    )
    return cautious(Problem(surfaces, limits, typical * weights), teacher, config.budget.risk)
