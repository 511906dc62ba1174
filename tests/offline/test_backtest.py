import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import streamssm as ssm

WALK = ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=2.0))


@pytest.mark.parametrize("horizon", [1, 3])
def test_each_row_is_forecast_from_earlier_rows_alone(horizon):
    y, f = np.random.default_rng(0).normal(size=12).cumsum(), ssm.KalmanFilter(WALK)
    y[5] = np.nan
    result = ssm.offline.backtest(f, y, horizon=horizon)
    assert f.steps == 0 and result.scores["scored"] == 11 - horizon
    f.run(y[:-horizon])
    ahead = f.forecast(horizon)
    law = stats.norm(ahead.mean[-1], ahead.var[-1] ** 0.5)
    crps = (
        integrate.quad(lambda x: law.cdf(x) ** 2, -50, y[-1])[0]
        + integrate.quad(lambda x: law.sf(x) ** 2, y[-1], 50)[0]
    )
    np.testing.assert_allclose(
        [result.forecast[-1], result.upper[-1], result.crps[-1]], [law.mean(), law.ppf(0.975), crps]
    )
    assert result.scores["naive_mae"] > 0 and len(result.to_pandas()) == 12


def test_the_crps_of_counts_is_the_sum_over_their_support():
    y, support = np.random.default_rng(0).poisson(3, 200), np.arange(40)
    model = ssm.Model(ssm.AR(1, coef=[0.0], var=1e-12, mean=np.log(3)), ssm.Poisson())
    errors = ssm.offline.backtest(ssm.LaplaceFilter(model), y).crps - (
        (stats.poisson.cdf(support, 3) - (support >= y[:, None])) ** 2
    ).sum(axis=1)
    assert errors.std() < 0.1 and abs(errors.mean()) < 4 * errors.std() / 200**0.5


def test_the_monitors_interval_is_calibrated_in_any_units():
    y = np.random.default_rng(0).standard_t(4, 5_000)
    scores, scaled = (ssm.offline.backtest(None, values, level=0.9).scores for values in (y, 1e6 + 1e3 * y))
    assert scores["coverage"] == pytest.approx(0.9, abs=4 * (0.09 / 5_000) ** 0.5)
    assert scaled["crps"] == pytest.approx(1e3 * scores["crps"], rel=1e-3)


def test_windows_count_incidents_and_not_alarms():
    y = np.random.default_rng(0).normal(size=1_000)
    y[[300, 500, 560, 800]] += 40
    scores = ssm.offline.backtest(None, y, train=400, windows=[(290, 310), (495, 600), (700, 710)]).scores
    assert [scores[name] for name in ("alarms", "false_alarms", "windows", "detected", "mean_delay")] == [3, 1, 2, 1, 5]
    assert scores["precision"] == scores["recall"] == scores["f1"] == 0.5


@pytest.mark.parametrize(
    ("f", "options", "words"),
    [
        (WALK, {}, "takes a filter"),
        (None, {"horizon": 2}, "needs a model"),
        (None, {"train": 3}, "not scored"),
        (None, {"windows": [(2, 1)]}, "ends before"),
        (None, {"windows": [1, 2]}, "pairs"),
        (None, {"windows": [("2024-01-01", "2024-01-02")]}, "dates"),
    ],
)
def test_refusals(f, options, words):
    with pytest.raises(ValueError, match=words):
        ssm.offline.backtest(f, [1.0, 2.0, 3.0], **options)


def test_the_table_keeps_the_index_and_the_names_of_the_series():
    table = pd.DataFrame({"a": [1.0, 2, 1], "b": [50.0, 60, 55]}, pd.period_range("2024-01", periods=3, freq="M"))
    result = ssm.offline.backtest(
        ssm.KalmanFilter(ssm.Model(ssm.Level(np.eye(2), dim=2), ssm.Gaussian(np.eye(2)))), table
    )
    rows = result.to_pandas()
    assert rows.index.equals(table.index) and rows["forecast[b]"].iloc[1] == 50 and "crps[a]" in rows
    assert result.summary().split("\n")[0].split()[-2:] == ["a", "b"]


class ByRows(ssm.KalmanFilter):
    """A subclass is replayed one row at a time."""


@pytest.mark.parametrize("horizon", [1, 3, 40])
def test_blocks_of_kalman_forecasts_are_those_of_single_rows(horizon):
    rng = np.random.default_rng(0)
    y, x, time = rng.normal(size=30), rng.normal(size=30), rng.integers(0, 3, 30).cumsum()
    y[[0, 9, 10]] = x[9] = np.nan
    model = ssm.Model(ssm.Trend(0.1, 0.01) + ssm.Regression(["x"]), ssm.Gaussian(1.0))
    fast, slow = (
        ssm.offline.backtest(kind(model), y, inputs={"x": x}, time=time, horizon=horizon)
        for kind in (ssm.KalmanFilter, ByRows)
    )
    for name in ("forecast", "upper", "crps"):
        np.testing.assert_allclose(*(getattr(result, name)[~np.isnan(y)] for result in (fast, slow)))
