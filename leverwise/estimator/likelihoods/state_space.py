"""Gaussian processes over time, at a cost that is linear in its length.

A process is a sum of hidden states, each of which fades at its own rate and shows through its own
feature. So two periods s and t have the covariance

    sum over states of variance x feature[s] x feature[t] x decay^|s - t|

A level, a trend, a wave of the year and an autoregression are all of this form. The Kalman filter
turns a series into innovations: each period less its forecast from the earlier ones.

The filter takes a block of periods at each step. A fit whitens hundreds of columns for every city,
and so each step is one product of matrices, and a short history needs only one step.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

BLOCK = 160  # periods at most: about as many as there are states, which is where a step is cheapest


class Process(NamedTuple):
    """Some states that fade alike, and the kernels that are made of them."""

    features: Tensor  # (periods, states)
    spectra: dict[str, Tensor]  # each kernel's variance of each state, as (states,)
    decay: float = 1.0  # the share of a state that is left after one period

    @classmethod
    def single(cls, name: str, feature: Tensor, decay: float = 1.0) -> Self:
        """One state of unit variance, which shows through a `feature` of (periods,)."""
        return cls(feature[:, None], {name: feature.new_ones(1)}, decay)


class _Block(NamedTuple):
    """What a run of periods is, whatever the kernels' variances."""

    periods: slice
    within: Tensor  # (kernels, periods, periods) each kernel's covariance
    onward: Tensor  # (periods, states) what each period shows of the states at the block's start
    backward: Tensor  # likewise, of those at the next block's start
    decay: Tensor  # (states,) over the whole block


class Kernels:
    """The kernels of some `processes` over one time axis, in the order of their `names`."""

    def __init__(self, processes: Sequence[Process]) -> None:
        self.names = [name for process in processes for name in process.spectra]
        self.features = torch.cat([process.features for process in processes], 1)
        self.spectra = torch.block_diag(*(torch.stack([*p.spectra.values()]) for p in processes))
        decay = torch.cat([torch.full_like(p.features[0], p.decay) for p in processes])
        count = len(self.features)
        length = -(-count // -(-count // BLOCK))
        self.blocks = []
        for start in range(0, count, length):
            periods = slice(start, start + length)
            features = self.features[periods]
            lags = torch.arange(len(features), dtype=features.dtype)[:, None]
            within = [
                (own.features[periods] * spectrum)
                @ own.features[periods].T
                * own.decay ** (lags - lags.T).abs()
                for own in processes
                for spectrum in own.spectra.values()
            ]
            onward = features * decay**lags
            backward = features * decay ** (len(lags) - lags)
            block = _Block(periods, torch.stack(within), onward, backward, decay ** len(lags))
            self.blocks.append(block)


class Score(NamedTuple):
    """A figure for each covariance K that is part of a process whose precision is P.

    The likelihood is greatest where what is `found` equals what is `expected`.
    """

    white: Tensor  # (periods,) each one's own noise
    kernels: Tensor  # (kernels,)


@dataclass(frozen=True)
class Filter:
    """The Kalman filters of n series that differ only in their white noise."""

    kernels: Kernels
    whiteners: list[Tensor]  # for each block, (n, periods, periods): from errors to innovations
    gains: list[Tensor]  # for each but the last, (n, periods, states): from those to the states

    @classmethod
    def of(cls, kernels: Kernels, variances: Tensor, white: Tensor) -> Self:
        """For the `variances` (kernels,), and that of the `white` noise as (n, periods)."""
        prior = variances @ kernels.spectra
        known = None  # the part of the states' covariance that earlier blocks have explained
        whiteners = []
        gains = []
        for block in kernels.blocks:
            covariance = torch.tensordot(variances, block.within, 1)
            covariance = covariance + white[:, block.periods].diag_embed()
            with_states = block.backward * prior
            if known is not None:
                explained = block.onward @ known
                covariance = covariance - explained @ block.onward.T
                with_states = with_states - explained * block.decay
            factor = torch.linalg.cholesky(covariance)
            identity = torch.eye(factor.shape[-1], dtype=factor.dtype)
            inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
            whiteners.append(inverse.mT)
            if block is not kernels.blocks[-1]:
                gains.append(inverse @ with_states)
                learned = gains[-1].mT @ gains[-1]
                fading = block.decay * block.decay[:, None]
                known = learned if known is None else learned + known * fading
        return cls(kernels, whiteners, gains)

    def take(self, which: Tensor | slice) -> Self:
        """Only some of the n."""
        whiteners = [each[which] for each in self.whiteners]
        return type(self)(self.kernels, whiteners, [each[which] for each in self.gains])

    def innovations(self, series: Tensor) -> Tensor:
        """Of `series` (..., n, periods), with unit variance. One filter serves any number."""
        states = None
        parts = []
        for i, block in enumerate(self.kernels.blocks):
            errors = series[..., block.periods]
            if states is not None:
                errors = errors - states @ block.onward.T
            parts.append(_times(errors, self.whiteners[i]))
            if i < len(self.gains):
                news = _times(parts[-1], self.gains[i])
                states = news if states is None else news + states * block.decay
        return torch.cat(parts, -1) if self.gains else parts[0]

    def series(self, innovations: Tensor) -> Tensor:
        """The inverse of `innovations`. Standard normal ones give a draw of the process."""
        states = innovations.new_zeros(self.kernels.features.shape[1])
        parts = []
        for i, block in enumerate(self.kernels.blocks):
            own = innovations[..., block.periods]
            parts.append(states @ block.onward.T + _times(own, self.whiteners[i].inverse()))
            if i < len(self.gains):
                states = _times(own, self.gains[i]) + states * block.decay
        return torch.cat(parts, -1)

    def solved(self, series: Tensor) -> Tensor:
        """The precision times each of the `series`, by the smoother's pass from the end."""
        innovations = self.innovations(series)
        later = series.new_zeros(self.kernels.features.shape[1])  # what they say of the states
        parts = []
        for i, block in reversed([*enumerate(self.kernels.blocks)]):
            own = innovations[..., block.periods]
            if i < len(self.gains):
                own = own - _times(later, self.gains[i].mT)
            parts.append(_times(own, self.whiteners[i].mT))
            later = parts[-1] @ block.onward + later * block.decay
        return torch.cat(parts[::-1], -1)

    def found(self, groups: Sequence[Tensor]) -> Score:
        """The sum of r' P K P r over series r, in n `groups` of (members, periods)."""
        each = (self.take(slice(i, i + 1)).solved(group) for i, group in enumerate(groups))
        solved = torch.cat([*each])
        later = solved.new_zeros(self.kernels.features.shape[1])
        of_kernels = solved.new_zeros(len(self.kernels.names))
        for block in reversed(self.kernels.blocks):
            own = solved[:, block.periods]
            across = (own @ block.backward * later).sum(0)
            of_kernels += block.within.flatten(1) @ (own.T @ own).flatten()
            of_kernels += 2 * self.kernels.spectra @ across
            later = own @ block.onward + later * block.decay
        return Score(solved.square().sum(0), of_kernels)

    def expected(self, counts: Tensor) -> Score:
        """The sum of trace(P K), over so many series of each filter (Durbin and Koopman, 2012)."""
        later = None  # (n, states, states) the precision that later blocks give the states
        white = []
        of_kernels = counts.new_zeros(len(self.kernels.names))
        for i, block in reversed([*enumerate(self.kernels.blocks)]):
            whitener = self.whiteners[i]
            precision = whitener @ whitener.mT
            if later is not None:
                gain = whitener @ self.gains[i]
                weighted = gain @ later
                across = counts @ (weighted * block.backward).sum(1)
                of_kernels -= 2 * self.kernels.spectra @ across
                transition = block.decay.diag() - gain.mT @ block.onward
                later = transition.mT @ later @ transition
                within = precision + weighted @ gain.mT
            else:
                within = precision
            if i:
                own = block.onward.T @ precision @ block.onward
                later = own if later is None else own + later
            summed = torch.tensordot(counts, within, 1)
            white.append(summed.diagonal())
            of_kernels += block.within.flatten(1) @ summed.flatten()
        return Score(torch.cat(white[::-1]), of_kernels)

    @property
    def scales(self) -> Tensor:
        """The innovations' standard deviations before they were standardised: (n, periods)."""
        return 1 / torch.cat([each.diagonal(0, -2, -1) for each in self.whiteners], -1)


def _times(series: Tensor, matrices: Tensor) -> Tensor:
    """`series` (..., n, periods), each by its own of the `matrices`, or all by the only one."""
    if len(matrices) == 1:
        return series @ matrices[0]
    return torch.einsum("...ns,nst->...nt", series, matrices)
