"""From a feasible plan to one in whole cents that still adds up and keeps every limit."""

import numpy as np
from scipy import sparse

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits
from leverwise.errors import InputError


def round_plan(plan: Floats, limits: Limits) -> Floats:
    scale = 10.0**limits.decimals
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
    if limits.rows:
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

    moves = sparse.hstack([matrix, -matrix])
    room = np.minimum(np.concatenate([high - units, units - low]), 1e6)
    # An exact share may have no solution in whole cents; it is then kept to half of one.
    for slack in (0.0, 0.499):
        result = milp(
            np.ones(len(room)),
            integrality=np.ones(len(room)),
            bounds=Bounds(0, room),
            constraints=LinearConstraint(moves, lower - slack, upper + slack),
            options={"mip_rel_gap": 0.9, "node_limit": 2000},
        )
        if result.x is not None:
            return units + np.subtract(*np.rint(result.x).reshape(2, -1))
    raise InputError("No plan in whole cents keeps every constraint. Loosen an exact one a little.")
