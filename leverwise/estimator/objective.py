"""The one objective: the likelihood of history, of readouts and of experiments' unit rows.

History is whitened first. What the head leaves unexplained in a city is forecast from that
city's own earlier leftovers, so lagged outcomes inform the level without taking the credit for
lagged spend. Both optimizers, Adam for the trunk and Gauss-Newton for the head, descend this.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from leverwise.config.schema import Model
from leverwise.estimator import teacher as response
from leverwise.estimator.encoding import ridge
from leverwise.estimator.head import Head, Offsets, Weights
from leverwise.estimator.memory import HALF_LIVES
from leverwise.experiments.evidence import Evidence
from leverwise.tables.markets import WEEK

WEEKLY_SPREAD = 0.1  # how far one cell's return in one week strays from the model's, relatively
TAIL = 6.0  # degrees of freedom of the Student-t that makes both likelihoods robust
SCARCE = 2.0  # rows for each lag, at which persistence is shrunk by about half
NOISE_FLOOR = 1e-3


class Trials:
    """Experiments as rows `target ~ N(slope * (lead + design @ unit weights), 1)`.

    An experiment's first row is its readout, and the others stand for its unit rows.
    """

    def __init__(self, head: Head, evidence: Evidence, half_life: float) -> None:
        data, rows = head.data, evidence.readouts
        levers = pd.Index(data.encoding.schema.levers)
        self.city = torch.tensor(data.cities.get_indexer(rows["city"]))
        self.week = torch.tensor(data.weeks.get_indexer(rows["week"]))
        self.lever = torch.tensor(levers.get_indexer(rows["lever"]))
        self.at = (self.city, self.week)
        self.own = (torch.arange(len(rows)), self.lever)
        x = data.x[self.at].numpy()
        self.hats = torch.tensor(response.slope_curve(np.eye(len(response.KNOTS)))(x))

        # The slope of the baseline's overlap regressors along the tested lever.
        first, second = np.triu_indices(len(levers), 1)
        value = response.squash(x)
        change = response.squash_slope(x) * np.eye(len(levers))[self.lever.numpy()]
        overlap = change[:, first] * value[:, second] + value[:, first] * change[:, second]
        self.base = torch.zeros_like(head.regressors[self.at])
        self.base[:, head.columns("overlap")] = torch.tensor(overlap)

        level = data.level[self.at]
        outcome = level * (data.heads[self.at][:, 0] - (level / data.encoding.size).log()).exp()
        outcome = outcome.maximum(response.LINEAR_BELOW * level)
        self.to_iob = outcome / data.scale[self.at][self.own]
        self.slope = torch.tensor(rows["iob"].to_numpy()) / self.to_iob
        self.error = torch.tensor(rows["std_error"].to_numpy()) / self.to_iob
        self.unit_design = torch.tensor(evidence.unit_design) * self.to_iob[:, None, None]
        self.unit_evidence = torch.tensor(evidence.unit_evidence)
        age = (pd.Timestamp(data.encoding.last_week) - rows["week"]) / WEEK
        self.fade = 0.5 ** (torch.tensor(age.to_numpy(dtype=float)).clamp(min=0) / half_life)

    def predicted(self, head: Head, weights: Weights, trunk: Tensor) -> Tensor:
        """The model's slope for each experiment; `trunk` is its offsets at `self.at`."""
        own = head.response(weights, trunk, self.at, self.hats)[self.own]
        return own + self.base @ weights.base[0]


@dataclass(frozen=True)
class Noise:
    """How leftovers persist and covary, and how much each observation counts."""

    carry: Tensor  # (1 + half-lives, heads, heads): contrasts to the week's fresh shock
    whiten: Tensor  # (heads, heads)
    history: Tensor  # (cities, weeks) square roots of weights
    readouts: Tensor  # (experiments,) likewise


class Objective:
    def __init__(self, head: Head, evidence: Evidence, settings: Model) -> None:
        self.head, self.data = head, head.data
        self.trials = Trials(head, evidence, settings.experiment_half_life)
        self.targets = self.data.observed * self.data.has_past

    def leftovers(self, weights: Weights, offsets: Offsets, cities: Any = slice(None)) -> Tensor:
        unexplained = self.data.heads[cities] - self.head.structure(weights, offsets, cities)
        return self.data.memory.contrasts(unexplained, cities)

    def history(
        self, weights: Weights, offsets: Offsets, noise: Noise, cities: Any = slice(None)
    ) -> Tensor:
        """Standardised errors, as (cities, weeks, heads)."""
        leftovers = self.leftovers(weights, offsets, cities)
        shocks = torch.einsum("kcth,khg->ctg", leftovers, noise.carry @ noise.whiten)
        return (shocks - weights.week) * noise.history[cities, :, None]

    def experiments(self, weights: Weights, trunk: Tensor, noise: Noise) -> Tensor:
        """Standardised errors, as (experiments, 1 + covariates)."""
        trials = self.trials
        slope = trials.predicted(self.head, weights, trunk)[:, None]
        targets = torch.cat([trials.slope[:, None], trials.unit_evidence], 1)
        return (targets - slope * self.leads(weights)) * self.row_weights(noise)

    def leads(self, weights: Weights) -> Tensor:
        """What multiplies the slope in each row of each experiment."""
        units = (self.trials.unit_design @ weights.unit[self.trials.lever, :, None])[..., 0]
        return torch.cat([torch.ones_like(self.trials.slope)[:, None], units], 1)

    def row_weights(self, noise: Noise) -> Tensor:
        faded = (self.trials.fade.sqrt() * (noise.readouts > 0))[:, None]
        return torch.cat(
            [noise.readouts[:, None], faded.expand(self.trials.unit_evidence.shape)], 1
        )

    def misfit(self, weights: Weights, offsets: Offsets, noise: Noise) -> Tensor:
        """Minus twice the log-likelihood, up to a constant."""
        experiments = self.experiments(weights, offsets.lever[self.trials.at], noise)
        return self.history(weights, offsets, noise).square().sum() + experiments.square().sum()

    def noise(self, weights: Weights, offsets: Offsets, last: Noise | None, weeks: Tensor) -> Noise:
        """Estimate the noise afresh, from the `weeks` (a mask) that are being fitted."""
        fitted = (self.targets * weeks) > 0
        leftovers = self.leftovers(weights, offsets)
        heads = leftovers.shape[-1]
        eye = torch.eye(heads, dtype=leftovers.dtype)
        root = (last.history if last else torch.ones_like(self.targets))[fitted][:, None]
        root = torch.where(root > 0, root, 1.0)
        common = weights.week @ torch.linalg.inv(last.whiten) if last else weights.week
        lags = leftovers[1:].permute(1, 2, 0, 3).flatten(2)
        strength = max(1e-4, (SCARCE * lags.shape[-1] / len(root)) ** 2)  # for a tiny panel
        persistence = ridge(lags[fitted] * root, (leftovers[0] - common)[fitted] * root, strength)
        shocks = leftovers[0] - common - lags @ persistence

        weighted = shocks[fitted] * root
        covariance = weighted.T @ weighted / root.square().sum() + NOISE_FLOOR**2 * eye
        whiten = torch.linalg.inv(torch.linalg.cholesky(covariance)).T
        squares = (shocks @ whiten).square().sum(-1) * fitted
        # Each city's own variance, shrunk toward the rest as if by 20 more weeks of theirs.
        spread = (squares.clamp(max=25 * heads).sum(1) / heads + 20) / (fitted.sum(1) + 20)
        squares = squares / spread[:, None]
        history = fitted * (TAIL + heads) / (TAIL + squares) / spread[:, None]

        trials = self.trials
        slope = trials.predicted(self.head, weights, offsets.lever[trials.at])
        variance = trials.error**2 + (WEEKLY_SPREAD * (slope if last else trials.slope)) ** 2
        readouts = weeks[trials.week] * trials.fade / variance
        if last:  # only a readout far from all else that is known loses weight
            readouts = readouts * (3 / ((trials.slope - slope) / variance.sqrt()).abs()).clamp(
                max=1
            )
        carry = torch.cat([eye[None], -persistence.view(len(HALF_LIVES), heads, heads)])
        return Noise(carry, whiten, history.sqrt(), readouts.sqrt())
