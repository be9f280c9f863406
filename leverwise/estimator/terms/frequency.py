"""How often each person is reached. The effect is of the people reached, by a curve in frequency.

    effective exposure = reach x hill(frequency) = exposure x hill(frequency) / frequency x skew

One showing may do little and a tenth adds nothing, so exposure goes furthest at some frequency in
between. That best frequency is itself a parameter. Plans take frequency to stay as usual.

No business's curve is exactly Hill's. The `skew` raises one side of the peak and lowers the other,
without moving it, so that a misfit far from the peak does not pass for knowledge of where it is.
"""

import numpy as np
import pandas as pd
import torch

from leverwise.arrays import Floats, interval
from leverwise.config.schema import Model
from leverwise.estimator.grid import Grid
from leverwise.estimator.parameters import Block, Values
from leverwise.estimator.priors import PRIORS
from leverwise.estimator.scaling import Scaling
from leverwise.estimator.terms.term import Symbols, Term


class Frequency(Term):
    """Its parameters are logs: of best over usual frequency, the exponent less 1, and the skew."""

    def build(self, grid: Grid, settings: Model) -> None:
        schema = grid.scaling.schema
        if schema.frequency:
            every = torch.ones_like(grid.spend)
            every[[*map(schema.levers.index, schema.frequency)]] = grid.frequency
            self.by_city["frequency"] = every
            self.blocks = [
                Block("best frequency", "lever", 1, PRIORS.best_frequency),
                Block("frequency steepness", "lever", 1, PRIORS.frequency_steepness),
                Block("frequency skew", "lever", 1, PRIORS.frequency_skew),
            ]

    def symbols(self, values: Values) -> Symbols:
        if not self.blocks:
            return []
        frequency = self.by_city["frequency"]
        logs = (values[block.name].T[..., None].clamp(-3, 3) for block in self.blocks)
        best, excess, skew = (log.exp() for log in logs)
        midpoint = best ** (1 + excess) / excess
        efficiency = frequency**excess * (1 + midpoint) / (frequency ** (1 + excess) + midpoint)
        side, usual_side = ((each / best).log().tanh() ** 3 for each in (frequency, 1.0))
        return [("efficiency", efficiency * skew ** (side - usual_side))]


def best_frequencies(
    scaling: Scaling, parameters: dict[str, Floats], draws: dict[str, Floats]
) -> pd.DataFrame:
    """Rows of `lever, usual, best, best_low, best_high`. Nobody is reached less than once."""
    schema = scaling.schema
    if not schema.frequency:
        return pd.DataFrame()
    own = [*map(schema.levers.index, schema.frequency)]
    mode = parameters["best frequency"][0, own]
    logs = np.vstack([mode, mode + interval(draws["best frequency"][:, 0, own])])
    best = dict(
        zip(["best", "best_low", "best_high"], (np.exp(logs) * scaling.frequencies).clip(1))
    )
    return pd.DataFrame({"lever": [*schema.frequency], "usual": scaling.frequencies, **best})
