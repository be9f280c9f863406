"""Plan for a quantile of the gain, and not only for its mean.

That quantile is mean - z x sd. Near a given plan, sd is variance / (2 x its sd there) plus a
constant, and each cell's part of the variance grows about as the square of its move. So it can be
paid as more weight on eq. 12's penalty, cell by cell, and the optimizer needs nothing new.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from leverwise.arrays import Floats, ratio
from leverwise.estimator.teacher import Teacher
from leverwise.optimizer.admm import nearest_plan, solve
from leverwise.optimizer.problem import Problem
from leverwise.optimizer.questions import QUICK

ROUNDS = 2
PROBE = 0.1  # of a cell's size: the move on which one that stays put is priced


def cautious(problem: Problem, teacher: Teacher, quantile: float) -> Problem:
    """The problem whose best plan about maximises that `quantile` of the gain."""
    z, base = -NormalDist().inv_cdf(quantile), 0 if problem.penalty is None else problem.penalty
    if z <= 0:
        return problem
    start = nearest_plan(problem.limits)  # what the total forces is no choice, and no risk to price
    for _ in range(ROUNDS):
        weights = _weights(teacher, start, solve(problem, QUICK).plan)
        problem = replace(problem, penalty=base + z * weights)
    return problem


def _weights(teacher: Teacher, start: Floats, plan: Floats) -> Floats:
    """Each cell's weight, such that the penalty grows as the gain's standard deviation does."""
    least = PROBE * np.where(start == 0, teacher.scale, np.abs(start))
    move = plan - start
    probe = np.where(move < 0, -1, 1) * np.maximum(np.abs(move), least)
    probed = teacher.gain_draws(start + probe, start)
    draws = probed * (move / probe)
    by_lever, gain = draws.sum(axis=1), draws.sum(axis=(1, 2))
    # A lever's cells err together, and that counts against them where they also move together.
    together = ratio(gain @ by_lever, np.square(draws).sum(axis=(0, 1)), 1.0).clip(min=1)
    distance = np.subtract(*(np.sign(b) * np.sqrt(np.abs(b)) for b in (start + probe, start))) ** 2
    spread = max(gain.std(), PROBE * probed.std(axis=0).mean())
    return ratio(together * probed.var(axis=0), 2 * spread * distance)
