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
from leverwise.optimizer.admm import sketch
from leverwise.optimizer.problem import Problem

LEAST_MOVE = 0.1  # of a cell's size: one that stays put is priced on this move
LEEWAY = 100  # on the solver's tolerances: the weights need only a plan near the best


def with_risk_priced(problem: Problem, teacher: Teacher, start: Floats, quantile: float) -> Problem:
    """The problem whose best plan about maximises that `quantile` of the gain over `start`.

    `start` is the allowed plan nearest the reference: what the total forces is no risk to price.
    """
    z = -NormalDist().inv_cdf(quantile)
    priced = problem
    own = 0 if problem.penalty is None else problem.penalty
    # Near the bold plan, and again near the one that it leads to.
    for _ in range(2 if z > 0 else 0):
        near = sketch(priced, LEEWAY).plan
        priced = replace(problem, penalty=z * _weights(teacher, start, near) + own, guess=near)
    return priced


def _weights(teacher: Teacher, start: Floats, plan: Floats) -> Floats:
    """Each cell's weight, such that the penalty grows as the gain's standard deviation does."""
    move = plan - start
    least = LEAST_MOVE * np.where(start == 0, teacher.unit, np.abs(start))
    probe = np.where(move < 0, -1, 1) * np.maximum(np.abs(move), least)
    probed = teacher.steady.gain_deviations(start + probe, start)
    deviations = probed * (move / probe)
    total = deviations.sum(axis=(1, 2))
    # A lever's cells err together, and that counts against them where they also move together.
    # Moves that hedge each other earn no discount, since the optimizer could undo the hedge.
    inflation = ratio(total @ deviations.sum(axis=1), np.square(deviations).sum(axis=(0, 1)), 1.0)
    hellinger = np.subtract(*(np.sign(b) * np.sqrt(np.abs(b)) for b in (start + probe, start))) ** 2
    # A plan that hardly moves has almost no spread, and dividing by that would freeze it.
    sd = max(total.std(), LEAST_MOVE * probed.std(axis=0).mean())
    return ratio(inflation.clip(min=1) * probed.var(axis=0), 2 * sd * hellinger)
