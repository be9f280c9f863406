"""Terms that give each lever's response its shape: over spend, and beside the others."""

import torch

from leverwise.config.schema import Model
from leverwise.estimator.grid import Grid
from leverwise.estimator.parameters import Block, Values
from leverwise.estimator.priors import PRIORS
from leverwise.estimator.terms.term import Symbols, Term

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


class Interaction(Term):
    """Two of the largest levers that crowd each other out, or help each other, within the week."""

    def build(self, grid: Grid, settings: Model) -> None:
        pairs = torch.tensor(grid.scaling.pairs, dtype=torch.long).reshape(-1, 2)
        share = torch.tensor(grid.scaling.typical / grid.scaling.typical.sum())
        one, other = torch.eye(grid.levers, dtype=share.dtype)[pairs.T]
        upper = one[:, :, None] * other[:, None]
        self.matrices = upper + upper.mT  # (pairs, levers, levers)
        self.none = share.new_zeros(0, len(grid.heads))
        unit = share[pairs].amin(
            1, keepdim=True
        )  # or it could outweigh the smaller one's own effect
        self.blocks.append(Block("overlap", "head", len(pairs), PRIORS.overlap, unit))

    def symbols(self, values: Values) -> Symbols:
        weights = values.get("overlap", self.none)
        return [("overlap", torch.einsum("ph,plk->hlk", weights, self.matrices))]
