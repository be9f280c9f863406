"""The step across cities: the allowed plan nearest to a point, and the limits' prices.

It minimises `sum (plan - point)^2 / (2 * reach)`. Given a price for each row the plan is a
clipped shift of the point, so only the prices are searched for: by Newton's method on the dual,
which is piecewise quadratic. Each call starts from the last call's prices.
"""

import numpy as np
from scipy import sparse

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits

PRECISION = 1e-13  # relative to the amounts in a row
# A row's sum is one more variable, held within its bounds and tied loosely to its last value.
# The tie keeps the dual smooth, and pulls on nothing once successive calls agree.
SLACK_REACH = 30.0
MAX_STEPS = 300


class Projection:
    """Points are (levers, cities), like everything inside the optimizer."""

    def __init__(self, limits: Limits) -> None:
        self.floor, self.ceiling = limits.floor.T.copy(), limits.ceiling.T.copy()
        self.total, self.prices = limits.total, np.zeros(1 + len(limits.rows))
        self._extent = np.maximum(-self.floor, self.ceiling)
        self.matrix: sparse.csr_array | None = None
        if limits.rows:
            matrix, self.lower, self.upper = limits.system()
            self.matrix = matrix[
                :, np.arange(self.floor.size).reshape(limits.floor.shape).T.ravel()
            ]
            self._sums: Floats | None = None

    def __call__(self, point: Floats, reach: Floats) -> Floats:
        if self.matrix is not None:
            return self._with_rows(point.ravel(), reach.ravel(), self.matrix).reshape(point.shape)
        line = (point, reach, self.floor, self.ceiling)
        tolerance = PRECISION * self._extent.sum()
        self.prices[0], plan = _search(*line, None, self.total, self.prices[0], tolerance)
        return plan

    def settled(self, point: Floats, reach: Floats) -> Floats:
        """The projection, repeated until the rows' ties to their last values have let go."""
        for _ in range(0 if self.matrix is None else 4):
            self(point, reach)
        plan = self(point, reach)
        if self.matrix is not None and self._sums is not None:
            self.prices[(self.lower < self._sums) & (self._sums < self.upper)] = 0.0
        return plan

    def cell_prices(self) -> Floats:
        """What the rows charge each cell for a unit of spend."""
        if self.matrix is None:
            return np.full(self.floor.shape, self.prices[0])
        return (self.matrix.T @ self.prices).reshape(self.floor.shape)

    def unused_value(self, plan: Floats) -> float:
        """Price times slack, summed over the rows: zero when they are complementary."""
        if self.matrix is None:
            return 0.0
        sums = self.matrix @ plan.ravel()
        bound = np.where(self.prices > 0, self.upper, self.lower)
        reachable = abs(self.matrix) @ self._extent.ravel()
        return float(np.abs(self.prices * (bound.clip(-reachable, reachable) - sums)).sum())

    def _with_rows(self, point: Floats, reach: Floats, matrix: sparse.csr_array) -> Floats:
        from scipy.sparse.linalg import spsolve

        cells = len(point)
        scale = matrix.power(2) @ reach
        scale[scale == 0] = reach.mean()
        size = abs(matrix) @ self._extent.ravel() + 1e-300
        if self._sums is None:
            self._sums = matrix @ point.clip(self.floor.ravel(), self.ceiling.ravel())
        joined = sparse.hstack([matrix, -sparse.eye_array(len(scale))], format="csr")
        across = joined.T.tocsr()
        reach = np.concatenate([reach, SLACK_REACH * scale])
        low = np.concatenate([self.floor.ravel(), self.lower])
        high = np.concatenate([self.ceiling.ravel(), self.upper])
        shifted = np.concatenate([point, self._sums]) - reach * (across @ self.prices)
        for _ in range(MAX_STEPS):
            plan = shifted.clip(low, high)
            excess = joined @ plan
            error = np.abs(excess) / size
            if error.max() <= 10 * PRECISION:
                break
            free = reach * ((shifted >= low) & (shifted <= high) & (low < high))
            # Damping keeps duplicate rows, and rows whose cells are all pinned, solvable.
            damping = sparse.diags_array(scale * (1e-9 + 0.1 * np.minimum(error, 1)))
            step = spsolve(sparse.csc_array((joined * free) @ across + damping), excess)
            push = across @ step
            length = _search(shifted, reach * push, low, high, push, 0, 1, 1e-3 * excess @ step)[0]
            self.prices += length * step
            shifted -= length * reach * push
        self._sums = plan[cells:]
        return plan[:cells]


def _search(
    point: Floats,
    speed: Floats,
    low: Floats,
    high: Floats,
    weights: Floats | None,
    target: float,
    start: float,
    tolerance: float,
) -> tuple[float, Floats]:
    """The t at which the weighted sum of `clip(point - t * speed)`, which falls, meets `target`."""
    below, above, t, stride = -np.inf, np.inf, start, 1.0
    rate = speed if weights is None else speed * weights
    for _ in range(MAX_STEPS):
        moved = point - t * speed
        plan = np.minimum(np.maximum(moved, low), high)
        excess = (plan.sum() if weights is None else plan @ weights) - target
        if abs(excess) <= tolerance:
            break
        below, above = (t, above) if excess > 0 else (below, t)
        slope = np.vdot(rate, plan == moved)
        if not slope:  # every cell is pinned: stride out until one comes free
            stride *= 4
            slope = rate.sum() / stride
        guess = t + excess / slope if slope else t
        if not below < guess < above:
            guess = (below + above) / 2
        if not below < guess < above or stride > 1e30:
            break
        t = guess
    return t, plan
