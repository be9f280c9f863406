"""From the teacher to the student: sample on a sparse grid, then fit each city's spline."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from leverwise.arrays import Floats, ratio
from leverwise.config.schema import SlopeBound, Smoothing
from leverwise.errors import InputError
from leverwise.estimator.response import squash
from leverwise.estimator.steady import Steady
from leverwise.estimator.teacher import Teacher
from leverwise.runtime import workers
from leverwise.smoothing import grid, penalty
from leverwise.smoothing.basis import FULL_TENSOR_UP_TO, Basis
from leverwise.smoothing.fitting import Fit, Pull
from leverwise.smoothing.student import Student
from leverwise.smoothing.surfaces import Surfaces

__all__ = ["Student", "distil"]  # registered models import the first from here

SHARD = 250  # cities that share one grid and one factorisation
NARROWEST = 0.5  # of a typical spend: along a much narrower stock, error bends the spline
CVXOPT_SECONDS = 1e-6  # for one city, per squared coefficient


@dataclass(frozen=True)
class Shard:
    """Some cities. Arrays are (rows, levers)."""

    basis: Basis
    settings: Smoothing
    markets: Steady
    low: Floats
    high: Floats
    centre: Floats  # where the other levers are held while a pair is fitted
    residual: Floats  # how far the readouts would move each slope
    strength: Floats  # and how hard they pull, in multiples of the fit's stiffness


def distil(
    teacher: Teacher,
    low: Floats,
    high: Floats,
    settings: Smoothing,
    ray: str = "never",
    centre: Floats | None = None,
) -> Student:
    """Fit surfaces to the teacher's stocks, over all plans from `low` to `high`.

    Args:
        teacher: The posterior.
        low: The least spend, as (markets, levers).
        high: The most, which must be above it.
        settings: The configuration's `smoothing` section.
        ray: The setting `optimizer.ray`.
        centre: The plan near which a sum of pairs is most exact; by default the middle.
    """
    stocks = teacher.stocks
    middle = teacher.carry.stock((low + high) / 2 if centre is None else centre)
    least, most = teacher.carry.span(low, high)
    # A stock that the plan hardly reaches still needs a range to be fitted over.
    narrowest = 0.0 if teacher.is_held else NARROWEST
    margin = np.maximum(narrowest * stocks.unit - (most - least), 0) / 2
    least = np.maximum(least - margin, np.minimum(least, 0))
    most = most + margin

    readouts = penalty.weighted_readouts(teacher, middle)
    weight = settings.experiment_weight
    if weight is None:
        weight = penalty.cross_validate(readouts)
    residual, precision = penalty.pooled_residuals(readouts, stocks)
    levers = len(teacher.levers)
    pairs = matched(stocks, least, most, middle) if levers > FULL_TENSOR_UP_TO else None
    basis = Basis.for_levers(levers, pairs)
    arrays = least, most, middle, residual, weight * precision
    runs = [slice(start, start + SHARD) for start in range(0, len(least), SHARD)]
    shards = [Shard(basis, settings, stocks.take(at), *(a[at] for a in arrays)) for at in runs]
    seconds = 0.0
    if len(shards) > 1 and (settings.solver == "cvxopt" or settings.slope_bounds):
        seconds = len(least) * CVXOPT_SECONDS * len(basis.terms) * basis.term_size**2
    with workers.pool(shards, workers.wants_ray(ray, seconds)) as pool:
        coefficients, base, distance = map(np.concatenate, zip(*pool.map(fit_shard)))
    surfaces = Surfaces(basis, coefficients, base, least, most)
    return Student(surfaces, teacher, distance[: len(low)], weight, np.array([low, high]))


def matched(markets: Steady, low: Floats, high: Floats, centre: Floats) -> list[list[int]]:
    """Pair each lever with the one that it interacts with most, strongest pairs first.

    A sum over all pairs would grow with the square of the levers. An odd one out shares a term
    with a lever that already has its own.
    """
    few = markets.take(slice(0, SHARD))
    low, high, centre = (part[:SHARD] for part in (low, high, centre))
    axes = np.eye(len(few.levers), dtype=bool)[:, None]
    rises: Floats = few.value(np.where(axes, high, centre)) - few.value(np.where(axes, low, centre))
    rises = ratio(rises, few.sizes)
    turns = squash(high / few.unit) - squash(low / few.unit)
    # Two levers interact through their own term, and where the link multiplies them.
    crowding = few.response.overlap[0] * (turns.T @ turns)
    twist = np.abs(crowding + rises @ rises.T if few.link == "log" else crowding)
    pairs = []
    free = set(range(len(twist)))
    for pair in sorted(combinations(range(len(twist)), 2), key=lambda pair: -twist[pair]):
        if free.issuperset(pair):
            pairs.append(list(pair))
            free -= set(pair)
    return pairs + [[pairs[0][0], odd] for odd in free]


def fit_shard(shard: Shard) -> tuple[Floats, Floats, Floats]:
    """Each city's coefficients, base and distance from the teacher."""
    base = shard.markets.value(shard.centre)
    parts = []
    done: set[int] = set()
    for term in shard.basis.terms:
        levers = [lever for lever in term if lever not in done]
        done.update(levers)
        coefficients, miss, rise = _fit_term(shard, levers, base)
        # B-splines sum to one, so repeating a curve along a lever leaves it flat there.
        parts.append(
            (np.tile(coefficients, shard.basis.term_size // coefficients.shape[1]), miss, rise)
        )
    blocks, misses, rises = zip(*parts)
    return np.hstack(blocks), base, ratio(np.linalg.norm(misses, axis=0), np.sum(rises, axis=0))


def _fit_term(shard: Shard, levers: list[int], base: Floats) -> tuple[Floats, Floats, Floats]:
    """The tensor over some `levers`, with its miss and the teacher's range, in units of outcome."""
    settings = shard.settings
    value = shard.markets.along(levers, shard.centre)
    low = shard.low[:, levers]
    width = (shard.high - shard.low)[:, levers]

    def lift(points: Floats) -> Floats:
        return value(low + points[:, None] * width) - base

    axes = np.eye(len(levers)) / 2
    span = np.abs(lift(0.5 + axes) - lift(0.5 - axes)).sum(axis=0)
    span = np.maximum(span, 1e-9 * (np.abs(base) + (base == 0)))
    sampled = grid.sample(lambda points: lift(points) / span, len(levers), settings.tolerance)
    basis = Basis.for_levers(len(levers))
    fit = Fit(basis, sampled.nodes)
    values = sampled.values.T
    to_unit = width / span[:, None]  # from outcome per money to the fit's units
    own = np.linalg.solve(fit.gram, fit.secants.T).T @ (fit.design.T @ values.T) / len(fit.nodes)
    pull = Pull(
        own.T + shard.residual[:, levers] * to_unit, shard.strength[:, levers] * fit.stiffness
    )
    batched = settings.solver == "batched"
    names = [shard.markets.levers[lever] for lever in levers]
    coefficients = fit.batched(values, pull) if batched else np.zeros((len(base), len(fit.gram)))
    for i, city in enumerate(shard.markets.cities):
        bounds = [b for b in settings.slope_bounds if b.cities is None or city in b.cities]
        bounds = [bound for bound in bounds if bound.lever in names]
        if batched and not bounds:
            continue
        rows, limits = _bound_rows(basis, bounds, names, low[i], width[i], to_unit[i])
        if not batched or (rows @ coefficients[i] > limits).any():
            try:
                own_pull = Pull(pull.slope[i], pull.weight[i])
                coefficients[i] = fit.exactly(values[i], own_pull, rows, limits)
            except ValueError as error:
                raise InputError(
                    f"smoothing.slope_bounds conflict for {city!r}: no concave, rising curve "
                    "keeps them all. Widen or remove one."
                ) from error
    miss = np.sqrt(((coefficients @ fit.design.T - values) ** 2).mean(axis=1))
    return coefficients * span[:, None], miss * span, np.ptp(values, axis=1) * span


def _bound_rows(
    basis: Basis,
    bounds: list[SlopeBound],
    levers: list[str],
    low: Floats,
    width: Floats,
    to_unit: Floats,
) -> tuple[sparse.csr_array, Floats]:
    """One city's slope bounds, as `rows @ coefficients <= limits`.

    A bound holds whatever the other levers spend.
    """
    rows, limits = [sparse.csr_array((0, len(basis.terms) * basis.term_size))], [np.zeros(0)]
    for bound in bounds:
        i = levers.index(bound.lever)
        spot = None if bound.spend is None else (bound.spend - low[i]) / width[i]
        # Slopes fall, so the least is at the top of the range and the greatest at the bottom.
        for limit, sign, end in ((bound.min, -1, 1.0), (bound.max, 1, 0.0)):
            at = end if spot is None else spot
            if limit is None or (at < 0 and sign < 0) or (at > 1 and sign > 0):
                continue
            rows.append(sign * basis.along(i, basis.splines(np.clip([at], 0, 1), 1)))
            limits.append(np.full(rows[-1].shape[0], sign * limit * to_unit[i]))
    return sparse.vstack(rows, format="csr"), np.concatenate(limits)
