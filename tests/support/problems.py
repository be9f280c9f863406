"""Random surfaces and limits."""

from dataclasses import replace

import numpy as np
import pandas as pd

from leverwise.budget.limits import Limits
from leverwise.smoothing import grid
from leverwise.smoothing.basis import Basis
from leverwise.smoothing.fitting import Fit, Pull
from leverwise.smoothing.surfaces import Surfaces


def fitted(function, levers, high):
    """Surfaces from 0 to `high` (cities, levers). `function` is as for `grid.sample`."""
    nodes = grid.sample(function, levers, 0.02, min_level=3 if levers < 5 else 2, max_nodes=200)
    fit, nothing = Fit(Basis.for_levers(levers), nodes.nodes), np.zeros(high.shape)
    coefficients = fit.batched(nodes.values.T, Pull(nothing, nothing)) * high.sum(
        axis=1, keepdims=True
    )
    return Surfaces(fit.basis, coefficients, np.zeros(len(high)), nothing, high)


def concave(rng, cities, levers):
    strength, bend = rng.uniform(0.1, 0.5, (2, cities, levers))
    high = rng.lognormal(7, 1, (cities, levers)).round(2)
    return fitted(lambda x: (strength * np.log1p(x[:, None] / bend)).sum(axis=-1), levers, high)


def limits(reference, floor, ceiling, total=None, rows=()):
    index = pd.DataFrame({"city": [f"city {i}" for i in range(len(reference))]})
    levers = [f"lever {i}" for i in range(reference.shape[1])]
    total = round(float(reference.sum()), 2) if total is None else total
    return replace(
        Limits.between(index, levers, reference, (floor, ceiling), total), rows=list(rows)
    )
