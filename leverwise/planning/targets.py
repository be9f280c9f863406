"""Questions in which the total is the unknown. Each is judged by the posterior's own figures."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from leverwise.arrays import Floats, ratio
from leverwise.budget.build import Terms
from leverwise.budget.feasibility import require_feasible
from leverwise.config.schema import OutcomeFloor
from leverwise.errors import InputError, LeverwiseError
from leverwise.estimator.teacher import Teacher
from leverwise.optimizer.admm import QUICK, sketch, solve
from leverwise.optimizer.questions import least_total
from leverwise.optimizer.solution import Solution
from leverwise.planning.floors import floor_of
from leverwise.planning.levers import falling_return
from leverwise.planning.policy import Posed

# Of the usual total. With no `max_change`, a target is looked for this far, in steps of the range.
LEAST, MOST = 0.25, 2.0
PASSES = 6
SETTLED = 0.01  # of the total
MET = 0.02  # of a target return


def best_for(total: float, posed: Posed, terms: Terms) -> Solution:
    """The best plan for another total, by the same objective, with no regard for cents or lots."""
    total = round(total, posed.limits.decimals)
    limits = replace(posed.limits, total=total)
    if limits.possible_totals:
        limits = terms.limits(total, any_total=True)
    solution = sketch(posed.within(limits))
    if solution.status != "optimal":
        raise LeverwiseError(
            f"The optimizer stopped at its limit on a total of {limits.money(total)}. Ask for one "
            "total at a time."
        )
    return solution


def total_on_target(pose: Callable[[float | None], Posed], terms: Terms) -> tuple[float, list[str]]:
    """The planned weeks' total that answers the budget's question, and a warning if it misses.

    Caution is priced near one total, and default ranges move with it. So the search is made again
    from the total that it finds, until that stays put.

    Args:
        pose: Gives the problem for a total, or for the usual one.
        terms: The scenario's.
    """
    question = terms.budget.question
    posed = pose(None)
    usual = posed.limits.total
    target, figure = _target(terms, posed)
    reach = sorted([LEAST * usual, MOST * usual]) if posed.limits.possible_totals else None
    sign = 1 if question == "target_outcome" else -1  # only the outcome rises with the total

    for _ in range(PASSES):

        def surplus(total: float, posed: Posed = posed) -> float:
            return sign * (figure(posed, best_for(total, posed, terms)) - target)

        low, high = np.clip(require_feasible(posed.unpinned), *(reach or (-np.inf, np.inf)))
        may_dip = question in ("average_return", "unit_cost")
        found = least_total(surplus, low, high, posed.limits.cent, may_dip)
        total = round(float(found), posed.limits.decimals)
        has_settled = abs(total - posed.limits.total) <= SETTLED * abs(total)
        posed = pose(total)
        if has_settled:
            break

    reached = figure(posed, solve(posed.problem, QUICK))
    # Cents, lots and the new price of caution each cost a little, so the total is raised to suit.
    step = max(1e-5 * abs(total), float(np.maximum(*posed.limits.lots()).max()), posed.limits.cent)
    while question == "target_outcome" and reached < target and total < high:
        total = round(min(total + step, float(high)), posed.limits.decimals)
        posed = pose(total)
        reached = figure(posed, solve(posed.problem, QUICK))
        step *= 3
    return total, _misses(question, target, reached, posed.limits.money(posed.limits.total))


def _target(terms: Terms, posed: Posed) -> tuple[float, Callable[[Posed, Solution], float]]:
    """The figure that is asked for, and how a solution's own is found."""
    budget = terms.budget
    panel = terms.panel
    teacher = posed.student.teacher
    target = 1.0 if budget.figure is None else budget.figure
    if budget.question == "target_outcome":
        whole = floor_of(OutcomeFloor(name="", min=target), budget, panel)
        return target, lambda at, best: whole.outcome(teacher, at.effective(best.plan))
    if budget.question == "average_return":
        return target, lambda at, best: average_return(teacher, best.plan, at.effective(best.plan))
    if budget.question == "unit_cost":
        worth = np.ones(len(teacher.sizes))
        worth[teacher.city] = panel.worth(teacher.index)
        counted = replace(teacher, sizes=ratio(teacher.sizes, worth))
        return 1 / target, lambda at, best: average_return(
            counted, best.plan, at.effective(best.plan)
        )
    if budget.question == "most_profit" and not panel.schema.value:
        raise InputError(
            f"Profit needs to know what a unit of {panel.schema.outcome!r} is worth. Set "
            "`markets.value`: to the margin if it is revenue, or to 1 if it is profit already."
        )
    return target, lambda at, best: falling_return(at.iob(best.plan), best.plan, at.limits)


def average_return(teacher: Teacher, spend: Floats, effective: Floats) -> float:
    """What a plan adds to spending nothing in its weeks, for each unit of its total."""
    return float(ratio(teacher.gain(effective, 0 * spend), spend.sum(), np.nan))


def _misses(question: str, target: float, reached: float, total: str) -> list[str]:
    """Raise for a target that no total keeps. Warn where the search ended at the last total."""
    if question == "target_outcome" and reached < target:
        raise InputError(
            f"An outcome of {target:,.2f} is out of reach: the largest feasible total, {total}, "
            f"gives {reached:,.2f}. Lower it, or raise ceilings."
        )
    if question in ("average_return", "unit_cost") and reached < (1 - MET) * target:
        raise InputError(
            f"An average return of {target:.4g} is out of reach: the best is about {reached:.4g}. "
            "Ask for less, or lower floors."
        )
    if question in ("target_return", "most_profit") and abs(reached - target) > MET * abs(target):
        return [
            f"No total within the limits has a marginal return of {target:.3g}. At the nearest, "
            f"{total}, one more unit of money returns {reached:.3g}."
        ]
    return []
