import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamssm as ssm
from streamssm.filters.regimes.switching.particles import thin
from tests.support.regimes import CHAIN, exact, flu_model, textbook, two_regimes

Y = np.array([0.3, 1.0, np.nan, 4.5, 3.0, 1.2, 0.4])
METHODS = ["kim", "imm", "single", "particle"]


@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize(("method", "error"), [("kim", 0.15), ("imm", 0.2), ("single", 0.4), ("particle", 1e-9)])
def test_each_method_is_near_the_sum_over_all_regime_paths(method, error, diffuse):
    model, regimes = two_regimes(diffuse)
    loglik, probs, mean, var = exact(regimes, Y, diffuse)
    f = ssm.SwitchingFilter(model, method=method)
    f.run(Y)
    assert_allclose([f.loglik, *f.regime_probs], [loglik, *probs[-1]], atol=error)
    assert_allclose((f.mean - mean[-1]) / np.sqrt(var[-1]), 0, atol=error)
    assert_allclose(f.cov.diagonal(), var[-1], rtol=2 * error)


@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("method", METHODS[:3])
def test_the_collapsing_methods_equal_their_textbook_forms(method, diffuse):
    model, regimes = two_regimes(diffuse)
    loglik, probs, mean, cov = textbook(regimes, Y, method, 1e8 if diffuse else 2)
    f = ssm.SwitchingFilter(model, method=method)
    f.run(Y)
    expected = [loglik + diffuse * np.log(1e8), *probs, *mean, *cov.ravel()]
    assert_allclose([f.loglik, *f.regime_probs, *f.mean, *f.cov.ravel()], expected, atol=1e-6)


def test_kim_is_exact_for_two_steps():
    model, regimes = two_regimes(False)
    assert_allclose(ssm.SwitchingFilter(model).run(Y[:2]).logp.sum(), exact(regimes, Y[:2], False)[0])


def test_few_particles_estimate_the_likelihood_without_bias():
    model, regimes = two_regimes(False)
    filters = (ssm.SwitchingFilter(model, method="particle", n_particles=2, seed=seed) for seed in range(300))
    ratios = np.exp([f.run(Y).logp.sum() for f in filters] - exact(regimes, Y, False)[0])
    assert 0 < abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(300)


def test_thinning_keeps_each_expected_weight():
    weights, total = np.array([0.5, 0.02, 0.2, 0, 0.1, 0.15, 0.03]), np.zeros(7)
    for offset in (np.arange(1_000) + 0.5) / 1_000:
        chosen, kept = thin(weights, 3, offset)
        assert len(chosen) == 3
        total[chosen] += kept / 1_000
    assert_allclose(total, weights, atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_equal_regimes_are_the_kalman_filter(method):
    plain = ssm.Model(ssm.Trend(1, 0.1, dim=2) + ssm.Seasonal(3, 0.2, dim=2), ssm.Gaussian([[1, 0.3], [0.3, 1]]))
    y, time = plain.simulate(12, seed=1).y + 1e6, [0, 1, 2, 2, 3, 4, 9, 10, 11, 12, 13, 14]
    y[7, 0] = np.nan
    f = ssm.SwitchingFilter(ssm.Switching([plain, plain], CHAIN), method=method)
    found, expected = f.run(y, time=time, interval=0.9), ssm.KalmanFilter(plain).run(y, time=time, interval=0.9)
    for name in ("logp", "var", "upper"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(("spread", "loglik", "at_14"), [(False, 217.9960629, 0.349655), (True, 215.7322685, 0.374935)])
def test_flu_epidemics(spread, loglik, at_14):
    model = flu_model(1.40570967, -0.62198715, 0.21049042, 0.02310306, 0.11217287)
    out = ssm.SwitchingFilter(model, method="single", spread=spread).run(ssm.datasets.flu().y)
    epidemic = out.details["regime_probs"][:, 1]
    assert_allclose([out.logp.sum(), epidemic[13], (epidemic > 0.5).sum()], [loglik, at_14, 18], atol=1e-6, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_likelihoods_that_underflow(method):
    regimes = [ssm.Model(ssm.Level(1), ssm.Gaussian(var), initial=(0, 1)) for var in (1, 100)]
    f = ssm.SwitchingFilter(ssm.Switching(regimes, CHAIN), method=method)
    f.update(1000)
    assert f.regime_probs.tolist() == [0, 1]
    assert np.isfinite(f.update(10))


@pytest.mark.parametrize("method", METHODS)
def test_a_forecast_follows_the_chain(method):
    regimes = [ssm.Model(ssm.FixedEffects(["intercept"], [mean]), ssm.Gaussian(1)) for mean in (0, 10)]
    f = ssm.SwitchingFilter(ssm.Switching(regimes, [[0.9, 0.1], [0.2, 0.8]], [1, 0]), method=method)
    f.update(0)
    forecast = f.forecast(2)
    assert_allclose([*forecast.mean, *forecast.regime_probs[:, 1], forecast.var[0]], [1, 1.7, 0.1, 0.17, 10])
    assert_allclose(forecast.cdf(5), [0.9, 0.83], atol=1e-6)


def test_simulated_regimes_follow_the_chain():
    regimes = two_regimes(False)[0].simulate(20_000, seed=1).regimes
    for j in range(2):
        after = regimes[1:][regimes[:-1] == j]
        assert abs(after.mean() - CHAIN[j, 1]) < 4 * np.sqrt(0.25 / len(after))


def test_bad_models():
    level, walk = ssm.Model(ssm.Level(1), ssm.Gaussian(1)), ssm.Model(ssm.AR(1, [0.5], 1), ssm.Gaussian(1))
    for build, message in [
        (lambda: ssm.Switching([level, level], [[0.9, 0.2], [0.1, 0.8]]), "sum to 1"),
        (lambda: ssm.Switching([level, level], np.eye(2)), "initial_probs"),
        (lambda: ssm.Switching([level, ssm.Model(ssm.Trend())], CHAIN), "same state_dim"),
        (lambda: ssm.SwitchingFilter(ssm.Switching([level, walk], CHAIN)), "initial="),
        (lambda: ssm.SwitchingFilter(level), "use KalmanFilter"),
        (lambda: ssm.KalmanFilter(ssm.Switching([level, level], CHAIN)), "use SwitchingFilter"),
    ]:
        with pytest.raises(ssm.ModelError, match=message):
            build()


@pytest.mark.parametrize("method", METHODS)
def test_one_regime_is_the_kalman_filter_and_any_method_takes_the_particle_options(method):
    level = ssm.Model(ssm.Trend(0.5, 0.1), ssm.Gaussian(2.0))
    model = ssm.Switching([level], [[1.0]])
    f, kalman = ssm.SwitchingFilter(model, method=method, n_particles=50, seed=1), ssm.KalmanFilter(level)
    assert_allclose(f.quantile([0.1, 0.9]), [[-np.inf] * 2, [np.inf] * 2])
    assert_allclose(f.run(Y).logp, kalman.run(Y).logp)
    assert_allclose(f.forecast(3).var, kalman.forecast(3).var)
    assert_allclose(f.quantile(0.975), kalman.mean + 1.959964 * np.sqrt(kalman.cov.diagonal()), rtol=1e-6)
    assert_allclose(ssm.offline.smooth(model, Y).mean, ssm.offline.smooth(level, Y).mean)


@pytest.mark.parametrize("method", METHODS)
def test_particles_and_quantiles_have_the_moments_of_the_filter(method):
    f = ssm.SwitchingFilter(two_regimes(False)[0], method=method, seed=1)
    f.run(Y)
    assert_allclose(f.particles @ f.weights, f.mean)
    assert 1 <= f.ess <= len(f.weights)
    quantiles = f.quantile((np.arange(200) + 0.5) / 200)
    assert_allclose(quantiles.mean(axis=0), f.mean, atol=0.01)
    assert_allclose(quantiles.var(axis=0), f.cov.diagonal(), rtol=0.03)
