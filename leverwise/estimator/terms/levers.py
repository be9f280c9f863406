"""Terms that give each lever's response its shape: over spend, over time, and beside the others."""

import torch
from torch import Tensor

from leverwise.config.schema import Model
from leverwise.estimator.grid import BOUND, Grid
from leverwise.estimator.parameters import Block, Values
from leverwise.estimator.priors import PRIORS
from leverwise.estimator.response import OVER
from leverwise.estimator.terms.term import Symbols, Term

SLOWEST = 0.9  # the most that a stock or an effect can keep from one week to the next
# The logs of the half-saturation point and of the power stay within these, which keep them finite.
LOG_HALF_SATURATION, LOG_POWER = (-6, 30), (-3, 1.5)


class Saturation(Term):
    """Each lever's amplitude, which is its elasticity at the typical spend, and its curve."""

    def build(self, grid: Grid, settings: Model) -> None:
        typical = torch.tensor(grid.scaling.typical)
        knots = torch.tensor(grid.scaling.knots, dtype=typical.dtype)[:, None]
        # Slopes are small far out, and the last has no bend, so that every curve saturates.
        slopes = (knots < knots[-1]) * 2 / (1 + knots) + 1e-9
        self.blocks += [
            Block("amplitude", "lever", 1, PRIORS.amplitude, typical / typical.sum()),
            Block("half saturation", "lever", 1, PRIORS.log_half_saturation),
            Block("power", "lever", 1, PRIORS.log_power),
            Block("bends", "lever", len(knots), PRIORS.bends, slopes),
        ]

    def symbols(self, values: Values) -> Symbols:
        log_half = values["half saturation"].T[..., None].clamp(*LOG_HALF_SATURATION)
        return [
            ("amplitude", values["amplitude"].T[..., None]),
            ("half_saturation", PRIORS.half_saturation * log_half.exp()),
            ("power", values["power"].T[..., None].clamp(*LOG_POWER).exp()),
            ("bends", values["bends"].T),
        ]


class Carryover(Term):
    """Effects that outlast their week, for half a year, in both of the forms that are in use.

        adstock[k] is proportional to retention^k (k + 1)^peak           spread, then saturate
        lag kernel[k] = lagged x fading[k] + delayed x hump[k], k > 0    saturate, then spread

    `fading` is proportional to decay^k and `hump` to (k - 1) x decay^k, and each sums to 1. A
    negative `lagged` is pull-forward, and a positive `delayed` is a peak after the first week.
    """

    def build(self, grid: Grid, settings: Model) -> None:
        self.lags = torch.arange(round(grid.calendar.per_year / 2), dtype=torch.float64)
        self.first_week = self.lags.new_ones(grid.levers, 1)
        if not settings.carryover:
            return
        # A geometric adstock has given 1 - retention^n of its effect after n weeks.
        lasts = torch.tensor(grid.scaling.believed("lasts"))
        kept = (1 - OVER) ** (1 / (lasts - 0.5))
        believed = (kept / SLOWEST).clamp(max=0.99).atanh()
        retention, peak = (
            torch.tensor(PRIORS.slow_lags)[:, None] * grid.scaling.slow * lasts.isnan()
        )
        unit = torch.where(lasts.isnan(), 1.0, PRIORS.believed_lags).double()
        retention = retention + believed.nan_to_num()
        self.blocks += [
            Block("retention", "lever", 1, PRIORS.retention, unit, centre=retention),
            Block("peak", "lever", 1, PRIORS.peak, unit, centre=peak),
            Block("lagged", "lever", 1, PRIORS.lagged, unit),
            Block("delayed", "lever", 1, PRIORS.lagged, unit),
            Block("decay", "lever", 1, PRIORS.decay),
        ]

    def symbols(self, values: Values) -> Symbols:
        if not self.blocks:
            return [("adstock", self.first_week), ("lag_kernel", self.first_week)]
        retention = SLOWEST * values["retention"].T.tanh()
        # Weights of alternating sign, bent so, could sum to zero.
        rise = (1 + self.lags) ** (values["peak"].T.clamp(max=BOUND) * (retention > 0))
        decay = SLOWEST * (PRIORS.decay_centre + values["decay"].T).sigmoid()
        fading = decay ** self.lags[:-1]
        later = values["lagged"].T * _normalised(fading)
        later = later + values["delayed"].T * _normalised(fading * self.lags[:-1])
        return [
            ("adstock", _normalised(retention ** self.lags.long() * rise)),
            ("lag_kernel", torch.cat([self.first_week, later], 1)),
        ]


class Interaction(Term):
    """Two of the largest levers that crowd each other out, or help each other, within the week."""

    def build(self, grid: Grid, settings: Model) -> None:
        pairs = torch.tensor(grid.scaling.pairs, dtype=torch.long).reshape(-1, 2)
        share = torch.tensor(grid.scaling.typical / grid.scaling.typical.sum())
        one, other = torch.eye(grid.levers, dtype=share.dtype)[pairs.T]
        upper = one[:, :, None] * other[:, None]
        self.matrices = upper + upper.mT  # (pairs, levers, levers)
        self.none = share.new_zeros(0, len(grid.heads))
        unit = share[pairs].prod(1, keepdim=True).sqrt()
        self.blocks.append(Block("overlap", "head", len(pairs), PRIORS.overlap, unit))

    def symbols(self, values: Values) -> Symbols:
        weights = values.get("overlap", self.none)
        return [("overlap", torch.einsum("ph,plk->hlk", weights, self.matrices))]


def _normalised(kernels: Tensor) -> Tensor:
    return kernels / kernels.sum(1, keepdim=True)
