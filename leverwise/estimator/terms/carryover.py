"""Effects that outlast their week, in both of the forms that are in use. At lag k:

    adstock[k] is proportional to retention^k                   spread, then saturate
    echo[0] = 1;  echo[k] = later x fading[k] + delay x hump[k]   saturate, then spread

`fading` is proportional to fade^k and `hump` to (k - 1) x fade^k, each summing to 1 over k > 0. A
negative `later` is pull-forward, and a positive `delay` a peak that comes after the first week.
Effects are followed for half a year. There may well be none: see `inference/averaging.py`.
"""

import torch
from torch import Tensor

from leverwise.config.schema import Model
from leverwise.estimator.grid import At, Grid
from leverwise.estimator.parameters import Block, Values
from leverwise.estimator.terms.term import Parts, Term

SLOWEST = 0.9  # of retention and of fade
RETENTION, FADE = -2.0, 0.4  # the priors' centres, as logits


class Carryover(Term):
    def build(self, grid: Grid, settings: Model) -> None:
        count = round(grid.calendar.per_year / 2) if settings.carryover else 1
        self.lags, self.levers = torch.arange(count, dtype=torch.float64), grid.levers
        if settings.carryover:
            self.blocks += [
                Block("retention", "lever", 1, 1.0, pooled=1.0, learned=False),
                Block("later", "lever", 1, 0.15, heavy=True),
                Block("delay", "lever", 1, 0.08, heavy=True),
                Block("fade", "lever", 1, 0.8, learned=False),
            ]

    def add(self, parts: Parts, values: Values, at: At) -> None:
        parts.adstock = parts.echo = self.lags.new_ones(self.levers, 1)
        if self.blocks:
            retention, later, delay, fade = (values[block.name].T for block in self.blocks)
            parts.adstock = _unit((SLOWEST * (RETENTION + retention).sigmoid()) ** self.lags)
            fading = (SLOWEST * (FADE + fade).sigmoid()) ** self.lags[:-1]
            hump = fading * self.lags[:-1]
            parts.echo = torch.cat([parts.echo, later * _unit(fading) + delay * _unit(hump)], 1)

    def scaled(self, values: Values, share: Tensor) -> Values:
        if not self.blocks:
            return {}
        retention = (share * (RETENTION + values["retention"]).sigmoid()).logit() - RETENTION
        return {"retention": retention} | {n: share * values[n] for n in ("later", "delay")}


def _unit(kernels: Tensor) -> Tensor:
    return kernels / kernels.sum(1, keepdim=True)
