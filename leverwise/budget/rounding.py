"""From a feasible plan to one in whole cents that still adds up and keeps every limit."""

import numpy as np
from scipy import sparse

from leverwise.arrays import Floats, Ints
from leverwise.budget.limits import Limits

# An exact share, or a total at the very end of its range, may have no solution in whole cents. The
# rows are then kept to half of one, or failing that to a few.
SLACKS = (0.0, 0.499, 3.0)


def round_plan(plan: Floats, limits: Limits) -> Floats:
    """The nearest plan in whole units, within limits that have no lots."""
    scale = 10.0**limits.decimals
    if limits.national:  # each buy is rounded whole, and then shared out
        shared = limits.buys.split(limits.buys.summed(plan), limits.decimals).reshape(plan.shape)
        plan = np.where(np.isin(limits.levers, [*limits.national]), shared + 1e-6 / scale, plan)
    low, high = (np.rint(side.ravel() * scale) for side in (limits.floor, limits.ceiling))
    exact = np.clip(plan.ravel() * scale, low, high)
    units = np.floor(exact)
    # Largest remainders first. More than one pass is needed only beyond a float's precision.
    order = np.argsort(units - exact, kind="stable")
    while missing := round(limits.total * scale) - sum(map(int, _partial_sums(units))):
        room = (high - units if missing > 0 else units - low)[order]
        movable = order[room > 0][:: 1 if missing > 0 else -1][: abs(missing)]
        step = max(abs(missing) // max(len(movable), 1), 1)
        before = units[movable]
        units[movable] = np.clip(before + np.sign(missing) * step, low[movable], high[movable])
        if (units[movable] == before).all():
            break
    if limits.rows or limits.steps is not None:
        units = _mended(units, low, high, limits)
    return units.reshape(plan.shape) / scale + 0.0


def _partial_sums(units: Floats) -> list[float]:
    """Sums that are each exact in floating point."""
    large, small = np.divmod(units, 2.0**26)
    return [float(large.sum()) * 2.0**26, float(small.sum())]


def _mended(units: Floats, low: Floats, high: Floats, limits: Limits) -> Floats:
    """Move as few cents as possible to bring every row back within its bounds."""
    matrix, lower, upper = limits.system()
    scale, sums = 10.0**limits.decimals, matrix @ units
    noise = 1e-6 + 1e-15 * (abs(matrix) @ np.abs(units))
    lower, upper = lower * scale - sums - noise, upper * scale - sums + noise
    lower[0] = upper[0] = 0
    if (lower <= 0).all() and (upper >= 0).all():
        return units
    from scipy.optimize import Bounds, LinearConstraint, milp

    moves = sparse.hstack([matrix, -matrix], "csr")
    room = np.minimum(np.concatenate([high - units, units - low]), 1e6)
    # The linear program's answer is far quicker to find, and is most often whole if it avoids the
    # cells that are tied to others.
    costs = 1 + ((lower > -1) | (upper < 1)) @ abs(moves)
    owed = np.maximum(lower, -upper).clip(min=0).sum()
    near = np.flatnonzero((lower > -2 * owed) | (upper < 2 * owed))
    everything = np.arange(len(lower)), np.arange(len(room))
    attempts = [(False, 0.0, near, _one_of_each(moves[near], room)), (False, 0.0, *everything)]
    attempts += [(True, slack, *everything) for slack in SLACKS]
    for whole, slack, rows, chosen in attempts:
        widened = slack * (np.arange(len(lower)) > 0)
        sides = (lower - widened)[rows], (upper + widened)[rows]
        result = milp(
            costs[chosen],
            integrality=np.full(len(chosen), whole),
            bounds=Bounds(0, room[chosen]),
            constraints=LinearConstraint(moves[rows][:, chosen], *sides),
            options={"mip_rel_gap": 0.9, "node_limit": 500},
        )
        if result.x is not None:
            move = np.subtract(*np.bincount(chosen, np.rint(result.x), len(room)).reshape(2, -1))
            sums = matrix @ move
            if ((lower - widened <= sums) & (sums <= upper + widened)).all():
                return units + move
    return units


def _one_of_each(moves: sparse.csr_array, room: Floats) -> Ints:
    """Of each set of equal columns, that with the most `room`. The others could add nothing."""
    signatures = np.random.default_rng(0).random(moves.shape[0]) @ moves
    order = np.argsort(-room, kind="stable")
    return order[np.unique(signatures[order], return_index=True)[1]]
