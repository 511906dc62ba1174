"""Particle filters converge to the Kalman filter."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamssm as ssm

FILTERS = {
    "bootstrap": ssm.ParticleFilter,
    "guided": partial(ssm.ParticleFilter, proposal="guided"),
    "auxiliary": ssm.AuxiliaryFilter,
    "auxiliary, blind": partial(ssm.AuxiliaryFilter, proposal="bootstrap"),
}
each_filter = pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)
N, STEPS = 30_000, 12
NOISE, COV = ssm.Gaussian(1.0), [[1.0, 0.4], [0.4, 1.5]]
INPUTS = {"x": np.cos(np.arange(STEPS + 3)), "v": 1 + np.arange(STEPS + 3) % 3}
LOCAL_LEVEL = ssm.Model(ssm.Level(1.0), NOISE, initial=(0.0, 1.0))
MODELS = {
    "diffuse level": ssm.Model(ssm.Level(0.5), NOISE),
    "trend and season": ssm.Model(ssm.Trend(0.3, 0.05) + ssm.Seasonal(3, 0.2), NOISE),
    "trig and cycle": ssm.Model(ssm.Seasonal(5, 0.3, "trig", 1) + ssm.Cycle(7, 0.8, 0.3), NOISE),
    "ar(2)": ssm.Model(ssm.AR(2, [0.5, 0.3], 0.5, mean=3), NOISE),
    "arima": ssm.Model(ssm.ARIMA((1, 1, 1), ar=[0.4], ma=[0.3], var=0.4), NOISE),
    "kinematic": ssm.Model(ssm.Kinematic(1, 0.3), NOISE, initial=(0, 1), initial_lag=1),
    "inputs": ssm.Model(
        ssm.Level(ssm.Input("v")) + ssm.Regression(["x"], 0.1) + ssm.FixedEffects(["v"], [2.0]),
        ssm.Gaussian(ssm.Input("v")),
    ),
    "late intervention": ssm.Model(ssm.Level(0.3) + ssm.Intervention(7), NOISE),
    "no states": ssm.Model(ssm.FixedEffects(["x"], [2.0]), NOISE),
    "two series": ssm.Model(ssm.Level([[0.5, 0.2], [0.2, 0.4]], dim=2), ssm.Gaussian(COV)),
    "two sensors": ssm.Model(ssm.Level(0.5, loadings=[1, 2]), ssm.Gaussian(COV)),
    "correlated noises": ssm.LinearGaussian(0.8, 1, 1.0, 1.0, cross_cov=0.5),
    "parametric": ssm.Parametric(lambda var: ssm.Model(ssm.Level(var), ssm.Gaussian(2 * var)), var=0.5),
}


def data(model):
    inputs = {name: values[:STEPS] for name, values in INPUTS.items()}
    y = model.simulate(STEPS, inputs, seed=3).y
    y[5] = np.nan
    if y.ndim == 2:
        y[8, 0] = np.nan
    return y, inputs


def assert_close(mean, var, exact_mean, exact_var):
    """To about five standard errors, if a tenth of the particles count."""
    known = np.isfinite(exact_var)
    assert np.array_equal(np.isfinite(var), known)
    assert (abs(mean - exact_mean)[known] <= 0.09 * np.sqrt(exact_var[known]) + 1e-9).all()
    assert_allclose(var[known], exact_var[known], rtol=0.13, atol=1e-9)


@each_filter
@pytest.mark.parametrize("name", MODELS)
def test_every_component(make, name):
    y, inputs = data(MODELS[name])
    ahead = {name: values[STEPS:] for name, values in INPUTS.items()}

    def results(f):
        out, forecast = f.run(y, inputs), f.forecast(3, ahead)
        means = np.where(np.isinf(out.var), np.inf, out.mean)
        found = out.logp, means, out.var, forecast.mean, forecast.var, forecast.cdf(y[-1])
        return np.concatenate([values.ravel() for values in found])

    exact = results(ssm.KalmanFilter(MODELS[name]))
    runs = np.array([results(make(MODELS[name], n_particles=4_000, seed=seed)) for seed in range(30)])
    known = np.isfinite(exact)
    assert (np.isfinite(runs) == known).all()
    errors = runs[:, known] - exact[known]
    assert (abs(errors.mean(axis=0)) <= 6 * errors.std(axis=0) / np.sqrt(len(runs)) + 1e-9).all()
    assert np.median(errors.std(axis=0) / (1 + abs(exact[known]))) < 0.04


@each_filter
def test_gaps_fractions_and_repeated_times(make):
    model = ssm.Model(ssm.Kinematic(1, 0.3), NOISE)
    y, time = [0.5, 1.0, 3.0, 2.5, 4.0, 9.0], [0, 0.5, 3, 3, 4, 8]
    out, exact = make(model, n_particles=N, seed=1).run(y, time=time), ssm.KalmanFilter(model).run(y, time=time)
    assert_close(out.mean, out.var, exact.mean, exact.var)
    assert_allclose(out.logp, exact.logp, atol=0.05)


def test_a_vast_gap_is_one_move():
    f = ssm.ParticleFilter(ssm.Model(ssm.AR(1, [0.6], 0.64), NOISE), n_particles=N, seed=1)
    f.update(3.0)
    f.update(None, time=10**12)
    assert_close(f.mean, f.cov[0], np.zeros(1), np.ones(1))


@each_filter
@pytest.mark.parametrize("threshold", [0, 0.5, 1])
def test_weights_are_carried_over(make, threshold):
    f = make(LOCAL_LEVEL, n_particles=100_000, seed=2, ess_threshold=threshold)
    f.run([1, 2, 3])
    assert f.loglik == pytest.approx(-5.231598, abs=0.03)


@each_filter
@pytest.mark.parametrize("resampling", ["systematic", "stratified", "residual", "multinomial"])
@pytest.mark.filterwarnings("ignore::streamssm.DegeneracyWarning")
def test_the_likelihood_of_a_tiny_cloud_is_unbiased(make, resampling):
    ratios = []
    for seed in range(250):
        f = make(LOCAL_LEVEL, n_particles=5, seed=seed, resampling=resampling, ess_threshold=0.8)
        ratios.append(np.exp(sum(map(f.update, (1.0, 2.0, 3.0))) + 5.231598))
    assert abs(np.mean(ratios) - 1) < 4 * np.std(ratios) / np.sqrt(len(ratios))


def test_the_auxiliary_filter_is_fully_adapted():
    y, _ = data(MODELS["two series"])
    assert_allclose(ssm.AuxiliaryFilter(MODELS["two series"], seed=1).run(y).details["ess"], 1000)


def test_no_observation_noise_needs_a_guide():
    model = ssm.Model(ssm.Level(1.0), ssm.Gaussian(0.0), initial=(0.0, 1.0))
    with pytest.raises(ssm.ModelError, match="KalmanFilter"):
        ssm.ParticleFilter(model)
    out = ssm.ParticleFilter(model, proposal="guided", seed=1).run([1, 2, 3])
    assert_allclose(out.mean[:, 0], [1, 2, 3])
    assert_allclose(out.logp, -0.5 * np.log(2 * np.pi) - 0.5)


@each_filter
def test_fixed_lag_smoothing(make):
    f = make(LOCAL_LEVEL, n_particles=100_000, seed=1, lag=2, ess_threshold=1)
    f.run([1, 2, 3])
    assert_close(f.lagged.mean, f.lagged.cov[0], np.array([12 / 13]), np.array([5 / 13]))
    f.update(None)
    assert_close(f.lagged.mean, f.lagged.cov[0], np.array([23 / 13]), np.array([6 / 13]))


def test_ancestors_follow_a_diffuse_start():
    """With no state noise, the first state given two points is the line through them."""
    f = ssm.ParticleFilter(ssm.Model(ssm.Trend(0.0, 0.0), NOISE), n_particles=N, seed=1, lag=1)
    f.update(1.0)
    assert np.isinf(f.lagged.cov).tolist() == [[False, False], [False, True]]
    f = f.copy()
    f.update(4.0)
    assert_allclose(f.lagged.mean, [1, 3], atol=0.04)
    assert_allclose(f.lagged.cov, [[1, -1], [-1, 2]], atol=0.08)


def test_paths_are_joint():
    f = ssm.ParticleFilter(LOCAL_LEVEL, n_particles=N, seed=1)
    f.run([1, 2, 3])
    steps = np.arange(1, 4)
    exact = 8 / 13 + np.minimum.outer(steps, steps) + np.eye(3)
    assert_allclose(np.cov(f.forecast(3).sample(N, seed=1).T), exact, atol=0.15)


def test_a_diffuse_forecast_has_no_bounds():
    f = ssm.ParticleFilter(MODELS["trend and season"], seed=1)
    f.update(1.0)
    assert f.diffuse
    assert [end.item() for end in f.forecast().interval()] == [-np.inf, np.inf]
    with pytest.raises(ssm.ModelError, match="diffuse"):
        f.forecast().sample(3)


@each_filter
def test_units_and_offset_do_not_matter(make):
    y, _ = data(MODELS["trend and season"])

    def means(scale, offset):
        model = ssm.Model(ssm.Trend(0.3 * scale**2, 0.05 * scale**2), ssm.Gaussian(4 * scale**2))
        return (make(model, seed=1).run((y + offset) * scale).mean[2:, 0]) / scale - offset

    for scale, offset in ((1e-9, 0), (1e9, 0), (1, 1e6)):
        assert_allclose(means(scale, offset), means(1, 0), atol=1e-6)
