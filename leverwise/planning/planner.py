"""From one scenario to its budgets. Every door plans by this path, and each choice is verified.

limits -> the total that a target asks for -> pose -> solve -> steady -> nudge -> verify
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

from leverwise.arrays import Floats
from leverwise.budget.build import Terms
from leverwise.budget.feasibility import require_feasible
from leverwise.budget.limits import Limits
from leverwise.budget.nearest import nearest_plan
from leverwise.budget.verifier import verify
from leverwise.config import Config
from leverwise.inputs.plans import recent_nudges
from leverwise.inputs.reading import Inputs
from leverwise.optimizer.admm import solve
from leverwise.optimizer.solution import Solution
from leverwise.planning.exploration import Explored, explore, explore_held
from leverwise.planning.policy import Policy, Posed
from leverwise.planning.split import Platforms
from leverwise.planning.steadiness import steadied
from leverwise.planning.targets import total_on_target
from leverwise.smoothing.student import Student


@dataclass(frozen=True)
class Choice:
    """Budgets, and how they were come by."""

    spend: Floats  # (markets, levers), nudges included
    total: float | None = None  # that a target led to; None where the scenario gave its own
    solution: Solution | None = None  # None for budgets that were held, or made by hand
    explored: Explored | None = None
    warnings: list[str] = field(default_factory=list)
    keeps_shares: bool = False  # of campaigns, as a plan does in which no model has a say


@dataclass(frozen=True)
class Planner:
    """One model under one scenario, which is its configuration's `budget`."""

    student: Student
    inputs: Inputs
    config: Config
    terms: Terms
    any_total: bool = False  # the nearest feasible total will do, as it does for a target

    @cached_property
    def policy(self) -> Policy:
        platforms = Platforms.of(self.inputs.reports, self.inputs.panel, self.student.teacher)
        return replace(Policy.of(self.config, self.inputs.panel), platforms=platforms)

    def limits(self, total: float | None = None) -> Limits:
        """For the scenario's own total, or for another one. Raises if no plan keeps them."""
        limits = self.terms.limits(total, self.any_total or self.config.budget.question != "total")
        require_feasible(limits)
        return limits

    def pose(self, total: float | None = None) -> Posed:
        """The problem within those limits."""
        if total not in self._posed:
            self._posed[total] = self.policy.pose(self.student, self.limits(total))
        return self._posed[total]

    @cached_property
    def _posed(self) -> dict[float | None, Posed]:
        return {}

    def posed_for(self, choice: Choice) -> Posed:
        """The problem that a `choice` answers."""
        posed = self.pose(choice.total)
        if posed.split and choice.keeps_shares:
            return replace(posed, split=posed.split.keeping_shares())
        return posed

    def best(self) -> Choice:
        """The plan to act on: the best one, steadied within a fixed period, and perhaps nudged."""
        budget = self.config.budget
        total = None
        warnings: list[str] = []
        if budget.question != "total":
            total, warnings = total_on_target(self.pose, self.terms)
        posed = self.pose(total)
        solution = solve(posed.problem, self.config.optimizer)
        # A new target is cause enough to change the standing plan.
        if budget.start is not None and total is None and self.inputs.standing is not None:
            solution = steadied(posed.problem, solution, self.inputs.standing)
        explored = None
        if self.config.exploration.enabled:
            explored = explore(posed, solution, self.config.exploration.max_cost, self._seed)
        spend = explored.spend if explored else solution.plan
        verify(spend, posed.limits)
        return Choice(spend, total, solution, explored, warnings)

    def held(self) -> Choice:
        """The allowed plan nearest the reference, perhaps nudged. No model has a say in it."""
        posed = self.pose()
        limits = replace(posed.unpinned, rows=posed.limits.rows)  # outcome floors need a model
        explored = None
        if self.config.exploration.enabled:
            weeks = self.config.budget.reference_weeks
            nudged = recent_nudges(self.inputs.plans, self.inputs.panel, weeks)
            explored = explore_held(limits, nudged, self.config.exploration.max_cost, self._seed)
        spend = explored.spend if explored else nearest_plan(limits)
        verify(spend, posed.limits)
        return Choice(spend, explored=explored, keeps_shares=True)

    @property
    def _seed(self) -> int:
        return self.config.model.seed
