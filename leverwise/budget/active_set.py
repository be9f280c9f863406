"""A quadratic program that is solved again and again, each time from its last solution.

    minimise  x @ hessian @ x / 2 - pull @ x   with   lower <= rows @ x <= upper

This is the primal-dual active set method: guess which rows bind, solve for those as equalities, and
guess again. From one round of ADMM to the next few rows change, so it takes two or three steps.

A budget is tied only to its own neighbouring weeks, by carry-over and by steps. So in the right
order the Hessian and those short rows are one band, which LAPACK factors in linear time. The few
long rows, such as the total, are added by their Schur complement.

The method can cycle. It then says so, and the caller turns to an interior point.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from leverwise.arrays import Bools, Floats, Ints

STIFFNESS = 1e7  # of a row that binds, over the Hessian's own. Later steps take out what it yields.
DEPENDENT = 1e-5  # of their own give: long rows with less together have no unique prices
MAX_WIDTH = 200  # of the band
MAX_LONG_ROWS = 60  # that bind at once
Step = Callable[[Floats, Floats], tuple[Floats, Floats]]


class ActiveSet:
    """`x` and `prices` are the last solution. A price is above zero at a row's upper end."""

    def __init__(
        self,
        pattern: sparse.csr_array,
        rows: sparse.csr_array,
        lower: Floats,
        upper: Floats,
        tolerance: float,
    ) -> None:
        """For every Hessian with one `pattern`.

        Args:
            pattern: Above zero wherever a Hessian can be other than zero: (variables, variables).
            rows: (rows, variables), each of length 1.
            lower: Each row's least, or minus infinity.
            upper: Likewise its most.
            tolerance: On the rows, and on the variables.
        """
        self._rows = rows
        self._columns = rows.T.tocsr()
        self._squares = rows.power(2)
        self._lower = lower
        self._upper = upper
        self._tolerance = tolerance
        self._is_equality = upper - lower < tolerance
        self._is_long = np.diff(rows.indptr) > 2
        self._ends = rows.indices[np.array([rows.indptr[:-1], rows.indptr[1:] - 1])]
        self.x: Floats = np.zeros(rows.shape[1])
        self.prices: Floats = np.zeros(rows.shape[0])
        self.has_unique_prices = False
        self._dense = lru_cache(1)(lambda chosen: rows[np.array(chosen, int)].toarray())

        short = np.flatnonzero(~self._is_long)
        first = rows.indptr[short]
        last = rows.indptr[short + 1] - 1  # the same entry, in a row of one
        links = sparse.csr_array((np.ones(len(short)), tuple(self._ends[:, short])), pattern.shape)
        linked = pattern + links + links.T
        self._order = reverse_cuthill_mckee(linked, symmetric_mode=True)
        self._place = np.argsort(self._order)
        one, other = linked.nonzero()
        self._width = int((self._place[one] - self._place[other]).max()) + 1

        # From a weight on each short row to the band of the sum of their outer products.
        is_pair = last > first
        entries = [(first, first, 1.0), (last, last, is_pair), (first, last, is_pair)]
        values = [rows.data[one] * rows.data[other] * kept for one, other, kept in entries]
        places = [
            self._in_band(rows.indices[one], rows.indices[other]) for one, other, _ in entries
        ]
        self._to_band = sparse.coo_array(
            (np.concatenate(values), (np.concatenate(places), np.tile(short, len(entries)))),
            (len(self.x) * self._width, len(lower)),
        )

    def solve(self, hessian: sparse.csr_array, pull: Floats, steps: int) -> bool:
        """Whether it met the conditions of an optimum within so many `steps`.

        If it did not, `x` and `prices` are as they were.
        """
        if self._width > MAX_WIDTH:
            return False
        band = np.zeros(len(self.x) * self._width)
        row_of = np.repeat(np.arange(len(self.x)), np.diff(hessian.indptr))
        band[self._in_band(row_of, hessian.indices)] = hessian.data
        curvature = band[self._place * self._width]
        give = self._squares @ (1 / curvature)  # about how far a price of 1 moves each row

        x = self.x
        prices = self.prices
        side = np.where(self._is_equality, 1, np.sign(prices))  # the end at which each row binds
        step = None
        for done in range(steps):
            sums = self._rows @ x
            if done:
                beyond = (sums - sums.clip(self._lower, self._upper)) * (side == 0)
                joins = self._worst_nearby(np.abs(beyond) - self._tolerance)
                leaves = self._worst_nearby(-side * prices * give * ~self._is_equality)
                if joins.any() or leaves.any():
                    side = np.where(joins, np.sign(beyond), side * ~leaves)
                    prices = prices * ~leaves
                    step = None
            excess = np.where(side != 0, sums - np.where(side > 0, self._upper, self._lower), 0)
            force = pull - hessian @ x - self._columns @ prices
            if (
                step
                and max(np.abs(excess).max(), np.abs(force / curvature).max()) <= self._tolerance
            ):
                self.x = x
                self.prices = prices
                return True
            step = step or self._factored(band, give, side != 0)
            if step is None:
                return False
            move, change = step(force, excess)
            x = x + move
            prices = prices + change
        return False

    def _worst_nearby(self, faults: Floats) -> Bools:
        """The rows with a fault above zero, but for short ones that share a variable with a worse.

        Mending one often mends its neighbours. To change them all at once overshoots, and cycles.
        """
        chosen = faults > 0
        if not chosen.any():
            return chosen
        short = np.flatnonzero(chosen & ~self._is_long)
        ends = self._ends[:, short]
        worst = np.zeros(len(self.x))
        np.maximum.at(worst, ends.ravel(), np.tile(faults[short], 2))
        chosen[short] = faults[short] >= worst[ends].max(axis=0)
        return chosen

    def _factored(self, band: Floats, give: Floats, binds: Bools) -> Step | None:
        """Newton's step in `x` and in the prices, from what is left of the force and the rows.

        None if too many long rows bind, or the band cannot be factored.
        """
        long = np.flatnonzero(binds & self._is_long)
        if len(long) > MAX_LONG_ROWS:
            return None
        weights = STIFFNESS / give * (binds & ~self._is_long)
        stiffened = (band + self._to_band @ weights).reshape(-1, self._width).T
        factor, fault = lapack.dpbtrf(stiffened, lower=True, overwrite_ab=True)
        if fault:
            return None

        def solved(forces: Floats) -> Floats:
            return lapack.dpbtrs(factor, forces[self._order], lower=True)[0][self._place]

        dense = self._dense(tuple(long)) / np.sqrt(give[long, None])
        yielded = solved(dense.T) if len(long) else dense.T
        own, axes = np.linalg.eigh(dense @ yielded)
        self.has_unique_prices = bool((own > DEPENDENT).all())
        inverse = axes / (own + 1 / STIFFNESS) @ axes.T

        def step(force: Floats, excess: Floats) -> tuple[Floats, Floats]:
            move = solved(force - self._columns @ (weights * excess))
            of_long = inverse @ (dense @ move + excess[long] / np.sqrt(give[long]))
            move -= yielded @ of_long
            change = weights * (self._rows @ move + excess)
            change[long] = of_long / np.sqrt(give[long])
            return move, change

        return step

    def _in_band(self, one: Ints, other: Ints) -> Ints:
        """The places of a symmetric matrix's entries in LAPACK's lower band, column by column."""
        one = self._place[one]
        other = self._place[other]
        return np.minimum(one, other) * self._width + np.abs(one - other)
