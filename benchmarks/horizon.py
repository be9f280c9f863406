"""A quarter with a national buy, steps and monthly caps: this optimizer against IPOPT."""

import time
from dataclasses import replace

import casadi
import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.measure import fastest, print_table
from benchmarks.surfaces import no_pull
from leverwise.budget.limits import Limits, Row
from leverwise.budget.verifier import breaches
from leverwise.estimator.carry import Carry
from leverwise.estimator.teacher import NEGLIGIBLE
from leverwise.optimizer.admm import QUICK, solve
from leverwise.optimizer.problem import Problem
from leverwise.smoothing import grid
from leverwise.smoothing.basis import DEGREE, Basis
from leverwise.smoothing.fitting import Fit
from leverwise.smoothing.surfaces import Surfaces

WEEKS, LATER = 13, 16
RETENTION = np.array([0.75, 0.5, 0.3, 0.0, 0.0])  # the first lever is the national one
LEVERS = len(RETENTION)


def quarter(seed=0, cities=40):
    """Hill curves of the stocks, whose returns follow a peak in the ninth week."""
    rng = np.random.default_rng(seed)
    sizes = rng.lognormal(0, 0.6, cities)
    usual = 1e4 * sizes[:, None] * rng.lognormal(0, 0.2, (cities, LEVERS))
    usual[:, 0] = 1e4 * sizes
    dates = pd.date_range("2026-10-05", periods=WEEKS, freq="7D")
    index = pd.MultiIndex.from_product([dates, range(cities)], names=["week", "city"])
    index = index.to_frame(index=False).astype({"city": str})
    reference = np.tile(usual.round(2), (WEEKS, 1))
    names = [f"lever {i}" for i in range(LEVERS)]
    box = 0.3 * reference, 1.7 * reference
    limits = Limits.between(index, names, reference, box, round(reference.sum(), 2))
    months = index["week"].dt.month.to_numpy().repeat(LEVERS)
    caps = [
        Row(str(month), at.tolist(), [1.0] * len(at), upper=round(1.1 * reference.flat[at].sum()))
        for month in np.unique(months)
        for at in [np.flatnonzero(months == month)]
    ]
    limits = replace(limits, rows=caps, national={names[0]: np.tile(sizes / sizes.sum(), WEEKS)})
    limits = replace(limits, steps=(0.25 * limits.buys.summed(reference)).round(2))

    lag = np.arange(WEEKS + LATER)[:, None] - np.arange(WEEKS)
    matrix = 0
    for lever, kept in zip(np.eye(LEVERS), RETENTION):
        weights = np.where(lag >= 0, (1 - kept) * kept ** lag.clip(0), 0)
        within = sparse.kron(sparse.eye_array(cities), sparse.diags_array(lever))
        matrix += sparse.kron(sparse.csr_array(weights * (weights > NEGLIGIBLE)), within, "csr")
    matrix.eliminate_zeros()
    steady = np.tile(usual, (WEEKS + LATER, 1))
    carry = Carry(matrix, steady - (matrix @ reference.ravel()).reshape(steady.shape))

    peak = 1 + 0.8 * np.exp(-0.5 * ((np.arange(WEEKS + LATER) - 8) / 1.6) ** 2)
    heights = np.kron(peak[:, None], usual * rng.lognormal(1.5, 0.3, usual.shape))
    span = heights.sum(axis=1)

    def lift(points):
        x = 0.25 + 1.5 * points[:, None]
        return (heights * x / (x + 1)).sum(axis=-1) / span

    nodes = grid.sample(lift, LEVERS, 0.005, min_level=2)
    fit = Fit(Basis.for_levers(LEVERS, [[0, 1], [2, 3], [0, 4]]), nodes.nodes)
    coefficients = fit.batched(nodes.values.T, no_pull(steady.shape)) * span[:, None]
    surfaces = Surfaces(fit.basis, coefficients, 0 * span, 0.25 * steady, 1.75 * steady)
    return Problem(surfaces, limits, carry=carry)


def ipopt(problem):
    """The stocks are variables, which keeps its exact Hessian sparse. Only the solve is timed."""
    fitted, limits, carry = problem.surfaces, problem.limits, problem.carry
    basis, buys, count = fitted.basis, limits.buys, len(fitted)
    points = np.linspace(0, 1, 21)[:, None]
    kinks = basis.breaks[1:-1]
    powers = np.hstack([points ** np.arange(DEGREE + 1), np.maximum(points - kinks, 0) ** DEGREE])
    to_powers = np.linalg.lstsq(powers, basis.splines(points[:, 0]))[0]
    tensors = (
        to_powers @ fitted.coefficients.reshape(count, -1, basis.size, basis.size) @ to_powers.T
    )
    x, weights = casadi.SX.sym("x", LEVERS), casadi.SX.sym("c", tensors[0].size)
    along = [
        casadi.vertcat(1, x[i], x[i] ** 2, casadi.fmax(x[i] - kinks, 0) ** 2) for i in range(LEVERS)
    ]
    products = casadi.vertcat(*(casadi.kron(along[i], along[j]) for i, j in basis.terms))
    each = casadi.Function("stock", [x, weights], [casadi.dot(products, weights)]).map(count)

    size, width = buys.summed(limits.reference), (fitted.high - fitted.low).ravel()
    to_plan = buys.spreading @ sparse.diags_array(size)
    matrix, lower, upper = limits.system()
    norms = abs(matrix @ to_plan).max(axis=1).toarray().ravel()
    rows = sparse.diags_array(1 / norms) @ matrix @ to_plan
    stocks = sparse.diags_array(1 / width) @ carry.matrix @ to_plan
    offset = (carry.inherited - fitted.low).ravel() / width
    chosen, position = casadi.MX.sym("buys", len(size)), casadi.MX.sym("position", LEVERS, count)
    rows, stocks = (casadi.DM(sparse.csc_matrix(m).sorted_indices()) for m in (rows, stocks))
    program = {
        "x": casadi.vertcat(chosen, casadi.vec(position)),
        "f": -casadi.sum2(each(position, tensors.reshape(count, -1).T / width.mean())),
        "g": casadi.vertcat(rows @ chosen, casadi.vec(position) - stocks @ chosen),
    }
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6}}
    solver = casadi.nlpsol("solver", "ipopt", program, quiet)
    free = np.full(len(width), np.inf)
    given = {
        "x0": np.append(np.ones(len(size)), np.full(len(width), 0.5)),
        "lbx": np.append(buys.summed(limits.floor) / size, -free),
        "ubx": np.append(buys.summed(limits.ceiling) / size, free),
        "lbg": np.append(lower / norms, offset),
        "ubg": np.append(upper / norms, offset),
    }
    seconds, found = fastest(lambda: solver(**given), 2, time.process_time)
    return seconds, (to_plan @ found["x"].full().ravel()[: len(size)]).reshape(limits.floor.shape)


def contest(seed):
    """In processor seconds."""
    problem = quarter(seed)
    own, solution = fastest(lambda: solve(problem, QUICK), 5, time.process_time)
    assert solution.status == "optimal"
    assert not breaches(solution.plan, problem.limits)
    theirs, plan = ipopt(problem)
    before = problem.lift(problem.limits.reference)
    share = (problem.lift(solution.plan) - before) / (problem.lift(plan) - before)
    figures = {"Leverwise, s": own, "IPOPT, s": theirs, "Ratio": theirs / own}
    return figures | {"Rounds": solution.rounds, "Share of IPOPT's gain": f"{share:.4%}"}


if __name__ == "__main__":
    seeds = range(10, 15)
    print_table(pd.DataFrame(map(contest, seeds), [f"Seed {seed}" for seed in seeds]))
