"""The prior on the levers' returns, which is not Gaussian, as the Gaussian that stands in for it.

    return[l] ~ LogNormal(log(common), spread), or by a small chance Normal(0, common)

So returns are presumed positive and alike within a factor, and yet one can be found to be nil or
negative. A return here is an amplitude over its lever's share of the spend.

The likelihood is close to Gaussian in the amplitudes. Expectation propagation (Minka, 2001) gives
their posterior's mean and covariance under this prior, for each `common` and `spread` on a grid.
The stand-in is the Gaussian prior that leads to the same two moments, so that the mode which
Gauss-Newton finds with it is the true posterior's mean.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from leverwise.arrays import Floats
from leverwise.estimator.priors import PRIORS

NODES = np.linspace(-3, 3, 13)  # of a standard normal, at which a log-normal is a mix of Gaussians
SWEEPS = 8
LEAST = 0.01  # of the posterior's precision, in any direction, is the prior's


class Gaussian(NamedTuple):
    """The function exp(shift'x - x' precision x / 2). There may be further axes in front."""

    precision: Floats  # (n, n)
    shift: Floats  # (n,)

    def times(self, other: "Gaussian", power: float = 1.0) -> "Gaussian":
        """Its product with the `other` to some `power`."""
        return Gaussian(self.precision + power * other.precision, self.shift + power * other.shift)

    def proper(self) -> "Gaussian":
        """Without the slightly negative precisions that rounding leaves in a difference."""
        values, axes = np.linalg.eigh(self.precision)
        return Gaussian(axes * values.clip(min=0) @ axes.T, self.shift)

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the covariance."""
        covariance = np.linalg.inv(self.precision)
        return np.einsum("...ij,...j->...i", covariance, self.shift), covariance

    def log_integral(self) -> Floats:
        """Without the powers of 2 pi."""
        log_determinant = np.linalg.slogdet(self.precision).logabsdet
        return ((self.moments()[0] * self.shift).sum(-1) - log_determinant) / 2


def stand_in(likelihood: Gaussian) -> tuple[Gaussian, float]:
    """The Gaussian prior, and the log of the true prior's marginal likelihood over its."""
    likelihood = likelihood.proper()
    log_prior, mixture = _mixtures()
    posterior, log_evidence = _propagate(likelihood, mixture)
    weights = softmax(log_prior + log_evidence)
    means, covariances = posterior.moments()
    mean = weights @ means
    covariance = np.tensordot(weights, covariances, 1) + weights * (means - mean).T @ (means - mean)

    # A posterior with two modes can be wider than the likelihood, which no Gaussian prior gives.
    root = np.linalg.cholesky(covariance)
    shares, axes = np.linalg.eigh(root.T @ likelihood.precision @ root)
    back = np.linalg.solve(root.T, axes)
    precision = back * (1 - shares).clip(min=LEAST) @ back.T
    prior = Gaussian(precision, (precision + likelihood.precision) @ mean - likelihood.shift)
    own_evidence = prior.times(likelihood).log_integral() - prior.log_integral()
    return prior, float(logsumexp(log_prior + log_evidence) - own_evidence)


def sampled(likelihood: Gaussian, count: int, rng: np.random.Generator) -> Floats:
    """Draws (count, levers) from the posterior under the true prior, with its skew and its floor.

    Each starts from the Gaussian at one point of the grid, and is then moved by Gibbs' sampler.
    """
    likelihood = likelihood.proper()
    log_prior, mixture = _mixtures()
    posterior, log_evidence = _propagate(likelihood, mixture)
    points = rng.choice(len(log_prior), count, p=softmax(log_prior + log_evidence))
    means, covariances = posterior.moments()
    scores = rng.normal(size=(*means[points].shape, 1))
    returns = means[points] + (np.linalg.cholesky(covariances)[points] @ scores)[..., 0]
    own = _Mixture(mixture.log_weights, mixture.means[points], mixture.variances[points])
    for lever in np.tile(np.arange(returns.shape[1]), SWEEPS):
        row = likelihood.precision[lever]
        shift = likelihood.shift[lever] - returns @ row + returns[:, lever] * row[lever]
        logs, centres, variances = own.components(row[lever, None], shift[:, None])
        chosen = np.arange(count), 0, (logs + rng.gumbel(size=logs.shape))[:, 0].argmax(-1)
        returns[:, lever] = rng.normal(centres[chosen], np.sqrt(variances[chosen]))
    return returns


class _Mixture(NamedTuple):
    """One lever's prior at each point of the grid. Arrays are (points, 1, components)."""

    log_weights: Floats
    means: Floats
    variances: Floats

    def components(self, precision: Floats, shift: Floats) -> tuple[Floats, Floats, Floats]:
        """The log weights, means and variances of its product with each lever's own Gaussian."""
        variances = 1 / (precision[..., None] + 1 / self.variances)
        means = variances * (shift[..., None] + self.means / self.variances)
        logs = means**2 / variances - self.means**2 / self.variances
        return self.log_weights + (logs + np.log(variances / self.variances)) / 2, means, variances

    def tilted(self, precision: Floats, shift: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean, the variance and the log integral of that product."""
        logs, means, variances = self.components(precision, shift)
        weights = softmax(logs, axis=-1)
        mean = (weights * means).sum(-1)
        variance = (weights * (variances + (means - mean[..., None]) ** 2)).sum(-1)
        return mean, variance, logsumexp(logs, axis=-1)


def _mixtures() -> tuple[Floats, _Mixture]:
    """The log prior of each point of the grid, and a lever's prior there."""
    prior = PRIORS.returns
    scores = np.linspace(NODES[0], NODES[-1], 2 * len(NODES))
    score, spread = (each.reshape(-1, 1, 1) for each in np.meshgrid(scores, prior.spreads))
    common = prior.common * np.exp(prior.common_spread * score)
    positive = common * np.exp(spread * NODES)
    widths = positive * spread * (NODES[1] - NODES[0])
    weights = np.append(softmax(-(NODES**2) / 2) * (1 - prior.either_sign), prior.either_sign)
    means = np.concatenate([positive, 0 * common], -1)
    variances = np.concatenate([widths / 2, 2 * common], -1) ** 2
    return np.log(softmax(-(score.ravel() ** 2) / 2)), _Mixture(np.log(weights), means, variances)


def _propagate(likelihood: Gaussian, mixture: _Mixture) -> tuple[Gaussian, Floats]:
    """At each point of the grid, the posterior and its log marginal likelihood."""
    identity = np.eye(len(likelihood.shift))
    flat = np.zeros((len(mixture.means), len(identity)))
    mean, variance, _ = mixture.tilted(flat, flat)
    site = np.array([1 / variance, mean / variance])  # each lever's own Gaussian prior
    for _ in range(SWEEPS):
        posterior = likelihood.times(Gaussian(site[0][..., None] * identity, site[1]))
        mean, covariance = posterior.moments()
        precision = 1 / covariance.diagonal(0, -2, -1)
        marginal_log_integral = (mean**2 * precision - np.log(precision)) / 2
        cavity = np.array([(precision - site[0]).clip(min=0), mean * precision - site[1]])
        mean, variance, log_integral = mixture.tilted(*cavity)
        precision = np.maximum(1 / variance, cavity[0] * (1 + LEAST))
        site = (site + np.array([precision, mean * precision]) - cavity) / 2  # damped
    return posterior, posterior.log_integral() + (log_integral - marginal_log_integral).sum(-1)
