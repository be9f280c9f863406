"""Shape-constrained least squares (eq. 4 to 11): exactly with cvxopt, or all cities in a batch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from leverwise.arrays import Floats
from leverwise.errors import LeverwiseError
from leverwise.smoothing.basis import Basis

ROUGHNESS = 1e-6
RIDGE = 1e-10  # terms share constants and main effects; this picks one way to divide them
MAX_ROUNDS, CHECK_EVERY = 100, 10
RHO_TENSOR, RHO_PAIRS = 0.05, 2.0  # each the quickest of a sweep on S-shaped responses
TOLERANCE = 2e-4  # on a slope, where a city's outcome spans about 1 over its box
RELAXATION = 1.7


@dataclass(frozen=True)
class Pull:
    """The experiment penalty: `weight * (a lever's mean slope over its range - slope)^2`."""

    slope: Floats  # (cities, levers), or (levers,) for one city
    weight: Floats


@dataclass(frozen=True)
class Fit:
    """Least squares on `nodes` that many cities share. Values should span about 1."""

    basis: Basis
    nodes: Floats  # (nodes, levers) in the unit cube

    @cached_property
    def design(self) -> Floats:
        return self.basis.design(self.nodes)

    @cached_property
    def gram(self) -> Floats:
        gram = self.design.T @ self.design / len(self.nodes) + ROUGHNESS * self.basis.roughness
        return gram + RIDGE * np.eye(len(gram))

    @cached_property
    def secants(self) -> Floats:
        """Rows for each lever's mean slope over its range, averaged over the nodes."""
        rows = []
        for lever in np.eye(self.basis.levers, dtype=bool):
            ends = (self.basis.design(np.where(lever, end, self.nodes)) for end in (1.0, 0.0))
            rows.append(np.subtract(*ends).mean(axis=0))
        return np.array(rows)

    @cached_property
    def stiffness(self) -> Floats:
        """The weight at which a `Pull` moves a lever's mean slope halfway to its target."""
        return 1 / np.diag(self.secants @ linalg.cho_solve(self._factor, self.secants.T))

    def exactly(
        self, values: Floats, pull: Pull, rows: Any = None, bounds: Floats | None = None
    ) -> Floats:
        """One city's coefficients by cvxopt, with further `rows @ coefficients <= bounds`."""
        from cvxopt import matrix, solvers, spmatrix

        weighted = self.secants.T * pull.weight
        limits = -self.basis.shape_rows
        ceilings = np.zeros(limits.shape[0])
        if bounds is not None:
            limits, ceilings = sparse.vstack([limits, rows]), np.concatenate([ceilings, bounds])
        limits = sparse.coo_array(limits)
        boost = 1e4  # errors are tiny, and cvxopt's tolerances are partly absolute
        result = solvers.qp(
            matrix(boost * (self.gram + weighted @ self.secants)),
            matrix(-boost * (values @ self.design / len(values) + weighted @ pull.slope)),
            spmatrix(limits.data, limits.row.tolist(), limits.col.tolist(), limits.shape),
            matrix(ceilings),
            options={"show_progress": False, "abstol": 1e-6, "reltol": 1e-10, "maxiters": 60},
        )
        if result["primal infeasibility"] > 1e-5:
            raise ValueError("no concave, rising curve keeps these bounds")
        if result["status"] != "optimal" and result["dual infeasibility"] > 1e-5:
            raise LeverwiseError(
                "cvxopt stopped short of the best spline. Set `smoothing.solver: batched`, or "
                "widen `smoothing.slope_bounds`."
            )
        return self.repaired(np.array(result["x"]).T)[0]

    def batched(self, values: Floats, pull: Pull) -> Floats:
        """Coefficients (cities, n) for `values` (cities, nodes), by ADMM on one factorisation.

        The rounds run in single precision, which is twice as fast and ample before the repair.
        """
        gradient = self.design.T @ values.T / len(self.nodes)
        free = linalg.cho_solve(self._factor, gradient)
        inverse, from_rows, from_secants = self._split
        parts = (
            inverse @ gradient,
            pull.slope.T,
            pull.weight.T,
            self.stiffness[:, None],
            self.secants,
        )
        start, slope, weight, tie, secants = (part.astype(np.float32) for part in parts)
        rows = self.basis.shape_rows.astype(np.float32)
        across, result, active = rows.T.tocsr(), free.copy(), np.arange(len(values))
        # Each of these is a split value plus its scaled dual. A lever's secant is one more split
        # row, whose proximal step is the city's own pull.
        shape, secant = rows @ free.astype(np.float32), (self.secants @ free).astype(np.float32)
        for done in range(MAX_ROUNDS + 1):
            pulled = (weight * slope + tie * secant) / (weight + tie)
            now = (
                start + from_rows @ (across @ np.abs(shape)) + from_secants @ (2 * pulled - secant)
            )
            miss, secant_miss = rows @ now, secants @ now - pulled
            miss -= np.maximum(shape, 0)
            shape += RELAXATION * miss
            secant += RELAXATION * secant_miss
            if done % CHECK_EVERY == 0:
                result[:, active] = now
                going = np.abs(np.vstack([miss, secant_miss])).max(axis=0) > TOLERANCE
                active = active[going]
                start, shape, secant, slope, weight = (
                    part.compress(going, axis=1) for part in (start, shape, secant, slope, weight)
                )
                if not len(active):
                    break
        return self.repaired(result.T)

    def repaired(self, coefficients: Floats) -> Floats:
        """Meet the shape constraints exactly, by adding the least main effect that does.

        A function of one lever changes no other lever's rows, so the repairs are independent.
        """
        basis = self.basis
        tensors = coefficients.reshape(len(coefficients), -1, *[basis.size] * basis.order).copy()
        from_bends = np.linalg.pinv(basis.bends)
        for axis in range(2, tensors.ndim):
            lines = np.moveaxis(tensors, axis, -1)
            bends = lines.reshape(*lines.shape[:2], -1, basis.size) @ basis.bends.T
            cure = np.maximum(1e-13 - bends.min(axis=2), 0) @ from_bends.T
            lines += np.expand_dims(cure, tuple(range(2, lines.ndim - 1)))
        return tensors.reshape(coefficients.shape)

    @cached_property
    def _factor(self) -> Any:
        return linalg.cho_factor(self.gram)

    @cached_property
    def _split(self) -> tuple[Floats, Floats, Floats]:
        """The least-squares step's inverse, and its products with the two kinds of split row."""
        rows, tied, terms = self.basis.shape_rows, self.secants.T * self.stiffness, self.basis.terms
        rho = (RHO_TENSOR if len(terms) == 1 else RHO_PAIRS) / rows.shape[0]
        split = rho * (rows.T @ rows).toarray() + tied @ self.secants
        inverse = linalg.cho_solve(linalg.cho_factor(self.gram + split), np.eye(len(split)))
        # No row sees a term's constant. Without it here, rounding cannot be blown up along it.
        blocks = inverse.reshape(len(inverse), len(terms), -1)
        centred = (blocks - blocks.mean(axis=2, keepdims=True)).reshape(inverse.shape)
        return inverse, (rho * centred).astype(np.float32), (centred @ tied).astype(np.float32)
