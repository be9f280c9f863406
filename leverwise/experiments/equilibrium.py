"""How much of a rise in demand or supply becomes outcome, once prices and waits respond."""

from leverwise.arrays import Floats
from leverwise.config.schema import Elasticities


def pass_through(utilization: Floats, e: Elasticities) -> dict[str, Floats]:
    """The log change in trips for a unit log shift d of demand, or s of supply.

    The equilibrium, in log changes at utilization u:

        trips = d - price * fare - eta * wait        fare = surge * (trips - hours)
        hours = s + supply * (fare + trips - hours)  wait = -pickup * (hours - u * trips) / (1 - u)
    """
    earnings = e.supply * (1 + e.surge)  # hours = (s + earnings * trips) / (1 + earnings)
    fares, waits = e.price * e.surge, e.eta * e.pickup / (1 - utilization)
    relief = (fares + waits) / (1 + earnings)  # trips that a unit of s lets through
    friction = 1 + fares + waits * utilization - relief * earnings
    return {"demand": 1 / friction, "supply": relief / friction}
