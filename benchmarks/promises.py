"""Whether plans keep their promises where the evidence is thin: with no limits, or no tests."""

import argparse

import pandas as pd

import leverwise
from benchmarks.measure import in_parallel, print_table
from benchmarks.truth import as_array, true_gain
from leverwise.simulation import files
from leverwise.simulation.marketplace import Marketplace, Scenario

SHAPES = ("power", "saturating", "s_shaped")
TOTALS = (0.8, 1.2, 3.0)


def unlimited(world):
    cells = pd.MultiIndex.from_product([world.cities, world.levers], names=["city", "lever"])
    return pd.DataFrame({"floor": 0, "ceiling": 1e9}, cells).reset_index()


def verdict(world, plan, times=1.0):
    """Beside the reference scaled by so many `times`."""
    gain, said = true_gain(world, as_array(world, plan.cells, "budget")), plan.summary
    return {
        "beats scaling": gain > true_gain(world, times * world.spend[:, world.now - 1]),
        "inside its interval": said["gain_low"] <= gain <= said["gain_high"],
        "promised": said["gain"],
        "true": gain,
    }


def without_limits(world):
    given = {"experiments": files.experiments(world), "limits": unlimited(world)}
    model = leverwise.fit(world.markets(), files.configuration(world), **given)
    total = world.spend[:, world.now - 1].sum()
    return {
        f"No limits, {times:g} times the total": verdict(
            world, model.plan(total=round(times * total, 2)), times
        )
        for times in TOTALS
    }


def trial(seed, tested):
    shape = SHAPES[seed % len(SHAPES)]
    world = Marketplace(Scenario(seed, shape=shape, experiments=200 * tested))
    if tested:
        rows = without_limits(world)
    else:
        plan = leverwise.fit(world.markets(), files.configuration(world)).plan()
        rows = {"No experiments": verdict(world, plan)}
    print(seed, shape, rows, flush=True)
    return pd.DataFrame.from_dict(rows, orient="index")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(300, 310))
    tasks = [(seed, tested) for tested in (True, False) for seed in parser.parse_args().seeds]
    sums = pd.concat(in_parallel(trial, tasks)).groupby(level=0, sort=False).sum()
    sums["promised over true"] = (sums.pop("promised") / sums.pop("true")).round(2)
    print_table(sums, "{:g}")
