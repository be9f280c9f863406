"""What is maximised: the surfaces, less a Hellinger penalty for leaving the reference."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits
from leverwise.estimator.carry import Carry
from leverwise.optimizer.bonus import Bonus
from leverwise.optimizer.quadratic import Partners, Quadratic, partners_in
from leverwise.smoothing.surfaces import Surfaces

SMOOTHING = 0.02  # of a cell's size: the width over which the root's corner at zero is rounded


@dataclass(frozen=True)
class Problem:
    """An objective, and the limits within which it is maximised."""

    surfaces: Surfaces
    limits: Limits
    # Each cell's weight in the penalty, in outcome for each unit of money: (markets, levers).
    penalty: Floats | None = None
    carry: Carry | None = None  # where the surfaces are of stocks
    bonus: Bonus | None = None
    guess: Floats | None = None  # a plan near the best, to start from if the limits allow it

    def lift(self, plan: Floats) -> float:
        """The surfaces' sum and any bonus, up to a constant."""
        lift = self.surfaces.lift(self.carry.stock(plan) if self.carry else plan).sum()
        return float(lift + (self.bonus.expand(plan.T)[0].sum() if self.bonus else 0.0))

    def slopes(self, plan: Floats) -> tuple[Floats, Floats]:
        """The surfaces' first and second derivatives by each cell, both (markets, levers)."""
        model = self.surfaces.expand((self.carry.stock(plan) if self.carry else plan).T)
        bends = np.einsum("llc->cl", model.hessian)
        if not self.carry:
            return model.gradient.T, bends
        bends = (bends.ravel() @ self.carry.matrix.power(2)).reshape(plan.shape)
        return self.carry.returns(model.gradient.T), bends

    def columns(self, plan: Floats) -> Floats:
        """A plan as the optimizer holds it, (levers, columns): any stocks, and then the markets.

        The objective is a sum over those columns, so each can step alone.
        """
        return (np.vstack([self.carry.stock(plan), plan]) if self.carry else plan).T.copy()

    def box(self) -> tuple[Floats, Floats]:
        """The least and the most of those."""
        floor = self.limits.floor
        ceiling = self.limits.ceiling
        if self.carry:
            floor, ceiling = map(np.vstack, zip(self.carry.span(floor, ceiling), (floor, ceiling)))
        return floor.T.copy(), ceiling.T.copy()

    def by_cell(self, gradient: Floats) -> Floats:
        """From derivatives by the columns to those by the plan, (markets, levers)."""
        if not self.carry:
            return gradient.T
        stocks = len(self.carry.inherited)
        return self.carry.returns(gradient.T[:stocks]) + gradient.T[stocks:]

    def without_lots(self) -> Self:
        return replace(self, limits=self.limits.without_lots())

    def with_total(self, total: float) -> Self:
        limits = replace(self.limits, total=round(total, self.limits.decimals))
        return replace(self, limits=limits)


@dataclass(frozen=True)
class Utility:
    """Each column's share of the objective. Arrays are (levers, columns).

    With S the plan's sum of |budgets|, eq. 12 times S is `weight * (root(b) - anchor)^2`, where
    `anchor` is the root of the reference scaled to that sum. So it separates by cell.
    """

    surfaces: Surfaces
    weight: Floats | None
    anchor: Floats
    corner: Floats
    bonus: Bonus | None = None
    stocks: int | None = None  # where the surfaces are of stocks: so many columns, which come first

    @classmethod
    def of(cls, problem: Problem, size: float) -> Self:
        """`size` is S. It is the total, unless some budgets are negative."""
        own = replace(cls._of_markets(problem, size), bonus=problem.bonus)
        if not problem.carry:
            return own
        # The surfaces are of the stocks, and the penalty is on the markets that follow them.
        stocks = ((0, 0), (len(problem.surfaces), 0))
        weight = None if own.weight is None else np.pad(own.weight, stocks)
        corner = np.pad(own.corner, stocks, constant_values=1)
        bonus = own.bonus and own.bonus.after(len(problem.surfaces))
        anchor = np.pad(own.anchor, stocks)
        return cls(problem.surfaces, weight, anchor, corner, bonus, len(problem.surfaces))

    @classmethod
    def _of_markets(cls, problem: Problem, size: float) -> Self:
        limits = problem.limits
        reference, before = limits.reference.T.copy(), float(np.abs(limits.reference).sum())
        if problem.penalty is None or not problem.penalty.any() or not before or not size:
            return cls(problem.surfaces, None, reference, reference)
        growth = size / before
        extent = np.maximum(np.abs(limits.floor), np.abs(limits.ceiling)).T.copy()
        own = np.where(reference == 0, extent, np.abs(reference))
        corner = SMOOTHING * np.where(own > 0, own, 1.0)
        weight = problem.penalty.T.copy() * max(growth, 1 / growth) ** (-1 / 3)
        return cls(problem.surfaces, weight, _root(growth * reference, corner)[0], corner)

    def take(self, cities: slice) -> Self:
        weight = None if self.weight is None else self.weight[:, cities]
        surfaces = self.surfaces.take(cities)
        bonus = self.bonus and self.bonus.take(cities)
        stocks = None if self.stocks is None else len(surfaces)
        anchor = self.anchor[:, cities]
        return type(self)(surfaces, weight, anchor, self.corner[:, cities], bonus, stocks)

    @cached_property
    def partners(self) -> Partners:
        return partners_in(self.surfaces.basis.terms, len(self.anchor))

    def expand(self, spend: Floats, order: int = 2) -> Quadratic:
        """With `order` 1 the Hessian's two parts are left empty."""
        levers, columns = spend.shape
        bent = columns if order > 1 else 0
        value = np.zeros(columns)
        gradient = np.zeros(spend.shape)
        diagonal = np.zeros((levers, bent))
        twist = np.zeros((*self.partners.shape, bent))
        if self.stocks != 0:
            own = slice(self.stocks)
            value[own], gradient[:, own], hessian = self.surfaces.expand(spend[:, own], order)
            if order > 1:
                each = np.arange(levers)
                diagonal[:, own] = hessian[each, each]
                twist[..., own] = hessian[each[:, None], self.partners]
        if self.weight is not None:
            root, slope, bend = _root(spend, self.corner)
            gap = root - self.anchor
            pull = self.weight * gap
            value, gradient = value - (pull * gap).sum(axis=0), gradient - 2 * pull * slope
            if order > 1:
                diagonal -= 2 * (self.weight * slope * slope + pull * bend)
        if self.bonus:
            added, slope, bend = self.bonus.expand(spend)
            value, gradient = value + added.sum(axis=0), gradient + slope
            if order > 1:
                diagonal += bend
        return Quadratic(value, gradient, diagonal, twist)

    def is_concave(self, floor: Floats, ceiling: Floats) -> bool:
        """The smoothed penalty is convex only well away from zero, on the reference's side."""
        if self.weight is not None:
            nearest = np.where(self.anchor > 0, floor, -ceiling)
            farthest = np.maximum(-floor, ceiling)
            # The smoothing's error in the curvature must stay below the curvature itself.
            clear = (nearest > 3 * self.corner) & (self.anchor != 0)
            clear &= self.anchor**2 * nearest**4 > 9 * farthest * self.corner**4
            if not (clear | (floor == ceiling) | (self.weight == 0)).all():
                return False
        return self.surfaces.is_concave()


def _root(spend: Floats, corner: Floats) -> tuple[Floats, Floats, Floats]:
    """A signed square root, smooth at zero, and its two derivatives.

    The sign makes a change from +b to -b count as a move, which |b| in eq. 12 would miss.
    """
    square, rounding = spend * spend, corner * corner
    inverse = 1 / (square + rounding)
    quarter = np.sqrt(np.sqrt(inverse))
    slope = (0.5 * square + rounding) * quarter * inverse
    bend = -spend * (0.25 * square + 1.5 * rounding) * quarter * inverse * inverse
    return spend * quarter, slope, bend
