"""The one planning policy: from a posterior and the user's limits to the problem to solve.

Caution enters here and nowhere else, as limits and as weights on the paper's penalty. So it moves
budgets, and changes no reported figure.

1. Range. No cell goes past twice the most that it has spent, or that the total forces on it.
2. Smoothing. Rising, concave splines are fitted to the posterior's mode over that range.
3. Pins. A lever whose return is not known stays at its reference.
4. Campaigns. Each budget is credited with what its best split among them would add.
5. Penalty. Leaving the reference costs the Hellinger penalty of eq. 12.
6. Risk. The penalty grows until the best plan is that for the `risk` quantile of the gain.
7. Floors. Rows are added until the best plan keeps each outcome above its floor.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from leverwise.arrays import Floats
from leverwise.budget.feasibility import holds_total, total_range
from leverwise.budget.limits import Limits
from leverwise.budget.nearest import nearest_plan
from leverwise.config import Config
from leverwise.config.schema import DEFAULT_MOVE, Optimizer, Penalty, Smoothing
from leverwise.estimator.teacher import Teacher
from leverwise.optimizer.admm import QUICK, solve
from leverwise.optimizer.problem import Problem
from leverwise.planning.floors import Floor, above_floors, floors_of
from leverwise.planning.risk import LEAST_MOVE, with_risk_priced
from leverwise.planning.split import Platforms, Split
from leverwise.smoothing.distil import Student, distil
from leverwise.tables.panel import Panel

MARGIN = 0.5  # of the reference: the range reaches at least this far, ready for what-ifs
REACH = 2.0  # times the most that a cell has spent, or must
UNMEASURED = "no test has measured the return"
IMPRECISE = "no test has measured the return closely enough"


@dataclass(frozen=True)
class Posed:
    """A problem, with what it was made from.

    Each set of limits lies within the one before: `limits`, `unpinned`, and the problem's own.
    """

    problem: Problem
    student: Student
    limits: Limits  # the user's own
    unpinned: Limits  # those within the range and above the floors: the problem's, but for the pins
    pinned: dict[str, str]  # levers, each with the reason
    floors: list[Floor]
    split: Split | None = None  # among campaigns

    def yields(self, plan: Floats) -> Floats:
        """See `Split.yields`."""
        return self.split.yields(plan) if self.split else np.ones(plan.shape)

    def effective(self, plan: Floats) -> Floats:
        """The spend to ask the posterior about: that which does as much in today's campaigns."""
        return plan * self.yields(plan)

    def iob(self, plan: Floats) -> Floats:
        """Each cell's marginal return, with its campaigns growing in proportion."""
        yields = self.yields(plan)
        return self.student.teacher.iob(plan * yields) * yields

    def within(self, limits: Limits) -> Problem:
        """The same objective for another total, whose own `limits` these are.

        Where the splines or the floors do not allow them, this total's limits stand in.
        """
        tangents = self.unpinned.rows[len(self.limits.rows) :]
        near = replace(limits.within(*self.student.span), rows=limits.rows + tangents)
        if not holds_total(near, total_range(near)):
            near = replace(self.unpinned, total=limits.total)
        near = _with_pins(near.without_lots(), self.pinned)
        return replace(
            self.problem, limits=near, bonus=self.split.bonus(near) if self.split else None
        )


@dataclass(frozen=True)
class Policy:
    """Every setting that stands between a posterior and its plan."""

    penalty: Penalty
    risk: float
    allow_observational: bool
    smoothing: Smoothing
    optimizer: Optimizer
    weights: dict[str, float] = field(default_factory=dict)  # on some cities' outcomes
    floors: list[Floor] = field(default_factory=list)
    move: float = DEFAULT_MOVE  # of a campaign's budget
    platforms: Platforms | None = None  # without them, campaigns keep their shares

    @classmethod
    def of(cls, config: Config, panel: Panel | None = None) -> Self:
        """The policy that a configuration asks for. Outcome floors need the `panel` to plan."""
        return cls(
            penalty=config.budget.penalty,
            risk=config.budget.risk,
            allow_observational=config.gate.allow_observational,
            smoothing=config.smoothing,
            optimizer=config.optimizer,
            weights=config.budget.weights,
            floors=floors_of(config.budget, panel) if panel else [],
            move=config.budget.move,
        )

    def smooth(self, teacher: Teacher, limits: Limits) -> Student:
        """Splines over the range of spend that these limits need."""
        start = nearest_plan(limits)
        low, high = _spend_range(teacher, limits, start)
        return distil(teacher, low, high, self.smoothing, self.optimizer.ray, start)

    def pose(self, student: Student, limits: Limits) -> Posed:
        """The problem. A `student` that does not cover the range is smoothed again."""
        teacher = student.teacher
        start = nearest_plan(limits)
        unpinned = limits.within(*_spend_range(teacher, limits, start))
        if not student.covers(unpinned.floor, unpinned.ceiling):
            student = self.smooth(teacher, limits)
        pinned = self.pinned(teacher)
        narrowed = _with_pins(unpinned, pinned)
        if pinned:
            start = nearest_plan(narrowed)

        # The penalty's weights are relative to the typical return, so they have no units.
        spend = np.abs(limits.reference) * ~np.isin(limits.levers, [*pinned])
        typical = (np.abs(teacher.iob(limits.reference)) * spend).sum() / (spend.sum() or 1.0)
        carry = None if teacher.is_held else teacher.carry
        problem = Problem(student.surfaces, narrowed, typical * self.penalty_weights(limits), carry)
        split = self._split(teacher, limits, start, pinned)
        problem = replace(problem, bonus=split.bonus(narrowed) if split else None)
        problem = self._weighted(with_risk_priced(problem, teacher, start, self.risk), teacher)
        floors = [floor for floor in self.floors if teacher.others or floor.other is None]
        problem = above_floors(problem, teacher, floors)
        unpinned = replace(unpinned, rows=problem.limits.rows)
        return Posed(problem, student, limits, unpinned, pinned, floors, split)

    def plan(self, student: Student, limits: Limits) -> Floats:
        """The best budgets (markets, levers), solved in this process."""
        return solve(self.pose(student, limits).problem, QUICK).plan

    def pinned(self, teacher: Teacher) -> dict[str, str]:
        """The levers that history cannot identify and, where some are measured, all the others.

        A test of one lever is no reason to move the rest on correlations. With none measured, it is
        for the gate to hold the plan.
        """
        table = teacher.calibration
        if self.allow_observational or not table["informative"].any():
            return teacher.unidentified
        unmeasured = table[~table["informative"]]
        reasons = np.where(unmeasured["tests"] > 0, IMPRECISE, UNMEASURED).tolist()
        return dict(zip(unmeasured["lever"], reasons)) | teacher.unidentified

    def penalty_weights(self, limits: Limits) -> Floats:
        """Alpha x kappa of eq. 12, times the overall weight, as (markets, levers)."""
        cities = [self.penalty.cities.get(city, 1.0) for city in limits.index["city"]]
        levers = [self.penalty.levers.get(lever, 1.0) for lever in limits.levers]
        return self.penalty.weight * np.outer(cities, levers)

    def _split(
        self, teacher: Teacher, limits: Limits, start: Floats, pinned: dict[str, str]
    ) -> Split | None:
        """Campaigns keep their shares in a lever that is pinned, or fixed at its reference."""
        if limits.campaigns is None:
            return None
        is_kept = (limits.floor == limits.reference) & (limits.ceiling == limits.reference)
        is_kept |= np.isin(limits.levers, [*pinned])
        weights = limits.index["city"].map(self.weights).fillna(1.0).to_numpy()[:, None]
        returns = weights * teacher.iob(start).clip(min=0) * ~is_kept
        return Split.of(limits, self.platforms, self.move, self.risk, returns)

    def _weighted(self, problem: Problem, teacher: Teacher) -> Problem:
        """With each city's part of the objective times its weight."""
        if not self.weights:
            return problem
        weights = teacher.stocks.cities.map(self.weights).fillna(1.0).to_numpy()
        penalty = weights[: len(teacher.index), None] * problem.penalty
        return replace(problem, surfaces=problem.surfaces.weighted(weights), penalty=penalty)


def _with_pins(limits: Limits, pinned: dict[str, str]) -> Limits:
    """With the `pinned` levers fixed: at the reference if the others can make up the total."""
    if not pinned:
        return limits
    buys = limits.buys
    is_pinned = limits.budgets["lever"].isin(pinned).to_numpy()
    usual = buys.summed(limits.reference.clip(limits.floor, limits.ceiling))
    kept = limits.with_box(is_pinned, usual, usual)
    if not limits.has_lots and holds_total(kept, total_range(kept)):
        return kept
    nearest = buys.summed(nearest_plan(limits))
    return limits.with_box(is_pinned, nearest, nearest)


def _spend_range(teacher: Teacher, limits: Limits, start: Floats) -> tuple[Floats, Floats]:
    """Each cell's least and most spend. `start` is the allowed plan nearest the reference.

    Limits say what is allowed, not what is known: a ceiling that stands for "no limit" is cut back.
    """
    least = np.minimum(np.minimum(start, teacher.least[:, teacher.city].T), 0)
    most = np.maximum(start, teacher.most[:, teacher.city].T)
    ends = [np.maximum(limits.floor, REACH * least), np.minimum(limits.ceiling, REACH * most)]
    usual = start if limits.possible_totals else limits.reference
    ends += [usual + side * MARGIN * np.abs(usual) for side in (-1, 1)]
    if limits.has_lots:  # the next lot up is within range
        lots = (limits.buys.spreading @ np.add(*limits.lots())).reshape(start.shape)
        ends.append(np.minimum(limits.ceiling, start + lots))
    low = np.min([start, *ends], axis=0)
    return low, np.maximum(np.max([start, *ends], axis=0), low + LEAST_MOVE * teacher.unit)
