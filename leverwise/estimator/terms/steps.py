"""Steps on the way: what levers move, and what then moves the outcome for up to three years.

A lever's lift is its whole effect. Part of it comes at once, and the rest by way of each step s.
With * a convolution, and each `fading` a geometric kernel with a mean lag of its own:

    step[s] += sum over l of moved[s, l] x (fading[s, l] * lift[l])
    outcome += sum over s of worth[s] x (fading[s] * step[s]) + sum over l of at once[l] x lift[l]
    at once[l] = 1 - sum over s of worth[s] x moved[s, l]

A lasting effect is faint in any one week, but the step is not. And all of a step's ups and downs,
unpaid ones too, show how long it goes on paying (Athey, Chetty, Imbens and Kang, 2019).
"""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from leverwise.arrays import Floats, interval
from leverwise.config.schema import Model
from leverwise.estimator.grid import Grid
from leverwise.estimator.parameters import Block, Values
from leverwise.estimator.predictor import from_usual_start
from leverwise.estimator.priors import PRIORS, Prior
from leverwise.estimator.response import product
from leverwise.estimator.scaling import Scaling
from leverwise.estimator.terms.lasting import Fading, log_mean_lag
from leverwise.estimator.terms.term import Symbols, Term, on_heads
from leverwise.inputs.knowledge import LONGEST


class Steps(Term):
    """The measured steps. Only the outcome's own copy of each block of the heads is used."""

    def build(self, grid: Grid, settings: Model) -> None:
        count = len(grid.scaling.schema.steps)
        if not count:
            return
        self.fading = Fading(grid)
        self.first = grid.heads.first_step
        self.heads = len(grid.heads)
        measured = grid.heads.measured[self.first :]
        steps = grid.heads.centred[self.first :].where(measured, torch.nan)
        filled = pd.DataFrame(steps.flatten(0, 1).T.numpy()).interpolate(limit_direction="both")
        self.by_city["steps"] = torch.tensor(filled.fillna(0).to_numpy().T).reshape(steps.shape)
        self.by_city["ones"] = torch.ones_like(grid.size)
        to_step, from_step = np.log(PRIORS.step_days)
        worth, error, lag = (torch.tensor(each)[:, None] for each in _believed_links(grid.scaling))
        self.blocks = [
            Block("moved", "lever", count, PRIORS.moved, centre=PRIORS.usually_moved / count),
            Block("lag to step", "lever", count, PRIORS.step_lag, centre=to_step),
            _believed("worth", PRIORS.worth, PRIORS.usual_worth / count, worth, error),
            _believed("lag from step", PRIORS.step_lag, from_step, lag, PRIORS.believed_step_lag),
            Block("with step", "head", count, PRIORS.with_step),
        ]

    def symbols(self, values: Values) -> Symbols:
        if not self.blocks:
            return []
        at_once = self.fading.at_once
        moved = values["moved"][..., None]  # (steps, levers, 1)
        worth = values["worth"][:, :1]
        to_steps = self.fading(values["lag to step"])
        onward = worth * self.fading(values["lag from step"][:, 0])  # (steps, lags)
        through = moved * product(to_steps, onward[:, None], len(at_once))
        # Noise in a step's own period may be the outcome's too, and shows nothing of its worth.
        seen = onward + values["with step"][:, :1] * at_once
        explained = moved * product(to_steps, seen[:, None], len(at_once))
        unpaid = from_usual_start(seen, self.by_city["steps"]).sum(0, keepdim=True)
        loading = moved[..., None] * self.by_city["ones"]
        return [
            ("loading", on_heads(loading, self.first, self.heads)),
            ("delay", on_heads(to_steps - at_once, self.first, self.heads)),
            ("delay", self._on_outcomes((through - through.sum(-1, True) * at_once).sum(0))),
            ("explained", on_heads(explained.sum(0, keepdim=True), 0, self.heads)),
            ("control", on_heads(unpaid, 0, self.heads)),
        ]

    def _on_outcomes(self, delay: Tensor) -> Tensor:
        return on_heads(delay.expand(self.first, -1, -1), 0, self.heads)


def _believed(
    name: str, prior: Prior, usual: float, stated: Tensor, error: Tensor | float
) -> Block:
    """A parameter for each step, whose prior is a belief wherever one is `stated` (steps, 1)."""
    is_stated = stated.isfinite()
    unit = torch.where(is_stated, error / prior.scale, 1.0).double()
    return Block(name, "head", len(stated), prior, unit, centre=stated.where(is_stated, usual))


def _believed_links(scaling: Scaling) -> tuple[Floats, Floats, Floats]:
    """Each step's believed worth and its error, as elasticities, and its log lag; or NaN."""
    beliefs = [scaling.knowledge.step_beliefs.get(name, {}) for name in scaling.schema.steps]
    worth, error, lasts = (
        np.array([belief.get(key, np.nan) for belief in beliefs])
        for key in ("worth", "std_error", "lasts")
    )
    sizes = _relative_sizes(scaling)
    return worth * sizes, error * sizes, log_mean_lag(lasts, scaling)


def _relative_sizes(scaling: Scaling) -> Floats:
    """Each step's usual sum over all cities, over the outcome's."""
    assert scaling.series_sizes is not None
    steps = scaling.series_sizes[:-1, len(scaling.schema.outcomes) :]
    return steps.sum(axis=0) / scaling.sizes[:-1].sum()


def step_links(
    scaling: Scaling, parameters: dict[str, Floats], draws: dict[str, Floats]
) -> pd.DataFrame:
    """Rows of `name, worth, lasts`, with 90% intervals: what one more unit of each step brings."""
    if not scaling.schema.steps:
        return pd.DataFrame()

    def with_ends(name: str) -> Floats:
        """The outcome's own parameter and its interval, as (3, steps)."""
        mode = parameters[name][:, 0]
        return np.vstack([mode, mode + interval(draws[name][..., 0])])

    worth = with_ends("worth") / _relative_sizes(scaling)
    lasts = np.exp(with_ends("lag from step") - log_mean_lag(np.ones(1), scaling))
    lasts = np.ceil(lasts.clip(max=LONGEST * scaling.schema.calendar.per_year))
    columns = dict(zip(["worth", "worth_low", "worth_high"], worth))
    columns |= dict(zip(["lasts", "lasts_low", "lasts_high"], lasts))
    return pd.DataFrame({"name": scaling.schema.steps, **columns})
