"""Effects that last for years, where no step shows them. `steps.py` has those that one does."""

import numpy as np
import torch
from torch import Tensor

from leverwise.arrays import Floats
from leverwise.config.schema import Model
from leverwise.estimator.grid import Grid
from leverwise.estimator.likelihoods.state_space import Process
from leverwise.estimator.parameters import Block, Values
from leverwise.estimator.priors import PRIORS
from leverwise.estimator.response import OVER
from leverwise.estimator.scaling import Scaling
from leverwise.estimator.terms.lags import Lags, normalised
from leverwise.estimator.terms.term import Symbols, Term
from leverwise.inputs.knowledge import LONGEST
from leverwise.tables.periods import DAYS_PER_YEAR

INHERITED_DAYS = (90, 270)  # mean lags, whose sums can stand for any between them


class Fading(Lags):
    """Geometric kernels over the longest time for which effects are followed."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid, LONGEST)
        self.at_once = self.on_grid((self.lags == 0).double())

    def __call__(self, log_days: Tensor) -> Tensor:
        """From the logs of their mean lags in days (...) to (..., lags) on the grid."""
        days = log_days.clamp(-3, 8).exp()[..., None]
        return self.on_grid(normalised((days / (days + self.days)) ** self.lags))


class Inheritance(Term):
    """What was built up before the history began, and fades within it. It is integrated out.

    Were it taken as known, its error would last as long as the effects do, and count against them.
    """

    def build(self, grid: Grid, settings: Model) -> None:
        if grid.scaling.lasting or grid.scaling.schema.steps:
            days = (grid.age[0] - grid.age) * DAYS_PER_YEAR
            fading = (-days[:, None] / torch.tensor(INHERITED_DAYS)).exp()
            self.processes.append(Process(fading, {"inheritance": torch.ones_like(fading[0])}))


def log_mean_lag(lasts: Floats, scaling: Scaling) -> Floats:
    """In days, of geometric effects that are `OVER` after so many planned periods."""
    # Such an effect has given 1 - exp(-days / mean lag) of itself after so many days.
    return np.log(lasts * max(scaling.schema.calendar.days, 7) / -np.log(1 - OVER))


class Lasting(Term):
    """A share of the effect that comes over years, by a step that nobody measured.

    Only the `scaling.lasting` levers have one: those believed to, or those that history suspects.
    """

    def build(self, grid: Grid, settings: Model) -> None:
        scaling = grid.scaling
        if not scaling.lasting:
            return
        self.fading = Fading(grid)
        self.outcomes = (torch.arange(len(grid.heads)) < grid.heads.first_step)[:, None, None]
        self.may_last = torch.tensor([name in scaling.lasting for name in scaling.schema.levers])
        lag = torch.tensor(log_mean_lag(scaling.believed("lasts"), scaling))
        is_believed = lag.isfinite()
        unit = torch.where(is_believed, PRIORS.believed_lags, 1.0).double()
        share = torch.where(is_believed, 1.0, PRIORS.usually_lasting).double()
        lag = lag.where(is_believed, np.log(PRIORS.lasting_days))
        self.blocks = [
            Block("lasting", "lever", 1, PRIORS.lasting, unit, centre=share),
            Block("lasting lag", "lever", 1, PRIORS.lasting_lag, unit, centre=lag),
        ]

    def symbols(self, values: Values) -> Symbols:
        if not self.blocks:
            return []
        share = (values["lasting"][0] * self.may_last)[:, None]
        delay = share * (self.fading(values["lasting lag"][0]) - self.fading.at_once)
        return [("delay", delay * self.outcomes)]
