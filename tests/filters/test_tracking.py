"""Angles, noise as a function of the move, named sensors, and transitions of whole steps."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import streamssm as ssm
from streamssm.models.angles import wrap

GAUSSIAN = ssm.ExtendedKalmanFilter, ssm.UnscentedKalmanFilter
PARTICLES = partial(ssm.ParticleFilter, n_particles=20_000, seed=1)
HEADINGS = np.array([3.1, -3.1, 3.13, -3.13, 3.14])


def same(x):
    return x


def turned(a, b):
    return wrap(a - b)


WRAPPINGS = {"angles": {"angles": [0], "obs_angles": [0]}, "residuals": {"residual": turned, "state_residual": turned}}


def compass(how, obs_cov=0.01):
    return ssm.Nonlinear(wrap, same, 0.01, obs_cov, initial=(3.1, 0.05), **WRAPPINGS[how])


def assert_close(angle, exact, tolerance):
    assert (abs(wrap(np.asarray(angle) - exact)) < tolerance).all()


@pytest.mark.parametrize("how", WRAPPINGS)
@pytest.mark.parametrize("kind", [*GAUSSIAN, partial(PARTICLES, lag=2)])
def test_angles_around_pi_match_the_kalman_filter_on_unwrapped_data(kind, how):
    exact = ssm.KalmanFilter(ssm.Model(ssm.Level(0.01), ssm.Gaussian(0.01), initial=(3.1, 0.05)), lag=2)
    f, expected = kind(compass(how)), exact.run(HEADINGS % (2 * np.pi))
    out, forecast = f.run(HEADINGS), f.forecast(2)
    assert_close(out.mean, expected.mean, 0.005)
    assert abs(out.mean).max() <= np.pi
    np.testing.assert_allclose(out.var, expected.var, rtol=0.06)
    assert_close(forecast.mean, exact.forecast(2).mean, 0.01)
    np.testing.assert_allclose(forecast.var, exact.forecast(2).var, rtol=0.06)
    lower, upper = forecast.interval(0.9)
    np.testing.assert_allclose(upper - lower, np.diff(exact.forecast(2).interval(0.9), axis=0)[0], rtol=0.06)
    np.testing.assert_allclose(forecast.cdf(-3.1), exact.forecast(2).cdf(2 * np.pi - 3.1), atol=0.02)
    if how == "angles":
        assert abs(forecast.sample(100, seed=1)).max() <= np.pi >= abs(forecast.mean).max()
    if hasattr(f, "particles"):
        assert_close(f.quantile([0.1, 0.9])[:, 0], stats.norm(exact.mean, exact.cov[0] ** 0.5).ppf([0.1, 0.9]), 0.01)
        assert_close(f.lagged.mean, exact.lagged.mean, 0.005)


@pytest.mark.parametrize("how", WRAPPINGS)
@pytest.mark.parametrize("method", ["unscented", "particle", "fixed_lag"])
def test_smoothers_average_angles(method, how):
    level = ssm.Model(ssm.Level(0.01), ssm.Gaussian(0.01), initial=(3.1, 0.05))
    exact = ssm.offline.smooth(level, HEADINGS % (2 * np.pi))
    found = ssm.offline.smooth(compass(how), HEADINGS, method=method, **{"seed": 1} if method != "unscented" else {})
    assert_close(found.mean, exact.mean, 0.01)
    np.testing.assert_allclose(found.var, exact.var, rtol=0.2)


@pytest.mark.parametrize("kind", [ssm.LiuWestFilter, partial(ssm.SMC2Filter, n_particles=50)])
def test_learners_average_angles(kind):
    f = kind(compass("angles", stats.uniform(0.005, 0.01)), seed=1)
    f.run(HEADINGS)
    assert_close([f.mean, f.quantile(0.5), f.forecast().mean], np.pi, 0.08)
    assert 0.004 < f.cov[0, 0] < 0.008


def test_a_custom_model_has_angles():
    model = ssm.Custom(
        lambda n, rng, p: wrap(rng.normal(np.pi, 0.1, n)),
        lambda x, step, rng, p: x,
        lambda y, x, step, p: 0 * x[0],
        angles=["state"],
    )
    assert_close(PARTICLES(model).mean, np.pi, 0.005)


@pytest.mark.parametrize("angles", [[1], [0.5], ["north"], [True]])
def test_angles_must_be_positions(angles):
    with pytest.raises(ssm.ModelError, match="angles must list positions"):
        ssm.Nonlinear(same, same, 1.0, 1.0, initial=(0.0, 1.0), angles=angles)


def glide(x, step):
    return [x[0] + step.dt * x[1], x[1]]


def white(dt):
    return np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


NOISES = {
    "product": lambda step, p: p["q"] * white(step.dt),
    "last axis": lambda step, p: white(step.dt)[..., None] * p["q"],
    "lists": lambda x, step, p: [[p["q"] * v + 0 * x[0] for v in row] for row in white(step.dt)],
}
TIMES, PLACES = np.array([0, 0.1, 0.2, 3.7, 3.7, 4.0]), np.array([0.1, 0.0, 0.4, 3.0, 3.5, 4.0])


def glider(noise, q=0.5):
    return ssm.Nonlinear(glide, lambda x: x[0], noise, 0.3, initial=([0.0, 1.0], 1.0), params={"q": q})


def dense_glider():
    mean, cov = np.array([0.0, 1.0]), np.eye(2)
    for dt, y in zip(np.diff(TIMES, prepend=0), PLACES, strict=True):
        move = np.array([[1, dt], [0, 1]])
        mean, cov = move @ mean, move @ cov @ move.T + 0.5 * white(dt)
        gain = cov[0] / (cov[0, 0] + 0.3)
        mean, cov = mean + gain * (y - mean[0]), cov - np.outer(gain, cov[0])
    return mean, cov


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_noise_as_a_function_is_that_of_the_whole_move(noise):
    mean, cov = dense_glider()
    learner = ssm.LiuWestFilter(glider(noise, stats.uniform(0.499, 0.002)), n_particles=20_000, seed=1)
    filters = [kind(glider(noise)) for kind in (*GAUSSIAN, PARTICLES)] + [learner]
    for f, tolerance in zip(filters, [1e-8, 1e-10, 0.05, 0.05], strict=True):
        f.run(PLACES, time=TIMES)
        np.testing.assert_allclose(f.mean, mean, atol=tolerance)
        np.testing.assert_allclose(f.cov, cov, atol=tolerance)


def test_smoothers_and_the_mode_take_whole_moves():
    model = glider(NOISES["product"])
    exact = ssm.offline.smooth(model, PLACES, time=TIMES).mean
    np.testing.assert_allclose(ssm.offline.mode(model, PLACES, time=TIMES).mean, exact, atol=1e-6)
    drawn = ssm.offline.smooth(model, PLACES, time=TIMES, method="particle", seed=1)
    np.testing.assert_allclose(drawn.mean, exact, atol=0.12)


def test_noise_may_depend_on_the_state_with_as_many_particles_as_states():
    model = ssm.Nonlinear(same, same, lambda x, step, p: [0 * x[0], x[0] ** 2], 1.0, initial=([2.0, 0.0], 0.0))
    f = ssm.UnscentedKalmanFilter(model)
    f.run([None, None], time=[0, 7])
    np.testing.assert_allclose(f.cov, np.diag([0, 4.0]))
    f = ssm.ParticleFilter(model, n_particles=2, seed=1)
    f.run([None, None])
    assert (f.particles[0] == 2).all() and f.particles[1].all()


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda step: 1.0, "must take"),
        (lambda step, p: np.ones(3), "returned shape"),
        (lambda step, p: -1.0, "semi-definite"),
        (lambda step, p: np.nan, "finite"),
        (lambda step, p: [[1, 2], [2, 1]], "semi-definite"),
        (lambda step, p: [[1, 0.5], [0, 1]], "symmetric"),
        (lambda step, p: np.diag([p["q"], 2 * p["q"]]), "np.diag"),
    ],
)
def test_a_bad_noise_function_is_refused(noise, message):
    with pytest.raises(ssm.ModelError, match=message):
        ssm.UnscentedKalmanFilter(glider(noise)).run([1.0, 2.0])


def test_noise_that_reads_one_particle_for_all_is_refused_in_a_cloud():
    model = glider(lambda x, step, p: np.diag(x[:, 0] ** 2))
    ssm.ExtendedKalmanFilter(model).run([1.0, 2.0])
    with pytest.raises(ssm.ModelError, match="among others"):
        ssm.ParticleFilter(model, seed=1).run([1.0, 2.0])


MOVE, DESIGN = np.array([[0.9, 0.2], [0.0, 0.8]]), np.array([[1.0, 0.0], [0.0, 1.0], [1.0, -1.0]])
PAIR = np.array([[1.0, 0.4], [0.4, 2.0]])
READINGS = [{"pair": [1.0, 2.0]}, {"gap": 0.5}, {}, {"gap": [0.1], "pair": [None, 1.0]}, {"pair": None, "gap": -1.0}]
ROWS = np.array([[1, 2, None], [None, None, 0.5], [None] * 3, [None, 1, 0.1], [None, None, -1]], float)


def sensed(gap_cov=0.5):
    sensors = {"pair": ssm.Sensor(same, PAIR), "gap": ssm.Sensor(lambda x: x[0] - x[1], gap_cov)}
    return ssm.Nonlinear(lambda x: MOVE @ x, sensors, 0.3, initial=([0.0, 0.0], 1.0))


@pytest.mark.parametrize("kind", [*GAUSSIAN, PARTICLES])
def test_sensors_match_one_observation_with_missing_entries(kind):
    noise = np.block([[PAIR, np.zeros((2, 1))], [0, 0, 0.5]])
    exact = ssm.KalmanFilter(ssm.LinearGaussian(MOVE, DESIGN, 0.3 * np.eye(2), noise, initial=([0.0, 0.0], 1.0)))
    f, tolerance = kind(sensed()), 1e-8 if kind in GAUSSIAN else 0.06
    np.testing.assert_allclose([f.update(row) for row in READINGS], exact.run(ROWS).logp, atol=tolerance)
    np.testing.assert_allclose(f.mean, exact.mean, atol=tolerance)
    np.testing.assert_allclose(f.forecast().var, exact.forecast().var, rtol=tolerance)


def test_run_takes_sensors_by_row_or_by_column():
    logp = ssm.UnscentedKalmanFilter(sensed()).run(ROWS).logp
    columns = {"gap": ROWS[:, 2], "pair": [[1, 2], None, None, [None, 1], None]}
    entries = pd.DataFrame(ROWS[:, ::-1], columns=["gap", "pair.1", "pair.0"])
    for given in READINGS, iter(READINGS), columns, pd.DataFrame(columns), entries, pd.Series(READINGS):
        np.testing.assert_array_equal(ssm.UnscentedKalmanFilter(sensed()).run(given).logp, logp)
    assert ssm.offline.loglik(sensed(), READINGS).value == pytest.approx(logp.sum())


@pytest.mark.parametrize("bad", [{"sonar": 1.0}, {"pair": 1.0}, {"gap": [1.0, 2.0]}, {"gap": "far"}, {"gap": np.inf}])
def test_a_bad_reading_is_refused_at_its_row(bad):
    f = ssm.UnscentedKalmanFilter(sensed())
    with pytest.raises(ssm.DataError):
        f.update(bad)
    with pytest.raises(ssm.DataError) as caught:
        f.run([*READINGS[:2], bad])
    assert caught.value.index == f.steps == 2


def test_a_silent_sensor_is_not_called():
    sensors = {"here": ssm.Sensor(same, 1.0), "beacon": ssm.Sensor(lambda x, step: x - step.inputs["at"], 1.0)}
    f = ssm.UnscentedKalmanFilter(ssm.Nonlinear(same, sensors, 0.0, initial=(0.0, 1.0)))
    f.update({"here": 3.0})
    f.update({"beacon": 1.0}, {"at": 2.0})
    assert f.mean == pytest.approx(2.0)


def test_a_sensors_noise_is_a_parameter_and_is_saved(tmp_path):
    model = sensed(None)
    assert model.free == ["gap.var"]
    f = ssm.UnscentedKalmanFilter(model.with_params({"gap.var": 0.5}), history="all")
    f.run(READINGS)
    f.save(tmp_path / "f.npz")
    assert ssm.load(tmp_path / "f.npz", model=model).update({"gap": 1.0}) == f.update({"gap": 1.0})
    assert ssm.offline.loglik(sensed(), f.history).value == pytest.approx(f.loglik)


COUNTERS = [
    ssm.Nonlinear(lambda x: x + 1, same, 0.0, 1.0, initial=(0.0, 0.0)),
    ssm.Nonlinear(lambda x, step: x + 1 + 0 * step.index, same, 0.0, 1.0, initial=(0.0, 0.0)),
    ssm.Custom(lambda n, rng, p: np.zeros(n), lambda x, step, rng, p: x + 1, lambda y, x, step, p: 0 * x[0]),
]


@pytest.mark.parametrize("model", COUNTERS)
def test_a_transition_that_never_reads_dt_takes_whole_steps(model):
    jitter = np.random.default_rng(1).integers(-1, 2, 50)
    f = ssm.ParticleFilter(model, n_particles=10, seed=1, freq="1s")
    f.run([None] * 50, time=np.datetime64("2024-01-01T00:00:00.000") + np.arange(50) * 1000 + jitter)
    assert f.mean == pytest.approx(49)
    with pytest.raises(ssm.DataError, match=r"never reads step\.dt"):
        ssm.ParticleFilter(model).run([None, None], time=[0, 0.5])


def test_a_released_checkpoint_between_two_steps_goes_on_from_the_nearest():
    model = ssm.Nonlinear(lambda x: x + 1, same, 1.0, 1.0, initial=(0.0, 1.0))
    f = ssm.load(Path(__file__).parents[1] / "formats" / "jittered_v1.npz", model=model)  # its last time is 1.999 s
    mean = f.mean
    f.update(None, time="2024-01-01T00:00:03.001")
    assert (f.time.second, f.time.microsecond, f.mean) == (3, 0, pytest.approx(mean + 1))


def test_a_random_walk_and_a_transition_that_reads_dt_take_fractions():
    for move in same, partial(lambda x, step, speed=1: x + speed * step.dt, speed=0):
        f = ssm.UnscentedKalmanFilter(ssm.Nonlinear(move, same, 2.0, 1.0, initial=(0.0, 0.0)))
        f.run([None, None], time=[0, 1.5])
        assert f.cov[0, 0] == pytest.approx(3.0)
