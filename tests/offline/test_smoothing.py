import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamssm as ssm
from streamssm.offline import loglik, sample_states, smooth
from tests.support.data import outside, table
from tests.support.dense import random_case

NILE = ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099))


@pytest.mark.parametrize("seed", range(100, 140))
def test_states_signal_and_disturbances_equal_dense_conditioning(seed):
    model, dense, y, inputs = random_case(seed)
    (n, p), m = y.shape, model.state_dim
    expected, mean, cov = dense.condition(y)
    result, pick = smooth(model, y, inputs=inputs), np.eye(len(mean))
    states, observed = pick[: (n + 1) * m].reshape(n + 1, m, -1), pick[(n + 1) * m :].reshape(n, p, -1)
    signal = dense.Z @ states[1:]
    for name, variance, weights, shift in [
        ("mean", "var", states[1:], 0),
        ("signal", "signal_var", signal, dense.d),
        ("state_disturbance", "state_disturbance_var", states[1:] - dense.T @ states[:-1], -dense.c),
        ("obs_disturbance", "obs_disturbance_var", observed - signal, -dense.d),
    ]:
        assert_allclose(getattr(result, name).reshape(n, -1), weights @ mean + shift, atol=1e-6, err_msg=name)
        assert_allclose(
            getattr(result, variance).reshape(n, -1), (weights @ cov * weights).sum(2), atol=1e-6, rtol=1e-6
        )
    assert_allclose(result.lag_cov, states[1:] @ cov @ states[:-1].mT, atol=1e-6, rtol=1e-6)
    assert_allclose(result.initial.mean, mean[:m], atol=1e-6)
    assert_allclose([result.loglik, loglik(model, y, inputs=inputs).value], expected, rtol=1e-8)


def test_nile():
    y = ssm.datasets.nile().y
    result = smooth(NILE, y)
    assert result.method == "exact"
    assert_allclose(result.mean[[0, 27, 49, 99], 0], [1111.668319, 999.585219, 834.763259, 798.370293], atol=1e-6)
    assert_allclose(result.var[[0, 27, 49, 99], 0], [4032.157942, 2326.756958, 2326.756870, 4032.157942], atol=1e-6)
    y[20:40] = y[60:80] = np.nan
    result = smooth(NILE, y)
    assert_allclose([result.loglik, result.mean[29, 0], result.var[29, 0]], [-381.5060013, 903.421103, 9715.005902])
    assert loglik(NILE, y) == loglik(NILE, y.tolist()) == (result.loglik, 0.0, "exact")


def test_the_state_before_the_first_observation():
    model = ssm.Model(ssm.Level(var=1), ssm.Gaussian(var=1), initial=(0, 1), initial_lag=1)
    result = smooth(model, table("sim_local_level")["y"][1:])
    assert_allclose([result.initial.mean[0], result.initial.var[0]], [-0.324154, 0.618034], atol=1e-6)
    assert_allclose(result.mean[[0, 1, 9], 0], [-0.648308, -0.565934, 3.481313], atol=1e-6)
    assert_allclose(result.var[[0, 1, 9], 0], [0.472136, 0.450850, 0.447214], atol=1e-6)


def test_two_temperature_series_share_a_drifting_level():
    root = np.array([[0.08473455, 0.12243518], [0, 0.07085881]])
    model = ssm.LinearGaussian(
        1, [1, 1], 0.03272466**2, root.T @ root, intercept=0.00585148, initial=(-0.26, 0.01), initial_lag=1
    )
    result = smooth(model, outside("gtemp")[["gtemp", "gtemp2"]])
    assert_allclose(result.loglik, 267.7167935, atol=1e-6)
    assert_allclose(result.mean[[0, 64, 129], 0], [-0.285470, 0.069832, 0.472401], atol=1e-6)


def test_regressors_that_keep_the_start_diffuse_for_170_steps():
    data = ssm.datasets.seatbelts()
    state = ssm.Level(0.000267689) + ssm.Seasonal(12, 1.16185e-6, "trig") + ssm.Regression(["petrol"])
    model = ssm.Model(state + ssm.Intervention("1983-02", name="law"), ssm.Gaussian(0.00378623))
    result = smooth(model, np.log(data.y), inputs={"petrol": np.log(data.inputs["petrol_price"])}, time=data.time)
    assert_allclose(result.loglik, 175.7791856, atol=1e-6)
    assert_allclose(result.mean[[0, -1], -2:], [[-0.291398, -0.237737]] * 2, atol=1e-6)
    assert_allclose(result.var[[0, -1], -2:] ** 0.5, [[0.098319, 0.046318]] * 2, atol=1e-6)
    assert_allclose(sum(result.components.values()), result.signal)
    assert result.to_pandas().index[169] == pd.Timestamp("1983-02-01")


def test_a_start_that_is_nearly_collinear_equals_least_squares():
    n, rng = 500, np.random.default_rng(1)
    model = ssm.Model(ssm.Trend(0, 0) + ssm.Seasonal(365.25, 0, "trig", harmonics=3), ssm.Gaussian(1.0))
    angles = 2 * np.pi * np.arange(n)[:, None] * [1, 2, 3] / 365.25
    design = np.column_stack([np.ones(n), np.arange(n), np.stack([np.cos(angles), np.sin(angles)], 2).reshape(n, 6)])
    y = design @ rng.normal(size=8) + rng.normal(size=n)
    coef, (squares,), *_ = np.linalg.lstsq(design, y)
    result = smooth(model, y)
    assert_allclose(result.mean[0], coef, atol=1e-4)
    assert_allclose(result.cov[0], np.linalg.inv(design.T @ design), atol=1e-5)
    exact = -0.5 * (n * np.log(2 * np.pi) + squares + np.linalg.slogdet(design.T @ design)[1])
    assert_allclose(result.loglik, exact, atol=1e-3)


@pytest.mark.parametrize("width", [1e8, 1e16, 1e24])
def test_a_wide_start_tends_to_the_diffuse_one(width):
    state, y = ssm.Trend(0.5, 0.1) + ssm.Seasonal(4, 0.2), np.random.default_rng(0).normal(size=30)
    wide, diffuse = (smooth(ssm.Model(state, ssm.Gaussian(1), initial=start), y) for start in ((0, width), None))
    assert_allclose(wide.mean, diffuse.mean, atol=1e-6)
    assert_allclose(wide.cov, diffuse.cov, atol=1e-6)
    assert_allclose(wide.loglik + 2.5 * np.log(width), diffuse.loglik, atol=1e-6)


def test_collinear_regressors_are_named_or_get_infinite_variance():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 50))
    model = ssm.Model(ssm.Level(0.1) + ssm.Regression(["a", "b"]), ssm.Gaussian(1))
    inputs = {"a": x, "b": 0.3 * x}
    for function in (smooth, sample_states):
        with pytest.raises(ssm.ModelError, match=r"regression\.a, regression\.b.*collinear.*initial="):
            function(model, y, inputs=inputs, allow_diffuse=False)
    with pytest.warns(UserWarning, match=r"regression\.a, regression\.b.*infinite variance"):
        assert smooth(model, y, inputs=inputs).unidentified == ("regression.a", "regression.b")
    with pytest.warns(UserWarning, match="NaN in the draws"):
        draws = sample_states(model, y, inputs=inputs, n_draws=4, seed=0)
    assert np.isnan(draws[..., 1:]).all() and np.isfinite(draws[..., 0]).all()
    result = smooth(model, y, inputs=inputs, allow_diffuse=True)
    plain = smooth(ssm.Model(ssm.Level(0.1) + ssm.Regression(["a"]), ssm.Gaussian(1)), y, inputs=inputs)
    assert np.isinf(result.var[:, 1:]).all()
    assert_allclose(
        [result.var[:, 0], result.signal, result.signal_var], [plain.var[:, 0], plain.signal, plain.signal_var]
    )


def test_series_without_information():
    with pytest.raises(ssm.DataError, match="empty"):
        smooth(NILE, [])
    with pytest.raises(ssm.DataError, match="empty"):
        loglik(NILE, np.empty(0))
    with pytest.raises(ssm.ModelError, match="too few"):
        smooth(NILE, [np.nan] * 3)
    with pytest.raises(ssm.DataError, match=r"index 1.*not finite"):
        loglik(NILE, np.array([1, np.inf]))
    stationary = smooth(ssm.Model(ssm.AR(1, [0.6], 0.64, mean=3), ssm.Gaussian(1)), [None] * 3)
    assert_allclose([stationary.mean[:, 0], stationary.var[:, 0]], [[3] * 3, [1] * 3])


def test_gaps_and_repeats_equal_missing_rows_and_vectors():
    state = ssm.Trend(0.5, 0.1) + ssm.AR(1, [0.5], 1)
    model, y = ssm.Model(state, ssm.Gaussian(1)), np.random.default_rng(0).normal(size=6)
    time, full = np.array([0, 1, 4, 5, 12, 13]), np.full(14, np.nan)
    full[time] = y
    assert_allclose(smooth(model, y, time=time).cov, smooth(model, full).cov[time], atol=1e-10)
    twice = smooth(model, np.repeat(y, 2), time=np.repeat(time, 2))
    assert_allclose(twice.mean[::2], smooth(ssm.Model(state, ssm.Gaussian(0.5)), y, time=time).mean, atol=1e-10)


def test_a_wrapped_history_keeps_interventions_in_place():
    y = np.random.default_rng(0).normal(size=60) + 5 * (np.arange(60) >= 45)
    f = ssm.KalmanFilter(ssm.Model(ssm.Level(0.1) + ssm.Intervention(45), ssm.Gaussian(1)), history=30)
    f.run(y)
    shifted = ssm.Model(ssm.Level(0.1) + ssm.Intervention(15), ssm.Gaussian(1))
    assert_allclose(smooth(f.model, f.history).mean, smooth(shifted, y[30:]).mean)


def test_draws_have_the_smoothed_moments_and_antithetic_pairs_the_exact_mean():
    y, count = ssm.datasets.nile().y, 4_000
    result, draws = smooth(NILE, y), sample_states(NILE, y, n_draws=count, seed=1)
    assert abs((draws.mean(axis=0) - result.mean) / np.sqrt(result.var / count)).max() < 4.5
    assert abs(draws.var(axis=0) / result.var - 1).max() < 4.5 * np.sqrt(2 / count)
    assert np.array_equal(draws, sample_states(NILE, y, n_draws=count, seed=1))
    assert_allclose(sample_states(NILE, y, n_draws=10, seed=1, antithetic=True).mean(axis=0), result.mean)


def test_an_unknown_method_names_those_that_exist():
    with pytest.raises(ssm.ModelError, match="method='exact'"):
        smooth(NILE, [1.0], method="magic")


def test_a_method_that_does_not_simulate_ignores_draws_and_seed():
    model = ssm.Model(ssm.Level(1), ssm.Gaussian(1), initial=(0, 1))
    smoothed = ssm.offline.smooth(model, [1, 2, 3], n_draws=10, seed=1)
    assert_allclose(smoothed.mean[:, 0], [0.923077, 1.769231, 2.384615], atol=1e-6)
