"""Bayesian averaging of a model that has a term and of one that lacks it, from the first alone.

A Gaussian prior never takes a term to nothing. Where there is no carry-over, its noise alone would
misjudge each lever's whole effect by a tenth, and plans would move money on that. So the term is
taken to be as likely absent as present, and shrinks by the posterior probability that it is absent.
The intervals stay those of the model that has it.
"""

import torch
from torch import Tensor

from leverwise.estimator.inference.gauss_newton import Fit
from leverwise.estimator.terms.term import Term

LEAST = 1e-3  # of the probability, to keep parameters finite
STEP = 1e-6  # of a term's size


def average_out(fit: Fit, term: Term) -> float:
    """Move the `fit` to the two models' average. Returns the probability that `term` is present."""
    layout, values = fit.structure.layout, fit.values
    shared, city = layout.flat(values)
    if not (smaller := term.scaled(values, shared.new_tensor(1 - STEP))):
        return 1.0
    place = torch.cat([torch.arange(len(shared))[layout.places[name]] for name in smaller])
    # The posterior is that of the model linearised at its mode, so the way to absence is a tangent.
    way = torch.cat([(smaller[name] - values[name]).flatten() for name in smaller]) / STEP
    covariance, prior = fit.posterior.covariance(place), fit.prior.shared[place][:, place]
    present = _log_bayes_factor(shared[place], covariance, prior, way).sigmoid().clamp(min=LEAST)

    # The other parameters follow by their regression on these.
    pull = shared.new_zeros(1, len(fit.curvature.arrow.shared))
    pull[0, place] = (1 - present) * torch.linalg.solve(covariance, way)
    step, city_step = (part[0] for part in fit.posterior.solve((pull, 0 * city[None])))
    moved = layout.named(shared + step[: len(shared)], city + city_step)
    fit.values = moved | term.scaled(values, present)
    fit.fitted = fit.answers(fit.values)
    return float(present)


def _log_bayes_factor(mode: Tensor, covariance: Tensor, precision: Tensor, way: Tensor) -> Tensor:
    """Savage and Dickey: the prior's density over the posterior's, where the term is absent."""
    absent = mode + way
    squares = way @ torch.linalg.solve(covariance, way) - absent @ precision @ absent
    return (squares + precision.logdet() + covariance.logdet()) / 2
