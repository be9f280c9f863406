"""This optimizer against IPOPT, SLSQP and the per-city cvxopt loop, on the same surfaces."""

import argparse
import pickle
import time
from collections import Counter
from unittest.mock import patch

import casadi
import numpy as np
import pandas as pd
from scipy.optimize import minimize

from benchmarks import surfaces
from benchmarks.measure import fastest, print_table
from leverwise.config.schema import Optimizer
from leverwise.optimizer.admm import QUICK, solve
from leverwise.runtime import workers
from leverwise.smoothing.basis import DEGREE

SLSQP_UP_TO = 100  # cities: its dense steps are cubic in them
OTHERS_UP_TO = 10_000
BANDWIDTH = 125e6  # bytes a second at the driver: one gigabit
CLOCK = time.process_time  # for solvers in this process, since other work does not add to it
CVXOPT = Optimizer(solver="cvxopt", ray="never")


def ipopt(problem):
    """Exact first and second derivatives, from CasADi's graph. Only the solve is timed."""
    fitted, limits = problem.surfaces, problem.limits
    basis, (cities, levers) = fitted.basis, limits.floor.shape
    x, coefficients = casadi.SX.sym("x", levers), casadi.SX.sym("c", basis.term_size)
    # Each basis function in truncated powers, which is exact and cheap to differentiate.
    grid = np.linspace(0, 1, 21)[:, None]
    kinks = basis.breaks[1:-1]
    powers = np.hstack([grid ** np.arange(DEGREE + 1), np.maximum(grid - kinks, 0) ** DEGREE])
    to_powers = np.linalg.lstsq(powers, basis.splines(grid[:, 0]))[0]
    value, tensors = coefficients, fitted.coefficients.reshape(cities, *[basis.size] * levers)
    for i in reversed(range(levers)):
        terms = casadi.vertcat(1, x[i], x[i] ** 2, casadi.fmax(x[i] - kinks, 0) ** 2)
        value = casadi.reshape(value, basis.size, -1).T @ terms
        tensors = np.moveaxis(np.tensordot(tensors, to_powers, (i + 1, 1)), -1, i + 1)
    each = casadi.Function("city", [x, coefficients], [value]).map(cities)

    width, position = fitted.high - fitted.low, casadi.MX.sym("position", levers, cities)
    unit = width.mean()
    program = {
        "x": casadi.vec(position),
        "f": -casadi.sum2(each(position, tensors.reshape(cities, -1).T / unit)),
        "g": casadi.dot(casadi.vec(position), width.ravel() / unit),
    }
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6}}
    solver = casadi.nlpsol("solver", "ipopt", program, quiet)
    low, high, start = (
        ((side - fitted.low) / width).ravel()
        for side in (limits.floor, limits.ceiling, limits.reference)
    )
    total = (limits.total - fitted.low.sum()) / unit
    seconds, found = fastest(
        lambda: solver(x0=start, lbx=low, ubx=high, lbg=total, ubg=total), 2, CLOCK
    )
    return seconds, fitted.low + width * np.array(found["x"]).reshape(cities, levers).clip(
        low.reshape(cities, levers), high.reshape(cities, levers)
    )


def slsqp(problem):
    fitted, limits = problem.surfaces, problem.limits
    size = limits.reference.mean()
    unit = np.sqrt(limits.reference * size)

    def loss(x):
        model = fitted.expand((x.reshape(unit.shape) * unit).T, order=1)
        return -model.value.sum() / size, -(model.gradient.T * unit).ravel() / size

    weights = unit.ravel() / size
    on_total = {
        "type": "eq",
        "fun": lambda x: weights @ x - limits.total / size,
        "jac": lambda _: weights,
    }
    bounds = np.column_stack([(side / unit).ravel() for side in (limits.floor, limits.ceiling)])
    start = (limits.reference / unit).ravel()
    settings = {"jac": True, "method": "SLSQP", "bounds": bounds, "constraints": on_total}
    seconds, found = fastest(lambda: minimize(loss, start, **settings), 1, CLOCK)
    return seconds, found.x.reshape(unit.shape) * unit


def admm(problem, settings, repeats, clock=CLOCK):
    seconds, solution = fastest(lambda: solve(problem, settings), repeats, clock)
    assert solution.status == "optimal"
    return seconds, solution.plan


def contest(cities):
    problem = surfaces.problem(cities)
    results = {"Leverwise": admm(problem, QUICK, 5)}
    if cities <= OTHERS_UP_TO:
        results |= {"IPOPT": ipopt(problem), "cvxopt loop": admm(problem, CVXOPT, 1)}
    if cities <= SLSQP_UP_TO:
        results["SLSQP"] = slsqp(problem)
    before = problem.surfaces.lift(problem.limits.reference).sum()
    gains = [problem.surfaces.lift(plan).sum() - before for _, plan in results.values()]
    (_, (own, _)), *others = results.items()
    row = {"Leverwise, s": own}
    row |= {name: f"{seconds:.3g} s, {seconds / own:,.0f}x" for name, (seconds, _) in others}
    return row | ({"Share of the best gain": f"{gains[0] / max(gains):.5%}"} if others else {})


def fitting(cities=1000):
    rows = {}
    for shape in ("power", "s_shaped"):
        fit, values, _, reference = surfaces.sampled(cities, 4, shape)
        pull, own_pull = surfaces.no_pull(reference.shape), surfaces.no_pull(4)
        batched, coefficients = fastest(lambda: fit.batched(values, pull))  # noqa: B023
        exact, answers = fastest(lambda: [fit.exactly(v, own_pull) for v in values], 1)  # noqa: B023
        rows[shape] = {
            "Batched, s": batched,
            "cvxopt, s": exact,
            "Ratio": exact / batched,
            "Largest gap, of the range": np.abs((coefficients - answers) @ fit.design.T).max(),
            "Shape rows broken": (fit.basis.shape_rows @ coefficients.T < 0).sum(),
        }
    return pd.DataFrame(rows).T


def on_ray(cities=1000):
    problem = surfaces.problem(cities)
    alone, _ = admm(problem, CVXOPT, 1, time.perf_counter)

    def sharded():
        return admm(problem, Optimizer(solver="cvxopt", ray="always"), 1, time.perf_counter)[0]

    cold = sharded()
    with workers.ray_session():
        warm = sharded()
    times = {"In process": alone, "On a running Ray": warm, "Starting Ray too": cold}
    return pd.DataFrame(
        {name: {"Seconds": s, "Speed-up": alone / s} for name, s in times.items()}
    ).T


def traffic(problem, settings):
    """Of one solve in this process: rounds, the bytes that Ray would carry, processor seconds."""
    seen, own = Counter(), workers.LocalPool.map

    def counted(pool, work, *each):
        began = time.process_time()
        results = own(pool, work, *each)
        ended = time.process_time()
        seen["shards"] = seen["shards"] or len(pickle.dumps(pool.shards))
        seen["bytes"] += len(pickle.dumps((each, results)))
        seen["rounds"] += 1
        seen["steps"] += ended - began
        seen["counting"] += time.process_time() - ended
        return results

    with patch.object(workers.LocalPool, "map", counted):
        began = time.process_time()
        admm(problem, settings, 1)
        seconds = time.process_time() - began
    return dict(seen) | {"driver": seconds - seen["steps"] - seen["counting"]}


def on_paper(cities=100_000, processors=100, sample=200):
    """The cvxopt path on 50 workers of two processors, from parts measured here."""
    whole, part = (
        traffic(surfaces.problem(cities), QUICK),
        traffic(surfaces.problem(sample), CVXOPT),
    )
    with workers.pool([0], on_ray=True) as pool:
        call = fastest(lambda: pool.map(abs), 100)[0]
    rounds, serial = whole["rounds"], part["steps"] / part["rounds"] * cities / sample
    seconds = {
        "City steps, s": rounds * serial / processors,
        "The driver's own work, s": whole["driver"],
        "Sending, s": (whole["shards"] + whole["bytes"]) / BANDWIDTH,
        "Ray's calls, one after another, s": rounds * processors * call,
    }
    figures = {
        "Rounds": rounds,
        "Shards sent once, MB": whole["shards"] / 1e6,
        "Sent and returned each round, MB": whole["bytes"] / rounds / 1e6,
        **seconds,
        "Predicted, s": sum(seconds.values()),
        "Predicted for one processor, s": rounds * serial + whole["driver"],
    }
    return pd.DataFrame({f"{cities:,} cities": figures})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["solvers", "fitting", "ray", "paper"])
    parser.add_argument("--cities", type=int, nargs="+", default=[100, 1000, 10_000, 100_000])
    options = parser.parse_args()
    if "solvers" in options.parts:
        print_table(pd.DataFrame({f"{n:,} cities": contest(n) for n in options.cities}).T)
    if "fitting" in options.parts:
        print_table(fitting())
    if "ray" in options.parts:
        print_table(on_ray())
    if "paper" in options.parts:
        print_table(on_paper())
