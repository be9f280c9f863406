"""Each lever's causal level, from history's view of it, its experiments and the other levers.

Planners who follow this week's demand follow its slow swings too, and history alone cannot tell
that from a return. The joint fit removes it only where a lever has many experiments. So the fitted
level is treated as one more noisy reading, as doubtful as the planners' visible foresight is large.
"""

from dataclasses import replace

import numpy as np
import torch

from leverwise.arrays import Floats
from leverwise.estimator.head import Offsets
from leverwise.estimator.posterior import HeadFit

# Each is relative to the typical return.
LEVER_SPREAD = 0.5  # among levers, before any evidence
LEAST_BIAS = 0.5  # of history, even where no foresight shows
CELL_MISFIT = 0.25  # of one experiment's cell from the model


def ground(fit: HeadFit, offsets: Offsets) -> tuple[Floats, Floats]:
    """Each lever's mean amplitude for planning, and its standard deviation."""
    head, weights, trials = fit.objective.head, fit.weights, fit.objective.trials
    data, levers = head.data, len(weights.lever)
    multiplier = head.multiplier(weights, offsets.lever[data.at], data.at).mean(0).numpy()
    to_return = multiplier / data.encoding.typical
    fitted = weights.lever[:, 0].numpy() * to_return
    foresight = weights.base[0, head.columns("surprise")].numpy() / data.encoding.typical

    # A readout is its lever's return times `lead`, once the overlaps are taken out.
    of_one = torch.cat([torch.tensor(1 / to_return)[:, None], weights.lever[:, 1:]], 1)
    slopes = head.response(
        replace(weights, lever=of_one), offsets.lever[trials.at], trials.at, trials.hats
    )
    lead = slopes[trials.own].numpy()
    measured = (trials.slope - trials.base @ weights.base[0]).numpy()

    # A lever that does clear harm says nothing of what the others return.
    alike = (fitted >= min(fitted.max(), -fitted.max() / 2)).astype(float)
    pooling = np.diag(alike) - np.outer(alike, alike) / alike.sum()
    sizes = alike * data.encoding.typical
    returns, spread = fitted, np.zeros(levers)
    for _ in range(5):  # the typical return is itself an estimate
        typical = max(np.average(np.hypot(returns, spread), weights=sizes), 1e-100)
        weight = trials.fade.numpy() / (
            trials.error.numpy() ** 2 + (CELL_MISFIT * typical * lead) ** 2
        )
        trust = 1 / (foresight**2 + (LEAST_BIAS * typical) ** 2)
        pull = trust * fitted + np.bincount(trials.lever, weight * lead * measured, levers)
        precision = np.diag(trust + np.bincount(trials.lever, weight * lead**2, levers))
        covariance = np.linalg.inv(precision + pooling / (LEVER_SPREAD * typical) ** 2)
        returns, spread = covariance @ pull, np.sqrt(covariance.diagonal())
    return returns / to_return, spread / to_return
