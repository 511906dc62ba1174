import numpy as np
import pytest
from scipy import stats

import streamssm as ssm
from streamssm.core.rows import Step
from streamssm.models.systems.base import bind
from tests.support.grid import grid_filter

FILTERS = {"extended": ssm.ExtendedKalmanFilter, "unscented": ssm.UnscentedKalmanFilter}
both = pytest.mark.parametrize("kind", FILTERS.values(), ids=FILTERS)
T, Z = np.array([[0.9, 1.0], [0.0, 0.7]]), np.array([[1.0, 0.0], [1.0, 2.0]])


def same(x):
    return x


def level(state_cov=1.0, obs_cov=1.0, **options):
    return ssm.Nonlinear(same, same, state_cov, obs_cov, **{"initial": (0.0, 1.0)} | options)


def degrees(a, b):
    return (a - b + 180) % 360 - 180


@pytest.mark.parametrize("method", FILTERS)
@pytest.mark.parametrize("obs_cov", [[[1, 0.5], [0.5, 2]], [[0, 0], [0, 1]]])
@pytest.mark.parametrize("state_cov", [[[0.5, 0.1], [0.1, 0.2]], [[0.5, 0], [0, 0]]])
def test_linear_functions_give_the_kalman_filter_and_smoother(method, obs_cov, state_cov):
    start = {"initial": ([100.0, -1.0], [2.0, 3.0]), "initial_lag": 1}
    linear = ssm.LinearGaussian(T, Z, state_cov, obs_cov, **start)
    model = ssm.Nonlinear(lambda x: T @ x, lambda x: Z @ x, state_cov, obs_cov, **start)
    y, time = linear.simulate(12, seed=1).y, [0, 1, 2, 5, 6, 7, 8, 9, 12, 13, 14, 15]
    y[2, 0] = y[5] = y[7, 1] = np.nan
    exact = ssm.KalmanFilter(linear)
    out = exact.run(y, time=time)
    for f in FILTERS[method](model), FILTERS[method](linear):
        ours = f.run(y, time=time)
        for name in ("logp", "mean", "var"):
            np.testing.assert_allclose(getattr(ours, name), getattr(out, name), atol=1e-9, rtol=0)
        np.testing.assert_allclose(f.forecast(3).interval(), exact.forecast(3).interval(), atol=1e-9, rtol=0)
    ours, smoothed = ssm.offline.smooth(model, y, time=time, method=method), ssm.offline.smooth(linear, y, time=time)
    np.testing.assert_allclose(ours.mean, smoothed.mean, atol=1e-8, rtol=0)
    np.testing.assert_allclose(ours.cov, smoothed.cov, atol=1e-9, rtol=0)
    np.testing.assert_allclose(ours.initial.mean, smoothed.initial.mean, atol=1e-8, rtol=0)
    assert ssm.offline.loglik(model, y, time=time, likelihood=method).value == pytest.approx(exact.loglik)


@both
def test_the_local_levels_edge_cases(kind):
    f = kind(level(obs_cov=0.0))
    out = f.run([1, 2, 3])
    np.testing.assert_allclose([out.mean[:, 0], out.var[:, 0]], [[1, 2, 3], [0, 0, 0]], atol=1e-12)
    assert f.update(3, time=2) == 0
    with pytest.raises(ssm.DataError, match="impossible"):
        f.update(4, time=2)
    for time, expected in [([0, 0.5, 3], (2.5625, 0.75, -5.338422)), ([0, 1, 1], (2, 0.375, -5.296536))]:
        f = kind(level())
        f.run([1, 2, 3], time=time)
        assert (f.mean[0], f.cov[0, 0], f.loglik) == pytest.approx(expected, abs=1e-6)


@both
def test_a_state_that_fades_past_the_least_float_leaves_the_others_exact(kind):
    decay, start, y = np.diag([0.5, 1.0]), ([1.0, 0.0], [[1.0, 0.8], [0.8, 1.0]]), np.full(600, np.nan)
    f = kind(ssm.Nonlinear(lambda x: decay @ x, lambda x: x[0] + x[1], 0.0, 1.0, initial=start))
    y[:5] = 1.0
    f.run(y[:5])
    before = f.cov[1, 1]
    f.run(y[5:])
    assert f.cov[1, 1] == pytest.approx(before, rel=1e-10)


@both
@pytest.mark.parametrize("steps", [500, pytest.param(50_000, marks=pytest.mark.slow)])
def test_a_wide_start_and_tiny_noise(kind, steps):
    model = ssm.Nonlinear(lambda x: [x[0] + x[1], x[1]], lambda x: x[0], 1e-14, 1e-10, initial=([0, 0], 1e12))
    exact = ssm.KalmanFilter(ssm.LinearGaussian([[1, 1], [0, 1]], [1, 0], 1e-14, 1e-10, initial=([0, 0], 1e12)))
    f = kind(model)
    f.run(np.arange(steps)), exact.run(np.arange(steps))
    assert f.mean[1] == pytest.approx(1, abs=1e-8)
    np.testing.assert_allclose(f.cov, exact.cov, rtol=1e-3)


@both
def test_angles(kind):
    f = kind(level(initial=(359.0, 1.0), residual=degrees))
    assert f.update(1.0) == pytest.approx(stats.norm.logpdf(2, scale=2**0.5))
    assert degrees(f.mean[0], 0) == pytest.approx(0, abs=1e-9)
    turning = {"residual": degrees, "state_residual": degrees, "initial": (358.0, 4.0)}
    wrapped = ssm.Nonlinear(lambda x: (x + 1) % 360, lambda x: x % 360, 1.0, 1.0, **turning)
    plain, y = ssm.Nonlinear(lambda x: x + 1, same, 1.0, 1.0, initial=(-2.0, 4.0)), np.array([-1, -1.5, 0.5, 2])
    np.testing.assert_allclose(kind(wrapped).run(y % 360).mean, kind(plain).run(y).mean, atol=1e-8)
    np.testing.assert_allclose(ssm.offline.smooth(wrapped, y % 360).mean, ssm.offline.smooth(plain, y).mean, atol=1e-8)


def bent(x):
    return np.array([np.hypot(x[0], x[1]), np.sin(x[0] * x[1])])


def bent_jacobian(x):
    return [x / np.hypot(*x), x[::-1] * np.cos(x[0] * x[1])]


@pytest.mark.parametrize("jacobian", [None, bent_jacobian])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_extended_update_by_hand(jacobian, unit):
    mean, cov, y = np.array([1.0, 2.0]), np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([2.0, 0.5])
    slope = np.array(bent_jacobian(mean))
    spread = slope @ cov @ slope.T + 0.1 * np.eye(2)
    scaled = jacobian and (lambda x: np.array(jacobian(x / unit)) / unit)
    start = unit * mean, unit**2 * cov
    f = ssm.ExtendedKalmanFilter(
        ssm.Nonlinear(same, lambda x: bent(x / unit), 0.0, 0.1, initial=start, observation_jacobian=scaled)
    )
    assert f.update(y) == pytest.approx(stats.multivariate_normal(bent(mean), spread).logpdf(y), abs=1e-8)
    np.testing.assert_allclose(f.mean / unit, mean + cov @ slope.T @ np.linalg.solve(spread, y - bent(mean)), 1e-8)


@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(1, 0, 1), (0.3, 2, 0), (1, 2, -1)])
def test_the_unscented_update_by_its_weights(alpha, beta, kappa):
    mean, cov, y = np.array([1.0, 2.0]), np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([2.0, 0.5])
    c = alpha**2 * (2 + kappa)
    moves = np.hstack([np.zeros((2, 1)), np.linalg.cholesky(c * cov), -np.linalg.cholesky(c * cov)])
    weights, values = np.array([1 - 2 / c, *[0.5 / c] * 4]), bent(mean[:, None] + moves)
    centre = values @ weights
    weights[0] += 1 - alpha**2 + beta
    away = values - centre[:, None]
    spread = away * weights @ away.T + 0.1 * np.eye(2)
    gain = moves * weights @ away.T @ np.linalg.inv(spread)
    model = ssm.Nonlinear(same, bent, 0.0, 0.1, initial=(mean, cov))
    f = ssm.UnscentedKalmanFilter(model, alpha=alpha, beta=beta, kappa=kappa)
    assert f.update(y) == pytest.approx(stats.multivariate_normal(centre, spread).logpdf(y))
    np.testing.assert_allclose(f.mean, mean + gain @ (y - centre))
    np.testing.assert_allclose(f.cov, cov - gain @ spread @ gain.T)


@both
def test_student_t_noise_against_a_grid(kind):
    cov, noise, y = np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([[0.4, 0.1], [0.1, 0.8]]), np.array([4.0, -1.0])
    x = np.stack(np.meshgrid(*[np.linspace(-8, 8, 201)] * 2), axis=-1).reshape(-1, 2)
    joint = stats.multivariate_normal(cov=cov).pdf(x) * stats.multivariate_t(y, noise * 3 / 5, 5).pdf(x @ Z.T)
    f = kind(ssm.Nonlinear(same, lambda x: Z @ x, 0.0, noise, obs_df=5, initial=([0, 0], cov)))
    assert f.update(y) == pytest.approx(np.log(joint.sum() * 0.08**2), abs=1e-6)
    np.testing.assert_allclose(f.mean, joint @ x / joint.sum(), atol=1e-6)
    np.testing.assert_allclose(f.cov, np.cov(x.T, aweights=joint, ddof=0), atol=1e-6)


@both
def test_heavy_tails_do_not_lock_the_filter_out(kind):
    mean = kind(level(0.01, obs_df=4)).run(np.repeat([0, 20], [100, 300])).mean[:, 0]
    assert mean[100] == pytest.approx(0.018, abs=0.002) and mean[-1] == pytest.approx(20, abs=0.01)


def grow(x, step):
    return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * step.index)


@pytest.mark.parametrize("kind", ["ParticleFilter", "AuxiliaryFilter"])
def test_particles_against_a_grid(kind):
    model = ssm.Nonlinear(lambda x: 2 * np.sin(x), lambda x: x**2 / 4, 1.0, 0.5, state_df=6, obs_df=4, initial=(0.5, 1))
    y = model.simulate(15, seed=2).y
    grid = grid_filter(
        y,
        np.linspace(-15, 15, 601),
        stats.norm(0.5).pdf,
        lambda new, old: stats.t.pdf(new, 6, 2 * np.sin(old), (4 / 6) ** 0.5),
        lambda t, value, x: stats.t.logpdf(value, 4, x**2 / 4, 0.5),
    )
    out = getattr(ssm, kind)(model, n_particles=40_000, seed=1).run(y)
    assert out.logp.sum() == pytest.approx(grid.loglik, abs=0.1)
    np.testing.assert_allclose(out.mean[:, 0], grid.moments()[0], atol=0.12)


def test_the_densities_that_particles_use():
    cov, x = np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([[0.2, 1.0], [-1.0, 0.5]])
    custom = bind(ssm.Nonlinear(np.sin, bent, cov, 2 * cov, state_df=5, initial=([0, 0], 1)).to_custom())
    step, p = Step(1, 0.5, {}), custom.values()
    found = custom.functions["log_transition"](x[::-1], x, step, p)
    np.testing.assert_allclose(
        found, stats.multivariate_t(shape=0.5 * cov * 3 / 5, df=5).logpdf((x[::-1] - np.sin(x)).T)
    )
    found = custom.functions["loglik"](np.array([np.nan, 0.3]), x, step, p)
    np.testing.assert_allclose(found, stats.norm.logpdf(0.3, bent(x)[1]))


def test_on_the_growth_model_particles_beat_sigma_points_which_beat_tangents():
    model = ssm.Nonlinear(grow, lambda x: x**2 / 20, 10.0, 1.0, initial=(0.0, 5.0))
    truth = model.simulate(300, seed=3)
    filters = ssm.ParticleFilter(model, n_particles=5000, seed=1), *(kind(model) for kind in [*FILTERS.values()][::-1])
    particle, unscented, extended = (np.std(f.run(truth.y).mean - truth.states) for f in filters)
    assert particle < 6 and particle < unscented < extended


def test_parameters_are_fitted_and_refitted():
    def model(rate):
        return ssm.Nonlinear(
            lambda x, step, p: p["rate"] * x, same, 1.0, 0.5, params={"rate": rate}, initial=(0.0, 1.0)
        )

    y = model(0.8).simulate(40, seed=4).y
    linear = ssm.Model(ssm.AR(1, var=1.0), ssm.Gaussian(0.5), initial=(0.0, 1.0))
    f = ssm.ExtendedKalmanFilter(model(ssm.Free(0.5)), history="all")
    f.run(y)
    expected = ssm.offline.fit(linear, y).params["ar.coef"][0]
    assert ssm.offline.refit(f).model.params["rate"] == pytest.approx(expected, abs=1e-3)
    assert ssm.offline.fit(f.model, y, likelihood="unscented").params["rate"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("kind", ["LiuWestFilter", "SMC2Filter"])
def test_learners_find_the_posterior_of_a_noise_variance(kind):
    prior, grid = stats.invgamma(3, scale=4), np.linspace(0.2, 12, 60)
    y = level(obs_cov=3.0).simulate(30, seed=5).y
    linear = [ssm.Model(ssm.Level(1.0), ssm.Gaussian(var), initial=(0.0, 1.0)) for var in grid]
    weights = prior.pdf(grid) * np.exp([ssm.offline.loglik(model, y).value for model in linear])
    mean = np.average(grid, weights=weights)
    f = getattr(ssm, kind)(level(obs_cov=prior), n_particles=5000 if kind == "LiuWestFilter" else 200, seed=1)
    f.run(y)
    assert abs(f.params["obs.var"].mean - mean) < 0.4 * np.average((grid - mean) ** 2, weights=weights) ** 0.5


def test_mistakes_are_named():
    with pytest.raises(ssm.ModelError, match="initial="):
        ssm.Nonlinear(same, same, 1.0, 1.0)
    with pytest.raises(ssm.ModelError, match=r"state\.cov has shape \(1, 2\).*\(2, 2\)"):
        level([[1.0, 1.0]], initial=([0, 0], 1))
    with pytest.raises(ssm.ModelError, match="transition returned shape"):
        ssm.UnscentedKalmanFilter(ssm.Nonlinear(lambda x: x[0], same, 1.0, 1.0, initial=([0, 0], 1))).forecast(2)
    with pytest.raises(ssm.ModelError, match="negative variance"):
        ssm.UnscentedKalmanFilter(level(), kappa=-0.5)
    with pytest.raises(ssm.ModelError, match="LaplaceFilter"):
        ssm.ExtendedKalmanFilter(ssm.Model(ssm.Level(1.0), ssm.Poisson()))
    with pytest.raises(ssm.DataError, match="observation is not finite"):
        ssm.UnscentedKalmanFilter(ssm.Nonlinear(same, np.log, 1.0, 1.0, initial=(0.1, 1))).update(0.0)
    f = ssm.ExtendedKalmanFilter(ssm.Nonlinear(same, lambda x, step: x * step.inputs["u"], 1.0, 1.0, initial=(0, 1)))
    with pytest.raises(ssm.DataError, match="'u' is missing"):
        f.update(1.0)
    with pytest.raises(ssm.DataError, match="2 entries"):
        f.update([1.0, 2.0], {"u": 1.0})
