"""The search for a total that meets a target. Each of its steps is a solve."""

from collections.abc import Callable
from functools import cache

import numpy as np

SCANNED = 7  # totals, where a surplus may fall before it rises
PRECISION = 1e-5  # of the range of totals


def least_total(
    surplus: Callable[[float], float], low: float, high: float, cent: float, may_dip: bool = False
) -> float:
    """The total from which a rising `surplus` is at least zero, or else the nearer end.

    Args:
        surplus: A function of the total.
        low: The least total to try.
        high: The greatest.
        cent: The least amount of money.
        may_dip: The surplus may first fall. The search then starts where it was last below zero.
    """
    from scipy.optimize import brentq

    step = max(PRECISION * (high - low), cent)
    enough = [high]

    @cache
    def at(total: float) -> float:
        value = surplus(total)
        if value >= 0:
            enough.append(total)
        return value or 1e-300  # on a plateau, go on looking for its start

    if high - low <= 2 * step or at(high - step) < 0:
        return high
    if may_dip:
        scanned = np.linspace(high - step, low + step, SCANNED)
        dip = next((float(total) for total in scanned if at(float(total)) < 0), None)
        if dip is None:
            return float(min(scanned, key=lambda total: at(float(total)) / (abs(total) or 1.0)))
        enough[:] = [total for total in enough if total > dip]
        low = dip - step
    if at(low + step) > 0:
        return low if at(low) > 0 else low + step
    brentq(at, low + step, high - step, xtol=step)
    return min(enough)
