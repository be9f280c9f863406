"""ADMM (eq. 13, 14): cities step alone, one projection joins them, and prices move."""

import time
from dataclasses import dataclass, replace

import numpy as np

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits
from leverwise.budget.lots import within_reach
from leverwise.budget.nearest import nearest_point
from leverwise.budget.projection import Projection, projection
from leverwise.budget.rounding import round_plan
from leverwise.config.schema import Optimizer
from leverwise.optimizer.cities import Cities, sharded
from leverwise.optimizer.lots import best_lots
from leverwise.optimizer.problem import Problem, Utility
from leverwise.optimizer.quadratic import across
from leverwise.optimizer.solution import Solution, Status

QUICK = Optimizer(solver="batched", ray="never")
MAX_RELAXATION = 1.9
STABLE = 3.0  # rho over an upward curvature: without relaxation, prices oscillate below 2
TOLERANCE = 2e-5  # on root mean square residuals
CITY_TOLERANCE = 1e-3  # on the worst cell, and on the constraints
STILL = 1e-6  # the objective's change, over the typical return on all that can move
ADAPT_UNTIL = 1000  # rounds
FLAT = 0.01  # the least rho, as a share of the typical return over a cell's range
LOTS_SECONDS = 60.0  # at most, of `max_seconds`


@dataclass(frozen=True)
class Residuals:
    """How far one round is from convergence."""

    primal: float
    dual: float
    constraints: float
    worst_city: float
    objective_change: float

    def converged(self, leeway: float) -> bool:
        """The paper's four rules, with each tolerance times the `leeway`."""
        return (
            self.constraints <= leeway * CITY_TOLERANCE
            and self.worst_city <= leeway * CITY_TOLERANCE
            and self.objective_change <= leeway * STILL
            and max(self.primal, self.dual) <= leeway * TOLERANCE
        )


class Iterate:
    """The cities' `spend`, the projected `plan` and the `prices` between them: (levers, cities)."""

    def __init__(
        self, cities: Cities, project: Projection, start: Floats, box: tuple[Floats, Floats]
    ) -> None:
        self.cities, self.project = cities, project
        self.floor, self.ceiling = box
        self.spend, self.plan = start, start
        self.model = cities.expand(start)
        self.prices = self.model.gradient
        width = self.ceiling - self.floor
        # A ceiling far beyond all spend says nothing of a cell's size.
        self.range = np.minimum(width, np.abs(start) + 10 * (np.abs(start).mean() or np.inf))
        self.movable = float(self.range.sum()) or 1.0
        self.share = self.range / self.movable
        self.range[width == 0] = self.movable
        self.typical = float(np.vdot(self.share, np.abs(self.prices))) or 1.0
        self.least_rho = FLAT * self.typical / self.range
        self.free = width > 0
        self.rho, self.raised = self.least_rho, np.ones(start.shape[1])
        self._adapt(self.least_rho)

    def advance(self, done: int) -> Residuals:
        before, spent, planned, rho = self.model, self.spend, self.plan, self.rho
        if done:  # prices start at the gradient, so no city would move in the first round
            pull = before.gradient - self.prices - rho * (spent - planned)
            self.spend, self.model = self.cities.step(
                spent, pull, rho - before.diagonal, before.twist
            )
        # A cell with a curvature h takes rho / (rho + h) of Newton's step. This makes up the rest.
        relaxation = (1 - before.diagonal / rho).clip(1, MAX_RELAXATION)
        relaxed = planned + relaxation * (self.spend - planned)
        reach = 1 / rho
        self.plan = self.project(relaxed + self.prices * reach, reach)
        self.prices = self.prices + rho * (relaxed - self.plan)

        move, apart = self.spend - spent, self.spend - self.plan
        primal, dual = apart / self.range, rho * (self.plan - planned) / self.typical
        # How far each city's own slope turned out from its model's: what its step left undone.
        foreseen = before.diagonal * move + across(before.twist, self.cities.partners, move)
        unforeseen = (self.model.gradient - before.gradient - foreseen) * self.free
        change = abs((self.model.value - before.value).sum() - np.vdot(self.prices, move))
        if done < ADAPT_UNTIL:
            met = np.abs(unforeseen) / (
                np.abs(move) + 0.1 * np.abs(move / self.range).max(0) * self.range + 1e-300
            )
            self._adapt(np.maximum(met, rho * (1 - 1 / (1.5 + done / 10))))
        return Residuals(
            primal=float(np.sqrt(np.vdot(self.share, primal * primal))),
            dual=float(np.sqrt(np.vdot(self.share, dual * dual))),
            constraints=abs(float(apart.sum())) / self.movable,
            worst_city=max(np.abs(primal).max(), np.abs(unforeseen).max() / self.typical),
            objective_change=change / (self.typical * self.movable),
        )

    def _adapt(self, least: Floats) -> None:
        """Set each cell's rho to its own curvature, which makes the rounds independent of size.

        Where a city's Hessian is not diagonally dominant among the cells that are moving, and so
        may be indefinite, raise their rho until the city's problem is safely concave.
        """
        diagonal = self.model.diagonal
        own = np.maximum(np.abs(diagonal), self.least_rho)
        moving = ((self.plan > self.floor) & (self.plan < self.ceiling)) | (self.spend != self.plan)
        root = 1 / np.sqrt(own)
        twist = across(np.abs(self.model.twist), self.cities.partners, root * moving) * root
        convexity = twist + diagonal / own  # bounds the upward curvature, in multiples of `own`
        self.raised = np.maximum(convexity + np.maximum(twist, (STABLE - 1) * convexity), 1)
        self.rho = np.maximum(own * self.raised, least)


def solve(problem: Problem, settings: Optimizer) -> Solution:
    """The best plan in whole cents and whole lots, within limits that are known to be feasible."""
    began = time.perf_counter()
    deadline = began + settings.max_seconds
    if not problem.limits.has_lots:
        return _continuous(problem, settings, deadline, rounded=True)[0]
    problem = replace(problem, limits=within_reach(problem.limits))
    free, utility, gain = _continuous(problem.without_lots(), settings, deadline, rounded=False)
    seconds = float(np.clip(deadline - time.perf_counter(), 1e-3, LOTS_SECONDS))
    limits, searched = best_lots(problem, utility, free.plan, gain, seconds)
    final = _continuous(replace(problem, limits=limits), settings, deadline, rounded=True)[0]
    values = (utility.expand(problem.columns(s.plan), order=1).value.sum() for s in (free, final))
    cost = max(float(np.subtract(*values)), 0.0)
    return replace(
        final,
        status=searched if final.status == "optimal" else final.status,
        seconds=time.perf_counter() - began,
        gap=None if free.gap is None else free.gap + cost,
        lots_cost=cost,
    )


def sketch(problem: Problem, leeway: float = 1.0) -> Solution:
    """The best plan with no regard for cents or lots, for questions that take many solves.

    A `leeway` above 1 widens every tolerance by that factor.
    """
    deadline = time.perf_counter() + QUICK.max_seconds
    return _continuous(problem.without_lots(), QUICK, deadline, rounded=False, leeway=leeway)[0]


def _continuous(
    problem: Problem, settings: Optimizer, deadline: float, rounded: bool, leeway: float = 1.0
) -> tuple[Solution, Utility, float]:
    """The solution by ADMM, its objective, and what it adds to that of the nearest plan."""
    began = time.perf_counter()
    limits = problem.limits
    start = nearest_point(limits)
    utility = Utility.of(problem, float(np.abs(start).sum()))
    project = projection(limits, problem.carry)
    box = problem.box()
    # From a guess that the limits do not allow, the prices can take very many rounds to catch up.
    first = start if problem.guess is None else problem.guess.clip(limits.floor, limits.ceiling)
    if first is not start and not limits.allows(first):
        first = start
    status: Status = "iteration_limit"
    with sharded(utility, problem, settings) as cities:
        iterate = Iterate(cities, project, problem.columns(first), box)
        for done in range(settings.max_rounds):
            residuals = iterate.advance(done)
            if residuals.converged(leeway) or time.perf_counter() > deadline:
                status = "optimal" if residuals.converged(leeway) else "time_limit"
                break
    if not project.has_converged:  # then its plan may not be allowed
        status = "iteration_limit"
    candidates = [project.plan, start] if project.has_converged else [start]

    # Every iterate is allowed, but a local optimum, an early end or rounding can lose ground.
    at_start = utility.expand(problem.columns(start), order=1)
    for found in candidates:
        plan = round_plan(found, limits) if rounded else found
        model = utility.expand(problem.columns(plan), order=1)
        if (gain := float((model.value - at_start.value).sum())) >= 0:
            break
    # At an optimum a gradient step projects back onto the plan, and its prices are the limits'.
    project(problem.columns(plan) + model.gradient / iterate.rho, 1 / iterate.rho, for_prices=True)
    charged = project.prices[0]
    if len(project.prices) > 1:
        charged = (project.prices @ limits.system()[0]).reshape(plan.shape)
    net = problem.by_cell(model.gradient) - charged
    pooled = limits.pooled(net)
    room = np.where(pooled > 0, limits.ceiling, limits.floor) - plan
    gap = float(np.vdot(pooled, room)) + _unused_value(limits, project.prices, plan)
    solution = Solution(
        plan=plan,
        status=status,
        rounds=done + 1,
        seconds=time.perf_counter() - began,
        primal_residual=residuals.primal,
        dual_residual=residuals.dual,
        rho=float(iterate.raised.mean()),
        # A concave objective lies under its tangent, so the tangent's best gain bounds its own.
        gap=gap if utility.is_concave(*box) else None,
        price=float(project.prices[0]),
        row_prices=project.prices[1:],
        cell_prices=net * (np.abs(room) <= limits.cent * bool(limits.national)),
    )
    return solution, utility, gain


def _unused_value(limits: Limits, prices: Floats, plan: Floats) -> float:
    """Price times slack, summed over the rows: zero when they are complementary."""
    if len(prices) == 1:
        return 0.0
    matrix, lower, upper = limits.system()
    sums = matrix @ plan.ravel()
    bound = np.select([prices > 0, prices < 0], [upper, lower], sums)
    return float(np.abs(prices * (bound - sums)).sum())
