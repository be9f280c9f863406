"""Returns that change with time. Any week after training has age zero, like the last one.

strength += sum over quarters q of step[q, l] x (share of q that lies after t)
          + slope[c, l] x age
"""

import torch

from leverwise.config.schema import Model
from leverwise.estimator.grid import Grid
from leverwise.estimator.terms.term import RICH_UP_TO, Term

QUARTERS = 8


class Drift(Term):
    def build(self, grid: Grid, settings: Model) -> None:
        if settings.positional_encoding and grid.levers <= RICH_UP_TO:
            steps = (4 * grid.age - torch.arange(QUARTERS)[:, None]).clamp(0, 1)
            self.regress("strength", grid.weekly(steps), "drift", 0.05)
            age = grid.weekly(grid.age.clamp(0, 2)[None])
            self.regress("strength", age, "city drift", 0.08, scope="city")
