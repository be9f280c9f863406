"""The step inside each city: one Newton step on its own problem, in a batch or by cvxopt.

A city maximises `utility(b) - prices @ b - sum rho / 2 * (b - plan)^2` within its own limits.
Its quadratic model is solved once a round; the rounds themselves carry on Newton's method.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits, Row
from leverwise.config.schema import Optimizer
from leverwise.optimizer.problem import Utility
from leverwise.runtime import workers
from leverwise.smoothing.surfaces import Expansion

BATCH_SHARD = 4096  # cities: its arrays stay in the processor's cache
CVXOPT_SHARD = 25
CVXOPT_UP_TO = 50  # cities with limits of their own, under the solver "auto"
CVXOPT_SECONDS = 0.02  # for one city, over all rounds


@dataclass(frozen=True)
class Shard:
    """Cities that one worker keeps. Arrays are (levers, cities)."""

    utility: Utility
    floor: Floats
    ceiling: Floats
    exact: dict[int, list[Row]]  # the cities that go to cvxopt, each with its own rows

    def expand(self, spend: Floats) -> Expansion:
        return self.utility.expand(spend)

    def step(self, spend: Floats, pull: Floats, stiffness: Floats) -> tuple[Floats, Expansion]:
        """Maximise `pull @ d - d @ stiffness @ d / 2`; return the new spend and its expansion."""
        low, high = self.floor - spend, self.ceiling - spend
        move: Floats = np.zeros(spend.shape)
        if len(self.exact) < spend.shape[1]:
            move = _sweeps(pull, stiffness, low, high)
        for i, rows in self.exact.items():
            model = (part[..., i] for part in (spend, pull, stiffness, low, high))
            move[:, i] = _interior_point(rows, *model)
        spend = spend + move
        return spend, self.utility.expand(spend)


class Cities:
    """All shards as one."""

    def __init__(self, pool: workers.Pool, runs: list[slice]) -> None:
        self._pool, self._runs = pool, runs

    def expand(self, spend: Floats) -> Expansion:
        return _joined(self._pool.map(Shard.expand, self._split(spend)))

    def step(self, spend: Floats, pull: Floats, stiffness: Floats) -> tuple[Floats, Expansion]:
        results = self._pool.map(Shard.step, *map(self._split, (spend, pull, stiffness)))
        moved, expansions = zip(*results)
        return np.concatenate(moved, axis=-1), _joined(list(expansions))

    def _split(self, array: Floats) -> list[Floats]:
        return [array[..., run] for run in self._runs]


@contextmanager
def sharded(utility: Utility, limits: Limits, settings: Optimizer) -> Iterator[Cities]:
    count, levers = limits.floor.shape
    own: dict[int, list[Row]] = {}
    for row in limits.rows:
        if row.cells and min(row.cells) // levers == max(row.cells) // levers:
            own.setdefault(row.cells[0] // levers, []).append(row)
    if settings.solver == "cvxopt":
        own = {city: own.get(city, []) for city in range(count)}
    elif settings.solver == "batched" or len(own) > CVXOPT_UP_TO:
        own = {}  # the projection holds every row as well, so the answer is the same
    size = CVXOPT_SHARD if own and len(own) == count else BATCH_SHARD
    runs = [slice(start, start + size) for start in range(0, count, size)]
    shards = [
        Shard(
            utility.take(run),
            limits.floor[run].T.copy(),
            limits.ceiling[run].T.copy(),
            {city - run.start: own[city] for city in range(count)[run] if city in own}
            if own
            else {},
        )
        for run in runs
    ]
    with workers.pool(shards, workers.wants_ray(settings.ray, CVXOPT_SECONDS * len(own))) as pool:
        yield Cities(pool, runs)


def _joined(parts: list[Expansion]) -> Expansion:
    if len(parts) == 1:
        return parts[0]
    return Expansion(*(np.concatenate(each, axis=-1) for each in zip(*parts)))


def _sweeps(pull: Floats, stiffness: Floats, low: Floats, high: Floats) -> Floats:
    """Gauss-Seidel with clipping. The matrix is diagonally dominant, so two sweeps are close."""
    move = np.zeros(pull.shape)
    for _ in range(2):
        for i, row in enumerate(stiffness):
            best = move[i] + (pull[i] - (row * move).sum(axis=0)) / row[i]
            move[i] = np.minimum(np.maximum(best, low[i]), high[i])
    return move


def _interior_point(
    rows: list[Row], spend: Floats, pull: Floats, stiffness: Floats, low: Floats, high: Floats
) -> Floats:
    """One city's step by cvxopt, with each cell scaled to its range."""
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
    move[free] = np.array(result["x"])[:, 0] * width
    return move.clip(low, high)
