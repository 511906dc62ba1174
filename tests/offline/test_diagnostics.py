import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import streamssm as ssm
from streamssm.offline import diagnose, fit

NILE = ssm.datasets.nile().y
LEVEL = ssm.Model(ssm.Level(1469.1), ssm.Gaussian(15099))


def test_the_nile_as_in_durbin_and_koopman():
    checks = fit(ssm.Model(ssm.Level()), NILE).diagnostics(lags=9)
    found = checks.skewness, checks.kurtosis - 3, checks.normality[0], checks.heteroscedasticity[0], checks.ljung_box[0]
    assert found == pytest.approx((-0.03, 0.09, 0.05, 0.61, 8.84), abs=0.006)
    assert (checks.n, checks.heteroscedasticity.df, checks.ljung_box.df) == (99, 33, 8)


def test_the_tests_agree_with_their_definitions():
    checks, out = diagnose(LEVEL, NILE), ssm.KalmanFilter(LEVEL).run(NILE)
    errors = (NILE[1:] - out.mean[:-1, 0]) / np.sqrt(out.var[:-1, 0] + 1469.1 + 15099)
    np.testing.assert_allclose(checks.innovations, [np.nan, *errors])
    assert checks.normality[:2] == pytest.approx(tuple(stats.jarque_bera(errors)))
    centred = errors - errors.mean()
    acf = np.correlate(centred, centred, "full")[99:109] / (centred @ centred)
    np.testing.assert_allclose(checks.acf, acf)
    statistic = 99 * 101 * (acf**2 / (99 - np.arange(1, 11))).sum()
    assert checks.ljung_box == pytest.approx((statistic, stats.chi2.sf(statistic, 10), 10))
    assert checks.durbin_watson.statistic == pytest.approx((np.diff(errors) ** 2).sum() / (errors @ errors))
    assert checks.heteroscedasticity.pvalue == pytest.approx(2 * stats.f.cdf(checks.heteroscedasticity[0], 33, 33))


def test_p_values_are_uniform_under_the_model_with_gaps():
    model, rng, pvalues = ssm.Model(ssm.Level(np.eye(2) + 0.5), ssm.Gaussian([1.0, 4.0])), np.random.default_rng(0), []
    for _ in range(100):
        y = np.where(rng.random((300, 2)) < 0.3, np.nan, model.simulate(300, seed=rng).y)
        checks = diagnose(model, y)
        pvalues.append([test.pvalue for test in (checks.ljung_box, checks.heteroscedasticity, checks.durbin_watson)])
    for each in np.moveaxis(pvalues, 1, 0):
        assert stats.kstest(each.ravel(), "uniform").pvalue > 0.005
    assert "Durbin-Watson, y[1]" in checks.summary()


@pytest.mark.parametrize("row", [1, 28, 42, 99])
@pytest.mark.parametrize("kind", ["pulse", "step"])
def test_an_auxiliary_residual_is_the_t_statistic_of_an_intervention(kind, row):
    y = np.where(np.arange(100) % 10 == 3, np.nan, NILE)
    f = ssm.KalmanFilter(ssm.Model(ssm.Level(1469.1) + ssm.Intervention(row, kind), ssm.Gaussian(15099)))
    f.run(y)
    checks = diagnose(LEVEL, y, threshold=1e-9)
    scores = checks.outlier_scores if kind == "pulse" else checks.break_scores["level"]
    assert scores[row] == pytest.approx(f.mean[1] / np.sqrt(f.cov[1, 1]))
    if kind == "pulse":
        assert next(flag.size for flag in checks.outliers if flag.row == row) == pytest.approx(f.mean[1])
    assert np.isnan(checks.outlier_scores[3])
    assert np.isnan(checks.break_scores["level"][0])


def test_outliers_and_breaks_are_dated():
    model = ssm.Model(ssm.Trend(0.01, 1e-5) + ssm.Seasonal(12, 0.001), ssm.Gaussian(1.0))
    y = model.simulate(200, seed=1).y + 8 * (np.arange(200) == 50) + 6 * (np.arange(200) >= 120)
    dated = pd.Series(y, pd.date_range("2000", periods=200, freq="MS"))
    checks = diagnose(model, dated, threshold=4)
    assert (checks.outliers[0].at, checks.outliers[0].size) == (datetime.datetime(2004, 3, 1), pytest.approx(8, abs=3))
    assert (checks.breaks[0].at, checks.breaks[0].name) == (datetime.datetime(2010, 1, 1), "trend.level")
    assert list(checks.break_scores) == ["trend.level", "trend.slope", "seasonal_12"]
    assert checks.to_pandas().index.equals(dated.index)
    assert "2010-01-01" in checks.summary()


def test_skipped_times_count_in_the_lags():
    kept = np.arange(100) % 4 != 2
    skipped = diagnose(LEVEL, NILE[kept], time=np.flatnonzero(kept), lags=8)
    np.testing.assert_allclose(skipped.acf, diagnose(LEVEL, np.where(kept, NILE, np.nan), lags=8).acf)


@pytest.mark.parametrize("y", [[1.0], [1.0, 2.0], [3.0] * 20])
def test_too_little_to_test_gives_no_verdict(y):
    checks = diagnose(LEVEL, y)
    assert np.isnan([checks.normality.pvalue, checks.ljung_box.pvalue, checks.durbin_watson.pvalue]).all()
    assert "No auxiliary residual" in checks.summary()


def test_a_model_without_values_is_sent_to_fit():
    with pytest.raises(ssm.ModelError, match="fit"):
        diagnose(ssm.Model(ssm.Level()), NILE)
