"""The allowed plan nearest to a point, and the limits' prices: ADMM's step across cities.

It minimises `sum (projected - point)^2 / (2 * reach)`. Points are (levers, columns), like
everything inside the optimizer: see `Problem.columns`.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from leverwise.arrays import Floats
from leverwise.budget.active_set import ActiveSet
from leverwise.budget.limits import Limits
from leverwise.errors import LeverwiseError

PRECISION = 1e-13  # of the search for the total's price, relative to the amounts
MAX_STEPS = 300
TOLERANCE = 1e-9  # of the quadratic program, likewise
ITERATIONS = 250  # of that program, at most
ACTIVE_SET_SHARE = 8  # it gets one step for so many of those


class Carry(Protocol):
    """How a plan becomes the stocks that stand in front of it in a point."""

    @property
    def matrix(self) -> sparse.csr_array:
        """From a flattened plan to flattened stocks."""

    def stock(self, spend: Floats) -> Floats:
        """Of a plan, with what is left of earlier spend."""


class Projection(ABC):
    """Its attributes are those of the last call."""

    plan: Floats  # (markets, levers)
    prices: Floats  # of each row of `Limits.system`
    has_converged: bool = True

    @abstractmethod
    def __call__(self, point: Floats, reach: Floats, for_prices: bool = False) -> Floats:
        """The projected point. Only a call that is `for_prices` leaves `prices` fit to report."""

    def require_converged(self) -> None:
        """Raise if the last call stopped short, for its plan may not keep the limits."""
        if not self.has_converged:
            raise LeverwiseError(
                "The search for an allowed plan stopped at its limit of iterations. Your limits "
                "may well hold: a little more room in the tightest of them should let it finish."
            )


def projection(limits: Limits, carry: Carry | None = None) -> Projection:
    """The quickest kind that holds these limits."""
    plain = not (limits.rows or limits.national or carry) and limits.steps is None
    return OnTotal(limits) if plain else OnRows(limits, carry)


class OnTotal(Projection):
    """For floors, ceilings and the total. Given its price, the plan is a clipped shift."""

    def __init__(self, limits: Limits) -> None:
        self.floor = limits.floor.T.copy()
        self.ceiling = limits.ceiling.T.copy()
        self.total = limits.total
        self.cent = limits.cent
        self.tolerance = PRECISION * np.maximum(-self.floor, self.ceiling).sum()
        self.prices: Floats = np.zeros(1)
        self.plan = limits.reference

    def __call__(self, point: Floats, reach: Floats, for_prices: bool = False) -> Floats:
        """By Newton's method from the last price, within a bracket."""
        below = -np.inf
        above = np.inf
        price = self.prices[0]
        stride = 1.0
        for _ in range(MAX_STEPS):
            moved = point - price * reach
            plan = np.minimum(np.maximum(moved, self.floor), self.ceiling)
            excess = plan.sum() - self.total
            if abs(excess) <= self.tolerance:
                break
            below, above = (price, above) if excess > 0 else (below, price)
            slope = np.vdot(reach, plan == moved)
            if not slope:  # every cell is pinned: stride out until one comes free
                stride *= 4
                slope = reach.sum() / stride
            guess = price + excess / slope if slope else price
            if not below < guess < above:
                guess = (below + above) / 2
            if not below < guess < above or stride > 1e30:
                break
            price = guess
        self.has_converged = abs(excess) <= max(1e3 * self.tolerance, self.cent)
        self.prices[0] = price
        self.plan = plan.T
        return plan


class OnRows(Projection):
    """For any limits: a sparse quadratic program.

    Its variables are the free buys, each over its own size. With a `carry` the point has stocks
    too, which gives each lever of each city a banded Hessian over its weeks. An `ActiveSet` solves
    it from the last call's solution. Where that fails, PIQP's interior-point method does.
    """

    def __init__(self, limits: Limits, carry: Carry | None) -> None:
        buys = limits.buys
        floor = buys.summed(limits.floor)
        ceiling = buys.summed(limits.ceiling)
        free = ceiling > floor
        size = np.abs(buys.summed(limits.reference)).clip(floor, np.maximum(-floor, ceiling))
        size = size + 0.01 * (size.mean() or np.abs(ceiling).mean() or 1.0)
        self._fixed = limits.floor.ravel() * ~free[buys.of_cell]
        self._to_plan = _scaled(buys.spreading, size)[:, free]
        self._box = (floor / size)[free], (ceiling / size)[free]
        self._shape = limits.floor.shape
        self._to_point = self._to_plan
        self._offset = self._fixed
        if carry:
            self._to_point = sparse.vstack([carry.matrix @ self._to_plan, self._to_plan], "csr")
            self._offset = np.append(carry.stock(self._fixed), self._fixed)
        self._from_point = self._to_point.T.tocsr()

        matrix, lower, upper = limits.system()
        rows = matrix @ self._to_plan
        norms = np.sqrt(rows.power(2).sum(axis=1))
        self._live = norms > 0
        self._norms = norms[self._live]
        self._rows = _scaled(rows[self._live].T.tocsr(), 1 / self._norms).T.tocsr()
        taken = matrix @ self._fixed
        self._sides = [(side - taken)[self._live] / self._norms for side in (lower, upper)]
        self.prices: Floats = np.zeros(len(norms))
        self.plan = self._fixed.reshape(self._shape)

    def __call__(self, point: Floats, reach: Floats, for_prices: bool = False) -> Floats:
        chosen: Floats = np.zeros(0)
        if self._to_plan.shape[1]:
            weighted = _scaled(self._from_point, 1 / reach.T.ravel())
            pull = weighted @ (point.T.ravel() - self._offset)
            chosen = self._solved(weighted @ self._to_point, pull, for_prices)
        self.plan = (self._fixed + self._to_plan @ chosen).reshape(self._shape)
        return (self._offset + self._to_point @ chosen).reshape(point.shape[::-1]).T

    @cached_property
    def _active_set(self) -> ActiveSet:
        """Its rows are the limits', and then one for each variable's floor and ceiling."""
        rows = sparse.vstack([self._rows, sparse.eye_array(self._rows.shape[1], format="csr")])
        lower, upper = map(np.append, self._sides, self._box)
        return ActiveSet(abs(self._from_point) @ abs(self._to_point), rows, lower, upper, TOLERANCE)

    def _solved(self, hessian: sparse.csr_array, pull: Floats, for_prices: bool) -> Floats:
        """The variables that minimise `x @ hessian @ x / 2 - pull @ x`. It sets the prices."""
        last = self._active_set
        self.has_converged = last.solve(hessian, pull, ITERATIONS // ACTIVE_SET_SHARE)
        # Of all the prices that would do, an interior point gives central ones, and not extremes.
        if not self.has_converged or (for_prices and not last.has_unique_prices):
            last.x, last.prices = self._by_interior_point(hessian, pull)
        of_rows, of_box = np.split(last.prices, [len(self._norms)])
        self.prices[self._live] = of_rows / self._norms
        floor, ceiling = self._box
        near = np.sqrt(TOLERANCE) / 30
        chosen = np.clip(last.x, floor, ceiling)
        chosen = np.where((of_box < 0) & (chosen - floor < near), floor, chosen)
        return np.where((of_box > 0) & (ceiling - chosen < near), ceiling, chosen)

    def _by_interior_point(self, hessian: sparse.csr_array, pull: Floats) -> tuple[Floats, Floats]:
        """The variables, and the prices of the `_active_set`'s rows."""
        import piqp

        lower, upper = self._sides
        equal = upper - lower < TOLERANCE
        unit = hessian.diagonal().mean()
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_rel = TOLERANCE
        solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = TOLERANCE / 100
        solver.settings.max_iter = ITERATIONS
        solver.setup(
            sparse.csc_matrix(hessian / unit),
            -pull / unit,
            *(sparse.csc_matrix(self._rows[equal]), upper[equal]),
            *(sparse.csc_matrix(self._rows[~equal]), lower[~equal], upper[~equal]),
            *self._box,
        )
        status = solver.solve()
        found = solver.result
        # Short of its own tolerance, the point may still be far closer than a cent could show.
        is_close = max(found.info.primal_res, found.info.dual_res) < 100 * TOLERANCE
        self.has_converged = status == piqp.PIQP_SOLVED or (
            status == piqp.PIQP_MAX_ITER_REACHED and is_close
        )

        # An interior point only nears a bound. It binds where its price is larger than its slack.
        of_rows = np.zeros(len(equal))
        of_rows[equal] = found.y
        of_rows[~equal] = found.z_u * (found.z_u > found.s_u) - found.z_l * (found.z_l > found.s_l)
        floor, ceiling = self._box
        of_box = found.z_bu * (found.z_bu > ceiling - found.x)
        of_box -= found.z_bl * (found.z_bl > found.x - floor)
        return np.array(found.x), unit * np.append(of_rows, of_box)


def _scaled(matrix: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    """With each column times its factor."""
    parts = matrix.data * factors[matrix.indices], matrix.indices, matrix.indptr
    return sparse.csr_array(parts, matrix.shape)
