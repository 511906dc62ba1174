"""The diffuse start equals dense generalised least squares, also where the first rows are nearly collinear."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import streamssm as ssm
from streamssm.offline import fit, loglik, sample_states, smooth
from tests.support.structural import LeastSquares, long_season, random_structural, seasonal_data

RELEASED = Path(__file__).parents[1] / "formats" / "diffuse"
Y = seasonal_data(500)
MODEL = long_season(20, 0.01)


@pytest.fixture(scope="module")
def dense():
    return LeastSquares(MODEL, np.append(Y, np.full(30, np.nan)))


def assert_law(mean, var, expected):
    """To 1e-6 standard deviations, in the states that the data determine."""
    known, variance = np.isfinite(var), np.atleast_2d(expected[1]).diagonal()
    assert known.any()
    assert (abs(mean - expected[0]) <= 1e-6 * np.sqrt(abs(variance)))[known].all()
    assert_allclose(var[known], variance[known], rtol=1e-6)


@pytest.mark.parametrize("seed", [*range(20), *(pytest.param(s, marks=pytest.mark.slow) for s in range(20, 80))])
def test_random_structural_models(seed):
    model, y, inputs = random_structural(seed)
    dense, f, n = LeastSquares(model, y, inputs), ssm.KalmanFilter(model), len(y)
    f.run(y, inputs)
    smoothed = smooth(model, y, inputs=inputs, allow_diffuse=True)
    assert_allclose([f.loglik, smoothed.loglik, loglik(model, y, inputs=inputs).value], dense.loglik, rtol=0, atol=1e-6)
    assert_law(f.mean, f.cov.diagonal(), dense.state(n - 1))
    assert f.diffuse == bool(smoothed.unidentified) == (dense.rank < model.state_dim)
    assert_array_equal(np.isinf(f.cov.diagonal()), np.isinf(smoothed.var[-1]))
    for t in (0, n // 5, n - 1):
        assert_law(smoothed.mean[t], smoothed.var[t], dense.state(t))
        assert_law(smoothed.signal[t, None], smoothed.signal_var[t, None], dense.signal(t))


@pytest.mark.parametrize("kind", ["KalmanFilter", "LaplaceFilter", "ExtendedKalmanFilter", "UnscentedKalmanFilter"])
def test_updates_and_forecasts(kind, dense):
    f = getattr(ssm, kind)(MODEL)
    for y in Y:
        f.update(y)
    assert abs(f.loglik - dense.loglik) < 1e-6
    forecast = f.forecast(30)
    for h in (0, 29):
        assert_law(forecast.mean[h, None], forecast.var[h, None] - 1, dense.signal(len(Y) + h))


def test_a_yearly_season_without_state_noise_is_least_squares():
    y, angles = seasonal_data(), np.outer(np.arange(1095 + 365), np.arange(1, 21)) * 2 * np.pi / 365.25
    design = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
    expected = design[1095:] @ np.linalg.lstsq(design[:1095], y)[0]
    for f in ssm.KalmanFilter(long_season()), ssm.DiscountFilter(long_season(), discount=1.0):
        f.run(y)
        assert_allclose(f.forecast(365).mean, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("harmonics", [3, 20])
def test_the_discount_filters_likelihood_is_that_of_a_regression(harmonics, unit):
    """With flat priors on the coefficients and on the log of the variance, it follows from the residuals' squares."""
    f = ssm.DiscountFilter(long_season(harmonics, family=ssm.Gaussian()), discount=1.0)
    f.run(Y * unit)
    dense = LeastSquares(long_season(harmonics), Y)
    squares, df = dense.residual @ dense.residual, len(Y) - dense.rank
    expected = dense.loglik + squares / 2 + special.gammaln(df / 2) - df / 2 * np.log(squares * unit**2 / 2)
    assert f.loglik == pytest.approx(expected, abs=1e-3)
    assert f.noise_var / unit**2 == pytest.approx(squares / (df - 2), rel=1e-5)


def test_the_laplace_step_of_a_nearly_gaussian_family(dense):
    f = ssm.LaplaceFilter(long_season(20, 0.01, ssm.GaussianMixture([0.5, 0.5], [0, 0], [1, 1])))
    f.run(Y)
    assert_allclose(f.loglik, dense.loglik, rtol=0, atol=1e-4)
    assert_allclose(f.mean, dense.state(len(Y) - 1)[0], rtol=0, atol=1e-4)


def test_counts_with_a_long_season_are_forecast_as_by_the_mode():
    model, rate = long_season(20, 0.0, ssm.Poisson()), 40 * np.exp(np.sin(2 * np.pi * np.arange(1125) / 365.25))
    f = ssm.LaplaceFilter(model)
    f.run(np.random.default_rng(0).poisson(rate[:1095]))
    assert_allclose(f.forecast(30).mean, rate[1095:], rtol=0.1)


@pytest.mark.parametrize("first", [0, 30, 150])
def test_fixed_lag_and_fixed_point(first, dense):
    f = ssm.KalmanFilter(MODEL, lag=len(Y) - 1 - first)
    f.run(Y[: first + 1])
    f.pin()
    f.run(Y[first + 1 :])
    for found in f.lagged, f.pinned:
        assert_law(found.mean, found.cov.diagonal(), dense.state(first))


@pytest.mark.parametrize("width", [1e9, 1e12, 1e20])
def test_a_wide_start_with_a_regressor_that_begins_late_is_smoothed_as_a_diffuse_one(width):
    parts, inputs = ssm.Level(0.1) + ssm.Regression(["x"]), {"x": 1.0 * (np.arange(200) > 150)}
    smoothed = smooth(ssm.Model(parts, ssm.Gaussian(1), initial=(0, width)), Y[:200], inputs=inputs)
    dense = LeastSquares(ssm.Model(parts, ssm.Gaussian(1)), Y[:200], inputs)
    assert_law(smoothed.mean[50], smoothed.var[50], dense.state(50))


def test_draws_have_the_smoothed_law(dense):
    draws = sample_states(MODEL, Y, n_draws=400, seed=0)
    for t in (0, 40, len(Y) - 1):
        mean, cov = dense.state(t)
        scores = np.linalg.solve(np.linalg.cholesky(cov), (draws[:, t] - mean).T)
        assert abs(scores.mean(axis=1)).max() < 4.5 / np.sqrt(400)
        assert abs(scores.var() - 1) < 4.5 * np.sqrt(2 / scores.size)


def test_a_bank_with_streams_of_different_ages(dense, tmp_path):
    bank = ssm.Bank(MODEL, ["early", "twin", "late"])
    for t in range(len(Y) + 20):
        if t == 50:
            bank.save(tmp_path / "bank.npz")
            bank = ssm.load(tmp_path / "bank.npz")
            bank["twin"] = bank["early"]
        rows = {key: Y[t - age] for key, age in {"early": 0, "twin": 0, "late": 20}.items() if 0 <= t - age < len(Y)}
        bank.update(list(rows.values()), keys=list(rows))
    assert_allclose(bank.loglik, dense.loglik, rtol=0, atol=1e-6)
    for mean, var in zip(bank.mean, bank.var, strict=True):
        assert_law(mean, var, dense.state(len(Y) - 1))


def test_a_checkpoint_or_a_refused_row_in_the_diffuse_phase_changes_no_bit(tmp_path):
    for model, y in (MODEL, Y), (long_season(20, 0.0, ssm.GaussianMixture([0.5, 0.5], [0, 0], [1, 2])), Y):
        whole, f = ssm.LaplaceFilter(model), ssm.LaplaceFilter(model)
        whole.run(y)
        f.run(y[:60])
        if model is MODEL:
            with pytest.raises(ssm.DataError):
                f.update(1e308)
        f.save(tmp_path / "f.npz")
        f = ssm.load(tmp_path / "f.npz")
        f.run(y[60:])
        assert_array_equal(f.mean, whole.mean)
        assert f.loglik == whole.loglik


def test_released_checkpoints_go_on_from_a_diffuse_phase(dense):
    y = seasonal_data()[:500]
    f = ssm.load(RELEASED / "short_season.npz")
    f.run(y[6:])
    short = LeastSquares(f.model, y)
    assert abs(f.loglik - short.loglik) < 1e-6
    assert_law(f.pinned.mean, f.pinned.var, short.state(2))
    assert_law(f.lagged.mean, f.lagged.cov.diagonal(), short.state(496))
    expected, f, bank = (
        LeastSquares(MODEL, y).state(499),
        *(ssm.load(RELEASED / f"{n}.npz") for n in ("long_season_4", "bank")),
    )
    f.run(y[4:])
    bank.update(y[4:], keys=["a"] * 496)
    assert_law(f.mean, f.cov.diagonal(), expected)
    assert_law(bank.mean[0], bank.var[0], expected)
    late = ssm.load(RELEASED / "long_season_60.npz")  # its digits were lost before it was saved
    late.run(y[60:])
    assert not late.diffuse and abs(late.forecast().mean - f.forecast().mean) < 3


@pytest.mark.slow
@pytest.mark.parametrize("case", ["yearly", "daily and weekly", "shared harmonics"])
def test_fits_converge_with_standard_errors(case):
    if case == "yearly":
        seasons = ssm.Seasonal(365.25, form="trig", harmonics=20)
    else:
        weekly = ssm.Seasonal(168, form="trig", harmonics=6 if case == "daily and weekly" else 10, name="weekly")
        seasons = ssm.Seasonal(24, form="trig", harmonics=4) + weekly
    model = ssm.Model(ssm.Level() + seasons)
    truth = {name: {"obs.var": 1.0, "level.var": 0.05}.get(name, 1e-3) for name in model.params}
    y = model.with_params(truth).simulate(1095, seed=0).y
    found = fit(model, y)
    assert found.converged
    assert abs(found.loglik - LeastSquares(found.model, y).loglik) < 1e-6
    assert all(0 < found.se[name] < 2 * value for name, value in truth.items())
    gain = found.loglik - loglik(model.with_params(truth), y).value
    assert 0 <= 2 * gain < stats.chi2.isf(1e-3, len(truth))


@pytest.mark.parametrize("make", [ssm.KalmanFilter, ssm.LaplaceFilter, ssm.DiscountFilter])
def test_a_regressor_may_stay_zero_for_long(make):
    """Its coefficient stays diffuse, while what is left of the rest of the start fades past the least float."""
    y, trend, noise = np.random.default_rng(0).normal(size=5_000), ssm.Trend(1.0, 0.5), ssm.Gaussian(1.0)
    plain, f = make(ssm.Model(trend, noise)), make(ssm.Model(trend + ssm.Regression(["x"]), noise))
    assert_allclose(f.run(y, {"x": 0 * y}).logp[2:], plain.run(y).logp[2:], rtol=1e-8)
    f.update(plain.forecast().mean[0] + 3, {"x": 1.0})
    assert f.mean[-1] == pytest.approx(3)
