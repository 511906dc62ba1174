"""The compiled extended and unscented updates equal the plain ones."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamssm as ssm
from streamssm.filters.gaussian.nonlinear.steps import LinearisedSteps
from streamssm.models.tracing import tracer

MOVE = np.kron(np.eye(2), [[1.0, 1.0], [0.0, 1.0]])
FILTERS = [ssm.ExtendedKalmanFilter, partial(ssm.UnscentedKalmanFilter, alpha=0.8, beta=2.0)]


def radar(x):
    return np.array([np.hypot(x[0], x[2]), np.arctan2(x[2], x[0])])


def wrapped(a, b):
    difference = a - b
    difference[1] = (difference[1] + np.pi) % (2 * np.pi) - np.pi
    return difference


def tracker(compile, **options):
    """The target passes behind the radar, where its bearing wraps."""
    options = {"obs_angles": [1], "compile": compile, "initial": ([-50.0, 0.0, 9.0, -1.0], 0.5)} | options
    return ssm.Nonlinear(lambda x: MOVE @ x, radar, 0.01, [[1.0, 0.004], [0.004, 1e-4]], **options)


def vehicle(compile):
    def drive(x, step, p):
        turn, speed = step.inputs["turn"] + 0.1 * np.sin(step.index), p["speed"] * step.dt
        return [x[0] + speed * np.cos(x[2]), x[1] + speed * np.sin(x[2]), x[2] + turn * step.dt]

    def cov(x, step, p):
        return [[0.1 * step.dt, 0.02 * step.dt, 0], [0.02 * step.dt, 0.1 * step.dt, 0], [0, 0, 1e-3 * (1 + x[0] ** 2)]]

    sensors = {"gps": ssm.Sensor(lambda x: x[:2], 0.5), "compass": ssm.Sensor(lambda x: x[2], 0.01, angles=[0])}
    start = [0.0, 0.0, 2.5], 0.1
    return ssm.Nonlinear(drive, sensors, cov, initial=start, params={"speed": 1.0}, angles=[2], compile=compile)


def assert_same(make, model, y, inputs=None, time=None):
    plain, quick = make(model(False)), make(model(True))
    expected, found = plain.run(y, inputs, time), quick.run(y, inputs, time)
    for name in "logp", "mean", "var":
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, atol=1e-7)
    assert_allclose(quick.cov, plain.cov, rtol=1e-6, atol=1e-9)
    return plain, quick


@pytest.mark.parametrize("make", FILTERS)
@pytest.mark.parametrize("options", [{}, {"obs_angles": None, "residual": wrapped}])
def test_range_and_bearing_with_gaps_and_missing_entries(make, options, monkeypatch):
    y = tracker(False).simulate(24, seed=1).y
    y[:, 1] = np.angle(np.exp(1j * y[:, 1]))
    y[3], y[5, 0], y[8, 1] = np.nan, np.nan, np.nan
    times = np.r_[0:12, 11, 15:24]
    assert np.nanmax(y[:, 1]) > 3 > -3 > np.nanmin(y[:, 1])
    plain, quick = assert_same(make, partial(tracker, **options), y[times], time=times)
    assert_allclose(quick.forecast(2).var, plain.forecast(2).var, rtol=1e-6)
    expected = plain.update(y[-1])
    monkeypatch.setattr(LinearisedSteps, "moves", None)  # the kernel does it all
    assert quick.update(y[-1]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("make", [FILTERS[0], pytest.param(FILTERS[1], marks=pytest.mark.slow)])
def test_sensors_inputs_angles_and_noise_as_a_function(make):
    y = [{"gps": [0, 0], "compass": 2.6}, {"compass": 2.9}, {"compass": -3.0}, {"gps": [-3, 0.5], "compass": -2.3}]
    assert_same(make, vehicle, y, {"turn": [0.3, 0.4, 0.5, 0.3]}, [0, 0.7, 1.5, 3.9])


def test_a_given_jacobian_is_the_one_that_is_used():
    model = partial(tracker, transition_jacobian=lambda x, step: 0.9 * MOVE)
    assert_same(ssm.ExtendedKalmanFilter, model, tracker(False).simulate(5, seed=1).y)


def test_errors_are_those_of_the_plain_filter_and_change_nothing():
    f = ssm.ExtendedKalmanFilter(tracker(True))
    f.run([[50.0, 3.0]] * 2)
    before = f.mean
    with pytest.raises(ssm.DataError, match="overflows"):
        f.update([1e200, 3.0])
    with pytest.raises(ssm.DataError, match="limit"):
        f.update([50.0, 3.0], time=1e9)
    assert f.steps == 2 and np.array_equal(f.mean, before)


def test_the_smoother_takes_its_jacobians_from_the_trace():
    y = tracker(False).simulate(10, seed=1).y
    plain, quick = (ssm.offline.smooth(tracker(compile), y, method="extended") for compile in (False, True))
    assert_allclose(quick.mean, plain.mean, atol=1e-7)


def test_regular_updates_keep_the_innovation_and_a_copy_of_y():
    y, (plain, quick) = np.empty(2), (ssm.ExtendedKalmanFilter(tracker(compile)) for compile in (False, True))
    for y[:] in [50.0, 3.0], [51.0, np.nan], [50.5, 3.01]:
        assert quick.update(y) == pytest.approx(plain.update(y))
    y[:] = 0
    assert_allclose(quick.innovation.value, plain.innovation.value, atol=1e-7)
    assert (quick.time, quick.steps, quick.loglik) == (2, 3, pytest.approx(plain.loglik))
    with pytest.raises(ssm.DataError, match="not finite"):
        quick.update(np.array([np.inf, 3.0]))


def test_a_large_model_is_frozen_but_left_to_numpy(monkeypatch):
    monkeypatch.setattr(tracer, "write", None)
    gain = np.array([0.5])
    model = ssm.Nonlinear(lambda x: gain * x, lambda x: x[:1], 0.0, 1.0, initial=(np.ones(150), 0.0), compile=True)
    gain[0] = 9
    assert_allclose(ssm.ExtendedKalmanFilter(model).run([1.0, 1.0]).mean[-1], 0.5)
