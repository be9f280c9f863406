"""What the network found that no other term was written for.

    baseline += network's baseline + features @ weights
    log multiplier += network's log multiplier + features @ lever's weights

The features are the principal components of the network's outputs. Fitting their weights with the
other terms linearises its last layer, so the posterior covers it too.
"""

import torch

from leverwise.config.schema import Model
from leverwise.estimator.grid import Grid
from leverwise.estimator.network import Network
from leverwise.estimator.parameters import Values
from leverwise.estimator.priors import PRIORS
from leverwise.estimator.terms.term import Symbols, Term


class Learned(Term):
    """A trained `network`'s outputs, and a correction to them."""

    def __init__(self, grid: Grid, settings: Model, network: Network) -> None:
        self.network = network
        super().__init__(grid, settings)

    def build(self, grid: Grid, settings: Model) -> None:
        baseline, log_multiplier = self.network.outputs(grid)
        self.by_city = {"baseline": baseline, "log_multiplier": log_multiplier}
        features = self.network.features(torch.cat([baseline, log_multiplier]))
        self.regress("baseline", features, "base learned", PRIORS.baseline)
        if log_multiplier.any():
            self.regress("log_multiplier", features, "learned", PRIORS.modifier)

    def symbols(self, values: Values) -> Symbols:
        return [*self.by_city.items()]
