"""Questions put to a trained model: a new total, a target, or a plan made by hand."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.budget.feasibility import require_feasible, total_range
from leverwise.budget.limits import Limits
from leverwise.budget.national import split
from leverwise.config import Config
from leverwise.config.tables import Frame, Source
from leverwise.errors import InputError, listing
from leverwise.inputs.plans import recent_nudges
from leverwise.inputs.reading import Inputs
from leverwise.optimizer.admm import nearest_plan, solve
from leverwise.optimizer.problem import Problem
from leverwise.optimizer.questions import total_for_outcome, total_for_return
from leverwise.optimizer.solution import Solution
from leverwise.planning.exploration import explore, explore_held
from leverwise.planning.plan import Plan, describe
from leverwise.planning.posing import pose, smooth
from leverwise.smoothing.distil import Student
from leverwise.tables.cells import read_allocation
from leverwise.tables.panel import Panel
from leverwise.tables.table import Findings


@dataclass(frozen=True)
class Question:
    """At most one of these. With none, the best split of the configured total."""

    total: float | None = None
    target_return: float | None = None
    target_outcome: float | None = None
    score: Source | pd.DataFrame | None = None

    def __post_init__(self) -> None:
        asked = {name: value for name, value in vars(self).items() if value is not None}
        if len(asked) > 1:
            raise InputError(f"Ask one question at a time, not {' and '.join(asked)}.")
        for name, value in asked.items():
            if isinstance(value, int | float) and not np.isfinite(value):
                raise InputError(f"The {name.replace('_', ' ')} is {value}. Give a number.")

    def limits(self, inputs: Inputs, config: Config) -> Limits:
        """Feasible limits for the question. Where the total is the unknown, any will do."""
        if self.total is not None:
            config = config.changed("budget", total=self.total)
        limits = inputs.limits(config)
        unknown = any(v is not None for v in (self.target_return, self.target_outcome, self.score))
        if unknown and (span := total_range(limits)):
            limits = replace(limits, total=float(np.clip(limits.total, *span)))
        require_feasible(limits)
        return limits


def answer(question: Question, student: Student, inputs: Inputs, config: Config) -> Plan:
    limits = question.limits(inputs, config)
    score = question.score
    by_hand = None if score is None else _hand_made(score, limits, inputs.panel, config)
    student = covering(student, limits, config, by_hand)
    problem = pose(student, limits, config)
    if question.target_return is not None or question.target_outcome is not None:
        # Risk is priced near one total, so it is priced again near the one that is found.
        try:
            near = _on_target(question, problem, student).limits.total
        except InputError:  # out of reach, unless the price at the largest total says otherwise
            near = require_feasible(problem.limits)[1]
        problem = _on_target(question, pose(student, replace(limits, total=near), config), student)
    solution = solve(problem, config.optimizer)
    if by_hand is None:
        return chosen(student, problem, limits, inputs, solution, config)

    plan = describe(student, problem, limits, inputs, by_hand)
    broken = limits.breaches(by_hand)
    plan.summary["best_outcome"] = float(student.outcome(solution.plan).sum())
    lift = student.surfaces.lift
    plan.summary["best_gain"] = float((lift(solution.plan) - lift(limits.reference)).sum())
    plan.summary["broken_limits"] = broken
    plan.summary["warnings"] += [f"This plan breaks {listing(broken)}."] if broken else []
    return plan


def covering(
    student: Student, limits: Limits, config: Config, also: Floats | None = None
) -> Student:
    """The student if its surfaces cover all that the limits and `also` need; or else a new one."""
    needed = [
        limits.floor,
        limits.ceiling,
        limits.reference,
        limits.reference if also is None else also,
    ]
    if student.surfaces.covers(np.min(needed, axis=0), np.max(needed, axis=0)):
        return student
    return smooth(student.teacher, limits, config, also)


def chosen(
    student: Student,
    problem: Problem,
    limits: Limits,
    inputs: Inputs,
    best: Solution,
    config: Config,
) -> Plan:
    """The plan to act on: the best one, nudged if exploration is on."""
    explored = explore(student, problem, best, config) if config.exploration.enabled else None
    return describe(student, problem, limits, inputs, best, explored)


def held(student: Student, limits: Limits, inputs: Inputs, config: Config) -> Plan:
    """The allowed plan nearest the reference. The student only describes it."""
    problem, explored = pose(student, limits, config), None
    if config.exploration.enabled:
        nudged = recent_nudges(inputs.plans, inputs.panel, config.budget.reference_weeks)
        explored = explore_held(problem.limits, nudged, config)
    plan = describe(student, problem, limits, inputs, nearest_plan(problem.limits), explored)
    plan.summary["gain_low"] = min(plan.summary["gain_low"], 0.0)  # no trusted model promises any
    return plan


def _on_target(question: Question, problem: Problem, student: Student) -> Problem:
    """The problem at the total that meets the question's target."""
    if question.target_outcome is not None:
        total = total_for_outcome(problem, question.target_outcome, student.outcome)
    else:
        assert question.target_return is not None
        total = total_for_return(problem, question.target_return)
    return problem.with_total(total)


def _hand_made(
    score: Source | pd.DataFrame, limits: Limits, panel: Panel, config: Config
) -> Floats:
    source, frame = (score, None) if isinstance(score, Source) else (Frame(path="score"), score)
    findings = Findings(excluded=config.markets.exclude)
    spend = read_allocation(
        source, limits.index, limits.levers, ["budget", "spend"], findings, frame, panel
    )
    if len(missing := np.flatnonzero(np.isnan(spend))):
        raise InputError(
            f"{source.path.rpartition('/')[2]} has no row for "
            f"{listing(dict.fromkeys(map(limits.cell_name, missing)))}. "
            "Give every cell a budget, with 0 for none."
        )
    for lever, shares in limits.national.items():  # in whole units, as its limits are
        column = spend[:, limits.levers.index(lever)]
        column[:] = split(column / shares, shares, limits.index, limits.decimals)
    return spend
