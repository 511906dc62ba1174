import numpy as np
import pytest

import streamssm as ssm
from streamssm import offline
from streamssm.filters.learning.batched import BatchedKalman
from streamssm.filters.series import whole_series
from streamssm.models.systems.base import bind

FREE = ssm.Free(1.0)
MODELS = {
    "diffuse structure": ssm.Model(
        ssm.Trend(FREE, 0.1) + ssm.Seasonal(4, 0.3) + ssm.Intervention(11) + ssm.AR(1, ssm.Free([0.5]), 1.0),
        ssm.Gaussian(FREE),
    ),
    "effects": ssm.Model(
        ssm.Regression(["x"], var=FREE) + ssm.FixedEffects(["z"], ssm.Free([2.0])),
        ssm.Gaussian(FREE),
        initial=(0.0, 4.0),
        initial_lag=1,
    ),
    "correlated noise": ssm.Model(ssm.Level(ssm.Free([1.0, 2.0])), ssm.Gaussian(ssm.Free([[1.0, 0.6], [0.6, 2.0]]))),
    "tied": ssm.Parametric(lambda v: ssm.Model(ssm.Regression(["x"], var=v), ssm.Gaussian(2 * v)), v=FREE),
}


def series_of(model):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(24, bind(model).obs_dim)).cumsum(axis=0)
    y[rng.random(y.shape) < 0.15] = np.nan
    time = np.cumsum(np.append(0, rng.choice([0, 1, 1, 1, 1, 3], 23)))
    return whole_series(bind(model), y, {name: rng.normal(size=24) for name in model.input_names}, time)


@pytest.mark.parametrize("name", MODELS)
def test_each_filter_is_the_kalman_filter_at_its_values(name):
    model, scales = MODELS[name], np.linspace(0.5, 1.5, 300)
    series, values = series_of(model), bind(model).known | {key: bind(model).known[key] * scales for key in model.free}
    filters = BatchedKalman(bind(model), values, len(scales))
    moments, loglik = filters.run(filters.start(series.rows), series.observations, series.rows)
    stepped, total = filters.start(series.rows), 0
    for y, step in zip(series.observations, series.rows, strict=True):
        stepped, logp = filters.step(stepped, y, step)
        total += logp
    np.testing.assert_allclose(total, loglik, rtol=1e-10)
    for i in (0, 255, 299):
        f = ssm.KalmanFilter(model.with_params({key: values[key][..., i] for key in model.free}))
        f.run(series)
        np.testing.assert_allclose(loglik[i], f.loglik, rtol=1e-9)
        np.testing.assert_allclose(moments.mean[:, i], f.mean, rtol=1e-7, atol=1e-9)
        np.testing.assert_allclose(moments.cov[..., i], f.cov, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_paths_have_the_smoothed_moments(name):
    model, n = MODELS[name], 20_001
    series, filters = series_of(model), BatchedKalman(bind(model), bind(model).known, n)
    blocks = filters.paths(filters.start(series.rows), series.observations, series.rows, key=3)
    paths, exact = np.concatenate([path[1:].copy() for _, path in blocks], axis=-1), offline.smooth(model, series)
    assert (abs(paths.mean(axis=-1) - exact.mean) < 4.5 * np.sqrt(exact.var / n)).all()
    np.testing.assert_allclose(paths.var(axis=-1), exact.var, rtol=4.5 * np.sqrt(2 / n))
