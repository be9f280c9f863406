"""A simulated marketplace's own verdict on a plan."""

import numpy as np
from scipy.optimize import minimize

from leverwise.simulation import files


def as_array(world, cells, column):
    table = cells.pivot(index="city", columns="lever", values=column)
    return table.loc[world.cities, world.levers].to_numpy()


def true_gain(world, spend):
    """Over the last week's spend, in the week to plan."""
    reference = world.spend[:, world.now - 1]
    return (world.outcome(spend, world.now) - world.outcome(reference, world.now)).sum()


def attainable_gain(world):
    return true_gain(world, best_plan(world, world.spend[:, world.now - 1]))


def best_plan(world, reference):
    """By SLSQP on the true response, with the total of the `reference` and within reach of it."""
    change, unit = files.configuration(world)["budget"]["max_change"], np.sqrt(reference)
    size = np.sqrt(reference.mean())

    def loss(x):
        spend = reference + size * unit * x.reshape(unit.shape)
        slope = world.iob(spend, world.now) * unit / size
        return -true_gain(world, spend) / size**2, -slope.ravel()

    reach, weights = (change * unit / size).ravel(), unit.ravel() / size
    result = minimize(
        loss,
        np.zeros(unit.size),
        jac=True,
        method="SLSQP",
        bounds=np.column_stack([-reach, reach]),
        constraints={"type": "eq", "fun": lambda x: weights @ x, "jac": lambda _: weights},
        options={"maxiter": 500, "ftol": 1e-9},
    )
    return reference + size * unit * result.x.reshape(unit.shape)
