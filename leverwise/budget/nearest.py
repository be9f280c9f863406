"""The allowed plan that is nearest to the reference."""

import numpy as np

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits
from leverwise.budget.lots import nearest_lots
from leverwise.budget.projection import projection
from leverwise.budget.rounding import round_plan


def nearest_plan(limits: Limits) -> Floats:
    """In whole cents and whole lots, as (markets, levers). The limits must be feasible."""
    if limits.has_lots:
        limits = nearest_lots(limits, nearest_point(limits))
    return round_plan(nearest_point(limits), limits)


def nearest_point(limits: Limits) -> Floats:
    """With no regard for cents or lots. Each budget moves in proportion to its reference."""
    if limits.allows(limits.reference):
        return limits.reference
    size = np.abs(limits.reference)
    width = limits.ceiling - limits.floor
    # A budget with no reference takes money last.
    size = np.where(size > 0, size, 1e-3 * np.minimum(width, size.mean() or np.inf))
    size = np.where(size > 0, size, size.mean() or 1.0)
    project = projection(limits)
    point = project(limits.reference.T.copy(), size.T.copy())
    project.require_converged()
    return point.T
