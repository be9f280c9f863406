"""What a fit costs as its table grows, and what Ray's workers take off it.

growth   ten times the periods, and ten times the cities
workers  the 1,000 cities of `benchmarks.commands`, on one worker and on two
limit    20,000 cities in one process, and a prediction for 50 workers
lasting  a quarter's plan with effects of three years, and of three months
easter   the forecast's error in a week that moves, beside an ordinary week's
"""

import argparse
import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import leverwise
from benchmarks.commands import LARGE
from benchmarks.measure import fastest, print_table
from leverwise.config import parse_config
from leverwise.inputs.features import feature_frame
from leverwise.inputs.reading import read_inputs
from leverwise.planning.model import FittedModel
from leverwise.runtime import workers
from leverwise.simulation import files
from leverwise.simulation.marketplace import Marketplace, Scenario
from leverwise.tables.table import Findings

RETURNS = {"search": 2.5, "social": 1.5, "video": 1.0}
MARKETS = {"outcome": "sales", "levers": [*RETURNS]}


def shops(cities, weeks, seed=0):
    """Each has returns of its own, with some carry-over, and a slow swing in demand."""
    rng = np.random.default_rng(seed)
    dates = pd.date_range(end="2026-06-01", periods=weeks, freq="7D")
    index = pd.MultiIndex.from_product([range(cities), dates], names=["city", "week"])
    spend = 1000 * rng.lognormal(0, 0.3, (len(RETURNS), cities, weeks))
    returns = rng.lognormal(np.log([*RETURNS.values()])[:, None, None], 0.2, (3, cities, 1))
    stock = 1000 + lfilter([0.6], [1, -0.4], spend - 1000)
    swing = lfilter([1], [1, -0.8], rng.normal(0, 0.012, (cities, weeks)))
    sales = 40_000 * np.exp(swing) + (2 * returns * np.sqrt(1000 * stock)).sum(axis=0)
    columns = dict(zip(RETURNS, spend.reshape(len(RETURNS), -1))) | {"sales": sales.ravel()}
    rows = pd.DataFrame(columns, index).reset_index()
    return rows.assign(city="shop " + rows["city"].astype(str))


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def tables(size):
    """The settings and frames of a marketplace's `Scenario`, or of so many shops and weeks."""
    if not isinstance(size, Scenario):
        return {"markets": MARKETS | {"path": "shops"}}, {"markets": shops(*size)}
    world = Marketplace(size)
    frames = {"markets": world.markets(), "experiments": files.experiments(world)}
    return files.configuration(world), frames


def fit(size, seats=0):
    """The costs of one fit, in this process or on so many `seats`, and its plan's budgets."""
    import leverwise.estimator.learner  # noqa: F401  (imports are no part of a fit's growth)

    config, frames = tables(size)
    config |= {"gate": {"allow_observational": True}}
    config = parse_config(config | {"model": {"ray": "always" if seats else "never"}})
    inputs = read_inputs(config, Findings(), frames)
    rows = feature_frame(inputs.panel)
    pool = workers.RayPool if seats else workers.LocalPool
    spread = pool.map
    found = {"in shards": 0.0}

    def timed(self, *given):
        began = time.perf_counter()
        results = spread(self, *given)
        found["in shards"] += time.perf_counter() - began
        if seats:
            # A worker cannot import this script, and a lambda is sent whole.
            peaks = spread(self, lambda _: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
            found["worker's GB"] = max(peaks) / 1e6
        return results

    every = workers._seats
    pool.map = timed
    workers._seats = lambda: every()[:seats]
    with workers.seated(on_ray=bool(seats)):
        before = peak_gigabytes(), time.perf_counter(), time.process_time()
        model = FittedModel.fit(inputs, config, rows)
        after = peak_gigabytes(), time.perf_counter(), time.process_time()
    found |= dict(zip(["added GB", "seconds", "processor"], np.subtract(after, before)))
    return found | {"GB": after[0]}, model.plan(brief=True).spend if seats else None


def apart(*arguments):
    """`fit` in a new process with one thread."""
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(fit, *arguments).result()


def growth():
    sizes = {"30 cities, 150 weeks": (30, 150), "1,500 weeks": (30, 1500), "300 cities": (300, 150)}
    costs = pd.DataFrame({name: apart(size)[0] for name, size in sizes.items()}).T
    costs = costs[["processor", "added GB"]]
    print_table(costs.join((costs / costs.iloc[0]).add_suffix(", times")))


def on_workers():
    (one, plan), (two, other) = (apart(LARGE, seats) for seats in (1, 2))
    print_table(pd.DataFrame({"one worker": one, "two": two}).T)
    print(f"The plans differ by {abs(plan - other).sum() / plan.sum():.1e} of the money.")


def limit():
    costs = apart((20_000, 104))[0]
    serial = costs["seconds"] - costs["in shards"]
    costs["serial share"] = serial / costs["seconds"]
    costs["predicted seconds on 50 workers"] = serial + costs["in shards"] / 50
    print_table(pd.Series(costs).to_frame("20,000 cities"))


def lasting():
    rows = shops(40, 156)
    seconds = {}
    for weeks in (13, 156):
        priors = {lever: {"lasts": weeks} for lever in RETURNS}
        fitted = leverwise.fit(rows, {"markets": MARKETS, "priors": priors})._fitted

        def plan(fitted=fitted):
            fresh = FittedModel(fitted.inputs, fitted.config, fitted.load_estimator)
            return leverwise.Model(fresh).plan(scenario={"weeks": 13})

        seconds[f"effects of {weeks} weeks"] = fastest(plan, 2, time.process_time)[0]
    print_table(pd.Series(seconds).to_frame("processor seconds"))


def easter():
    """The week to Easter Sunday sells a quarter more. The last year is unseen."""
    errors = []
    for seed in range(4):
        rows = shops(4, 260, seed)
        sundays = rows["week"] + pd.Timedelta(days=6)
        is_easter = sundays.map(pd.offsets.Easter().is_on_offset)
        rows["sales"] *= 1 + is_easter / 4
        unseen = rows["week"] > rows["week"].max() - pd.Timedelta(weeks=52)
        for country in ("GB", None):
            config = {"markets": MARKETS | {"country": country}, "model": {"network": False}}
            estimator = leverwise.fit(rows[~unseen], config)._fitted.estimator
            settings = parse_config({"markets": MARKETS | {"path": "shops"}})
            panel = read_inputs(settings, Findings(), {"markets": rows}).panel
            forecast = estimator.on(feature_frame(panel)).forecast()
            both = rows.assign(is_easter=is_easter)[unseen].merge(forecast)
            error = (both["outcome"] / both["sales"] - 1).abs().groupby(both["is_easter"]).mean()
            errors.append(
                {"country": country or "none", "Easter": error[True], "others": error[False]}
            )
    print_table(pd.DataFrame(errors).groupby("country").mean(), "{:.1%}")


PARTS = {
    "growth": growth,
    "workers": on_workers,
    "limit": limit,
    "lasting": lasting,
    "easter": easter,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=PARTS)
    for part in parser.parse_args().parts:
        PARTS[part]()
