"""The Gaussian whose precision is the Gauss-Newton Hessian.

History never joins two cities' own parameters, so that Hessian is an arrow: a small block for each
city, one shared block, and their borders. Eliminating the cities makes the cost linear in their
count. A test over several cities does join them, and is added afterwards by Woodbury's identity.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

Pair = tuple[Tensor, Tensor]  # (..., n) shared, and (..., cities, m)


@dataclass
class Arrow:
    shared: Tensor  # (n, n)
    border: Tensor  # (cities, m, n)
    blocks: Tensor  # (cities, m, m)

    def condensed(self, count: int) -> "Arrow":
        """With no more nuisance parameters than there are others, whose posterior stays the same.

        They are the shared ones past `count`, and their own block is the identity. So only their
        couplings' Gram matrix matters, which a QR factor keeps. It saves a cost cubic in the weeks.
        """
        cities = self.blocks.shape[:2]
        if 2 * count + cities.numel() >= len(self.shared):
            return self
        coupling = torch.cat([self.shared[:count, count:], self.border[..., count:].flatten(0, 1)])
        coupling = torch.linalg.qr(coupling.T, mode="r").R.T
        shared = torch.block_diag(self.shared[:count, :count], torch.eye(len(coupling)))
        shared[:count, count:], shared[count:, :count] = coupling[:count], coupling[:count].T
        border = [self.border[..., :count], coupling[count:].unflatten(0, cities)]
        return Arrow(shared, torch.cat(border, -1), self.blocks)


class Laplace:
    def __init__(self, arrow: Arrow, wide: Pair) -> None:
        """`wide` holds the weighted rows of the Jacobian that span several cities."""
        block_roots = torch.linalg.cholesky(arrow.blocks)
        self._own = torch.cholesky_inverse(block_roots)
        self._lean = self._own @ arrow.border  # how cities offset a shared move
        schur = arrow.shared - arrow.border.flatten(0, 1).T @ self._lean.flatten(0, 1)
        scale = schur.diagonal().rsqrt()
        eye = torch.eye(len(scale), dtype=scale.dtype)
        root = torch.linalg.cholesky(schur * scale * scale[:, None] + 1e-11 * eye)
        self._root = scale[:, None] * torch.linalg.solve_triangular(root, eye, upper=False).T

        solved = self._solve_arrow(wide)
        inner = torch.linalg.cholesky(_dot(wide, solved) + torch.eye(len(wide[0])))
        self._inner = torch.linalg.inv(inner)
        self._wide, self._gain = wide, _mix(self._inner, solved)
        diagonals = (block_roots.diagonal(0, 1, 2), root.diagonal() / scale, inner.diagonal())
        self.log_determinant = 2 * sum(float(part.log().sum()) for part in diagonals)

    def solve(self, pull: Pair) -> Pair:
        """The covariance times each of `pull`'s rows."""
        whole, taken = self._solve_arrow(pull), _mix(_dot(pull, self._gain), self._gain)
        return whole[0] - taken[0], whole[1] - taken[1]

    def covariance(self, place: slice | Tensor) -> Tensor:
        """Of some of the shared parameters."""
        root, gain = self._root[place], self._gain[0][:, place]
        return root @ root.T - gain.T @ gain

    def variances(self, rows: Pair) -> Tensor:
        """Of each row's product with the parameters. Most rows touch few cities."""
        net = rows[0] - rows[1].flatten(1).to_sparse() @ self._lean.flatten(0, 1)
        own = torch.einsum("cij,kcj->kci", self._own, rows[1]).mul_(rows[1]).sum((1, 2))
        return (net @ self._root).square().sum(1) + own - _dot(rows, self._gain).square().sum(1)

    @cached_property
    def city_variances(self) -> Tensor:
        through_shared = (self._lean @ self._root).square_().sum(-1)
        return self._own.diagonal(0, 1, 2) + through_shared - self._gain[1].square().sum(0)

    def draws(self, count: int, generator: torch.Generator) -> Pair:
        """Deviations from the mode, in mirrored pairs."""

        def normal(*shape: int) -> Tensor:
            half = torch.randn(count // 2, *shape, generator=generator, dtype=self._root.dtype)
            return torch.cat([half, -half])

        shared = normal(len(self._root)) @ self._root.T
        own = torch.einsum(
            "cij,kcj->kci", torch.linalg.cholesky(self._own), normal(*self._lean.shape[:2])
        )
        free = shared, own - torch.einsum("cmn,kn->kcm", self._lean, shared)
        # Matheron's rule conditions a draw on the wide rows.
        missed = _dot(free, self._wide) + normal(len(self._inner))
        taken = _mix(missed @ self._inner.T, self._gain)
        return free[0] - taken[0], free[1] - taken[1]

    def _solve_arrow(self, pull: Pair) -> Pair:
        net = pull[0] - pull[1].flatten(1) @ self._lean.flatten(0, 1)
        shared = net @ self._root @ self._root.T
        own = torch.einsum("cij,kcj->kci", self._own, pull[1])
        return shared, own - torch.einsum("cmn,kn->kcm", self._lean, shared)


def _dot(one: Pair, other: Pair) -> Tensor:
    return one[0] @ other[0].T + one[1].flatten(1) @ other[1].flatten(1).T


def _mix(weights: Tensor, rows: Pair) -> Pair:
    return weights @ rows[0], torch.tensordot(weights, rows[1], 1)
