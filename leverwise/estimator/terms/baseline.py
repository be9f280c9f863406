"""The outcome without levers: a trend that all cities share, and each city's own slow path.

    baseline += trend x years + level[c] + slope[c] x years + swings[c, t] + noise[c, t]

All but the trend are integrated out, so they cost no parameters. The swings are autoregressive,
at three speeds. Without them a slow swing that planners follow would pass for carry-over.
"""

import torch

from leverwise.config.schema import Model
from leverwise.estimator.grid import Grid
from leverwise.estimator.terms.term import Term

HALF_LIVES = {"quick swing": 1.0, "swing": 4.5, "slow swing": 26.0}  # periods


class Baseline(Term):
    def build(self, grid: Grid, settings: Model) -> None:
        if settings.positional_encoding:
            self.regress("baseline", grid.weekly(-grid.age[None]), "trend", 0.1, learned=False)
        apart = (grid.age[:, None] - grid.age).abs() * grid.calendar.per_year
        self.kernels["noise"] = torch.eye(len(apart), dtype=apart.dtype)
        self.kernels |= {name: 0.5 ** (apart / life) for name, life in HALF_LIVES.items()}
        self.kernels["city trend"] = torch.outer(grid.age, grid.age)
