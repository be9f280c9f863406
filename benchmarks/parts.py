"""Four parts of the paper, each on a case that needs it: with the part, and without."""

import argparse

import numpy as np
import pandas as pd

import leverwise
from benchmarks.measure import in_parallel, print_table
from benchmarks.truth import as_array, attainable_gain, true_gain
from leverwise.simulation import files
from leverwise.simulation.marketplace import Marketplace, Scenario
from leverwise.smoothing import grid


def captured(world, without):
    """The share of the attainable gain with the default settings, and with those of `without`."""
    markets, config, best = world.markets(), files.configuration(world), attainable_gain(world)
    units = files.experiments(world) if world.scenario.experiments else None
    plans = (leverwise.fit(markets, config | c, experiments=units).plan() for c in ({}, without))
    return [true_gain(world, as_array(world, plan.cells, "budget")) / best for plan in plans]


def network(seed, cities=100, weeks=104):
    """Warmth helps a lever in some kinds of city, and hurts it in others."""
    world = Marketplace(Scenario(seed, cities, weeks, texture=1.0, experiments=4 * cities))
    return captured(world, {"model": {"network": False}})


def positional_encoding(seed, cities=40, weeks=104):
    """Demand peaks in the same few weeks each year. Planners save one lever for those weeks, and
    no experiment tells the two apart."""
    world = Marketplace(Scenario(seed, cities, weeks, experiments=0))
    peak = np.isin(np.arange(len(world.weeks)) % 52, [11, 12, 30, 46, 47])
    world.sessions[:, peak] *= 1.3
    world.spend[:, peak, 2] *= 2.5
    return captured(world, {"model": {"positional_encoding": False}})


def slope_penalty(seed, cities=9, weeks=104):
    """Some cells have suddenly stopped working, and every cell has been tested each week since. The
    estimator has not seen those tests, so only the penalty can act on them."""
    world = Marketplace(Scenario(seed, cities, weeks, experiments=0))
    rng, tests = np.random.default_rng(seed), []
    world.strength[:, -7:] *= np.where(rng.random((cities, 1, len(world.levers))) < 0.15, 0.02, 1)
    markets = world.markets()
    config = files.configuration(world) | {"model": {"experiment_loss": False}}
    for week in range(world.now - 6, world.now):
        iob = world.iob(world.spend[:, week], week)
        cells = pd.MultiIndex.from_product([world.cities, world.levers], names=["city", "lever"])
        measured = {"iob": rng.normal(iob, 0.2).ravel(), "std_error": 0.2}
        tests.append(pd.DataFrame({"week": world.weeks[week], **measured}, cells).reset_index())
    plans = (
        leverwise.fit(markets, config | changes, readouts=pd.concat(tests)).plan()
        for changes in ({}, {"smoothing": {"experiment_weight": 0}})
    )
    best = attainable_gain(world)
    return [true_gain(world, as_array(world, plan.cells, "budget")) / best for plan in plans]


def grid_adaptivity(seed):
    """The interpolant's root mean square error on the paper's ridge, 1 / (|0.5 - x^4 - y^4| + 0.1),
    beside that of the first regular sparse grid with more nodes."""

    def ridge(points):
        return 1 / (np.abs(0.5 - (points**4).sum(axis=1, keepdims=True)) + 0.1)

    adaptive, level = grid.sample(ridge, 2, tolerance=0.1, max_nodes=1200), 2
    while len((regular := grid.sample(ridge, 2, np.inf, level)).nodes) < len(adaptive.nodes):
        level += 1
    points = np.random.default_rng(seed).random((2000, 2))
    return [np.sqrt(np.mean((each(points) - ridge(points)) ** 2)) for each in (adaptive, regular)]


def trial(part, seed):
    print(*(row := [part.__name__.replace("_", " "), *part(seed)]), flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102])
    seeds, parts = parser.parse_args().seeds, [network, positional_encoding, slope_penalty]
    tasks = [(part, seed) for part in [*parts, grid_adaptivity] for seed in seeds]
    trials = pd.DataFrame(in_parallel(trial, tasks), columns=["part", "with", "without"])
    print_table(trials.groupby("part", sort=False).mean(), "{:.3f}")
