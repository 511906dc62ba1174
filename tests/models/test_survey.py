"""The rotating panel model of van den Brakel and Krieg, against matrices that are written out."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import streamssm as ssm

WAVES, ERRORS = [f"wave{j}" for j in range(1, 6)], [f"se{j}" for j in range(1, 6)]
SURVEY = ssm.Model(
    ssm.Trend(level_var=0, loadings=[WAVES, "claimants"])
    + ssm.Seasonal(4, var=0.01, loadings=[WAVES])
    + ssm.Level(var=ssm.Free(1.0), loadings=WAVES[1:], name="bias")
    + ssm.SurveyErrors(ERRORS, lag=3, loadings=WAVES)
    + ssm.Intervention(20, loadings=WAVES, name="redesign"),
    ssm.Gaussian([0, 0, 0, 0, 0, ssm.Free()]),
    series=[*WAVES, "claimants"],
)
SLOPES = np.array([[0.04, 0.03], [0.03, 0.05]])
TRUTH = {"trend.slope_var": SLOPES, "bias.var": 0.1, "survey_error.corr": 0.4, "obs.var": [0, 0, 0, 0, 0, 1.5]}


def simulated(n, seed):
    """From the model's equations, without the library."""
    rng = np.random.default_rng(seed)
    se, u, season = rng.uniform(1, 3, (n, 5)), rng.normal(size=(n + 3, 5)), [3.0, -1.0, 0.0]
    for t in range(3, n + 3):
        u[t, 1:] = 0.4 * u[t - 3, :-1] + np.sqrt(1 - 0.4**2) * u[t, 1:]
        season.append(rng.normal(-sum(season[-3:]), 0.1))
    trends = 500 + rng.multivariate_normal([0, 0], SLOPES, n).cumsum(axis=0).cumsum(axis=0)
    bias = np.pad(rng.normal(0, np.sqrt(0.1), (n, 4)).cumsum(axis=0) - 5, ((0, 0), (1, 0)))
    waves = (trends[:, 0] + season[3:])[:, None] + bias + se * u[3:] + np.outer(np.arange(n) >= 20, [8, 6, 4, 4, 4])
    y = np.column_stack([waves, rng.normal(trends[:, 1], np.sqrt(1.5))])
    return pd.DataFrame(y, columns=SURVEY.series), pd.DataFrame(se, columns=ERRORS), trends[:, 0]


def test_errors_have_the_stated_sizes_and_correlations():
    n, corr, scale = 9, np.array([0.5, -0.3]), np.array([1.0, 2.0, 0.5])
    rng = np.random.default_rng(0)
    se, y, cov = rng.uniform(1, 3, (n, 3)), rng.normal(size=(n, 3)), np.zeros((n, 3, n, 3))
    for s, i, t, j in np.ndindex(cov.shape):
        if s - 2 * i == t - 2 * j:  # the same sample
            cov[s, i, t, j] = se[s, i] * scale[i] * se[t, j] * scale[j] * corr[min(i, j) : max(i, j)].prod()
    model = ssm.Model(ssm.SurveyErrors(ERRORS[:3], corr, lag=2, scale=scale), ssm.Gaussian(0.0))
    found = ssm.offline.loglik(model, y, inputs=dict(zip(ERRORS, se.T, strict=False))).value
    assert found == pytest.approx(stats.multivariate_normal(cov=cov.reshape(3 * n, -1)).logpdf(y.ravel()))


def test_a_negative_standard_error_is_refused():
    data, se, _ = simulated(5, 0)
    with pytest.raises(ssm.DataError, match="'se1' must be at least 0"):
        ssm.offline.smooth(SURVEY.with_params(TRUTH), data, inputs=-se)


def test_the_whole_model_is_that_of_matrices_written_out():
    data, se, _ = simulated(n := 40, 1)
    data.iloc[7, 2] = data.iloc[-1, 5] = np.nan
    trend, season = [[1, 1], [0, 1]], [[-1, -1, -1], [1, 0, 0], [0, 1, 0]]
    errors = np.eye(15, k=-5)  # five waves, at ages 0, 1 and 2
    errors[np.arange(1, 5), np.arange(10, 14)] = 0.4
    transition = linalg.block_diag(trend, trend, season, np.eye(4), np.eye(5), errors)
    cov = np.diag([0, 0, 0, 0, 0.01, 0, 0, *[0.1] * 4, *[0] * 5, 1, *[1 - 0.4**2] * 4, *[0] * 10])
    cov[1:4:2, 1:4:2] = SLOPES
    design = np.zeros((n, 6, 31))
    design[:, :5, 0] = design[:, :5, 4] = design[:, 5, 2] = 1
    design[:, 1:5, 7:11], design[20:, :5, 11:16] = np.eye(4), np.eye(5)
    design[:, :5, 16:21] = se.to_numpy()[:, None] * np.eye(5)
    by_hand = ssm.LinearGaussian(transition, ssm.Input("design"), cov, np.diag(TRUTH["obs.var"]))
    expected = ssm.offline.smooth(by_hand, data, inputs={"design": design})
    found = ssm.offline.smooth(SURVEY.with_params(TRUTH), data[data.columns[::-1]], inputs=se)
    assert found.loglik == pytest.approx(expected.loglik)
    for name, i in {"trend.level[0]": 0, "trend.level[claimants]": 2, "bias[wave3]": 8, "redesign[wave2]": 12}.items():
        np.testing.assert_allclose(found.to_pandas()[name], expected.mean[:, i], atol=1e-6)
        np.testing.assert_allclose(found.to_pandas()[f"{name}.var"], expected.var[:, i], atol=1e-6)


@pytest.mark.slow
def test_a_fit_recovers_the_truth():
    data, se, trend = simulated(300, 2)
    fit = ssm.offline.fit(SURVEY, data, inputs=se)
    assert fit.converged
    for name, value in TRUTH.items():
        assert np.all(abs(fit.params[name] - np.array(value)) <= 3.5 * fit.se[name]), name
    table = ssm.offline.smooth(fit.model, fit.series).to_pandas()
    assert ((table["trend.level[0]"] - trend) ** 2 < 3.5**2 * table["trend.level[0].var"]).mean() > 0.98
    last = table.iloc[-1]
    for wave, size in zip(WAVES, [8, 6, 4, 4, 4], strict=True):
        assert abs(last[f"redesign[{wave}]"] - size) < 3.5 * np.sqrt(last[f"redesign[{wave}].var"])
