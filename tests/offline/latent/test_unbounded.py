"""States that the data never fix, heavy tails, and tails that importance draws miss."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import streamssm as ssm
from streamssm import offline
from tests.support.grid import ar1_grid

NOTE = "do not determine"


def shop(closed, n=140):
    y = np.random.default_rng(0).poisson(40, n).astype(float)
    is_closed = np.isin(np.arange(n + 14) % 7, closed)
    y[is_closed[:n]] = 0
    return y, is_closed[:n], is_closed[n:]


@pytest.mark.parametrize(
    ("season", "family", "closed", "method"),
    [
        (ssm.Seasonal(7, 0.0), ssm.Poisson(), [6], "auto"),
        (ssm.Seasonal(7, 1e-5), ssm.Poisson(), [0], "laplace"),
        (ssm.Seasonal(7, 0.0, form="trig"), ssm.NegativeBinomial(200), [5, 6], "ep"),
        (ssm.Seasonal(7, 0.0), ssm.Binomial(100), [3], "importance"),
    ],
)
def test_closed_days_leave_the_open_ones_alone(season, family, closed, method):
    (y, past, ahead), model = shop(closed), ssm.Model(ssm.Level(1e-5) + season, family)
    with pytest.warns(UserWarning, match=NOTE):
        smoothed = offline.smooth(model, y, method=method, seed=1)
    forecast = smoothed.forecast(14)
    assert_allclose(forecast.mean, np.where(ahead, 0, 40), rtol=0.12, atol=1e-6)
    assert (forecast.quantile(0.975) == 0).tolist() == ahead.tolist()
    assert np.isinf(smoothed.signal_var).tolist() == past.tolist() and "level" in smoothed.unidentified


def test_the_rest_is_the_regression_on_the_open_days():
    (y, closed, _), model = shop([6]), ssm.Model(ssm.Level(0.0) + ssm.Seasonal(7, 0.0), ssm.Poisson())
    with pytest.warns(UserWarning, match=NOTE):
        found = offline.mode(model, y)
    assert found.converged
    assert_allclose(np.exp(found.signal[:7]), y.reshape(-1, 7).mean(axis=0), atol=1e-8)
    missing = offline.loglik(model, np.where(closed, np.nan, y)).value
    assert offline.loglik(model, y).value == pytest.approx(missing, abs=1e-8)


def test_a_promotion_to_come_changes_nothing_until_it_does():
    y, level = shop([])[0], ssm.Level(1e-3)
    model, inputs = ssm.Model(level + ssm.Regression(["promo"]), ssm.Poisson()), {"promo": np.zeros(len(y))}
    with pytest.warns(UserWarning, match="promo"):
        smoothed = offline.smooth(model, y, inputs=inputs, method="laplace", seed=1)
    plain = offline.smooth(ssm.Model(level, ssm.Poisson()), y, method="laplace", seed=1)
    assert_allclose([smoothed.signal, smoothed.signal_var], [plain.signal, plain.signal_var], rtol=1e-7)
    assert smoothed.loglik == pytest.approx(plain.loglik) and np.isinf(smoothed.var[:, 1]).all()
    forecast = smoothed.forecast(3, {"promo": [0, 1, 0]})
    assert np.isinf(forecast.var).tolist() == [False, True, False]
    assert forecast.mean[0] == pytest.approx(plain.forecast(1).mean[0], rel=0.01)


def test_zeros_that_other_rows_bound_are_kept():
    y, x = np.array([0, 0, 3, 1, 0, 2, 0, 0.0]), np.array([1, -1, 0, 0, 0, 0, 2, 0.0])
    plain = offline.mode(ssm.Model(ssm.Level(0.1) + ssm.Regression(["x"]), ssm.Poisson()), y, inputs={"x": x})
    model = ssm.Model(ssm.Level(0.1) + ssm.Regression(["x", "z"]), ssm.Poisson())
    with pytest.warns(UserWarning, match=NOTE):
        found = offline.mode(model, y, inputs={"x": x, "z": 0 * x})
    assert_allclose(found.signal, plain.signal, atol=1e-7)
    assert len(found.unidentified) == 1


def test_a_fit_with_closed_days_converges():
    y, _, ahead = shop([6])
    fit = offline.fit(ssm.Model(ssm.Level() + ssm.Seasonal(7), ssm.Poisson()), y)
    with pytest.warns(UserWarning, match=NOTE):
        forecast = offline.smooth(fit.model, y, seed=1).forecast(14)
    assert fit.converged
    assert_allclose(forecast.mean, np.where(ahead, 0, 40), rtol=0.15, atol=1e-6)


@pytest.mark.parametrize(("df", "var"), [(3, 0.3), (6, 3.0)])
def test_the_default_likelihood_is_right_under_heavy_tails(df, var):
    model = ssm.Model(ssm.AR(1, [0.8], var), ssm.StudentT(df, 1.0))
    y, scale = model.simulate(100, seed=2).y, np.sqrt((df - 2) / df)
    exact = ar1_grid(y, lambda t, value, x: stats.t.logpdf(value, df, x, scale), 0.8, var, n_nodes=300).loglik
    found = offline.loglik(model, y)
    assert found.likelihood == "ep" and found.value == pytest.approx(exact, abs=0.1)
    assert offline.loglik(model, y, likelihood="laplace").value < exact - 1


@pytest.mark.parametrize("width", [1.0, 10.0, 1e2, 1e4, 1e6])
@pytest.mark.parametrize("n", [3, 50])
def test_the_error_of_importance_sampling_covers_a_missed_tail_or_warns(width, n):
    model, sd = ssm.Model(ssm.Level(0.0), ssm.Poisson(), initial=(0.0, width)), width**0.5
    density = lambda x: stats.norm.pdf(x, 0, sd) * np.exp(-n * np.exp(x))  # noqa: E731
    exact = np.log(integrate.quad(density, -9 * sd, 5, points=[-20, -5])[0])
    for seed in range(10):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = offline.loglik(model, np.zeros(n), likelihood="importance", seed=seed)
        assert caught or abs(found.value - exact) < 3.5 * found.se
        assert not caught or width > 1
