"""The ensemble Kalman filter."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamssm as ssm
from streamssm.filters.gaussian.ensemble.localisation import gaspari_cohn

T, Z = np.array([[0.9, 1.0], [0.0, 0.7]]), np.array([[1.0, 0.0], [1.0, 2.0], [0.0, 1.0]])
H = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, 0.0], [0.2, 0.0, 1.0]])
Y = np.random.default_rng(1).normal(size=(12, 3))
Y[2, 0] = Y[5] = Y[7, 1:] = np.nan


def same(x):
    return x


def lorenz96(m):
    def slope(x):
        return (np.roll(x, -1, axis=0) - np.roll(x, 2, axis=0)) * np.roll(x, 1, axis=0) - x + 8

    def move(x):
        a = slope(x)
        b = slope(x + 0.025 * a)
        c = slope(x + 0.025 * b)
        return x + 0.05 / 6 * (a + 2 * b + 2 * c + slope(x + 0.05 * c))

    start = np.random.default_rng(0).normal(size=(m, 1))
    for _ in range(100):
        start = move(start)
    return ssm.Nonlinear(
        move, same, 0.0, 1.0, initial=(start[:, 0], 1.0), distance=lambda i, j: np.minimum(abs(i - j), m - abs(i - j))
    )


@pytest.mark.parametrize("noise", [H, H.diagonal()])
@pytest.mark.parametrize("linear", [True, False])
def test_without_state_noise_it_is_the_kalman_filter_from_its_own_start(linear, noise):
    start = {"initial": ([1.0, -1.0], [2.0, 3.0])}
    functions = (T, Z) if linear else (lambda x: T @ x, lambda x: Z @ x)
    f = ssm.EnsembleKalmanFilter(
        (ssm.LinearGaussian if linear else ssm.Nonlinear)(*functions, 0.0, noise, **start), n_members=4, seed=1
    )
    exact = ssm.KalmanFilter(ssm.LinearGaussian(T, Z, 0.0, noise, initial=(f.mean, f.cov)))
    ours, theirs = f.run(Y), exact.run(Y)
    for name in "logp", "mean", "var":
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-10)
    for name in "value", "cov", "nis":
        assert_allclose(getattr(f.innovation, name), getattr(exact.innovation, name), atol=1e-10)
    assert_allclose(f.forecast(2).cov, exact.forecast(2).cov, atol=1e-10)
    assert_allclose(f.forecast().sample(20_000, seed=1).var(axis=0), exact.forecast().var, rtol=0.05)


def test_with_state_noise_many_members_approach_the_kalman_filter():
    model = ssm.LinearGaussian(T, Z, [0.5, 0.2], H, initial=([1.0, -1.0], [2.0, 3.0]), initial_lag=1)
    ours, theirs = ssm.EnsembleKalmanFilter(model, n_members=20_000, seed=1).run(Y), ssm.KalmanFilter(model).run(Y)
    assert_allclose(ours.mean, theirs.mean, atol=0.04)
    assert_allclose(ours.var, theirs.var, rtol=0.05)


@pytest.mark.parametrize("n_members", [5, 30])
@pytest.mark.parametrize("distance", [lambda i, j: abs(i - j), lambda i, j: max(i - j, j - i)])
def test_each_state_gets_the_kalman_update_with_tapered_precisions(distance, n_members):
    model = ssm.Nonlinear(same, same, 0.0, 0.5, initial=(np.zeros(9), 1.0), distance=distance)
    f = ssm.EnsembleKalmanFilter(model, n_members=n_members, localisation=1.5, inflation=1.1, seed=1)
    y, cov = np.append(np.arange(5.0), [np.nan] * 4), 1.21 * f.cov
    f.update(y)
    for i in range(9):
        weights = gaspari_cohn(abs(i - np.arange(5)) / 1.5)
        near = np.flatnonzero(weights)
        gain = np.linalg.solve(cov[np.ix_(near, near)] + np.diag(0.5 / weights[near]), cov[i, near])
        assert_allclose([f.mean[i], f.var[i]], [gain @ y[near], cov[i, i] - gain @ cov[i, near]], atol=1e-10)
    assert_allclose(gaspari_cohn(np.array([0, 1, 2 - 1e-9, 3])), [1, 5 / 24, 0, 0], atol=1e-12)


@pytest.mark.parametrize("options", [{"inflation": 1.04}, {"inflation": 1.02, "localisation": 7}])
def test_twenty_members_follow_lorenz_96(options):
    truth = (model := lorenz96(40)).simulate(400, seed=2)
    out = ssm.EnsembleKalmanFilter(model, n_members=20, seed=1, **options).run(truth.y)
    assert np.sqrt(np.square(out.mean - truth.states).mean(axis=1))[100:].mean() < 0.25


def test_many_states_need_no_matrix(tmp_path):
    y = (model := lorenz96(5000)).simulate(2, seed=1).y
    tracemalloc.start()
    f = ssm.EnsembleKalmanFilter(model, n_members=8, localisation=1, seed=1, gate=0.999999)
    f.run(y, interval=0.9)
    f.save(tmp_path / "f.npz")
    assert_array_equal(ssm.load(tmp_path / "f.npz", model=model).var, f.var)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000**2 * 8 / 4
    for kind in ssm.UnscentedKalmanFilter, ssm.ParticleFilter:
        with pytest.raises(ssm.ModelError, match="use EnsembleKalmanFilter"):
            kind(model)


def test_members_of_an_angle_are_averaged_around_it():
    model = ssm.Nonlinear(
        lambda a: np.angle(np.exp(1j * a)),
        same,
        0.0,
        0.01,
        initial=(3.1, 0.01),
        angles=[0],
        obs_angles=[0],
    )
    f = ssm.EnsembleKalmanFilter(model, n_members=2000, seed=1)
    f.run([None, 3.3 - 2 * np.pi])
    assert_allclose([*f.mean, *f.var], [3.2 - 2 * np.pi, 0.005], atol=0.005)


def test_what_it_cannot_run_is_refused():
    def model(noise=1.0, **options):
        return ssm.Nonlinear(same, same, 1.0, noise, initial=([0.0, 0.0], 1.0), **options)

    for bad, options, message in [
        (ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0)), {}, "diffuse"),
        (ssm.Model(ssm.Level(1.0), ssm.Poisson()), {}, "cannot run"),
        (model(), {"localisation": 2}, "needs Nonlinear"),
        (model(), {"inflation": 0.03}, "inflation"),
        (model(), {"n_members": 1}, "n_members"),
        (model(0.0), {}, "singular"),
        (model(distance=lambda i, j: i - j), {"localisation": 2}, "at least 0"),
        (model(distance=lambda i: i), {"localisation": 2}, "distance must take"),
        (model(H[:2, :2], distance=np.add), {"localisation": 2}, "independent noise"),
    ]:
        with pytest.raises(ValueError, match=message):
            ssm.EnsembleKalmanFilter(bad, **options).update([1.0, 2.0])
