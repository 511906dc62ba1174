"""Polio and the pound-dollar rate (Davis and Rodriguez-Yam 2005), against KFAS and grid filters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamssm as ssm
from streamssm import offline
from tests.offline.latent.cases import polio, polio_model, pound_dollar
from tests.support.grid import ar1_grid

Y, X = polio()
ROWS = [0, 34, 83, 167]
VOLATILITY = ssm.Model(ssm.AR(1, [0.975], 0.16**2, mean=-0.9), ssm.Volatility())


def polio_exact(params):
    fixed = np.column_stack(list(X.values())) @ params["fixed_effects.coef"]

    def density(t, y, x):
        return stats.poisson.logpmf(y, np.exp(x + fixed[t]))

    return ar1_grid(Y, density, params["ar.coef"][0], params["ar.var"], n_nodes=150).loglik


def test_polio_at_the_printed_values():
    model = polio_model()
    assert offline.loglik(model, Y, inputs=X) == (pytest.approx(-248.157514, abs=1e-6), 0, "laplace")
    assert_allclose(
        offline.mode(model, Y, inputs=X).mean[ROWS, 0], [-0.394129, 1.54583, -0.149667, 1.120049], atol=1e-6
    )
    sampled = offline.loglik(model, Y, inputs=X, likelihood="importance", n_draws=20_000, seed=1)
    assert abs(sampled.value + 248.2540501) < 4 * sampled.se < 0.03
    assert offline.loglik(model, Y, inputs=X, likelihood="corrected").value == pytest.approx(-248.25405, abs=0.01)
    smoothed = offline.smooth(model, Y, inputs=X, n_draws=20_000, seed=1)
    assert smoothed.method == "importance"
    assert (
        abs(smoothed.mean[ROWS, 0] - [-0.463755, 1.502445, -0.233945, 1.058723]) < 4 * smoothed.mean_se[ROWS, 0]
    ).all()
    assert_allclose(smoothed.var[ROWS, 0], [0.298449, 0.077293, 0.224992, 0.156899], rtol=0.07)


def test_polio_laplace_fit():
    fit = offline.fit(polio_model(False), Y, inputs=X)
    assert fit.converged and fit.likelihood == "laplace" and fit.loglik == pytest.approx(-248.1398220, abs=1e-6)
    coef = [0.241572, -3.814298, 0.162091, -0.481715, 0.413095, -0.010909]
    assert_allclose(fit.params["fixed_effects.coef"], coef, rtol=1e-3, atol=1e-4)
    assert_allclose([fit.params["ar.coef"][0], fit.params["ar.var"]], [0.627366, 0.289486], rtol=1e-3)
    se = fit.se["fixed_effects.coef"][1], fit.se["ar.coef"][0], fit.se["ar.var"]
    assert_allclose(se, [2.7590, 0.1876, 0.1417], rtol=2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": "importance", "seed": 1},
        {"likelihood": "ais", "seed": 1},
        {"likelihood": "ep"},
        {"likelihood": "corrected"},
        pytest.param({"likelihood": "relative", "seed": 1, "n_draws": 4_000}, marks=pytest.mark.slow),
        pytest.param({"method": "em", "seed": 1, "n_draws": 2_000}, marks=pytest.mark.slow),
    ],
    ids=lambda options: next(iter(options.values())),
)
def test_polio_fits_come_closer_to_the_exact_maximum_than_laplace(options):
    fit = offline.fit(polio_model(False), Y, inputs=X, **options)
    assert fit.converged
    assert polio_exact(fit.params) > -248.2539826 - 0.015  # Laplace's estimates fall short by 0.02
    assert fit.loglik == pytest.approx(-248.2539826, abs=0.08)
    if options.get("likelihood") in ("importance", "corrected"):
        se = fit.se["fixed_effects.coef"][1], fit.se["ar.coef"][0], fit.se["ar.var"]
        assert_allclose(se, [2.8789, 0.1706, 0.1346], rtol=0.03)


def test_polio_with_diffuse_coefficients():
    model = ssm.Model(ssm.AR(1, [0.627], 0.289) + ssm.Regression(list(X)), ssm.Poisson())
    coef = [0.349705, -3.631610, 0.155658, -0.461086, 0.397445, -0.008831]
    assert_allclose(offline.mode(model, Y, inputs=X).mean[[0, -1], 1:], [coef, coef], atol=1e-6)


@pytest.mark.parametrize(
    ("demeaned", "laplace", "exact"), [(True, -918.857796, -918.7376371), (False, -923.606756, -923.4864753)]
)
def test_pound_dollar_likelihoods(demeaned, laplace, exact):
    y = pound_dollar(demeaned)
    assert offline.loglik(VOLATILITY, y).value == pytest.approx(laplace, abs=1e-6)
    sampled = offline.loglik(VOLATILITY, y, likelihood="importance", n_draws=4_000, seed=1)
    assert abs(sampled.value - exact) < 4 * sampled.se < 0.08
    assert offline.loglik(VOLATILITY, y, likelihood="corrected").value == pytest.approx(exact, abs=0.01)


def test_pound_dollar_states():
    y, rows = pound_dollar(), [0, 99, 499, 944]
    assert_allclose(
        offline.mode(VOLATILITY, y).signal[rows] + 0.9, [0.596089, -0.72171, -0.870397, 1.017187], atol=1e-6
    )
    exact = np.array([0.645244, -0.667061, -0.818580, 1.068515]) - 0.9
    smoothed = offline.smooth(VOLATILITY, y, n_draws=4_000, seed=1)
    assert (abs(smoothed.signal[rows] - exact) < 4 * smoothed.mean_se[rows, 0]).all()
    assert_allclose(offline.smooth(VOLATILITY, y, method="ep").signal[rows], exact, atol=0.003)


@pytest.mark.parametrize(
    ("demeaned", "options", "expected", "tolerance"),
    [
        (True, {}, [-0.918307, 0.974324, 0.169727, -918.7929035], [1e-3, 1e-4, 1e-4, 1e-5]),
        (False, {}, [-0.904888, 0.975069, 0.163282, -923.5958498], [1e-3, 1e-4, 1e-4, 1e-5]),
        (
            True,
            {"likelihood": "ais", "seed": 1},
            [-0.919335, 0.974126, 0.171481, -918.6526332],
            [3e-3, 5e-4, 2e-3, 0.1],
        ),
    ],
)
def test_pound_dollar_fits(demeaned, options, expected, tolerance):
    fit = offline.fit(ssm.Model(ssm.AR(1, mean=ssm.Free()), ssm.Volatility()), pound_dollar(demeaned), **options)
    found = [fit.params["ar.mean"], fit.params["ar.coef"][0], fit.params["ar.var"] ** 0.5, fit.loglik]
    assert fit.converged and (abs(np.subtract(found, expected)) < tolerance).all()
    if demeaned:
        assert_allclose([fit.se["ar.mean"], fit.se["ar.coef"][0]], [0.2180, 0.01228], rtol=0.02)
