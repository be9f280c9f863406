"""How a city's curve differs from its lever's: in height, and in how soon it saturates.

    strength += own[c, l] + weight[l] x usual[c, l] + stretch / 2
    stretch += own[c, l] + weight[l] x usual[c, l]

`usual` is the log of the city's mean x: where more is spent, there may be more room. The widths
are learned, so where cities prove alike they share one curve, and a new city gets that one.
"""

import torch

from leverwise.config.schema import Model
from leverwise.estimator.grid import At, Grid, soft_log
from leverwise.estimator.parameters import Values
from leverwise.estimator.terms.term import Parts, Term


class Cities(Term):
    def build(self, grid: Grid, settings: Model) -> None:
        centre, mean = grid.centre, torch.tensor(grid.scaling.centre[-1])[:, None, None]
        usual = (soft_log(centre) - soft_log(mean))[None]
        one = torch.ones_like(centre[:1])
        self.regress("strength", usual, "usual spend", 0.15, pooled=0.15, learned=False)
        self.regress("stretch", usual, "room", 0.15, pooled=0.3, learned=False)
        if len(grid.scaling.cities) > 1:
            self.regress("strength", one, "city", 0.25, scope="city")
            self.regress("stretch", one, "city stretch", 0.2, scope="city")

    def add(self, parts: Parts, values: Values, at: At) -> None:
        super().add(parts, values, at)
        # On a square-root curve this leaves the slope as it was. Otherwise stretch would serve as
        # a second height, the more so the straighter the curve, and the mode would straighten it.
        parts.strength = parts.strength + parts.stretch / 2
