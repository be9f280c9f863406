"""Each lever's amplitude and saturation curve: see `Curve`.

Before any evidence a unit of money is presumed to return alike on every lever, so an amplitude is
the lever's share of the typical spend times one elasticity, give or take. It may be negative.
"""

import torch

from leverwise.config.schema import Model
from leverwise.estimator.curve import Curve
from leverwise.estimator.grid import At, Grid
from leverwise.estimator.parameters import Block, Values
from leverwise.estimator.terms.term import Parts, Term

HALF = 2.0  # the prior's centre, in multiples of the typical spend
# Levers start alike, and part as the data ask: one that starts at the wrong sign tends to stay.
ALIKE = 0.03


class Response(Term):
    def build(self, grid: Grid, settings: Model) -> None:
        typical, self.knots = torch.tensor(grid.scaling.typical), tuple(grid.scaling.knots)
        # Slopes are small far out, and the last stays as it is, so that every curve saturates.
        knots = torch.tensor(self.knots, dtype=typical.dtype)[:, None]
        local = (knots < knots[-1]) * 2 / (1 + knots) + 1e-9
        share = typical / typical.sum()
        amplitude = Block(
            "amplitude",
            "lever",
            1,
            0.4,
            share,
            start=ALIKE,
            heavy=True,
            pooled=1.0,
            relative="itself",
        )
        self.blocks += [
            amplitude,
            Block("half", "lever", 1, 0.5, heavy=True, pooled=0.6),
            Block("power", "lever", 1, 0.12, heavy=True, pooled=0.1),
            Block("bends", "lever", len(knots), 0.03, local, scaled_by="amplitude"),
        ]

    def add(self, parts: Parts, values: Values, at: At) -> None:
        amplitude, half, power, bends = (values[b.name][..., None, None] for b in self.blocks)
        parts.amplitude = amplitude[0]
        parts.curve = Curve(
            HALF * half[0].clamp(-6, 30).exp(), power[0].clamp(-3, 1.5).exp(), bends, self.knots
        )
