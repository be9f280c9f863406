"""A ride market that clears: fares and waits rise until the trips wanted are the trips served.

It is solved in full, and shares no code with the product's linear correction, which it tests.
"""

import numpy as np

from leverwise.arrays import Floats
from leverwise.config.schema import Elasticities

NEWTON_STEPS = 12
SETTLED = 1e-8  # after a step this small, the error is that of rounding


def clear(demand: Floats, supply: Floats, usual: Floats, e: Elasticities) -> tuple[Floats, Floats]:
    """Trips and utilization. Demand, supply and trips are all 1 at the `usual` utilization."""

    def sides(odds: Floats) -> tuple[Floats, Floats]:
        """The logs of trips wanted and served, at these log odds of a driver being busy."""
        busy, idle = (
            -np.logaddexp(0, -odds) - np.log(usual),
            -np.logaddexp(0, odds) - np.log1p(-usual),
        )
        fare = e.surge * busy
        hours = np.log(supply) + e.supply * (fare + busy)
        wait = -e.pickup * (hours + idle)
        return np.log(demand) - e.price * fare - e.eta * wait, hours + busy

    odds = np.log(usual / (1 - usual)) + 0 * demand
    for _ in range(NEWTON_STEPS):
        excess, nearby = (np.subtract(*sides(at)) for at in (odds, odds + 1e-6))
        odds = odds - (step := 1e-6 * excess / (nearby - excess)).clip(-1, 1)
        if np.abs(step).max() < SETTLED:
            break
    return np.exp(sides(odds)[1]), 1 / (1 + np.exp(-odds))
