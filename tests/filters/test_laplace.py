import numpy as np
import pytest
from scipy import integrate, special, stats

import streamssm as ssm
from streamssm.filters.gaussian.laplace.correction import correct_signal
from streamssm.kernels.kalman import filtering
from streamssm.models.families.compiled import compiled_density, pack
from tests.support.families import SCALAR, Logistic, log_density, values
from tests.support.grid import ar1_grid


def exact_posterior(log_likelihood, mean, var, around):
    """log p(y) and the signal's mean and variance, on a grid that is fine both over the prior and near `around`."""
    x = np.union1d(mean + np.sqrt(var) * np.linspace(-14, 14, 20_001), around + np.linspace(-30, 30, 30_001))
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(log_likelihood(x), nan=-np.inf) + stats.norm.logpdf(x, mean, np.sqrt(var))
    density = np.exp(logs - logs.max())
    mass = integrate.trapezoid(density, x)
    centre = integrate.trapezoid(density * x, x) / mass
    return logs.max() + np.log(mass), centre, integrate.trapezoid(density * (x - centre) ** 2, x) / mass


def one_step(family, mean, var):
    return ssm.LaplaceFilter(ssm.Model(ssm.Level(var=0.0), family, initial=(mean, var)))


@pytest.mark.parametrize("name", SCALAR)
@pytest.mark.parametrize(("mean", "var"), [(0.3, 0.01), (-1.0, 1.0), (2.0, 30.0), (-5.0, 2.0)])
def test_one_update_is_the_exact_posterior(name, mean, var):
    family, law = SCALAR[name]
    for y in (0.0, 1.0, 7.0) if family.discrete else (0.05, 1.3, 9.0):
        f = one_step(family, mean, var)
        logp = f.update(y)
        exact = exact_posterior(lambda x: log_density(law(x), y), mean, var, 0.0)  # noqa: B023
        assert logp == pytest.approx(exact[0], abs=2e-3)
        assert f.mean[0] == pytest.approx(exact[1], abs=2e-3 * exact[2] ** 0.5)
        assert f.cov[0, 0] == pytest.approx(exact[2], rel=5e-3)


@pytest.mark.parametrize(
    ("family", "y", "mean", "var", "around"),
    [
        (ssm.Poisson(), 0.0, 0.0, 1e6, 0.0),  # half a Gaussian
        (ssm.Poisson(), 0.0, 800.0, 1e6, 0.0),  # the prior's mean overflows
        (ssm.Poisson(), 1e4, 0.0, 1.0, 9.0),
        (ssm.Binomial(), 1.0, -50.0, 1e4, 0.0),
        (ssm.StudentT(4, 1e-2), 6.0, 0.0, 1.0, 6.0),  # two modes of like mass
        (ssm.StudentT(4, 1e-2), 7.0, 0.0, 1.0, 7.0),
        (ssm.StudentT(2.5, 1.0), 3.0, 0.0, 1e8, 3.0),
        (ssm.Volatility(), 1e-4, 0.0, 400.0, -18.0),
        (ssm.Volatility(), 1.0, -6_000.0, 10.0, -7.0),  # as after many returns of 0
        (ssm.Volatility(), 1.0, -40_000.0, 40.0, -7.6),
        (ssm.Poisson(), 1.0, 700.0, 1.0, 6.5),
    ],
)
def test_awkward_posteriors(family, y, mean, var, around):
    p = values(family)
    exact = exact_posterior(lambda x: family.log_density(np.array([[y]]), x[None], p), mean, var, around)
    found = correct_signal(compiled_density(family), y, pack(family, p)[0], mean, var)
    assert found[0] == pytest.approx(exact[0], abs=0.01)
    assert found[1] == pytest.approx(exact[1], abs=0.01 * exact[2] ** 0.5)
    assert found[2] == pytest.approx(exact[2], rel=0.02)


@pytest.mark.parametrize("name", SCALAR)
def test_a_stream_stays_near_the_grid_filter(name):
    family, law = SCALAR[name]
    model = ssm.Model(ssm.AR(1, coef=[0.9], var=0.1), family)
    y = model.simulate(60, seed=1).y
    y[[7, 8]] = np.nan
    grid = ar1_grid(y, lambda t, value, x: log_density(law(x), value), 0.9, 0.1, n_nodes=200)
    out, (mean, var) = ssm.LaplaceFilter(model).run(y), grid.moments()
    assert np.sqrt(np.mean((out.mean[:, 0] - mean) ** 2 / var)) < 0.05
    assert np.mean(abs(out.var[:, 0] / var - 1)) < 0.06
    assert out.logp.sum() == pytest.approx(grid.loglik, abs=0.4)


def test_a_gaussian_family_gives_the_kalman_filter():
    noise = ssm.Gaussian([[1, 0.5], [0.5, 2]])
    model = ssm.Model(ssm.Trend(0.3, 0.01, dim=2), noise)
    y = model.simulate(30, seed=2).y
    y[4, 0] = np.nan
    ours, exact = (kind(model).run(y, interval=0.9) for kind in (ssm.LaplaceFilter, ssm.KalmanFilter))
    for name in ("logp", "mean", "var", "lower", "upper"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(exact, name))


class Normal(ssm.Family):
    """Correlated Gaussian noise as a user's family, which the filter cannot know to be Gaussian."""

    cov = np.array([[1.0, 0.5], [0.5, 2.0]])

    def for_signal(self, signal_dim):
        return self

    def log_density(self, y, signal, p):
        return np.atleast_1d(stats.multivariate_normal(cov=self.cov).logpdf((y - signal).T))

    def sample(self, signal, p, rng):
        return signal + np.linalg.cholesky(self.cov) @ rng.standard_normal(signal.shape)


@pytest.mark.parametrize("initial", [None, (0.0, 4.0)])
def test_the_general_paths_are_exact_for_gaussian_noise(initial):
    state = ssm.Trend(0.3, 0.01, dim=2)
    y = ssm.Model(state, Normal()).simulate(8, seed=3).y
    pairs = [(Normal(), ssm.Gaussian(Normal.cov)), (ssm.GaussianMixture([0.5, 0.5], [0, 0], [2, 2]), ssm.Gaussian(2.0))]
    for family, gaussian in pairs:
        ours = ssm.LaplaceFilter(ssm.Model(state, family, initial=initial))
        exact = ssm.KalmanFilter(ssm.Model(state, gaussian, initial=initial))
        np.testing.assert_allclose(ours.run(y).logp, exact.run(y).logp, atol=1e-5)
        np.testing.assert_allclose(ours.mean, exact.mean, atol=1e-5)
        np.testing.assert_allclose(ours.cov, exact.cov, atol=1e-5)
        np.testing.assert_allclose(ours.forecast(2).var, exact.forecast(2).var, rtol=0.03)


def test_multinomial_update_and_forecast_against_a_grid():
    mean, cov, y = np.array([0.5, -0.5]), np.array([[1.0, 0.6], [0.6, 2.0]]), np.array([0, 3, 1])
    f = ssm.LaplaceFilter(ssm.Model(ssm.Level(0.0, dim=2), ssm.Multinomial(), initial=(mean, cov)))
    x = np.stack(np.meshgrid(*[np.linspace(-10, 10, 201)] * 2), axis=-1).reshape(-1, 2)
    prior = stats.multivariate_normal(mean, cov).pdf(x) * 0.1**2
    shares = special.softmax(np.pad(x, ((0, 0), (0, 1))), axis=1)
    np.testing.assert_allclose(f.forecast().mean[0], prior @ shares, atol=1e-5)
    joint = prior * 4 * (shares**y).prod(axis=1)
    assert f.update(y) == pytest.approx(np.log(joint.sum()), abs=1e-5)
    np.testing.assert_allclose(f.mean, joint @ x / joint.sum(), atol=1e-4)
    np.testing.assert_allclose(f.cov, np.cov(x.T, aweights=joint, ddof=0), atol=1e-4)


def test_many_categories_are_learnt_from_a_diffuse_start():
    shares = np.arange(1, 11) / 55
    f = ssm.LaplaceFilter(ssm.Model(ssm.Level(0.0, dim=9), ssm.Multinomial()))
    y = np.random.default_rng(4).multinomial(30, shares, 60)
    f.run(y)
    np.testing.assert_allclose(f.forecast().mean[0], y.sum(axis=0) / y.sum(), atol=0.004)


def test_a_diffuse_level_starts_from_counts_of_zero():
    f = ssm.LaplaceFilter(ssm.Model(ssm.Level(var=0.05), ssm.Poisson()))
    assert f.diffuse and np.isinf(f.forecast().var[0]) and f.forecast().interval() == (0, np.inf)
    f.update(0)
    assert (f.mean[0], f.cov[0, 0]) == pytest.approx((np.log(0.5), 2.0))
    f.run([0] * 500 + [20] * 20)
    assert np.exp(f.mean[0]) == pytest.approx(20, rel=0.05)


def test_a_diffuse_start_is_exact_for_continuous_families():
    f = ssm.LaplaceFilter(ssm.Model(ssm.Level(var=0.05), ssm.Gamma(2.0)))
    assert f.update(3.0) == pytest.approx(-np.log(3) - 0.5 * np.log(2 * np.pi), abs=1e-4)
    assert (f.mean[0], f.cov[0, 0]) == pytest.approx((np.log(6) - special.digamma(2), np.pi**2 / 6 - 1), 1e-4)


def test_a_long_run_of_zero_returns_does_not_lock_the_filter_out():
    y, model = np.random.default_rng(0).normal(size=3_000), ssm.Model(ssm.Level(var=0.01), ssm.Volatility())
    f = ssm.LaplaceFilter(model)
    f.run(np.concatenate([y[:50], np.zeros(4_000), y]))
    assert f.mean[0] == pytest.approx(ssm.LaplaceFilter(model).run(y).mean[-1, 0])


def test_a_whole_number_needs_no_kernel_of_its_own():
    f = ssm.LaplaceFilter(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0)))
    for y in (1.0, 2, np.float32(3)):
        f.update(y)
    assert len(filtering.update.signatures) == 1


def test_a_copy_keeps_thousands_of_series_independent():
    f = ssm.LaplaceFilter(ssm.Model(ssm.Level(var=1.0, loadings=np.ones((5_000, 1))), ssm.Gaussian(var=1.0)))
    f.update(np.ones(5_000))
    assert f.copy().update(np.zeros(5_000)) == f.update(np.zeros(5_000))


def test_a_return_of_zero():
    f = one_step(ssm.Volatility(), 0.0, 1.0)
    assert f.update(0.0) == pytest.approx(-0.793939, abs=1e-6)
    assert (f.mean[0], f.cov[0, 0]) == pytest.approx((-0.5, 1.0), abs=1e-5)
    f = ssm.LaplaceFilter(ssm.Model(ssm.Level(var=0.05), ssm.Volatility()))
    assert f.update(0.0) == 0 and f.diffuse


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_heavy_tails_do_not_lock_the_filter_out(scale):
    model = ssm.Model(ssm.Level(0.01 * scale**2), ssm.StudentT(4, scale**2), initial=(0.0, scale**2))
    mean = ssm.LaplaceFilter(model).run(np.repeat([0, 20 * scale], [100, 300])).mean[:, 0] / scale
    assert mean[100] == pytest.approx(0.018, abs=0.002)
    assert mean[-1] == pytest.approx(20, abs=0.01)


def test_a_user_family_with_an_offset_and_other_units():
    y = np.random.default_rng(5).normal(size=6)
    plain, moved = (
        ssm.LaplaceFilter(ssm.Model(ssm.Level(0.1 * a**2), Logistic(0.6 * a))).run(a * y + b)
        for a, b in [(1, 0), (1e-4, 30)]
    )
    np.testing.assert_allclose((moved.mean - 30) / 1e-4, plain.mean, atol=1e-3)


@pytest.mark.parametrize("name", SCALAR)
def test_forecasts_are_mixtures_over_the_signal(name):
    family, law = SCALAR[name]
    forecast = ssm.LaplaceFilter(ssm.Model(ssm.Level(0.3), family, initial=(0.4, 0.2))).forecast(3)
    x = np.linspace(-9, 9, 2001)
    weights = stats.norm.pdf(x, 0.4, 0.8**0.5) * (x[1] - x[0])
    mean, tolerance = weights @ law(x).mean(), 0.02 if name == "user" else 1e-5
    assert forecast.mean[2] == pytest.approx(mean, abs=tolerance)
    assert forecast.var[2] == pytest.approx(weights @ (law(x).var() + (law(x).mean() - mean) ** 2), rel=2 * tolerance)
    assert forecast.cdf(2.0)[2] == pytest.approx(weights @ law(x).cdf(2.0), abs=tolerance)
    upper = forecast.quantile(0.9)[2]
    assert weights @ law(x).cdf(upper) >= 0.9 - tolerance
    assert weights @ law(x).cdf(upper - family.discrete) <= 0.9 + tolerance
    assert np.mean(forecast.sample(10_000, seed=1)[:, 2] <= 2) == pytest.approx(forecast.cdf(2.0)[2], abs=0.02)


def test_quantiles_when_the_signal_is_far_wider_than_the_noise():
    forecast = one_step(ssm.StudentT(5, 1e-6), 0.0, 1.0).forecast()
    np.testing.assert_allclose(forecast.quantile([0.01, 0.3, 0.9])[0], stats.norm.ppf([0.01, 0.3, 0.9]), atol=1e-3)
    forecast = one_step(ssm.Poisson(), 20.0, 9.0).forecast()
    np.testing.assert_allclose(np.log(forecast.quantile([0.1, 0.9])[0]), stats.norm.ppf([0.1, 0.9], 20, 3), atol=1e-3)


def test_a_run_keeps_the_forecasts_that_each_row_met():
    model = ssm.Model(ssm.Level(0.1) + ssm.Regression(["x"]), ssm.Binomial(ssm.Input("n")))
    inputs = {"x": np.array([1.0, -1, 0.5, 2, np.nan, 1]), "n": np.array([5.0, 9, 20, 4, np.nan, 30])}
    y = np.array([0, 4, 11, 4, np.nan, 12])
    out, f = ssm.LaplaceFilter(model).run(y, inputs, interval=0.8), ssm.LaplaceFilter(model)
    for t in range(len(y)):
        row = {name: column[t] for name, column in inputs.items()}
        if not np.isnan(y[t]):
            forecast = f.forecast(1, row)
            np.testing.assert_allclose(
                [[out.forecast[t]], [out.lower[t]], [out.upper[t]]], [forecast.mean, *forecast.interval(0.8)]
            )
        assert f.update(y[t], row) == out.logp[t]
