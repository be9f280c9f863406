"""The step inside each city: one Newton step on its own problem, in a batch or by cvxopt.

A city maximises `utility(b) - prices @ b - sum rho / 2 * (b - plan)^2` within its own limits.
Its quadratic model is solved once a round; the rounds themselves carry on Newton's method.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits, Row
from leverwise.config.schema import Optimizer
from leverwise.optimizer.problem import Problem, Utility
from leverwise.optimizer.quadratic import Partners, Quadratic
from leverwise.runtime import workers

ROOM = 0.25  # of its range, by which a stock may step beyond it
LARGEST_SHARD = 4096  # cities, so that a shard's arrays stay in the processor's cache
CVXOPT_UP_TO = 50  # cities with limits of their own, under the solver "auto"
# Over all rounds: for one city by cvxopt, and for one cell in a batch.
CVXOPT_SECONDS, BATCH_SECONDS = 0.02, 2e-6
WORKER_SECONDS = 20.0  # of work for each processor: less would take longer to start than to do


@dataclass(frozen=True)
class Shard:
    """Cities that one worker keeps. Arrays are (levers, cities)."""

    utility: Utility
    floor: Floats
    ceiling: Floats
    exact: dict[int, list[Row]]  # the cities that go to cvxopt, each with its own rows

    def expand(self, spend: Floats) -> Quadratic:
        return self.utility.expand(spend)

    def step(
        self, spend: Floats, pull: Floats, stiffness: Floats, twist: Floats
    ) -> tuple[Floats, Quadratic]:
        """Maximise `pull @ d - d @ (stiffness - twist) @ d / 2`, where `stiffness` is diagonal.

        Returns the new spend, and the model there.
        """
        low, high, partners = self.floor - spend, self.ceiling - spend, self.utility.partners
        move: Floats = np.zeros(spend.shape)
        if len(self.exact) < spend.shape[1]:
            move = _sweeps(pull, stiffness, twist, partners, low, high)
        for i, rows in self.exact.items():
            matrix = np.diag(stiffness[:, i])
            np.put_along_axis(matrix, partners, -twist[..., i], axis=1)
            bounds = low[:, i], high[:, i]
            step = _interior_point(rows, spend[:, i], pull[:, i], matrix, *bounds)
            if step is None:  # the projection holds the rows too, so the rounds still converge
                step = _sweeps(pull, stiffness, twist, partners, low, high)[:, i]
            move[:, i] = step
        spend = spend + move
        return spend, self.utility.expand(spend)


class Cities:
    """All shards as one."""

    def __init__(self, pool: workers.Pool, runs: list[slice], partners: Partners) -> None:
        self._pool, self._runs, self.partners = pool, runs, partners

    def expand(self, spend: Floats) -> Quadratic:
        return Quadratic.joined(self._pool.map(Shard.expand, self._split(spend)))

    def step(self, *arrays: Floats) -> tuple[Floats, Quadratic]:
        """As `Shard.step`."""
        moved, models = zip(*self._pool.map(Shard.step, *map(self._split, arrays)))
        return np.concatenate(moved, axis=-1), Quadratic.joined(models)

    def _split(self, array: Floats) -> list[Floats]:
        return [array[..., run] for run in self._runs]


@contextmanager
def sharded(utility: Utility, problem: Problem, settings: Optimizer) -> Iterator[Cities]:
    """The problem's columns, in this process or on Ray."""
    floor, ceiling = problem.box()
    stocks = floor.shape[1] - len(problem.limits.floor)
    if stocks:
        # A stock at its end says again what its weeks' limits say, and the two prices then creep
        # toward each other for hundreds of rounds. So only the projection holds the ends.
        room = ROOM * (ceiling - floor)
        floor, ceiling = floor - room, ceiling + room
    exact = _exact(problem.limits, settings, stocks)
    # A batched step takes less time than sending its arrays, so only cvxopt makes Ray pay.
    on_ray = workers.wants_ray(settings.ray, CVXOPT_SECONDS * len(exact))
    with workers.seated(on_ray) as seats:
        runs = cut(seconds_by_city(problem.limits, settings, stocks), seats)
        shards = [
            Shard(
                utility.take(run),
                floor[:, run].copy(),
                ceiling[:, run].copy(),
                {i - run.start: rows for i, rows in exact.items() if run.start <= i < run.stop},
            )
            for run in runs
        ]
        with workers.pool(shards, on_ray) as pool:
            yield Cities(pool, runs, utility.partners)


def seconds_by_city(limits: Limits, settings: Optimizer, stocks: int = 0) -> Floats:
    """Roughly what each column's steps take in one solve, on one processor."""
    count, levers = limits.floor.shape
    seconds = np.full(stocks + count, BATCH_SECONDS * levers)
    seconds[list(_exact(limits, settings, stocks))] += CVXOPT_SECONDS
    return seconds


def processors_for(limits: Limits, settings: Optimizer) -> int:
    """How many are worth starting for one solve."""
    return math.ceil(seconds_by_city(limits, settings).sum() / WORKER_SECONDS)


def cut(seconds: Floats, seats: int) -> list[slice]:
    """Runs of cities that are equal in work, and as many for each of `seats` workers."""
    count, ends = seats * -(-len(seconds) // (seats * LARGEST_SHARD)), seconds.cumsum()
    inner = np.searchsorted(ends - seconds / 2, ends[-1] * np.arange(1, count) / count)
    edges = sorted({0, *inner.tolist(), len(seconds)})
    return [slice(*edge) for edge in pairwise(edges)]


def _exact(limits: Limits, settings: Optimizer, stocks: int) -> dict[int, list[Row]]:
    """The columns that go to cvxopt, each with the rows that concern it alone."""
    count, levers = limits.floor.shape
    own: dict[int, list[Row]] = {}
    for row in limits.rows:
        if row.cells and min(row.cells) // levers == max(row.cells) // levers:
            own.setdefault(stocks + row.cells[0] // levers, []).append(row)
    if settings.solver == "cvxopt":
        return {city: own.get(city, []) for city in range(stocks + count)}
    # The projection holds every row as well, so the answer is the same without cvxopt.
    return {} if settings.solver == "batched" or len(own) > CVXOPT_UP_TO else own


def _sweeps(
    pull: Floats, stiffness: Floats, twist: Floats, partners: Partners, low: Floats, high: Floats
) -> Floats:
    """Gauss-Seidel with clipping. The matrix is diagonally dominant, so two sweeps are close."""
    move = np.zeros(pull.shape)
    for _ in range(2):
        for i, others in enumerate(partners):
            best = (pull[i] + (twist[i] * move[others]).sum(axis=0)) / stiffness[i]
            move[i] = np.minimum(np.maximum(best, low[i]), high[i])
    return move


def _interior_point(
    rows: list[Row], spend: Floats, pull: Floats, stiffness: Floats, low: Floats, high: Floats
) -> Floats | None:
    """One city's step by cvxopt, with each cell scaled to its range. None if it found none."""
    from cvxopt import matrix, solvers

    free, move = high > low, np.zeros(len(pull))
    if not free.any():
        return move
    width = (high - low)[free]
    sides = [np.eye(len(width)), -np.eye(len(width))]
    bounds = [high[free] / width, -low[free] / width]
    for row in rows:
        weights = np.zeros(len(pull))
        weights[np.array(row.cells) % len(pull)] = row.weights
        scaled = weights[free] * width
        for sign, bound in ((1, row.upper), (-1, row.lower)):
            if np.isfinite(bound) and (norm := np.abs(scaled).sum()):
                sides.append(sign * scaled[None] / norm)
                # A hair of room gives an equality an interior. The projection takes it back.
                bounds.append(np.array([sign * (bound - weights @ spend) / norm + 1e-9]))
    quadratic = stiffness[np.ix_(free, free)] * width * width[:, None]
    size = np.sqrt(quadratic.diagonal().min() * quadratic.diagonal().max())
    result = solvers.qp(
        matrix(quadratic / size),
        matrix(-pull[free] * width / size),
        matrix(np.vstack(sides)),
        matrix(np.concatenate(bounds)),
        options={"show_progress": False, "abstol": 1e-12, "reltol": 1e-9, "feastol": 1e-9},
    )
    residuals = result["primal infeasibility"], result["dual infeasibility"]
    if result["status"] != "optimal" and not max(residuals) < 1e-6:
        return None
    move[free] = np.array(result["x"])[:, 0] * width
    return move.clip(low, high)
