"""Small operations on tensors that several parts of the estimator use."""

import torch
from torch import Tensor

from leverwise.estimator.priors import HEAVY

TINY = 1e-30  # stands for zero in a divisor


def weighted_mean(values: Tensor, weights: Tensor, axis: int) -> Tensor:
    """The mean along an `axis`, which is kept. It is zero where all weights are."""
    total = weights.sum(axis, keepdim=True).double().clamp(min=TINY)
    return (values * weights).sum(axis, keepdim=True) / total


def centred(values: Tensor, used: Tensor) -> Tensor:
    """`values` (..., weeks) less their mean over the weeks that are `used`, and zero elsewhere."""
    return (values - weighted_mean(values, used, -1)) * used


def soft_log(x: Tensor) -> Tensor:
    """Like log(x) plus a constant, with slope 1 at 1, but defined at zero and below."""
    corner = 0.25
    return (1 + corner) * x.sign() * (x.abs() / corner).log1p()


def ridge(design: Tensor, target: Tensor, shrinkage: float = 1e-4) -> Tensor:
    """Ridge regression of `target` (..., rows) on `design` (n, rows), as (..., n).

    The penalty is `shrinkage` times the regressors' mean sum of squares.
    """
    gram = design @ design.T
    penalty = shrinkage * gram.diagonal().mean().nan_to_num() + 1e-9
    return target @ design.T @ torch.linalg.inv(gram + penalty * torch.eye(len(gram)))


def principal_axes(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Rising variances, and their axes in columns, each with a first entry of zero or more.

    Left to rounding, an axis's sign would change the posterior's draws, and so the plan.
    """
    variances, axes = torch.linalg.eigh(covariance)
    return variances, axes.where(axes[0] >= 0, -axes)


def tail_cost(tails: Tensor) -> Tensor:
    """Minus twice the log prior of the `tails`: factors on a variance that make it Student's."""
    return HEAVY * (1 / tails + tails.log() - 1).sum()


def recent_weights() -> Tensor:
    """The weights of a mean of the last few weeks, the nearest first."""
    weights = 0.6 ** torch.arange(8, dtype=torch.float64)
    return weights / weights.sum()


def gram_matrix(rows: Tensor) -> Tensor:
    """`rows @ rows.T`. NumPy sees that it is symmetric, and does half of PyTorch's work."""
    array = rows.numpy()
    return torch.from_numpy(array @ array.T)
