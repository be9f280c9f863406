"""The limits as a linear or an integer program over the buys, for HiGHS."""

from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits
from leverwise.errors import LeverwiseError

OPTIMAL = 0  # SciPy's statuses, for both kinds of program
INFEASIBLE = 2
NODES = 300  # of a search for whole lots. Unlike a bound on time, it gives the same plan each time.


class Extension(NamedTuple):
    """Further variables, from zero up to their `ceilings`, and rows on the buys and on them."""

    costs: Floats
    ceilings: Floats
    on_buys: sparse.sparray
    on_own: sparse.sparray
    lower: Floats
    upper: Floats


class Search(NamedTuple):
    """How a search for whole lots ended. One that stopped at a limit has proved nothing."""

    status: Literal["optimal", "infeasible", "iteration_limit", "time_limit"]
    amounts: Floats | None  # (buys,) the best that it found, in money

    @property
    def is_infeasible(self) -> bool:
        return self.status == "infeasible"

    def found(self) -> Floats:
        """The amounts. Raises if there are none."""
        if self.amounts is None:
            raise LeverwiseError(
                "The search for a plan in whole lots stopped at its limit before it found one. "
                "Your limits may well hold. Fewer `min_buy` and `round_to` make it quicker."
            )
        return self.amounts


class Program:
    """Amounts are in a `unit` near a thousandth of a buy. Row 0 is the total."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        buys = limits.buys
        size = np.abs(buys.summed(limits.reference)).mean() or np.abs(limits.ceiling).mean()
        self.unit = float(size) / 1e3 or 1.0
        matrix, lower, upper = limits.system()
        self.matrix = matrix @ buys.spreading
        self.lower = lower / self.unit
        self.upper = upper / self.unit
        self.floor = buys.summed(limits.floor) / self.unit
        self.ceiling = buys.summed(limits.ceiling) / self.unit

    def linear(self, costs: Floats, rows: Any, relief: sparse.sparray | None = None) -> Any:
        """SciPy's result of minimising `costs` under some `rows`, with no regard for lots.

        `relief` (those rows, n) adds n variables at a cost of 1, each of which widens the rows'
        bounds by its column. The result's `rows` are those of its inequalities. Where it is no
        `success`, the rows are proved to conflict: any other ending raises.
        """
        from scipy.optimize import linprog

        matrix = self.matrix[rows]
        sides = np.concatenate([self.upper[rows], -self.lower[rows]])
        system = sparse.vstack([matrix, -matrix], format="csr")
        box = np.column_stack([self.floor, self.ceiling])
        if relief is not None:
            system = sparse.hstack([system, -sparse.vstack([relief, relief])], format="csr")
            costs = np.concatenate([costs, np.ones(relief.shape[1])])
            box = np.vstack([box, np.tile([0, np.inf], (relief.shape[1], 1))])
        finite = np.isfinite(sides)
        result = linprog(costs, A_ub=system[finite], b_ub=sides[finite], bounds=box)
        if result.status not in (OPTIMAL, INFEASIBLE):
            raise LeverwiseError(
                f"HiGHS could not tell whether the limits can all hold. {result.message}"
            )
        result.rows = np.tile(np.arange(self.matrix.shape[0])[rows], 2)[finite]
        return result

    def in_lots(
        self,
        costs: Floats,
        totals: tuple[float, float],
        more: Extension | None = None,
        **options: float,
    ) -> Search:
        """Search for the buys that minimise `costs` in whole lots.

        Args:
            costs: For a `unit` of each buy.
            totals: The least and the most that the buys may sum to, in money.
            more: Further variables and rows.
            options: Those of `scipy.optimize.milp`.
        """
        from scipy.optimize import Bounds, LinearConstraint, milp

        least, lot = (amounts / self.unit for amounts in self.limits.lots())
        size = np.where(lot > 0, lot, 1.0)  # a round amount is counted in lots
        optional = np.flatnonzero((least > 0) & (self.floor <= 0) & (self.ceiling > 0))
        chosen = sparse.eye_array(len(size), format="csr")[optional]
        # A switch of 0 or 1 for each: least x switch <= buy <= most x switch.
        most = np.minimum(self.ceiling, totals[1] / self.unit - self.floor.sum() + self.floor)
        never = np.full(len(optional), np.inf)
        blocks = [
            [self.matrix, None],
            [chosen, -sparse.diags_array(least[optional])],
            [chosen, -sparse.diags_array(np.maximum(most, least)[optional])],
        ]
        lower: list[Any] = [
            [totals[0] / self.unit],
            self.lower[1:],
            np.zeros(len(optional)),
            -never,
        ]
        upper: list[Any] = [[totals[1] / self.unit], self.upper[1:], never, np.zeros(len(optional))]
        prices = [costs * size, np.zeros(len(optional))]
        floor = np.where(lot > 0, np.ceil(self.floor / size - 1e-9), self.floor)
        ceiling = np.where(lot > 0, np.floor(self.ceiling / size + 1e-9), self.ceiling)
        ceilings = [ceiling, np.ones(len(optional))]
        if more:
            blocks = [*([*row, None] for row in blocks), [more.on_buys, None, more.on_own]]
            lower.append(more.lower)
            upper.append(more.upper)
            prices.append(more.costs)
            ceilings.append(more.ceilings)
        count = sum(map(len, prices))

        def padded(values: Floats, fill: float) -> Floats:
            return np.pad(values, (0, count - len(values)), constant_values=fill)

        matrix = sparse.block_array(blocks, format="csr") @ sparse.diags_array(padded(size, 1))
        result = milp(
            np.concatenate(prices),
            integrality=padded(np.append(lot > 0, np.ones(len(optional))), 0),
            bounds=Bounds(padded(floor, 0), np.concatenate(ceilings)),
            constraints=LinearConstraint(matrix, np.concatenate(lower), np.concatenate(upper)),
            options={"node_limit": NODES} | options,
        )
        status: Any = {OPTIMAL: "optimal", INFEASIBLE: "infeasible"}.get(result.status)
        if status is None:
            status = "time_limit" if "Time limit" in result.message else "iteration_limit"
        if result.x is None:
            return Search(status, None)
        amounts = result.x[: len(size)]
        amounts = np.where(lot > 0, np.rint(amounts), amounts) * size * self.unit
        amounts[optional] *= np.rint(result.x[len(size) : len(size) + len(optional)])
        return Search(status, np.asarray(amounts))
