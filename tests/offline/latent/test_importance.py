import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamssm as ssm
from streamssm import offline
from tests.offline.latent.cases import ar1_cov, polio, polio_model
from tests.support.families import SCALAR, log_density
from tests.support.grid import ar1_grid


def one_state(name, n=40):
    family, law = SCALAR[name]
    model = ssm.Model(ssm.AR(1, [0.8], 0.2, mean=0.3), family)
    y = model.simulate(n, seed=5).y
    y[[3, 4]] = np.nan
    return model, y, ar1_grid(y, lambda t, value, x: log_density(law(x), value), 0.8, 0.2, 0.3, n_nodes=200)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SCALAR)
def test_every_family_agrees_with_a_grid(name):
    model, y, grid = one_state(name)
    sampled = offline.loglik(model, y, likelihood="importance", n_draws=10_000, seed=1)
    assert abs(sampled.value - grid.loglik) < 4 * sampled.se + 1e-8 and sampled.se < 0.03
    assert offline.loglik(model, y, likelihood="ep").value == pytest.approx(grid.loglik, abs=0.1)
    mean, var = grid.moments("smoothed")
    smoothed = offline.smooth(model, y, method="importance", n_draws=10_000, seed=1)
    assert_allclose((smoothed.signal - mean) / var**0.5, 0, atol=0.08)
    assert_allclose(smoothed.signal_var, var, rtol=0.2)
    assert_allclose((offline.smooth(model, y, method="ep").signal - mean) / var**0.5, 0, atol=0.08)
    draws = offline.sample_states(model, y, n_draws=2_000, seed=1)[..., 0]
    assert_allclose((draws.mean(axis=0) - mean) / var**0.5, 0, atol=0.12)
    assert_allclose(draws.var(axis=0), var, rtol=0.25)


def test_a_mixture_also_takes_the_switching_filters_methods():
    model, y, grid = one_state("mixture")
    assert offline.loglik(model, y, likelihood="kim").value == pytest.approx(grid.loglik, abs=0.3)
    assert_allclose(offline.smooth(model, y, method="kim").signal, grid.moments("smoothed")[0], atol=0.25)
    with pytest.raises(ssm.ModelError, match=r"no likelihood='kim'.* likelihood='importance'"):
        offline.loglik(one_state("poisson")[0], [1, 2], likelihood="kim")


def test_a_density_with_a_kink():
    class Kinked(ssm.Family):
        def log_density(self, y, signal, p):
            return -abs(y[0] - signal[0]) - np.log(2)

        def sample(self, signal, p, rng):
            return rng.laplace(signal)

    model = ssm.Model(ssm.AR(1, [0.9], 0.2), Kinked())
    y = model.simulate(60, seed=1).y
    exact = ar1_grid(y, lambda t, value, x: stats.laplace.logpdf(value, x), 0.9, 0.2, n_nodes=600).loglik
    sampled = offline.loglik(model, y, likelihood="importance", seed=1)
    assert abs(sampled.value - exact) < 4 * sampled.se < 0.2
    with pytest.warns(ssm.ConvergenceWarning, match="kink"):
        offline.mode(model, y, max_iter=30)


def test_a_gaussian_family_is_exact():
    class Disguised(ssm.Gaussian):
        """Takes the general route."""

    y, state = ssm.datasets.nile().y, ssm.Level(1469.1)
    exact = offline.smooth(ssm.Model(state, ssm.Gaussian(15099)), y)
    for family in (ssm.Gaussian(15099), Disguised(15099)):
        model = ssm.Model(state, family)
        for likelihood in ("laplace", "importance", "ep", "corrected"):
            found = offline.loglik(model, y, likelihood=likelihood, n_draws=20, seed=1)
            assert found.value == pytest.approx(-633.4645636, abs=1e-6) and found.se < 1e-9
        assert_allclose(offline.smooth(model, y, method="importance", seed=1).mean, exact.mean)
        assert_allclose(offline.smooth(model, y, method="laplace").var, exact.var)
    fit = offline.fit(ssm.Model(ssm.Level()), y, likelihood="importance", n_draws=10, seed=1)
    assert fit.loglik == pytest.approx(-633.4645636) and fit.details["loglik_se"] == 0


def test_reported_errors_match_the_spread_over_seeds():
    y, inputs = polio()
    runs = [offline.smooth(polio_model(), y, inputs=inputs, method="importance", seed=seed) for seed in range(100)]
    assert np.std([r.loglik for r in runs]) == pytest.approx(np.mean([r.loglik_se**2 for r in runs]) ** 0.5, rel=0.25)
    ratios = np.std([r.mean for r in runs], axis=0) / np.mean([r.mean_se**2 for r in runs], axis=0) ** 0.5
    assert ratios.mean() == pytest.approx(1, abs=0.1)
    again = offline.loglik(polio_model(), y, inputs=inputs, likelihood="importance", seed=7)
    assert again[:2] == (runs[7].loglik, runs[7].loglik_se)


def test_a_diffuse_start_is_the_limit_of_a_wide_one():
    y, state = [0, 0, 2, 1, 5, 3, 0, 4], ssm.Trend(0.05, 0.01)
    diffuse, wide = ssm.Model(state, ssm.Poisson()), ssm.Model(state, ssm.Poisson(), initial=(0.0, 1e8))
    found = [offline.loglik(m, y, likelihood="importance", n_draws=20_000, seed=1) for m in (diffuse, wide)]
    assert found[0].value == pytest.approx(found[1].value + np.log(1e8), abs=6 * found[0].se)


def test_memory_does_not_grow_with_the_draws():
    model, y, _ = one_state("poisson")
    peaks = []
    for n_draws in (1_000, 1_000, 100_000):
        tracemalloc.start()
        offline.loglik(model, y, likelihood="importance", n_draws=n_draws, seed=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_a_long_series_warns_and_names_what_works():
    model = ssm.Model(ssm.AR(1, [0.5], 1.0), ssm.Poisson())
    simulated = model.simulate(5_000, seed=1)
    with pytest.warns(ssm.DegeneracyWarning, match="likelihood='laplace'"):
        offline.loglik(model, simulated.y, likelihood="importance", n_draws=200, seed=1)
    with pytest.warns(ssm.DegeneracyWarning, match="method='laplace'"):
        offline.sample_states(model, simulated.y, n_draws=5, seed=1, n_candidates=200)
    with pytest.warns(ssm.DegeneracyWarning, match="took method='ep'"):
        smoothed = offline.smooth(model, simulated.y, n_draws=200, seed=1)
    errors = (simulated.signal - smoothed.signal) / smoothed.signal_var**0.5
    assert smoothed.method == "ep" and abs(errors.mean()) < 0.06 and errors.std() == pytest.approx(1, abs=0.05)


def test_functions_of_the_states_and_forecasts():
    model, y, grid = one_state("poisson")
    smoothed = offline.smooth(model, y, n_draws=20_000, seed=1)
    assert_allclose(smoothed.expect(np.exp, of="signal"), grid.smoothed @ np.exp(grid.nodes), rtol=0.03)
    assert_allclose(smoothed.expect(lambda paths: paths), smoothed.mean)
    with pytest.raises(ValueError, match="one row each"):
        smoothed.expect(np.sum)
    law = SCALAR["poisson"][1]
    ahead = ar1_grid(np.append(y, [np.nan] * 3), lambda t, v, x: law(x).logpmf(v), 0.8, 0.2, 0.3, n_nodes=200)
    forecast = smoothed.forecast(3)
    assert forecast.time.tolist() == [40, 41, 42] and forecast.sample(7, seed=1).shape == (7, 3)
    assert_allclose(forecast.mean, ahead.predicted[-3:] @ law(ahead.nodes).mean(), rtol=0.03)
    assert_allclose(forecast.cdf(2), ahead.predicted[-3:] @ law(ahead.nodes).cdf(2), atol=0.01)


def test_laplace_smoothing_is_the_gaussian_at_the_mode():
    model, y, _ = one_state("poisson")
    smoothed = offline.smooth(model, y, method="laplace")
    bends = np.where(np.isnan(y), 0, 2.5 * np.exp(smoothed.signal))
    cov = np.linalg.inv(np.linalg.inv(ar1_cov(40, 0.8, 0.2)) + np.diag(bends))
    assert_allclose(smoothed.signal_var, cov.diagonal())
    draws = offline.sample_states(model, y, method="laplace", n_draws=8_000, seed=1)[..., 0]
    assert_allclose(np.cov(draws.T), cov, atol=0.025)
    printed = offline.loglik(model, y, likelihood="corrected", skewness=False).value
    assert printed == pytest.approx(smoothed.loglik + np.log(1 - bends @ cov.diagonal() ** 2 / 8), abs=1e-4)


def test_the_chi_squared_check_tells_a_skewed_posterior():
    near = ssm.Model(ssm.Level(0.05) + ssm.Seasonal(4, 0.0), ssm.Poisson(1e3))
    check = offline.gaussianity(near, near.simulate(30, seed=1).y, n_draws=300, n_candidates=5_000, seed=1)
    assert check.df == 33 - 3 and check.pvalue > 0.01 and check.correlation > 0.99
    far = ssm.Model(ssm.AR(1, [0.5], 9.0), ssm.Poisson())
    assert offline.gaussianity(far, [0] * 6, n_draws=300, seed=1).pvalue < 1e-4


def test_estimating_equations_solve_their_dense_form():
    y, inputs = polio()
    found, x = offline.estimating_equations(list(inputs), y, inputs=inputs), np.column_stack(list(inputs.values()))
    mean, corr = np.exp(x @ found.coef), found.latent_corr
    assert found.latent_var == pytest.approx(((y - mean) ** 2 - mean).sum() / (mean @ mean))
    cov = np.diag(mean) + np.outer(mean, mean) * ar1_cov(168, corr, found.latent_var * (1 - corr**2))
    weighted = np.linalg.solve(cov, mean[:, None] * x)
    assert_allclose(weighted.T @ (y - mean), 0, atol=1e-5)
    assert_allclose(found.cov, np.linalg.inv(weighted.T @ (mean[:, None] * x)), rtol=1e-5)
    assert found.converged and found.se[1] == pytest.approx(2.68, rel=0.02)  # as Zeger (1988) has it


@pytest.mark.parametrize("name", ["poisson", "binomial", "volatility", "student_t", "user"])
def test_quantile_residuals_follow_the_exact_one_step_laws(name):
    model, y, grid = one_state(name)
    law, checks = SCALAR[name][1](grid.nodes), offline.diagnose(model, y)
    up_to, below = ((grid.predicted * law.cdf(v[:, None])).sum(axis=1) for v in (y, y - model.obs.discrete))
    uniform, seen = stats.norm.cdf(checks.residuals), ~np.isnan(y)
    assert (np.isnan(uniform) == ~seen).all()
    assert ((below - 0.02 < uniform) & (uniform < up_to + 0.02))[seen].all()


@pytest.mark.parametrize("kind", ["latent", "glarma", "multinomial"])
def test_the_pit_is_flat_only_under_the_right_model(kind):
    def model(family):
        if kind == "glarma":
            return ssm.GLARMA(["intercept"], family, ma_lags=[1], coef=[1.5], ma=[0.1])
        return ssm.Model(ssm.AR(1, [0.8], 0.05, mean=1.5), family)

    right, n = model(ssm.Multinomial(9) if kind == "multinomial" else ssm.NegativeBinomial(2.0)), 3_000
    y = right.simulate(n // 3 if kind == "multinomial" else n, seed=1).y
    checks = offline.diagnose(right, y, bins=5)
    assert_allclose(checks.pit, 1, atol=0.15)
    assert checks.pit.mean() == pytest.approx(1) and "PIT" in checks.summary()
    assert np.min([checks.normality.pvalue, checks.ljung_box.pvalue]) > 0.001
    assert_allclose(checks.residuals.std(axis=0), 1, atol=0.06)
    if kind != "multinomial":
        assert offline.diagnose(model(ssm.Poisson()), y, bins=5).pit[[0, -1]].min() > 1.1


@pytest.mark.parametrize(
    ("y", "x", "names"),
    [([1, 0, 4, 2], 0.0, "of 'x':"), ([1, 0, 4, 2], 2.0, "'one', 'x'"), ([0, 0, 0, 0], [1, 2, 3, 4], "'x'")],
)
def test_estimating_equations_name_the_coefficients_that_the_counts_leave_open(y, x, names):
    with pytest.raises(ssm.DataError, match=names):
        offline.estimating_equations(["one", "x"], y, inputs={"one": 1.0, "x": x})
