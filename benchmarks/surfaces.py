"""Allocation problems on a simulated marketplace's true responses, for any number of cities."""

import numpy as np
import pandas as pd

from leverwise.budget.limits import Limits
from leverwise.optimizer.problem import Problem
from leverwise.simulation.marketplace import Marketplace, Scenario
from leverwise.smoothing import grid
from leverwise.smoothing.basis import Basis
from leverwise.smoothing.fitting import Fit, Pull
from leverwise.smoothing.surfaces import Surfaces


def sampled(cities, levers, shape="power", seed=0):
    """The fit, each city's values (spanning 1), their spans, and the reference spend."""
    world = Marketplace(Scenario(seed, cities, weeks=1, levers=levers, shape=shape, overlap=0.1))
    reference = world.spend[:, 0]
    base = world.outcome(reference, 1)
    span = world.outcome(1.5 * reference, 1) - world.outcome(0.5 * reference, 1)

    def relative(points):
        return np.array([(world.outcome((0.5 + p) * reference, 1) - base) / span for p in points])

    nodes = grid.sample(relative, levers, tolerance=0.005, min_level=3)
    return Fit(Basis.for_levers(levers), nodes.nodes), nodes.values.T, span, reference


def no_pull(shape):
    return Pull(np.zeros(shape), np.zeros(shape))


def problem(cities, levers=3, shape="power", seed=0):
    """Split last week's total, with every budget free to move by half."""
    fit, values, span, reference = sampled(cities, levers, shape, seed)
    coefficients = fit.batched(values, no_pull(reference.shape)) * span[:, None]
    low, high = 0.5 * reference, 1.5 * reference
    surfaces = Surfaces(fit.basis, coefficients, np.zeros(cities), low, high)
    index = pd.DataFrame({"city": [f"city {i}" for i in range(cities)]})
    names = [f"lever {i}" for i in range(levers)]
    return Problem(
        surfaces, Limits.between(index, names, reference, (low, high), round(reference.sum(), 2))
    )
