"""Rao-Blackwellised clouds, against the Kalman filter and against a sum over every path of regimes."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import streamssm as ssm
from streamssm import Input, offline

TIME = np.array([0, 1, 2, 2, 3, 4, 5, 6, 9, 10, 11, 12])
NOISE = np.array([[1.0, 0.4], [0.4, 0.5]])


def clocked(linear, **given):
    """The sampled state is the time, so every particle is the same Kalman filter."""
    functions = {name: lambda state, step, p, f=f: f(state[0]) for name, f in given.items()}
    start = -linear.initial_lag
    return ssm.ConditionallyLinear(linear, lambda n, rng, p: np.full(n, start), lambda x, s, *_: x + s.dt, functions)


def matrices(matrix, scale):
    return lambda t: np.multiply.outer(matrix, scale(np.asarray(t, float)))


def constant(value):
    return matrices(value, np.ones_like)


def wave(t):
    return 1.5 + np.sin(t)


TWINS = {
    "level": (ssm.Model(ssm.Level(Input("q")), ssm.Gaussian(Input("h"))), {"q": constant(0.3), "h": wave}),
    "season": (ssm.Model(ssm.Trend(0.1, 0.01) + ssm.Seasonal(3, 0.1), ssm.Gaussian(Input("h"))), {"h": wave}),
    "stationary": (ssm.Model(ssm.AR(2, [0.5, 0.2], Input("q"), mean=1.0), ssm.Gaussian(0.0)), {"q": constant(0.7)}),
    "regressor": (ssm.Model(ssm.Level(0.1) + ssm.Regression(["x"]), ssm.Gaussian(1.0), initial=(0, 4)), {"x": wave}),
    "no_states": (ssm.Model(ssm.FixedEffects(["x"], [2.0]), ssm.Gaussian(1.0)), {"x": wave}),
    "vector": (ssm.Model(ssm.Level(0.2, dim=2), ssm.Gaussian(Input("h"))), {"h": matrices(NOISE, wave)}),
    "matrices": (
        ssm.LinearGaussian(Input("T"), Input("Z"), 0.5, NOISE, initial=([1, 0], 2), initial_lag=1, state_dim=2),
        {"T": constant([[0.8, 0.3], [-0.2, 0.5]]), "Z": matrices([[1, 0.5], [0, 1]], wave)},
    ),
    "cross_cov": (ssm.LinearGaussian(0.7, Input("z"), 1.0, 1.0, cross_cov=0.5), {"z": matrices([[1.0]], wave)}),
}


@pytest.mark.parametrize("name", TWINS)
def test_a_known_sampled_part_gives_the_kalman_filter(name):
    linear, given = TWINS[name]

    def inputs(time):
        return {key: np.moveaxis(function(time), -1, 0) for key, function in given.items()}

    y, time = linear.simulate(12, inputs(TIME), seed=1).y, np.arange(12) if name == "stationary" else TIME
    y[5], y.reshape(12, -1)[7, 0] = np.nan, np.nan
    f, exact = ssm.ParticleFilter(clocked(linear, **given), n_particles=300, seed=1), ssm.KalmanFilter(linear)
    ours, expected = f.run(y, time=time), exact.run(y, inputs(time), time=time)
    np.testing.assert_allclose(ours.logp, expected.logp, atol=1e-9)
    np.testing.assert_allclose(ours.var[:, 1:], expected.var, atol=1e-9)
    np.testing.assert_allclose(f.mean[1:], exact.mean, atol=1e-9)
    np.testing.assert_allclose(f.cov[1:, 1:], exact.cov, atol=1e-9)
    ours, expected = f.forecast(3), exact.forecast(3, inputs(time[-1] + np.arange(1, 4)))
    np.testing.assert_allclose([ours.mean, ours.var], [expected.mean, expected.var], atol=1e-9)
    np.testing.assert_allclose(ours.cov, expected.cov, atol=1e-9)
    np.testing.assert_allclose(ours.quantile(0.9), expected.quantile(0.9), atol=1e-6)
    totals = [forecast.sample(10_000, seed=1).sum(axis=1).var(axis=0) for forecast in (ours, expected)]
    np.testing.assert_allclose(*totals, rtol=0.08)


# Two regimes scale the level's noise and the observations'.
STAY, PRIOR = 0.8, stats.beta(4, 2)
JUMPY = ssm.Model(ssm.Level(Input("q")), ssm.Gaussian(Input("h")))
Y = np.array([0.2, 0.5, 3.4, np.nan, 3.1, 2.9])
PATHS = np.array(list(itertools.product([0, 1], repeat=len(Y))))


def regimes(stay=STAY, **given):
    return ssm.ConditionallyLinear(
        JUMPY,
        initial=lambda n, rng, p: rng.random(n) < 0.5,
        transition=lambda state, step, rng, p: np.where(rng.random(state.shape) < p["stay"], state, 1 - state),
        given={"q": lambda state, step, p: 0.05 + 4 * state[0], "h": lambda state, step, p: 0.2 + state[0]} | given,
        params={"stay": stay},
    )


@pytest.fixture(scope="module")
def enumerated():
    filters = [ssm.KalmanFilter(JUMPY) for _ in PATHS]
    for f, path in zip(filters, PATHS, strict=True):
        f.run(Y, {"q": 0.05 + 4 * path, "h": 0.2 + path})
    logliks, levels, variances = np.array([(f.loglik, f.mean[0], f.cov[0, 0]) for f in filters]).T
    stays, states = (np.diff(PATHS) == 0).sum(axis=1), np.array([PATHS[:, -1], levels])

    def at(stay):
        """The evidence, the states' moments, the mean of `stay` and the level's cdf, for equally likely `stay`s."""
        stay = np.reshape(stay, (-1, 1))
        logs = logliks + np.log(0.5 * stay**stays * (1 - stay) ** (len(Y) - 1 - stays) / len(stay))
        shares = np.exp(logs - logsumexp(logs))
        weights = shares.sum(axis=0)
        cov = np.cov(states, aweights=weights, ddof=0) + np.diag([0, weights @ variances])
        laws = stats.norm(levels, np.sqrt(variances))
        return logsumexp(logs), states @ weights, cov, (shares * stay).sum(), lambda level: weights @ laws.cdf(level)

    return at


@pytest.mark.parametrize(
    ("kind", "options"),
    [(ssm.ParticleFilter, {}), (ssm.ParticleFilter, {"sampler": "sqmc"}), (ssm.AuxiliaryFilter, {})],
)
def test_a_filter_agrees_with_the_sum_over_paths(enumerated, kind, options):
    f, (loglik, mean, cov, _, cdf) = kind(regimes(), n_particles=40_000, seed=1, **options), enumerated(STAY)
    f.run(Y)
    assert f.loglik == pytest.approx(loglik, abs=0.03)
    np.testing.assert_allclose(f.mean, mean, atol=0.015)
    np.testing.assert_allclose(f.cov, cov, atol=0.015)
    np.testing.assert_allclose(np.cov(f.particles, aweights=f.weights), cov, atol=0.03)
    np.testing.assert_allclose([cdf(level) for level in f.quantile([0.1, 0.9])[:, 1]], [0.1, 0.9], atol=0.015)


@pytest.mark.parametrize(("kind", "n"), [(ssm.LiuWestFilter, 30_000), (ssm.SMC2Filter, 1_000)])
def test_a_learner_agrees_with_the_sum_over_paths(enumerated, kind, n):
    evidence, mean, cov, stay, _ = enumerated(PRIOR.ppf((np.arange(200) + 0.5) / 200))
    f = kind(regimes(PRIOR), n_particles=n, seed=1)
    f.run(Y)
    assert f.loglik == pytest.approx(evidence, abs=0.04)
    assert f.params["stay"].mean == pytest.approx(stay, abs=0.02)
    np.testing.assert_allclose(f.mean, mean, atol=0.02)
    np.testing.assert_allclose(f.cov, cov, atol=0.02)
    assert f.particles.shape == (2, n) and f.forecast().mean[0] == pytest.approx(mean[1], abs=0.03)


def test_the_offline_likelihood_agrees_with_the_sum_over_paths(enumerated):
    found = offline.loglik(regimes(), Y, seed=1)
    assert abs(found.value - enumerated(STAY)[0]) < 4 * found.se < 0.08


def test_a_simulation_takes_each_noise_from_the_regime_of_its_own_step():
    path = regimes().simulate(3_000, seed=1)
    regime, level = path.states.T
    assert np.mean(np.diff(regime) == 0) == pytest.approx(STAY, abs=0.03)
    assert np.var((path.y - level) / np.sqrt(0.2 + regime)) == pytest.approx(1, abs=0.1)
    assert np.var(np.diff(level) / np.sqrt(0.05 + 4 * regime[1:])) == pytest.approx(1, abs=0.1)


def test_values_reach_both_parts():
    linear = ssm.Model(ssm.Level(), ssm.Gaussian(Input("h")))
    model = ssm.ConditionallyLinear(
        linear, lambda n, rng, p: np.ones(n), lambda x, *_: x, {"h": lambda x, step, p: p["h"]}, {"h": ssm.Free()}
    )
    assert model.free == ["h", "level.var"] and model.input_names == []
    found = offline.loglik(model.with_params({"h": 2.0, "level.var": 0.5}), Y, n_draws=2, seed=1)
    assert found.value == pytest.approx(offline.loglik(ssm.Model(ssm.Level(0.5), ssm.Gaussian(2.0)), Y).value)


def test_a_particle_whose_input_overflows_dies():
    f = ssm.ParticleFilter(regimes(h=lambda state, step, p: np.where(state[0], np.inf, 1.0)), seed=1)
    f.run(Y)
    assert f.mean[0] == 0 and np.isfinite([f.loglik, *f.cov.flat, *f.forecast(1).mean, *f.quantile(0.5)]).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: regimes(noise=lambda state, step, p: 1.0), r"names 'noise'.*\['q', 'h'\]"),
        (lambda: regimes(h=1.0), "must be a function"),
        (lambda: regimes(h=lambda state, step, p: np.ones(3)), r"shape \(3,\), but 1000 particles"),
        (lambda: regimes(h=lambda state, step, p: state[0] - 1), "must be at least 0, not -1"),
        (lambda: clocked(ssm.Model(ssm.Level(1.0), ssm.Poisson())), "Gaussian observations"),
        (lambda: clocked(ssm.Model(ssm.Regression(["x"]), ssm.Gaussian(1.0)), x=wave), "multiplies a diffuse state"),
        (lambda: clocked(ssm.LinearGaussian(Input("T"), 1, 1, 1), T=np.cos), "enters the transition"),
    ],
)
def test_a_faulty_model_is_told_why(make, message):
    with pytest.raises(ssm.ModelError, match=message):
        ssm.ParticleFilter(make(), seed=1).run(Y)


def test_nothing_passes_filtered_means_off_as_smoothed_states():
    for attempt in (
        lambda: ssm.ParticleFilter(regimes(), lag=2),
        lambda: offline.smooth(regimes(), Y, method="fixed_lag"),
        lambda: offline.mcmc(regimes(PRIOR), Y, states=True),
        lambda: offline.mcmc(regimes(PRIOR), Y, method="particle_gibbs"),
    ):
        with pytest.raises(ssm.ModelError, match="ConditionallyLinear"):
            attempt()
