"""Gauss-Newton on the head's weights, and the Laplace approximation that comes with it.

No term joins two cities' own weights, so the Hessian is an arrow: a small block for each city,
one shared block, and their borders. Eliminating the cities makes the cost linear in their count.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from leverwise.estimator.head import Offsets, Weights
from leverwise.estimator.objective import Noise, Objective
from leverwise.estimator.priors import Priors

CHUNK = 400_000  # entries of the Jacobian's columns built at once
SETTLED = 0.02  # of the objective, which is in units of chi-squared


@dataclass
class Arrow:
    """Normal equations in the shared weights (n) and each city's (m)."""

    shared: Tensor  # (n, n)
    border: Tensor  # (cities, m, n)
    blocks: Tensor  # (cities, m, m)
    shared_pull: Tensor  # (n,)
    city_pull: Tensor  # (cities, m)


class Laplace:
    """The Gaussian whose precision is an `Arrow`."""

    def __init__(self, arrow: Arrow) -> None:
        self._block_covariance = torch.linalg.inv(arrow.blocks)
        self._lean = self._block_covariance @ arrow.border  # how cities offset a shared move
        schur = arrow.shared - arrow.border.flatten(0, 1).T @ self._lean.flatten(0, 1)
        scale = schur.diagonal().rsqrt()
        unit = schur * scale * scale[:, None] + 1e-10 * torch.eye(len(scale))
        self._root = scale[:, None] * torch.linalg.inv(torch.linalg.cholesky(unit)).T

        own = (self._block_covariance @ arrow.city_pull[..., None])[..., 0]
        pull = arrow.shared_pull - torch.einsum("cmn,cm->n", arrow.border, own)
        self.shared_step = self._root @ (self._root.T @ pull)
        self.city_step = own - self._lean @ self.shared_step

    def variances(self) -> tuple[Tensor, Tensor]:
        own = self._block_covariance.diagonal(dim1=1, dim2=2)
        return self._root.square().sum(1), own + (self._lean @ self._root).square().sum(-1)

    def variance_of(self, shared: Tensor, city: Tensor, which: Tensor) -> Tensor:
        """Of linear functions (k, n) and (k, m) of the shared weights and city `which`'s (k,)."""
        net = shared.clone()
        for i in range(city.shape[1]):
            net -= city[:, i, None] * self._lean[which, i]
        own = torch.einsum("km,kmp,kp->k", city, self._block_covariance[which], city)
        return own + (net @ self._root).square().sum(1)

    def draws(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Deviations from the mode, in mirrored pairs: (count, n) and (count, cities, m)."""

        def normal(*shape: int) -> Tensor:
            half = torch.randn(*shape, count // 2, generator=generator, dtype=self._root.dtype)
            return torch.cat([half, -half], -1)

        shared = self._root @ normal(len(self._root))
        own = torch.linalg.cholesky(self._block_covariance) @ normal(*self._lean.shape[:2])
        return shared.T, (own - self._lean @ shared).permute(2, 0, 1)


class HeadFit:
    """The head's weights, the noise and the priors, improved in turn."""

    def __init__(self, objective: Objective, weights: Weights, priors: Priors) -> None:
        self.objective, self.weights, self.priors = objective, weights, priors
        self.noise: Noise
        self.laplace: Laplace
        self._started = False

    def improve(self, offsets: Offsets, weeks: Tensor, rounds: int) -> None:
        """Fit to the `weeks` (a mask), with the trunk's `offsets` held still."""
        for _ in range(rounds):
            last = self.noise if self._started else None
            self.noise = self.objective.noise(self.weights, offsets, last, weeks)
            gain = self._descend(offsets)
            if self._started:
                self.priors.learn(self.weights, *self.laplace.variances())
            self._started = True
            if gain < SETTLED:
                break

    def leverage(self, offsets: Offsets) -> Tensor:
        """How far each readout pulls the model's value for it toward itself, from 0 to 1."""
        shared, city = self._experiment_jacobian(offsets)
        which = self.objective.trials.city
        return self.laplace.variance_of(shared[:, 0], city[:, 0], which)

    def _descend(self, offsets: Offsets) -> float:
        precision, city_precision = self.priors.precisions()

        def loss(weights: Weights) -> Tensor:
            shared, city = weights.shared(), weights.city.flatten(1)
            prior = shared @ precision @ shared + (city**2 * city_precision).sum()
            return self.objective.misfit(weights, offsets, self.noise) + prior

        cities, own = len(self.weights.city), self.weights.city[0].numel()
        arrow = Arrow(
            shared=precision.clone(),
            border=precision.new_zeros(cities, own, len(precision)),
            blocks=torch.diag(city_precision).repeat(cities, 1, 1),
            shared_pull=-precision @ self.weights.shared(),
            city_pull=-city_precision * self.weights.city.flatten(1),
        )
        step = max(1, CHUNK // (len(self.weights.week) * self.weights.lever.numel()))
        for start in range(0, cities, step):
            self._add_history(arrow, offsets, slice(start, start + step))
        self._add_experiments(arrow, offsets)
        self.laplace = laplace = Laplace(arrow)
        before = loss(self.weights)
        for length in 0.5 ** torch.arange(12):
            moved = self.weights.moved(length * laplace.shared_step, length * laplace.city_step)
            if (gain := float(before - loss(moved))) > 0:
                self.weights = moved
                return gain
        return 0.0

    def _add_history(self, arrow: Arrow, offsets: Offsets, cities: slice) -> None:
        objective, weights, noise = self.objective, self.weights, self.noise
        head, data, offsets = objective.head, objective.data, offsets.at(cities)
        by_lever, by_city = head.derivatives(weights, offsets.lever, cities, data.area[cities])
        by_city = torch.cat([by_city, data.surprise[cities][..., None]], -1)
        mixing, root = noise.carry @ noise.whiten, noise.history[cities]

        def whitened(columns: Tensor) -> Tensor:
            """From (cities, weeks, levers, n), loading as the levers do, to rows of errors."""
            contrasts = data.memory.contrasts(columns.flatten(2), cities)
            loading = torch.einsum("clh,khg->kclg", data.loading[cities], mixing)
            rows = torch.einsum("kctlp,kclg->ctglp", contrasts.view(-1, *columns.shape), loading)
            return rows.flatten(3) * root[..., None, None]

        contrasts = data.memory.contrasts(head.regressors[cities], cities) * root[..., None]
        base = torch.einsum("kctp,khg->ctghp", contrasts, mixing).flatten(3)
        shared, own = torch.cat([whitened(by_lever), base], -1), whitened(by_city)
        errors = objective.history(weights, offsets, noise, cities)

        n, week = shared.shape[-1], len(arrow.shared) - weights.week.numel()
        flat = shared.flatten(0, 2)
        arrow.shared[:n, :n] += flat.T @ flat
        arrow.shared_pull[:n] += flat.T @ errors.flatten()
        arrow.blocks[cities] += torch.einsum("cthm,cthp->cmp", own, own)
        arrow.border[cities, :, :n] += torch.einsum("cthm,cthn->cmn", own, shared)
        arrow.city_pull[cities] += torch.einsum("cthm,cth->cm", own, errors)

        # A week's effect has one nonzero in each of its rows, so its products are sums.
        across = torch.einsum("ct,cthn->thn", root, shared).flatten(0, 1)
        arrow.shared[week:, :n] += across
        arrow.shared[:n, week:] += across.T
        arrow.shared.diagonal()[week:] += (root**2).sum(0).repeat_interleave(errors.shape[-1])
        arrow.border[cities, :, week:] += (own * root[..., None, None]).flatten(1, 2).mT
        arrow.shared_pull[week:] += (errors * root[..., None]).sum(0).flatten()

    def _add_experiments(self, arrow: Arrow, offsets: Offsets) -> None:
        trials = self.objective.trials
        shared, own = self._experiment_jacobian(offsets)
        errors = self.objective.experiments(self.weights, offsets.lever[trials.at], self.noise)
        flat = shared.flatten(0, 1)
        arrow.shared += flat.T @ flat
        arrow.shared_pull += flat.T @ errors.flatten()
        arrow.blocks.index_add_(0, trials.city, own.mT @ own)
        arrow.city_pull.index_add_(0, trials.city, torch.einsum("erm,er->em", own, errors))
        for i in range(own.shape[-1]):
            border = torch.einsum("er,ern->en", own[..., i], shared)
            arrow.border[:, i].index_add_(0, trials.city, border)

    def _experiment_jacobian(self, offsets: Offsets) -> tuple[Tensor, Tensor]:
        """(experiments, rows, n) and (experiments, rows, m)."""
        objective, weights, trials = self.objective, self.weights, self.objective.trials
        trunk = offsets.lever[trials.at]
        by_lever, by_city = objective.head.derivatives(weights, trunk, trials.at, trials.hats)
        tested = one_hot(trials.lever, len(weights.lever))[..., None]
        base = pad(trials.base, (0, weights.base[1:].numel()))
        root = objective.row_weights(self.noise)[..., None]
        leads = objective.leads(weights)[..., None] * root

        slope = trials.predicted(objective.head, weights, trunk)[:, None, None]
        by_unit = pad(trials.unit_design * slope, (0, 0, 1, 0)) * root
        shared = [
            leads * torch.cat([(by_lever * tested).flatten(1), base], 1)[:, None],
            (by_unit[:, :, None] * tested[:, None]).flatten(2),
        ]
        own = leads * (pad(by_city, (0, 1)) * tested).flatten(1)[:, None]
        return pad(torch.cat(shared, -1), (0, weights.week.numel())), own
