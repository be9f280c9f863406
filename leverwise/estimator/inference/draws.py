"""Draws of the parameters: from the posterior, with its real shape, and from the prior."""

import numpy as np
import torch

from leverwise.estimator.inference.empirical_bayes import EmpiricalBayes
from leverwise.estimator.inference.gauss_newton import Solution
from leverwise.estimator.inference.return_prior import Gaussian, sampled
from leverwise.estimator.parameters import Values
from leverwise.estimator.priors import HEAVY

LARGEST = 2.0  # times the mode's: an amplitude beyond that carries no more doubt about its shape


def posterior_draws(fit: Solution, count: int, generator: torch.Generator) -> Values:
    """Deviations from the mode, with an axis of draws in front and a mean of zero.

    The amplitudes are far from Gaussian where data are thin, so they come from their own posterior.
    The rest are Laplace's, given those. A lift is its amplitude times a function of the rest, and
    it will be taken to first order in them, so their deviations grow with each draw's amplitude.
    """
    layout = fit.objective.structure.layout
    place = layout.places["amplitude"]
    priors = fit.held.priors
    mode = fit.values["amplitude"][0]
    rng = np.random.default_rng(int(torch.randint(2**31, (), generator=generator)))
    likelihood, _ = priors.returns_likelihood(fit.values, fit.posterior)
    returns = sampled(likelihood, count, rng)
    amplitudes = torch.tensor(returns) * priors.unit(layout.block("amplitude"))
    # Their mean is the mode but for chance. They are stretched to it, which moves none across zero.
    amplitudes += (mode - amplitudes.mean(0)) * amplitudes.abs() / amplitudes.abs().mean(0) - mode

    # Each parameter's regression on the amplitudes, as (levers, ...).
    units = torch.eye(fit.posterior.shared_size, dtype=mode.dtype)[place]
    columns = fit.posterior.solve((units, mode.new_zeros(len(units), *fit.point.city.shape)))
    inverse = fit.posterior.covariance(place).inverse()
    slopes = layout.named(*(torch.tensordot(inverse, each, 1) for each in columns))

    gaussian = layout.named(*fit.posterior.draws(count, generator))
    growth = (1 + amplitudes / mode.where(mode != 0, 1.0)).clamp(0, LARGEST)
    growth /= growth.mean(0)
    draws = {}
    for block in layout.blocks:
        slope = slopes[block.name]
        own = gaussian[block.name] - torch.tensordot(gaussian["amplitude"][:, 0], slope, 1)
        if block.scope != "head":
            own = own * growth.view(count, *[1] * (own.ndim - 2), -1)
        draws[block.name] = own - own.mean(0) + torch.tensordot(amplitudes, slope, 1)
    return draws


def prior_draws(priors: EmpiricalBayes, count: int, rng: np.random.Generator) -> Values:
    """Values of every block at its stated scale, with an axis of draws in front."""
    draws = {}
    zeros = priors.layout.zeros()
    for block in priors.layout.blocks:
        prior = block.prior
        shape = (count, *zeros[block.name].shape)
        if block.name == "amplitude":
            nothing = Gaussian(np.zeros((shape[-1], shape[-1])), np.zeros(shape[-1]))
            drawn = sampled(nothing, count, rng)[:, None]
        else:
            own = rng.standard_t(HEAVY, shape) if prior.heavy else rng.normal(size=shape)
            drawn = prior.scale * own + prior.pooled * rng.normal(size=(*shape[:-1], 1))
        draws[block.name] = priors.mean(block) + torch.tensor(drawn) * priors.unit(block)
    return draws
