"""Series with independent noise, for which a Kalman step holds no matrix of series by series."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamssm as ssm

rng = np.random.default_rng(0)
LOADINGS, NOISE, Y = rng.normal(size=(7, 2)), rng.uniform(0.5, 2, 7), rng.normal(size=(12, 7))
Y[rng.random(Y.shape) < 0.2] = np.nan
TIE = 1e-30 * np.outer(np.arange(7) < 2, np.arange(7) < 2)  # too small to matter, but it makes the noise correlated
STATES = {
    "stationary": ssm.Factors(2, 7, loadings=LOADINGS, coef=[[0.5, 0.2], [0.0, 0.8]], mean=1.0),
    "diffuse": ssm.Level([1.0, 0.5], loadings=LOADINGS),
}


@pytest.mark.parametrize("gate", [None, 0.999999])
@pytest.mark.parametrize("noise", [NOISE, NOISE * (np.arange(7) != 3)], ids=["noisy", "one exact"])
@pytest.mark.parametrize("state", STATES)
def test_variances_give_what_their_whole_matrix_gives(state, noise, gate):
    compact = ssm.Model(STATES[state], ssm.Gaussian(noise))
    whole = ssm.Model(STATES[state], ssm.Gaussian(np.diag(noise) + TIE))
    f, g = ssm.KalmanFilter(compact, gate=gate), ssm.KalmanFilter(whole, gate=gate)
    for y in Y:
        assert_allclose(f.update(y), g.update(y))
        f = f.copy()
        for name in ("value", "cov", "nis"):
            assert_allclose(getattr(f.innovation, name), getattr(g.innovation, name), atol=1e-10)
    assert_allclose(f.forecast(2).cov, g.forecast(2).cov)
    ours, theirs = ssm.offline.smooth(compact, Y), ssm.offline.smooth(whole, Y)
    for name in ("mean", "cov", "obs_disturbance", "obs_disturbance_var"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-10)


def test_more_series_than_a_matrix_of_them_could_hold():
    count = 50_000  # whose square would take 20 GB
    model = ssm.Model(ssm.Factors(1, count, loadings=np.ones(count), coef=0.6, mean=0.0), ssm.Gaussian(4.0))
    y = rng.normal(size=(2, count))
    f = ssm.KalmanFilter(model)
    f.update(y[0])
    # The series' mean is all that they say of the factor, and their spread about it is independent of it.
    mean, var = y[0].mean(), 1 / 0.64 + 4 / count
    assert_allclose(f.innovation.nis, mean**2 / var + np.square(y[0] - mean).sum() / 4)
    spread = stats.norm(mean, 2).logpdf(y[0]).sum() + np.log(2 * np.pi * 4 / count) / 2
    assert_allclose(f.loglik, stats.norm(0, var**0.5).logpdf(mean) + spread)
    f.run(y[1:])
    assert_allclose(ssm.offline.loglik(model, y).value, f.loglik)
    assert_allclose(ssm.offline.smooth(model, y).mean[-1], f.mean)
    assert f.forecast(1).var.shape == (1, count)
