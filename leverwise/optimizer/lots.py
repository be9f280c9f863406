"""Which lots to buy: an integer program around the best plan that ignores them.

The objective is taken in straight pieces along each stock and each budget, with the others held at
that plan. The stocks stay in the program, so it knows that a lever which lasts can be pulsed.
"""

import numpy as np
from scipy import sparse

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits
from leverwise.budget.lots import fixed_at, nearest_lots
from leverwise.budget.program import Extension, Program
from leverwise.optimizer.problem import Problem, Utility
from leverwise.optimizer.solution import Status

# Where the pieces end, as shares of the way from that plan to either end of the range. A lever with
# no lots only makes up the difference, and needs fewer.
PIECES = np.array([0.03, 0.1, 0.2, 0.35, 0.55, 0.75, 1])
FEW_PIECES = np.array([0.1, 0.3, 1])
GAP = 0.002  # of the gain: the search ends when it could add no more than this


def best_lots(
    problem: Problem, utility: Utility, plan: Floats, gain: float, seconds: float
) -> tuple[Limits, Status]:
    """The limits with their lots `fixed_at` the best found in so many `seconds`, and the status.

    `plan` is the optimum without lots, and `gain` what it adds to the `utility`.
    """
    limits = problem.limits
    program = Program(limits)
    point = problem.columns(plan)
    levers, columns = point.shape
    ruled = np.isin(range(levers), limits.buys.first[np.add(*limits.lots()) > 0] % levers)
    pieces = []
    for lever in range(levers):
        for sign, end in zip((-1, 1), problem.box()):
            shares = np.append(0, PIECES if ruled[lever] else FEW_PIECES)
            points = point[lever] + shares[:, None] * (end - point)[lever]
            moved = (np.where(np.arange(levers)[:, None] == lever, p, point) for p in points)
            rises = np.diff([utility.expand(each, order=1).value for each in moved], axis=0)
            widths = np.abs(np.diff(points, axis=0))
            costs = np.maximum.accumulate(-rises / np.maximum(widths, 1e-300), axis=0)
            rows = np.broadcast_to(np.arange(columns) * levers + lever, widths.shape)
            kept = widths > 0.01 * limits.cent
            pieces.append((costs[kept], widths[kept], rows[kept], np.full(kept.sum(), sign)))
    costs, widths, rows, signs = map(np.concatenate, zip(*pieces))

    to_point = limits.buys.spreading
    if problem.carry:
        to_point = sparse.vstack([problem.carry.matrix @ to_point, to_point], "csr")
    live = np.unique(rows)
    own = sparse.csr_array((-signs, (rows, np.arange(len(rows)))), (point.size, len(rows) + 1))
    sides = (to_point @ limits.buys.summed(plan))[live] / program.unit
    # A last variable, which the search takes in full, makes its gap one of the gain.
    typical = np.abs(costs).mean() or 1.0
    costs = np.append(costs, -max(gain, 0) / program.unit) / typical
    more = Extension(
        costs, np.append(widths / program.unit, 1), to_point[live], own[live], sides, sides
    )
    options = {"mip_rel_gap": GAP, "time_limit": seconds}
    search = program.in_lots(0 * program.floor, (limits.total, limits.total), more, **options)
    # The limits are known to be feasible, so a search that denies it has not finished either.
    status: Status = "iteration_limit" if search.status == "infeasible" else search.status
    if search.amounts is None:
        return nearest_lots(limits, plan), status
    return fixed_at(limits, search.amounts), status
