"""What the network found that no other term was written for.

    baseline += network's baseline + features @ weights
    strength += network's strength + features @ lever's weights

The features are the principal directions of the network's outputs. Fitting their weights with the
other terms linearises its last layer, so the posterior covers it too.
"""

import torch

from leverwise.config.schema import Model
from leverwise.estimator.grid import At, Grid
from leverwise.estimator.network import Network
from leverwise.estimator.parameters import Values
from leverwise.estimator.terms.term import Parts, Term


class Learned(Term):
    def __init__(self, grid: Grid, settings: Model, network: Network) -> None:
        self.baseline, self.strength = network.outputs(grid)
        self.features = network.features(torch.cat([self.baseline, self.strength]))
        super().__init__(grid, settings)

    def build(self, grid: Grid, settings: Model) -> None:
        self.regress("baseline", self.features, "base learned", 0.005)
        if self.strength.any():
            self.regress("strength", self.features, "learned", 0.08)

    def add(self, parts: Parts, values: Values, at: At) -> None:
        super().add(parts, values, at)
        parts.baseline = parts.baseline + self.baseline[:, at]
        parts.strength = parts.strength + self.strength[:, at]
