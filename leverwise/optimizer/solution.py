"""The one result of every solve, in the caller's units."""

from dataclasses import dataclass
from typing import Any, Literal

from leverwise.arrays import Floats

# "optimal" is global where `gap` is given, and local otherwise.
Status = Literal["optimal", "iteration_limit", "time_limit"]


@dataclass(frozen=True)
class Solution:
    """The best plan found, what its limits cost, and how the search ended."""

    plan: Floats  # (markets, levers): rounded, on the total, within every limit
    status: Status
    rounds: int
    seconds: float
    primal_residual: float  # how far cities and the projection disagree, relative to cells' ranges
    dual_residual: float  # how far prices last moved, relative to the typical return
    rho: float  # the cities' mean multiple of their own curvature: above 1 where it was raised
    gap: float | None  # no plan's objective is higher by more than this, in units of outcome
    price: float  # what one more unit of the total adds to the objective, penalty included
    row_prices: Floats  # for raising each binding bound of `Limits.system` but the total
    cell_prices: Floats  # (markets, levers): likewise for a binding floor or ceiling
    lots_cost: float = 0.0  # what minimum buys and round amounts take from the objective

    def evidence(self) -> dict[str, Any]:
        """The figures that say how far to trust the plan."""
        names = ("status", "rounds", "seconds", "primal_residual", "dual_residual", "rho", "gap")
        return {name: getattr(self, name) for name in (*names, "price", "lots_cost")}
