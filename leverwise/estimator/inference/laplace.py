"""The Laplace approximation: the Gaussian whose precision is the Gauss-Newton Hessian.

History never joins two cities' own parameters, so that Hessian is an arrow matrix: a small block
for each city, one shared block, and their borders. Eliminating the cities makes the cost linear in
their count. A test over several cities does join them, and is added afterwards by Woodbury's
identity.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

Pair = tuple[Tensor, Tensor]  # k vectors of parameters: (k, n) shared, and (k, cities, m)


@dataclass
class Arrow:
    """A symmetric matrix over n shared parameters, and m for each city."""

    shared: Tensor  # (n, n)
    border: Tensor  # (cities, m, n)
    blocks: Tensor  # (cities, m, m)


class Laplace:
    """The Gaussian of precision `arrow + wide' wide`.

    `wide` holds the weighted rows of the Jacobian that span several cities.
    """

    def __init__(self, arrow: Arrow, wide: Pair) -> None:
        self.shared_size = len(arrow.shared)
        block_factors = torch.linalg.cholesky(arrow.blocks)
        self._conditional = torch.cholesky_inverse(block_factors)  # given the shared parameters
        self._regression = self._conditional @ arrow.border  # minus that of the cities on those
        schur = arrow.shared - arrow.border.flatten(0, 1).T @ self._regression.flatten(0, 1)
        scale = schur.diagonal().rsqrt()
        identity = torch.eye(len(scale), dtype=scale.dtype)
        factor = torch.linalg.cholesky(schur * scale * scale[:, None] + 1e-11 * identity)
        # A square root of the shared parameters' covariance, before the wide rows.
        self._root = scale[:, None] * torch.linalg.solve_triangular(factor, identity, upper=False).T

        solved = self._solve_arrow(wide)
        capacitance = torch.linalg.cholesky(_dot(wide, solved) + torch.eye(len(wide[0])))
        self._inverse_capacitance = torch.linalg.inv(capacitance)
        self._wide = wide
        self._gain = _mix(self._inverse_capacitance, solved)
        factors = block_factors, factor / scale, capacitance
        self.log_determinant = 2 * sum(float(f.diagonal(0, -2, -1).log().sum()) for f in factors)

    def solve(self, right_side: Pair) -> Pair:
        """The covariance times each vector of the `right_side`."""
        correction = _mix(_dot(right_side, self._gain), self._gain)
        return _less(self._solve_arrow(right_side), correction)

    def covariance(self, place: slice | Tensor) -> Tensor:
        """Of some of the shared parameters."""
        gain = self._gain[0][:, place]
        return self._root[place] @ self._root[place].T - gain.T @ gain

    def variances(self, rows: Pair) -> Tensor:
        """Of each row's product with the parameters. Most rows touch few cities."""
        net = rows[0] - rows[1].flatten(1).to_sparse() @ self._regression.flatten(0, 1)
        own = torch.einsum("cij,kcj->kci", self._conditional, rows[1]).mul_(rows[1]).sum((1, 2))
        return (net @ self._root).square().sum(1) + own - _dot(rows, self._gain).square().sum(1)

    @cached_property
    def city_variances(self) -> Tensor:
        """Of each city's parameters, as (cities, m)."""
        through_shared = (self._regression @ self._root).square_().sum(-1)
        return self._conditional.diagonal(0, 1, 2) + through_shared - self._gain[1].square().sum(0)

    def draws(self, count: int, generator: torch.Generator) -> Pair:
        """Deviations from the mode, whose mean is exactly zero."""

        def normal(*shape: int) -> Tensor:
            values = torch.randn(count, *shape, generator=generator, dtype=self._root.dtype)
            return values - values.mean(0)

        shared = normal(len(self._root)) @ self._root.T
        factors = torch.linalg.cholesky(self._conditional)
        own = torch.einsum("cij,kcj->kci", factors, normal(*self._regression.shape[:2]))
        free = shared, own - torch.einsum("cmn,kn->kcm", self._regression, shared)
        # Matheron's rule conditions a draw on the wide rows.
        residuals = _dot(free, self._wide) + normal(len(self._inverse_capacitance))
        return _less(free, _mix(residuals @ self._inverse_capacitance.T, self._gain))

    def _solve_arrow(self, right_side: Pair) -> Pair:
        net = right_side[0] - right_side[1].flatten(1) @ self._regression.flatten(0, 1)
        shared = net @ self._root @ self._root.T
        own = torch.einsum("cij,kcj->kci", self._conditional, right_side[1])
        return shared, own - torch.einsum("cmn,kn->kcm", self._regression, shared)


def _dot(one: Pair, other: Pair) -> Tensor:
    return one[0] @ other[0].T + one[1].flatten(1) @ other[1].flatten(1).T


def _mix(weights: Tensor, rows: Pair) -> Pair:
    return weights @ rows[0], torch.tensordot(weights, rows[1], 1)


def _less(one: Pair, other: Pair) -> Pair:
    return one[0] - other[0], one[1] - other[1]
