"""The Kalman filter, the noise and the shocks, against dense linear algebra."""

import pytest
import torch
from torch.testing import assert_close

from leverwise.estimator.likelihoods import state_space
from leverwise.estimator.likelihoods.noise import Noise
from leverwise.estimator.likelihoods.shocks import Shocks
from leverwise.estimator.likelihoods.state_space import Filter, Kernels, Process

PERIODS = 47


def both_forms(periods):
    """A swing, a trend, a wave and a level: as processes, and as dense covariances."""
    time = torch.arange(periods).double()
    apart = (time[:, None] - time).abs()
    ones = torch.ones_like(time)
    wave = torch.stack([(time / 2).sin(), (time / 2).cos()], 1)
    processes = [
        Process.single("swing", ones, 0.8),
        Process.single("trend", time / periods),
        Process(wave, {"wave": ones[:2]}),
        Process.single("level", ones),
    ]
    dense = [0.8**apart, time.outer(time) / periods**2, (apart / 2).cos(), ones.outer(ones)]
    return Kernels(processes), torch.stack(dense)


@pytest.fixture(params=[PERIODS, 10], ids=["one block", "five blocks"])
def forms(request, monkeypatch):
    monkeypatch.setattr(state_space, "BLOCK", request.param)
    torch.manual_seed(0)
    return both_forms(PERIODS)


def test_the_filter_is_the_cholesky_factors_inverse(forms):
    kernels, dense = forms
    variances = torch.tensor([0.5, 2.0, 0.3, 4.0]).double()
    white = torch.rand(2, PERIODS).double() + 0.1
    white[1, 20:23] = 1e8
    covariance = torch.tensordot(variances, dense, 1) + white.diag_embed()
    root = torch.linalg.cholesky(covariance)
    precision = covariance.inverse()
    series = torch.randn(3, 2, PERIODS).double()
    solved = (precision @ series[..., None])[..., 0]
    kalman = Filter.of(kernels, variances, white)

    assert_close(kalman.innovations(series), (root.inverse() @ series[..., None])[..., 0])
    assert_close(kalman.series(series), (root @ series[..., None])[..., 0])
    assert_close(kalman.scales, root.diagonal(0, 1, 2))
    assert_close(kalman.solved(series), solved)
    found = kalman.found(series.unbind(1))
    assert_close(found.kernels, torch.einsum("mns,kst,mnt->k", solved, dense, solved))
    counts = torch.tensor([3.0, 5.0]).double()
    expected = kalman.expected(counts)
    assert_close(expected.kernels, torch.einsum("n,nst,kst->k", counts, precision, dense))
    assert_close(expected.white, counts @ precision.diagonal(0, 1, 2))


@pytest.mark.parametrize("parameters", [5, 80])
def test_the_shocks_posterior_is_the_dense_one(forms, parameters):
    kernels, dense = forms
    weights = torch.rand(4, PERIODS).double()
    shocks = Shocks.guessed(kernels, weights)
    prior = 0.1 * (torch.eye(PERIODS).double() + dense[:-1].sum(0))
    covariance = (prior.inverse() + weights.sum(0).diag()).inverse()
    means = torch.randn(PERIODS).double()
    couplings = torch.randn(parameters, PERIODS).double()

    assert_close(shocks.posterior_mean(means), covariance @ (weights.sum(0) * means))
    assert_close(shocks.learned(means)[1], covariance.diagonal())
    assert_close(shocks.occam_cost(), prior.logdet() - covariance.logdet())
    condensed = shocks.condensed(couplings)
    assert condensed.shape[1] == min(parameters, PERIODS)
    assert_close(condensed @ condensed.T, couplings @ covariance @ couplings.T)


def test_the_noise_of_a_long_history_is_learned():
    torch.manual_seed(0)
    kernels, dense = both_forms(427)
    root = torch.linalg.cholesky(4e-4 * torch.eye(427).double() + 9e-4 * dense[0])
    series = (torch.randn(20, 427).double() @ root.T)[None]
    known = kernels, series, torch.ones_like(series, dtype=torch.bool)
    found = Noise.guessed(*known).refined(*known, 30, unfitted=1.0)
    assert found.variances[0, :2] == pytest.approx([4e-4, 9e-4], rel=0.1)
