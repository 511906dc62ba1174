"""Sequential quasi-Monte Carlo, against the Kalman filter and the plain particle filter."""

import numpy as np
import pytest
from scipy.special import gammaln

import streamssm as ssm

pytestmark = pytest.mark.filterwarnings("ignore::streamssm.core.errors.DegeneracyWarning")

STOCK = ssm.Model(ssm.AR(1, [0.97], 0.04, mean=-1.0), ssm.Volatility())
PLANE = ssm.LinearGaussian([[0.4, 0.16], [0.16, 0.4]], np.eye(2), 1.0, 1.0)
CURVED = ssm.Nonlinear(lambda x: 2 * np.sin(x), lambda x: x + x * x / 4, 0.5, 0.5, initial=(0.0, 1.0))
HERD = ssm.Custom(
    initial=lambda n, rng, p: rng.poisson(20, n),
    transition=lambda x, step, rng, p: rng.binomial(x.astype(int), 0.8) + rng.poisson(4, x.shape),
    loglik=lambda y, x, step, p: y * np.log(x[0] + 1) - x[0] - 1 - gammaln(y + 1),
    sample_y=lambda x, step, rng, p: rng.poisson(x[0] + 1),
)


def logliks(model, y, runs, time=None, **options):
    filters = [ssm.ParticleFilter(model, seed=seed, **options) for seed in range(runs)]
    return np.array([f.run(y, time=time).logp.sum() for f in filters])


@pytest.mark.parametrize(
    ("model", "proposal"),
    [(STOCK, "bootstrap"), (STOCK, "guided"), (PLANE, "bootstrap"), (PLANE, "guided"), (CURVED, "bootstrap")],
)
def test_the_likelihood_has_under_a_tenth_of_the_variance(model, proposal):
    y = model.simulate(20, seed=1).y
    plain, quasi = (logliks(model, y, 24, n_particles=1024, sampler=s, proposal=proposal) for s in ("smc", "sqmc"))
    assert quasi.var() < plain.var() / 10
    assert abs(quasi.mean() - plain.mean()) < 4 * plain.std() / 24**0.5


def test_counts_are_drawn_by_inversion():
    y = HERD.simulate(8, seed=1).y
    plain, quasi = (logliks(HERD, y, 10, n_particles=256, sampler=sampler) for sampler in ("smc", "sqmc"))
    assert quasi.var() < plain.var() / 4
    assert abs(quasi.mean() - plain.mean()) < 4 * plain.std() / 10**0.5


@pytest.mark.parametrize("n", [3, 8])
def test_the_likelihood_is_unbiased_in_a_tiny_cloud(n):
    y, time = np.array([[0.5, -0.3], [np.nan, np.nan], [1.0, np.nan], [-0.4, 0.8]]), [0, 1, 3, 3]
    exact = ssm.offline.loglik(PLANE, y, time=time).value
    ratios = np.exp(logliks(PLANE, y, 500, time, n_particles=n, sampler="sqmc") - exact)
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / 500**0.5 < 0.25


def test_a_diffuse_start_and_a_lag_agree_with_the_kalman_filter():
    model, y = ssm.Model(ssm.Trend(0.3, 0.1), ssm.Gaussian(1.0)), [1.0, 2.5, 2.0, np.nan, 5.0, 5.5]
    f, exact = ssm.ParticleFilter(model, n_particles=8192, sampler="sqmc", seed=1, lag=2), ssm.KalmanFilter(model)
    f.run(y), exact.run(y)
    assert f.loglik == pytest.approx(exact.loglik, abs=0.03)
    np.testing.assert_allclose(f.mean, exact.mean, atol=0.02)
    np.testing.assert_allclose(f.lagged.mean, ssm.offline.smooth(model, y).mean[-3], atol=0.03)


def test_the_offline_likelihood_takes_the_sampler():
    y = STOCK.simulate(20, seed=1).y
    plain, quasi = (
        ssm.offline.loglik(STOCK, y, likelihood="particle", n_draws=512, seed=1, sampler=s) for s in ("smc", "sqmc")
    )
    assert quasi.se < plain.se / 3 and abs(quasi.value - plain.value) < 4 * plain.se


def test_a_refused_draw_leaves_the_filter_as_it_was():
    model = ssm.Custom(lambda n, rng, p: rng.random(n), lambda x, step, rng, p: rng.vonmises(x, 1), lambda y, x, *_: -x)
    f = ssm.ParticleFilter(model, sampler="sqmc", seed=1)
    f.update(0.0)
    before = f.particles
    with pytest.raises(ssm.ModelError, match=r"vonmises.*sampler='smc'"):
        f.update(0.0)
    assert f.steps == 1 and (f.particles == before).all()


@pytest.mark.parametrize("options", [{"sampler": "qmc"}, {"resampling": "residual"}, {"ess_threshold": 0.2}])
def test_options_that_do_not_apply_are_refused(options):
    with pytest.raises(ValueError, match="sampler"):
        ssm.ParticleFilter(STOCK, **{"sampler": "sqmc"} | options)
