"""Innovations, gates, whole forecast covariances, setting the state, and the nonlinear filters' fixed lag."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import streamssm as ssm

T, Z, Q = np.array([[0.9, 1.0], [0.0, 0.7]]), np.array([[1.0, 0.0], [1.0, 2.0], [0.0, 1.0]]), np.diag([0.5, 0.2])
H = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, 0.0], [0.2, 0.0, 1.0]])
START = {"initial": ([1.0, -1.0], [2.0, 3.0]), "initial_lag": 1}
LINEAR = ssm.LinearGaussian(T, Z, Q, H, **START)
NONLINEAR = ssm.Nonlinear(lambda x: T @ x, lambda x: Z @ x, Q, H, **START)
LEVEL = ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0))
FILTERS = {
    "kalman": partial(ssm.KalmanFilter, LINEAR),
    "extended-linear": partial(ssm.ExtendedKalmanFilter, LINEAR),
    "extended": partial(ssm.ExtendedKalmanFilter, NONLINEAR),
    "unscented": partial(ssm.UnscentedKalmanFilter, NONLINEAR),
}
each = pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)
Y = np.random.default_rng(1).normal(size=(60, 3))
Y[2, 0] = Y[5] = Y[7, 1:] = np.nan


def dense_forecast(f):
    return Z @ T @ f.mean, Z @ (T @ f.cov @ T.T + Q) @ Z.T + H


@each
def test_innovations_and_forecast_covariances_match_dense_algebra(make):
    f = make()
    assert f.innovation.value.shape == (0,) and np.isnan(f.innovation.nis)
    for y in Y:
        (mean, cov), seen = dense_forecast(f), ~np.isnan(y)
        assert_allclose(f.forecast(2).cov[0], cov, atol=1e-8)
        f.update(y)
        value, cov = (y - mean)[seen], cov[np.ix_(seen, seen)]
        for found in f.innovation, f.copy().innovation:
            assert_array_equal(found.entries, np.flatnonzero(seen))
            assert_allclose(found.value, value, atol=1e-8)
            assert_allclose(found.cov, cov, atol=1e-8)
            assert_allclose(found.nis, value @ np.linalg.solve(cov, value) if seen.any() else np.nan, atol=1e-8)
    whole = make()
    whole.run(Y)
    assert_allclose(whole.innovation.cov, f.innovation.cov)


def test_the_quick_scalar_update_has_an_innovation_that_a_refusal_leaves():
    f = ssm.KalmanFilter(LEVEL)
    f.update(3.0)
    assert (f.innovation.cov.item(), f.innovation.nis) == (np.inf, 0)
    for y in np.arange(50.0):
        forecast = f.forecast()
        f.update(y)
        with pytest.raises(ssm.DataError):
            f.update(1e200)
        assert_allclose([*f.innovation.value, *f.innovation.cov[0]], [*(y - forecast.mean), *forecast.var])


def test_a_particle_forecast_has_a_whole_covariance():
    for model in LINEAR, NONLINEAR:
        f = ssm.ParticleFilter(model, n_particles=40_000, seed=1)
        f.run(Y[:3])
        assert_allclose(f.forecast().cov[0], dense_forecast(f)[1], atol=0.15)


@each
def test_a_gate_leaves_out_what_lies_beyond_it(make):
    f, plain, wild, holed = make(gate=0.9999, lag=2), make(lag=2), Y[:12].copy(), Y[:12].copy()
    wild[[4, 10], 0], holed[[4, 10]] = (50, 1e200), np.nan
    out = f.run(wild)
    assert_allclose(out.logp, plain.run(holed).logp)
    assert_array_equal(np.flatnonzero(out.details["gated"]), [4, 10])
    assert_allclose(f.lagged.mean, plain.lagged.mean)
    assert f.logpdf(wild[4]) == f.update(wild[4]) == 0
    assert f.innovation.gated and f.innovation.nis > 100


def test_the_gate_is_the_chi_squared_quantile_and_passes_a_diffuse_start():
    edge = np.sqrt(3 * stats.chi2.ppf(0.99, 1))
    for share, gated in (0.999, False), (1.001, True):
        f = ssm.KalmanFilter(LEVEL, gate=0.99)
        f.update(1e6)
        f.update(1e6 + share * edge)
        assert f.innovation.gated is gated
    with pytest.raises(ValueError, match="gate must be a probability"):
        ssm.KalmanFilter(LEVEL, gate=9.21)


def test_each_sensor_is_gated_on_its_own_and_angles_wrap():
    sensors = {"a": ssm.Sensor(lambda x: x, 0.01, angles=[0]), "b": ssm.Sensor(lambda x: x, 0.01)}
    f = ssm.UnscentedKalmanFilter(ssm.Nonlinear(lambda x: x, sensors, 0.0, initial=(3.1, 0.01)), gate=0.999)
    f.update({"a": 3.2 - 2 * np.pi, "b": 9.0})
    assert_allclose([*f.innovation.value, *f.mean], [0.1, 5.9, 3.15])
    assert f.innovation.rejected.tolist() == [1]


@each
def test_a_fixed_lag_is_the_smoother_of_the_rows_so_far(make):
    f, time = make(lag=3), np.array([0, 1, 2, 5, 5, 6, 7, 9])
    for t in range(8):
        f.update(Y[t], time=time[t])
        f, exact = f.copy(), ssm.offline.smooth(LINEAR, Y[: t + 1], time=time[: t + 1])
        assert f.lagged.lag == min(t, 3)
        assert_allclose(f.lagged.mean, exact.mean[max(t - 3, 0)], atol=1e-8)
        assert_allclose(f.lagged.cov, exact.cov[max(t - 3, 0)], atol=1e-8)


SETTABLE = {name: (partial(make, lag=2), 1e-8) for name, make in FILTERS.items()} | {
    "laplace": (partial(ssm.LaplaceFilter, LINEAR), 1e-8),
    "particle": (partial(ssm.ParticleFilter, NONLINEAR, n_particles=40_000, seed=1, lag=2), 0.05),
    "ensemble": (partial(ssm.EnsembleKalmanFilter, NONLINEAR, n_members=20_000, seed=1), 0.05),
}


@pytest.mark.parametrize("before", [0, 4])
@pytest.mark.parametrize(("make", "tolerance"), SETTABLE.values(), ids=SETTABLE)
def test_a_state_that_is_set_goes_on_like_a_start(make, tolerance, before):
    mean, cov, f = [0.5, 0.2], [[1.0, 0.3], [0.3, 0.5]], make()
    f.run(Y[:before])
    f.set_state([9.0, 9.0], cov)
    f.set_state(mean)
    f, exact = f.copy(), ssm.KalmanFilter(ssm.LinearGaussian(T, Z, Q, H, initial=(mean, cov), initial_lag=1), lag=2)
    assert_allclose(f.cov, cov, atol=tolerance)
    assert_allclose(f.run(Y[:4]).mean, exact.run(Y[:4]).mean, atol=tolerance)
    if hasattr(f, "lagged"):
        assert_allclose(f.lagged.mean, exact.lagged.mean, atol=tolerance)


def test_a_state_that_does_not_fit_is_refused():
    f = FILTERS["kalman"]()
    for mean, cov in ([1.0], 1.0), ([1.0, np.nan], 1.0), ([1.0, 2.0], -1.0), ([1.0, 2.0], [[1, 2], [2, 1]]):
        with pytest.raises(ssm.ModelError, match=r"state\.(mean|cov)"):
            f.set_state(mean, cov)
    with pytest.raises(ssm.ModelError, match="needs a cov"):
        ssm.KalmanFilter(LEVEL).set_state(1.0)
    with pytest.raises(ssm.ModelError, match="cannot be set"):
        ssm.LiuWestFilter(ssm.Model(ssm.Level(stats.expon()), ssm.Gaussian(1.0))).set_state(1.0, 1.0)
