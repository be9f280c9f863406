"""Two levers that crowd each other out, or help each other, within the week.

interaction = sum over pairs (i, j) of overlap[i, j] x squash(x[i]) x squash(x[j])
"""

import torch

from leverwise.config.schema import Model
from leverwise.estimator.grid import At, Grid
from leverwise.estimator.parameters import Block, Values
from leverwise.estimator.terms.term import Parts, Term


class Interaction(Term):
    def build(self, grid: Grid, settings: Model) -> None:
        self.pairs = torch.tensor(grid.scaling.pairs, dtype=torch.long).reshape(-1, 2).T
        share = torch.tensor(grid.scaling.typical / grid.scaling.typical.sum())
        self.none = share.new_zeros(0, len(grid.heads))
        unit = share[self.pairs].prod(0).sqrt()[:, None]
        self.blocks.append(Block("overlap", "head", len(unit), 0.006, unit, heavy=True))

    def add(self, parts: Parts, values: Values, at: At) -> None:
        parts.pairs, parts.overlap = self.pairs, values.get("overlap", self.none)
