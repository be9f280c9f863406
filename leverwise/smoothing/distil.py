"""From the teacher to the student: sample on a sparse grid, then fit each city's spline."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from leverwise.arrays import Floats, ratio
from leverwise.config import Config
from leverwise.config.schema import SlopeBound, Smoothing
from leverwise.errors import InputError, LeverwiseError, listing
from leverwise.estimator.teacher import Teacher
from leverwise.runtime import workers
from leverwise.smoothing import grid, penalty
from leverwise.smoothing.basis import Basis
from leverwise.smoothing.fitting import Fit, Pull
from leverwise.smoothing.surfaces import Surfaces

SHARD = 250  # cities that share one grid and one factorisation
CVXOPT_SECONDS = 1e-6  # for one city, per squared coefficient


@dataclass(frozen=True)
class Student:
    surfaces: Surfaces
    teacher: Teacher  # kept for its posterior, and to smooth again over other ranges of spend
    distance: Floats  # (rows,) root mean square gap to the teacher, over the teacher's range
    experiment_weight: float  # lambda

    def answer(self, budgets: pd.DataFrame) -> pd.DataFrame:
        """Outcome and IOBs for rows of `city`, each lever's budget and, if several, a `week`.

        Beyond its range a surface is continued straight, and `in_range` is false.
        """
        index, levers = self.teacher.index, self.teacher.levers
        week = pd.to_datetime(budgets["week"]) if "week" in budgets else index["week"].min()
        asked = pd.MultiIndex.from_frame(budgets[["city"]].assign(week=week))
        rows = pd.MultiIndex.from_frame(index[["city", "week"]]).get_indexer(asked)
        if (rows < 0).any():
            names = listing(f"{city!r} on {week:%Y-%m-%d}" for city, week in asked[rows < 0])
            raise InputError(f"This model has no surface for {names}. Ask for what it planned.")
        surfaces, spend = self.surfaces.take(rows), budgets[levers].to_numpy(dtype=float)
        inside = spend.clip(surfaces.low, surfaces.high)
        iob = surfaces.iob(inside)
        columns = {
            "outcome": surfaces.outcome(inside) + (iob * (spend - inside)).sum(axis=1),
            **{f"iob_{lever}": slopes for lever, slopes in zip(levers, iob.T)},
            "in_range": (spend == inside).all(axis=1),
        }
        return pd.DataFrame(columns, index=budgets.index)


@dataclass(frozen=True)
class Shard:
    teacher: Teacher
    low: Floats
    high: Floats
    residual: Floats  # (rows, levers) how far the readouts would move each slope
    strength: Floats  # and how hard they pull, in multiples of the fit's stiffness
    settings: Smoothing


def distil(teacher: Teacher, low: Floats, high: Floats, config: Config) -> Student:
    """Fit surfaces over the boxes from `low` to `high` (rows, levers), which must have width."""
    settings, middle = config.smoothing, (low + high) / 2
    weight = settings.experiment_weight
    if weight is None:
        weight = penalty.cross_validate(teacher, middle)
    residual, precision = penalty.pooled_residuals(teacher, middle)
    exact = settings.solver == "cvxopt" or bool(settings.slope_bounds)
    runs = [slice(i, i + SHARD) for i in range(0, len(low), SHARD)]
    shards = [
        Shard(teacher.take(at), low[at], high[at], residual[at], weight * precision[at], settings)
        for at in runs
    ]
    basis = Basis.for_levers(len(teacher.levers))
    seconds = exact * len(low) * CVXOPT_SECONDS * (len(basis.terms) * basis.term_size) ** 2
    on_ray = workers.wants_ray(config.optimizer.ray, seconds * (len(shards) > 1))
    with workers.pool(shards, on_ray) as pool:
        coefficients, base, distance = map(np.concatenate, zip(*pool.map(fit_shard)))
    return Student(Surfaces(basis, coefficients, base, low, high), teacher, distance, weight)


def fit_shard(shard: Shard) -> tuple[Floats, Floats, Floats]:
    """Each city's coefficients, base and distance from the teacher."""
    teacher, settings, width = shard.teacher, shard.settings, shard.high - shard.low
    middle, levers = shard.low + width / 2, len(teacher.levers)
    base = teacher.outcome(middle)
    ends = np.vstack([np.eye(levers), -np.eye(levers)])[:, None] * width / 2
    span = np.abs(teacher.outcome(middle + ends) - base).sum(axis=0)
    span = np.maximum(span, 1e-9 * teacher.level)

    def relative(points: Floats) -> Floats:
        return (teacher.outcome(shard.low + points[:, None] * width) - base) / span

    basis = Basis.for_levers(levers)
    # Level 3 puts nine nodes on each axis, enough for five bases. With many levers that grid is
    # large, so its nodes on the axes are added to a coarser one instead.
    sampled = grid.sample(relative, levers, settings.tolerance, min_level=3 if levers < 5 else 2)
    nodes, values = sampled.nodes, sampled.values
    if levers >= 5:
        extra = 0.5 + np.kron(np.array([-3, -1, 1, 3])[:, None] / 8, np.eye(levers))
        nodes, values = np.vstack([nodes, extra]), np.vstack([values, relative(extra)])

    fit, values = Fit(basis, nodes), values.T
    to_unit = width / span[:, None]  # from outcome per money to the fit's units
    own = np.linalg.solve(fit.gram, fit.secants.T).T @ (fit.design.T @ values.T) / len(nodes)
    pull = Pull(own.T + shard.residual * to_unit, shard.strength * fit.stiffness)
    batched = settings.solver == "batched"
    coefficients = fit.batched(values, pull) if batched else np.zeros((len(base), len(fit.gram)))
    for i, city in enumerate(teacher.index["city"]):
        bounds = [b for b in settings.slope_bounds if b.cities is None or city in b.cities]
        if batched and not bounds:
            continue
        rows, limits = _bound_rows(
            basis, bounds, teacher.levers, shard.low[i], width[i], to_unit[i]
        )
        if not batched or (rows @ coefficients[i] > limits).any():
            try:
                own_pull = Pull(pull.slope[i], pull.weight[i])
                coefficients[i] = fit.exactly(values[i], own_pull, rows, limits)
            except (LeverwiseError, ValueError) as error:
                raise InputError(
                    f"smoothing.slope_bounds conflict for {city!r}: no concave, rising curve "
                    "keeps them all. Widen or remove one."
                ) from error
    miss = np.sqrt(((coefficients @ fit.design.T - values) ** 2).mean(axis=1))
    return coefficients * span[:, None], base, ratio(miss, np.ptp(values, axis=1))


def _bound_rows(
    basis: Basis,
    bounds: list[SlopeBound],
    levers: list[str],
    low: Floats,
    width: Floats,
    to_unit: Floats,
) -> tuple[sparse.csr_array, Floats]:
    """One city's slope bounds, as `rows @ coefficients <= limits`.

    A bound holds whatever the other levers spend. Terms that share the lever take equal parts.
    """
    rows, limits = [sparse.csr_array((0, len(basis.terms) * basis.term_size))], [np.zeros(0)]
    for bound in bounds:
        i = levers.index(bound.lever)
        parts = sum(i in term for term in basis.terms)
        spot = None if bound.spend is None else (bound.spend - low[i]) / width[i]
        # Slopes fall, so the least is at the top of the range and the greatest at the bottom.
        for limit, sign, end in ((bound.min, -1, 1.0), (bound.max, 1, 0.0)):
            at = end if spot is None else spot
            if limit is None or (at < 0 and sign < 0) or (at > 1 and sign > 0):
                continue
            rows.append(sign * basis.along(i, basis.splines(np.clip([at], 0, 1), 1)))
            limits.append(np.full(rows[-1].shape[0], sign * limit * to_unit[i] / parts))
    return sparse.vstack(rows, format="csr"), np.concatenate(limits)
