from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import streamssm as ssm
from streamssm.offline import rolling_backtest

MEAN = ssm.Model(ssm.Level(0.0), ssm.Gaussian(4.0))  # its forecast is N(the mean of n values, 4 + 4 / n)


def seasonal(n=48, seed=0):
    rng = np.random.default_rng(seed)
    y = 50 + 5 * np.tile([1.0, -2, 0, 1], n // 4) + rng.normal(size=n).cumsum() + rng.normal(size=n)
    return pd.Series(y, pd.period_range("2000Q1", periods=n, freq="Q"))


def test_the_scores_agree_with_a_hand_computation():
    result = rolling_backtest(
        [1, 5, 3, 7, 2, 12.0], horizon=2, origins=2, step=1, model=MEAN, period=2, quantiles=[0.9]
    )
    rows, z = result.forecasts, NormalDist().inv_cdf(0.9)
    assert (rows["origin"].tolist(), rows["time"].tolist()) == ([2, 2, 3, 3], [3, 4, 4, 5])
    np.testing.assert_allclose([rows["forecast"], rows["naive_forecast"]], [[3, 3, 4, 4], [5, 3, 3, 7]])
    first, second = 3 + z * (16 / 3) ** 0.5, 4 + z * 5**0.5
    pinball = (0.9 * (7 - first) + 0.1 * (first - 2) + 0.1 * (second - 2) + 0.9 * (12 - second)) / 4
    naive = 0.1 * (5 + 2 * z - 7) + 2 * 0.1 * (3 + 2 * z - 2) + 0.9 * (12 - 7 - 2 * z)
    expected = {"mase": 15 / 8, "mae": 15 / 4, "rmse": (85 / 4) ** 0.5, "bias": 9 / 4, "coverage": 0.75}
    expected |= {"pinball": pinball, "scaled_pinball": pinball / 2, "naive_mase": 9 / 8, "naive_pinball": naive / 4}
    assert {name: result.scores[name] for name in expected} == pytest.approx(expected)
    assert result.by_step["mase"] == pytest.approx([6 / 4, 9 / 4]) and result.scores["naive_coverage"] == 0.75


def test_the_naive_keeps_its_phase_over_gaps_and_widens_by_cycle():
    time, y = [0, 1, 2, 4, 5, 6, 7], [1.0, 10, 3, 6, 0, 0, 0]
    rows = rolling_backtest(y, time=time, horizon=3, origins=1, model=MEAN, period=2).forecasts
    assert rows["naive_forecast"].tolist() == [10, 6, 10] and rows["scale"][0] == 2.5
    sd = (rows["naive_upper"] - rows["naive_forecast"]) / NormalDist().inv_cdf(0.975)
    np.testing.assert_allclose(sd**2, 6.5 * np.array([2, 1, 3]))


@pytest.mark.parametrize("model", [None, ssm.Model(ssm.Level() + ssm.Seasonal(4))])
@pytest.mark.parametrize("refit_every", [1, 0])
def test_later_values_leave_earlier_forecasts_unchanged(model, refit_every):
    y = seasonal().to_numpy()
    changed = np.append(y[:40], -100 * y[40:])
    one, other = (
        rolling_backtest(own, horizon=4, origins=3, model=model, refit_every=refit_every).forecasts
        for own in (y, changed)
    )
    for name in ("forecast", "lower", "upper", "naive_forecast", "naive_upper", "scale"):
        np.testing.assert_array_equal(one[name][:8], other[name][:8])
        assert (one[name][8:] != other[name][8:]).all()


def test_each_origin_has_the_forecast_of_a_fit_up_to_it_or_of_the_last_filter():
    y = seasonal()
    rows = rolling_backtest(y, horizon=4, origins=3, refit_every=2).forecasts
    f = ssm.offline.auto(y[:36]).filter()
    first = f.forecast(4).mean
    f.run(y[36:40])
    expected = [first, f.forecast(4).mean, ssm.offline.auto(y[:44]).forecast(4).mean]
    np.testing.assert_allclose(rows["forecast"], np.ravel(expected))
    assert rows["time"].tolist() == list(y.index[36:]) and rows["origin"][0] == y.index[35]


def test_keys_are_scored_apart_and_together():
    series = {"a": seasonal(), "b": 1000 * seasonal(seed=1), "short": seasonal(4), "flat": 0 * seasonal()}
    table = pd.concat(series, names=["key", "quarter"]).rename("y").reset_index().sample(frac=1, random_state=0)
    model = ssm.Model(ssm.Level() + ssm.Seasonal(4))
    with pytest.warns(ssm.FailedFitsWarning):
        result = rolling_backtest(table, key="key", horizon=4, origins=2, model=model)
    by_key = result.by_key.set_index("key")
    alone = [rolling_backtest(series[key], horizon=4, origins=2, model=model).scores["mase"] for key in "ab"]
    assert by_key["mase"][["a", "b"]].tolist() == pytest.approx(alone) and np.isnan(by_key["mase"]["flat"])
    assert result.scores["mase"] == pytest.approx(np.mean(alone)) and list(result.skipped) == ["short"]
    assert result.scores["fallbacks"] == 8 and "Series without a score: 1" in result.summary()
    top, mase, *_ = all_axes = Figure().subplots(4)
    ssm.plots.rolling_backtest(result, ["a"], ax=all_axes)
    drawn = np.sort([line.get_ydata() for line in top.lines if line.get_label() == "forecast"], axis=None)
    np.testing.assert_array_equal(drawn, np.sort(result.series("a")[2]["forecast"]))
    np.testing.assert_array_equal(mase.lines[0].get_ydata(), result.by_step["mase"])


@pytest.mark.filterwarnings("error")
def test_times_may_come_beside_one_series():
    y = seasonal().to_numpy()
    plain = rolling_backtest(y, origins=2)
    for data in (y, pd.Series(y)):
        assert rolling_backtest(data, time=np.arange(48) + 1900, origins=2).scores == plain.scores


def test_a_value_that_the_filter_refuses_between_fits_costs_only_the_origins_after_it():
    counts = ssm.Model(ssm.Level(0.1), ssm.Poisson())
    with pytest.warns(ssm.FailedFitsWarning, match="origins at which the model failed"):
        result = rolling_backtest([3, 4, 2, 5, 3, -1, 4.0], origins=4, model=counts)
    assert result.forecasts["fallback"].tolist() == ["", "", "", "average"]
