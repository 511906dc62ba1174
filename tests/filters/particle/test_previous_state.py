"""A likelihood that sees the previous state, against a Kalman filter that carries the lag as a second state."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import streamssm as ssm
from streamssm import offline

COEF, ECHO, NOISE = 0.7, -0.9, 0.3
PRIOR = stats.lognorm(0.7, scale=0.5)


def normal(x, mean, var):
    return -0.5 * (np.log(2 * np.pi * var) + (x - mean) ** 2 / var)


def wide(y, state, step, rng, p):
    new = rng.normal(COEF * state, np.sqrt(2 * p["var"]))
    return new, (normal(new, COEF * state, p["var"]) - normal(new, COEF * state, 2 * p["var"]))[0]


def echoing(var=1.0, **changes):
    functions = {
        "initial": lambda n, rng, p: rng.normal(2.0, 1.0, n),
        "transition": lambda state, step, rng, p: rng.normal(COEF * state, np.sqrt(p["var"])),
        "loglik": lambda y, state, previous, step, p: normal(y, state[0] + ECHO * previous[0], NOISE),
        "sample_y": lambda state, previous, step, rng, p: rng.normal(state[0] + ECHO * previous[0], NOISE**0.5),
        "log_transition": lambda new, state, step, p: normal(new[0], COEF * state[0], p["var"]),
        "proposal": wide,
        "lookahead": lambda y, state, step, p: normal(y, (COEF + ECHO) * state[0], 3.0),
    }
    return ssm.Custom(**functions | changes, params={"var": var}, sees_previous=True)


def twin(var=1.0):
    return ssm.LinearGaussian([[COEF, 0], [1, 0]], [[1, ECHO]], [var, 0], NOISE, initial=(2.0, 1.0), initial_lag=1)


TIME = np.array([0, 1, 2, 2, 3, 6, 7, 8, 9, 9, 10, 11])
Y = np.array([0.3, -1.0, 0.8, 1.2, 0.1, -0.7, np.nan, 1.5, -0.2, 0.3, 0.9, -1.1])


@pytest.mark.parametrize(
    ("kind", "options"),
    [(ssm.ParticleFilter, {}), (ssm.ParticleFilter, {"proposal": "guided"}), (ssm.AuxiliaryFilter, {})],
)
def test_a_filter_agrees_over_gaps_repeats_and_missing_rows(kind, options):
    f, exact = kind(echoing(), n_particles=40_000, seed=1, **options), ssm.KalmanFilter(twin())
    np.testing.assert_allclose(f.run(Y, time=TIME).mean, exact.run(Y, time=TIME).mean[:, :1], atol=0.06)
    assert f.loglik == pytest.approx(exact.loglik, abs=0.08)
    assert f.particles.shape == (1, 40_000)
    np.testing.assert_allclose(f.cov, exact.cov[:1, :1], rtol=0.08)
    np.testing.assert_allclose(f.forecast(3).mean, exact.forecast(3).mean, atol=0.04)
    np.testing.assert_allclose(f.forecast(3).var, exact.forecast(3).var, rtol=0.05)


@pytest.mark.parametrize("method", ["particle", "fixed_lag"])
def test_a_smoother_agrees(method):
    found = offline.smooth(echoing(), Y, time=TIME, method=method, n_draws=30_000, seed=1)
    exact = offline.smooth(twin(), Y, time=TIME)
    np.testing.assert_allclose(found.mean[:, 0], exact.mean[:, 0], atol=0.08)
    np.testing.assert_allclose(found.var[:, 0], exact.var[:, 0], rtol=0.15)


@pytest.mark.parametrize(("kind", "n"), [(ssm.LiuWestFilter, 20_000), (ssm.SMC2Filter, 500)])
def test_a_learner_agrees(kind, n):
    grid = PRIOR.ppf((np.arange(60) + 0.5) / 60)
    logliks = np.array([offline.loglik(twin(var), Y, time=TIME).value for var in grid])
    f = kind(echoing(PRIOR), n_particles=n, seed=1)
    f.run(Y, time=TIME)
    assert f.params["var"].mean == pytest.approx(np.exp(logliks - logsumexp(logliks)) @ grid, abs=0.05)
    assert f.loglik == pytest.approx(logsumexp(logliks) - np.log(60), abs=0.2)
    assert f.mean.shape == (1,)


def test_a_simulation_pairs_each_state_with_the_one_before():
    path = echoing().simulate(2_000, seed=1)
    assert np.var(path.y[1:] - path.states[1:, 0] - ECHO * path.states[:-1, 0]) == pytest.approx(NOISE, rel=0.1)


@pytest.mark.parametrize("method", ["gibbs", "particle_gibbs"])
def test_samplers_that_would_ignore_the_previous_state_refuse(method):
    with pytest.raises(ssm.ModelError, match=r"sees the previous state.*pmmh"):
        offline.mcmc(echoing(PRIOR), Y, method=method, n_draws=10, n_chains=1, seed=1)


def test_a_function_without_the_argument_is_refused():
    with pytest.raises(ssm.ModelError, match=r"is called as loglik\(y, state, previous, step, p\)"):
        echoing(loglik=lambda y, state, step, p: state[0])
