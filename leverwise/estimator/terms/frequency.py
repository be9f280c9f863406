"""How often each person is reached. The effect is of the people reached, by a curve in frequency.

    effective exposure = reach x hill(frequency) = exposure x hill(frequency) / frequency

One showing may do little and a tenth adds nothing, so exposure goes furthest at some frequency in
between. That best frequency is itself a parameter. Plans take frequency to stay as usual.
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
    """Its parameters are logs: of the best frequency over the usual, and the exponent less 1."""

    def build(self, grid: Grid, settings: Model) -> None:
        schema = grid.scaling.schema
        if schema.frequency:
            every = torch.ones_like(grid.spend)
            every[[*map(schema.levers.index, schema.frequency)]] = grid.frequency
            self.by_city["frequency"] = every
            self.blocks = [
                Block("best frequency", "lever", 1, PRIORS.best_frequency),
                Block("frequency steepness", "lever", 1, PRIORS.frequency_steepness),
            ]

    def symbols(self, values: Values) -> Symbols:
        if not self.blocks:
            return []
        frequency = self.by_city["frequency"]
        best, excess = (values[block.name].T[..., None].clamp(-3, 3).exp() for block in self.blocks)
        midpoint = best ** (1 + excess) / excess
        efficiency = frequency**excess * (1 + midpoint) / (frequency ** (1 + excess) + midpoint)
        return [("efficiency", efficiency)]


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
