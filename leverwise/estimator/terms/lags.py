"""How each lever's effect is spread over the half-year after its spend.

Kernels are built on the periods that were fitted. A model that learned by day plans by week with
the same parameters, and its kernels are then summed into weeks.
"""

import math

import torch
from torch import Tensor

from leverwise.config.schema import Model
from leverwise.estimator.grid import BOUND, Grid
from leverwise.estimator.parameters import Block, Values
from leverwise.estimator.priors import PRIORS
from leverwise.estimator.response import OVER
from leverwise.estimator.terms.term import Symbols, Term
from leverwise.tables.periods import DAYS_PER_YEAR

SLOWEST = 0.9  # the most that a stock or an effect can keep over a week, or a longer period


class Lags:
    """The fitted periods of so many `years`, on which kernels (..., lags) are built."""

    def __init__(self, grid: Grid, years: float) -> None:
        self.days = grid.scaling.fitted_days
        self.lags = torch.arange(round(years * DAYS_PER_YEAR / self.days), dtype=torch.float64)
        self._into_grid = None
        if (each := grid.calendar.days / self.days) > 1:
            # Spend on any day of a week has its effect on a day of this week or of a later one.
            weeks = torch.arange(math.ceil(self.lags[-1] / each) + 1)
            self._into_grid = (1 - (self.lags[:, None] / each - weeks).abs()).clamp(min=0)

    def on_grid(self, kernels: Tensor) -> Tensor:
        """Over the grid's periods, with the same sums."""
        return kernels if self._into_grid is None else kernels @ self._into_grid


class Carryover(Term):
    """Effects that outlast their period, in both of the forms that are in use.

        adstock[k] is proportional to retention^k (k + 1)^peak           spread, then saturate
        lag kernel[k] = lagged x fading[k] + delayed x hump[k], k > 0    saturate, then spread

    `fading` is proportional to decay^k and `hump` to (k - 1) x decay^k, and each sums to 1. A
    negative `lagged` is pull-forward, and a positive `delayed` is a peak after the first period.
    """

    def build(self, grid: Grid, settings: Model) -> None:
        self.axis = Lags(grid, years=0.5)
        self.weeks = min(self.axis.days / 7, 1)  # in one period, for rates that are stated by week
        self.at_once = self.axis.lags.new_ones(grid.levers, 1)
        if not settings.carryover:
            return
        retention = self._with_mean_lag(PRIORS.usual_lag)
        spread = self._with_mean_lag(PRIORS.usual_lag + PRIORS.longer_lag) - retention
        peak = 0.0
        if grid.scaling.slow:
            kept, peak = PRIORS.slow_lags
            retention = self._keeping(torch.tensor(kept ** (self.axis.days / 7)))

        # A geometric adstock has given 1 - retention^n of its effect after n periods.
        lasts = torch.tensor(grid.scaling.believed("lasts")) / self.weeks
        is_lasting = [lever in grid.scaling.lasting for lever in grid.scaling.schema.levers]
        is_believed = (lasts > 0) & ~torch.tensor(is_lasting)
        retention = self._keeping((1 - OVER) ** (1 / (lasts - 0.5))).where(is_believed, retention)
        unit = torch.where(is_believed, PRIORS.believed_lags, 1.0).double()
        spread = unit * spread / PRIORS.retention.scale
        self.blocks += [
            Block("retention", "lever", 1, PRIORS.retention, spread, centre=retention),
            Block("peak", "lever", 1, PRIORS.peak, unit, centre=peak * ~is_believed),
            Block("lagged", "lever", 1, PRIORS.lagged, unit),
            Block("delayed", "lever", 1, PRIORS.lagged, unit),
            Block("decay", "lever", 1, PRIORS.decay),
        ]

    def symbols(self, values: Values) -> Symbols:
        if not self.blocks:
            return [("adstock", self.at_once), ("lag_kernel", self.at_once)]
        lags = self.axis.lags
        retention = SLOWEST**self.weeks * values["retention"].T.tanh()
        # Weights of alternating sign, bent so, could sum to zero.
        rise = (1 + lags) ** (values["peak"].T.clamp(max=BOUND) * (retention > 0))
        decay = (SLOWEST * (PRIORS.decay_centre + values["decay"].T).sigmoid()) ** self.weeks
        fading = decay ** lags[:-1]
        later = values["lagged"].T * normalised(fading)
        later = later + values["delayed"].T * normalised(fading * lags[:-1])
        return [
            ("adstock", self.axis.on_grid(normalised(retention ** lags.long() * rise))),
            ("lag_kernel", self.axis.on_grid(torch.cat([self.at_once, later], 1))),
        ]

    def _with_mean_lag(self, days: float) -> Tensor:
        """The parameter of a geometric adstock whose mean lag is so many `days`."""
        return self._keeping(torch.tensor(days / (days + self.axis.days), dtype=torch.float64))

    def _keeping(self, share: Tensor) -> Tensor:
        """The parameter of one that keeps this `share` from each period to the next."""
        return (share / SLOWEST**self.weeks).clamp(max=0.99).atanh()


def normalised(kernels: Tensor) -> Tensor:
    """Each (..., lags) over its sum."""
    return kernels / kernels.sum(-1, keepdim=True)
