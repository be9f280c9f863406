"""ADMM (eq. 13, 14): cities step alone, one projection joins them, and prices move."""

import time
from dataclasses import dataclass

import numpy as np

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits
from leverwise.budget.rounding import round_plan
from leverwise.config.schema import Optimizer
from leverwise.optimizer.cities import Cities, sharded
from leverwise.optimizer.problem import Problem, Utility
from leverwise.optimizer.projection import Projection
from leverwise.optimizer.quadratic import Quadratic, across
from leverwise.optimizer.solution import Solution

RELAXATION = 1.5
STABLE = 6.0  # rho over an upward curvature: prices oscillate below 2 / (2 - RELAXATION)
TOLERANCE = 2e-5  # on root mean square residuals
CITY_TOLERANCE = 1e-3  # on the worst cell, and on the constraints
STILL = 1e-6  # the objective's change, over the typical return on all that can move
ADAPT_UNTIL = 1000  # rounds
FLAT = 0.01  # the least rho, as a share of the typical return over a cell's range


@dataclass(frozen=True)
class Residuals:
    primal: float
    dual: float
    constraints: float
    worst_city: float
    objective_change: float

    def converged(self) -> bool:
        """The paper's four rules."""
        return (
            self.constraints <= CITY_TOLERANCE
            and self.worst_city <= CITY_TOLERANCE
            and self.objective_change <= STILL
            and max(self.primal, self.dual) <= TOLERANCE
        )


class Iterate:
    """The cities' `spend`, the projected `plan` and the `prices` between them: (levers, cities)."""

    def __init__(self, cities: Cities, project: Projection, start: Floats) -> None:
        self.cities, self.project = cities, project
        self.spend, self.plan = start, start
        self.model = cities.expand(start)
        self.prices = self.model.gradient
        width = project.ceiling - project.floor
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
        relaxed = planned + RELAXATION * (self.spend - planned)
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
        diagonal, project = self.model.diagonal, self.project
        own = np.maximum(np.abs(diagonal), self.least_rho)
        moving = ((self.plan > project.floor) & (self.plan < project.ceiling)) | (
            self.spend != self.plan
        )
        root = 1 / np.sqrt(own)
        twist = across(np.abs(self.model.twist), self.cities.partners, root * moving) * root
        convexity = twist + diagonal / own  # bounds the upward curvature, in multiples of `own`
        self.raised = np.maximum(convexity + np.maximum(twist, (STABLE - 1) * convexity), 1)
        self.rho = np.maximum(own * self.raised, least)


def solve(problem: Problem, settings: Optimizer) -> Solution:
    """The best plan within limits that are known to be feasible."""
    began, limits = time.perf_counter(), problem.limits
    start = _nearest(limits)
    utility, project = Utility.of(problem, float(np.abs(start).sum())), Projection(limits)
    with sharded(utility, limits, settings) as cities:
        iterate = Iterate(cities, project, start)
        at_start = iterate.model
        for done in range(settings.max_rounds):
            residuals = iterate.advance(done)
            if residuals.converged():
                break

    plan = round_plan(iterate.plan.T, limits)
    model = utility.expand(plan.T, order=1)
    if (model.value - at_start.value).sum() < 0:  # a local optimum, or rounding, lost ground
        plan, model = round_plan(start.T, limits), at_start
    # At an optimum a gradient step projects back onto the plan, and its prices are the limits'.
    reach = 1 / iterate.rho
    project.settled(plan.T + model.gradient * reach, reach)
    net = model.gradient - project.cell_prices()
    pinned = np.where(net > 0, project.ceiling <= plan.T, project.floor >= plan.T)
    concave = utility.is_concave(project.floor, project.ceiling)
    return Solution(
        plan=plan,
        status="optimal" if residuals.converged() else "iteration_limit",
        rounds=done + 1,
        seconds=time.perf_counter() - began,
        primal_residual=residuals.primal,
        dual_residual=residuals.dual,
        rho=float(iterate.raised.mean()),
        gap=_gap(project, plan.T, model) if concave else None,
        marginal_return=float(project.prices[0]),
        row_prices=project.prices[1:],
        cell_prices=(net * pinned).T,
    )


def nearest_plan(limits: Limits) -> Floats:
    """The allowed plan nearest the reference, with each cell moving in proportion to its size."""
    return round_plan(_nearest(limits).T, limits)


def _nearest(limits: Limits) -> Floats:
    size, width = np.abs(limits.reference), limits.ceiling - limits.floor
    size = np.where(size > 0, size, 1e-3 * np.minimum(width, size.mean() or np.inf))
    size = np.where(size > 0, size, size.mean() or 1.0)
    return Projection(limits).settled(limits.reference.T.copy(), size.T.copy())


def _gap(project: Projection, plan: Floats, model: Quadratic) -> float:
    """A concave objective lies under its tangent, so the tangent's best gain bounds its own."""
    net = model.gradient - project.cell_prices()
    farthest = np.where(net > 0, project.ceiling, project.floor)
    return float(np.vdot(net, farthest - plan)) + project.unused_value(plan)
