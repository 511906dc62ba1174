"""`auto`, on series whose structure is known."""

import numpy as np
import pandas as pd
import pytest

import streamssm as ssm
from streamssm.offline import auto
from streamssm.offline.automatic.estimation import structural_variances
from tests.support.data import outside_path

pytestmark = pytest.mark.filterwarnings("error")


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def wave(n, period, size=3.0):
    return size * np.sin(2 * np.pi * np.arange(n) / period)


MONTHLY = 50 + 0.2 * np.arange(96) + wave(96, 12, 8) + noise(96)


@pytest.mark.parametrize(
    "y",
    [
        [3.5],
        [0],
        [-2],
        [np.nan, 7, np.nan],
        [1, 2],
        [1, 2, 4],
        [5, 1, 9, 2, 7],
        [5] * 30,
        [0] * 30,
        [0] * 30 + [9],
        [1] * 30 + [1e9],
        [0, 0, 2.5, 0, 0, 0.1, 0, 0],
        [1, 2, 3, 4] * 8,
        np.where(np.arange(96) % 12 == 3, np.nan, MONTHLY),
        np.where(np.arange(96) % 7, np.nan, MONTHLY),
        np.exp(3 * noise(40).cumsum()),
        np.linspace(40, 1, 40) + noise(40) / 3,
        1e-200 * MONTHLY,
        1e100 * MONTHLY,
        pd.Series([4.0], pd.to_datetime(["2024-01-01"])),
        pd.Series([4.0], pd.period_range("2024-01", periods=1, freq="M")),
    ],
)
@pytest.mark.parametrize("period", [None, 12])
def test_any_series_gets_a_finite_forecast_within_its_range(y, period):
    fit = auto(y, period=period)
    forecast = fit.forecast(24)
    lower, upper = forecast.interval(0.95)
    values = np.concatenate([forecast.mean, lower, upper, forecast.sample(20, seed=0).ravel()])
    assert np.isfinite(values).all() and (lower <= upper).all()
    assert values.min() >= 0 or np.nanmin(y) < 0
    assert "Weights" in fit.summary()
    f = fit.filter()
    assert np.isfinite([f.update(value) for value in (0, -1.5 * np.nanmax(np.abs(y)), None)]).all()


@pytest.mark.parametrize(
    ("y", "periods"),
    [
        (MONTHLY, [12]),
        (wave(300, 17) + noise(300), [17]),
        (wave(400, 29.53) + noise(400), [29.53]),
        (5.0 * (np.arange(200) % 10 == 0) + noise(200), [10]),
        (wave(1000, 24) + 2.0 * (np.arange(1000) % 168 < 48) + noise(1000), [24, 168]),
        (wave(1200, 7) + wave(1200, 365.25) + noise(1200), [7, 365.25]),
        (noise(200), []),
        (noise(200).cumsum(), []),
    ],
)
def test_periods_are_found_without_dates(y, periods):
    assert auto(y).periods == pytest.approx(periods, rel=0.003)


@pytest.mark.parametrize(("freq", "n", "periods"), [("W", 200, [365.25 / 7]), ("D", 800, [7, 365.25]), ("QS", 40, [4])])
def test_periods_come_from_the_calendar(freq, n, periods):
    signal = sum(wave(n + 10, period) for period in periods)
    fit = auto(pd.Series(signal[:n] + noise(n) / 2, pd.date_range("2001-01-01", periods=n, freq=freq)))
    assert fit.periods == pytest.approx(periods) and fit.converged
    assert abs(fit.forecast(10).mean - signal[n:]).max() < 1


def test_forecasts_do_not_depend_on_the_units():
    plain, scaled = auto(MONTHLY).forecast(12), auto(1e6 * MONTHLY).forecast(12)
    np.testing.assert_allclose(scaled.quantile([0.1, 0.9]), 1e6 * plain.quantile([0.1, 0.9]), rtol=1e-5)


@pytest.mark.parametrize("row", [0, 40, 93, 95])
def test_an_outlier_is_left_out(row):
    y = MONTHLY.copy()
    y[row] += 60
    fit = auto(y, period=12)
    assert fit.outliers.tolist() == [row] and not len(fit.shifts) and f"At {row}:" in fit.summary()
    assert abs(fit.forecast(12).mean - auto(MONTHLY, period=12).forecast(12).mean).max() < 1
    np.testing.assert_array_equal(fit.filter().history.y, y)


@pytest.mark.parametrize("row", [50, 92])
def test_a_level_shift_is_followed_and_not_taken_for_a_trend(row):
    fit, plain = auto(MONTHLY + 40 * (np.arange(96) >= row), period=12), auto(MONTHLY, period=12)
    assert fit.shifts.tolist() == [row]
    # Over a whole cycle, since on the log scale the season grows with the level.
    assert abs(np.mean(fit.forecast(12).mean - 40 - plain.forecast(12).mean)) < 0.1 * 40


def test_intermittent_demand_gets_whole_numbers_and_its_mean():
    rng = np.random.default_rng(0)
    y = rng.poisson(4, 300) * (rng.random(300) < 0.25)
    fit = auto(y)
    forecast = fit.forecast(6)
    assert "intermittent" in max(fit.candidates, key=lambda c: c.weight).name
    assert not (forecast.quantile([0.5, 0.9]) % 1).any() and not forecast.quantile(0.5).any()
    assert abs(forecast.mean - 1).max() < 0.6


def test_intervals_cover():
    """Over 60 series the cover has a standard error of under 3%."""
    inside = []
    for seed in range(60):
        y = 100 + noise(46, seed).cumsum() + noise(46, seed + 100)
        lower, upper = auto(y[:40], period=1).forecast(6).interval(0.9)
        inside.append(np.mean((lower <= y[40:]) & (y[40:] <= upper)))
    assert 0.82 < np.mean(inside) < 0.98


def test_variances_are_those_of_the_exact_likelihood_in_a_long_series():
    def model(*variances):
        level, season, measured = variances or [None] * 3
        return ssm.Model(ssm.Level(level) + ssm.Seasonal(4, season, "trig"), ssm.Gaussian(measured))

    y = model(0.3, 0.05, 1.0).simulate(600, seed=0).y
    found, exact = structural_variances(y, 4, None, False), ssm.offline.fit(model(), y).params
    np.testing.assert_allclose([found.level, found.season, found.noise], list(exact.values()), rtol=0.03)


def test_inputs_and_holidays_are_used_saved_and_refitted(tmp_path):
    days, price = pd.date_range("2023-01-01", periods=160), noise(160, 1)
    events = {"fair": days[[20, 70, 110, 155]], "never": ["2030-01-01"]}
    y = pd.Series(50 - 3 * price + 10 * days.isin(events["fair"]) + noise(160) / 3, days)
    fit = auto(y[:150], inputs={"price": price[:150], "unused": np.zeros(150)}, holidays=events)
    future = {"price": price[150:], "unused": 0.0}
    assert abs(fit.forecast(10, future).mean - y[150:]).max() < 2
    fit.filter().save(tmp_path / "f.npz")
    refitted = ssm.offline.refit(ssm.load(tmp_path / "f.npz"))
    np.testing.assert_allclose(refitted.forecast(10, future).mean, fit.forecast(10, future).mean)


def test_irregular_times_are_taken_as_they_are():
    time = np.sort(np.random.default_rng(0).uniform(0, 200, 200))
    fit = auto(3 * np.sin(2 * np.pi * time / 20) + noise(200) / 3, time=time, period=20)
    assert abs(fit.forecast(time=[205.0, 215.0]).mean - [3, -3]).max() < 0.7


def test_the_filter_can_be_monitored_and_refitted_after_its_history_has_wrapped():
    y = 50 + wave(300, 12, 8) + noise(300)
    y[250] += 30
    monitor = ssm.Monitor(auto(y[:120]).filter(history=100))
    assert np.flatnonzero(monitor.run(y[120:]).alarm).tolist() == [130]
    refitted = ssm.offline.refit(monitor).filter
    assert refitted.steps == 300 and abs(refitted.forecast(12).mean - 50 - wave(12, 12, 8)).max() < 2


def test_the_river_forecaster_learns_a_season():
    from streamssm.integrations.river import AutoForecaster

    model = AutoForecaster(period=12, inputs=["promotion"])
    assert model.forecast(2) == [0, 0]
    for t, y in enumerate(MONTHLY[:84]):
        model.learn_one(y + 9 * (t % 5 == 0), {"promotion": 1} if t % 5 == 0 else {})
    assert abs(model.forecast(12, [{}] * 12) - MONTHLY[84:]).mean() < 1.5
    assert model.clone().live is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": []}, "empty"),
        ({"y": [np.nan]}, "missing"),
        ({"y": [1, np.inf]}, "not finite"),
        ({"y": np.ones((5, 2))}, "shape"),
        ({"y": [1.0], "period": 0}, "period"),
        ({"y": [1.0], "holidays": ["2024-01-01"]}, "dates"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ssm.StreamssmError, match=message):
        auto(**arguments)


@pytest.mark.slow
@pytest.mark.parametrize("file", ["page_views.csv", "pedestrians.csv"])
def test_daily_series_with_holidays_beat_the_seasonal_naive(file):
    from bench.auto import daily

    outside_path(f"forecasting/{file}")
    ours, naive, converged = daily(file)
    assert converged and ours < naive


def paused(y, length):
    return np.insert(y, len(y) // 2, np.full(length, np.nan))


@pytest.mark.parametrize(("length", "period"), [(100, None), (200, None), (900, None), (900, 4)])
def test_a_long_pause_hides_no_period_and_adds_none(length, period):
    assert auto(paused(wave(80, 4) + noise(80), length), period=period).periods == [4]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("jump", [0, 30])
def test_the_move_across_a_long_pause_is_not_taken_for_a_step(seed, jump):
    y = noise(80, seed) + 0.3 * noise(80, seed + 10).cumsum()
    fit = auto(paused(y + jump * (np.arange(80) >= 40), 900))
    assert fit.shifts.tolist() == [940] * bool(jump)
    assert fit.forecast().var[0] == pytest.approx(auto(y).forecast().var[0], rel=0.25)


def test_rounding_is_no_period():
    assert auto([4] + [0] * 50).periods == []


MONTH = np.arange(96) % 12


@pytest.mark.parametrize("kept", [MONTH != 5, MONTH % 4 != 1, MONTH % 2 == 1, MONTH % 2 == 0, MONTH % 3 == 2])
def test_months_that_never_had_a_value_get_forecasts_of_the_size_of_the_others(kept):
    forecast = auto(np.where(kept, MONTHLY, np.nan), period=12).forecast(12)
    lower, upper = forecast.interval(0.95)
    assert lower.min() > 30 and upper.max() < 120  # the truth is between 61 and 79
    assert abs(forecast.mean - 70.5).max() < 15


@pytest.mark.parametrize("stride", [0.1, 4, 10])
def test_variances_are_per_step_however_far_apart_the_values_lie(stride):
    walk = 500 + noise(200).cumsum()
    near = auto(walk, time=stride * np.arange(200), period=1).forecast(time=[stride * 200, stride * 209])
    assert near.var == pytest.approx([1, 10], rel=0.45)


def test_a_trend_is_per_step_when_most_steps_have_no_value():
    time = np.random.default_rng(0).integers(1, 9, 50).cumsum()
    y = 90 - 0.05 * time + 0.3 * noise(50)
    spread_out = auto(y, time=time, period=1).forecast(round(7 * np.diff(time).mean()))
    closed_up = auto(y, period=1).forecast(7)
    assert spread_out.mean[-1] == pytest.approx(closed_up.mean[-1], abs=0.25)
    assert spread_out.var[-1] == pytest.approx(closed_up.var[-1], rel=0.3)


@pytest.mark.parametrize(
    ("time", "words"),
    [
        (10 * np.arange(96), "freq=10 would"),
        ((2015 + np.arange(96) / 12).round(3), "freq=1/12 with snap=True"),
        (np.append(np.arange(95), 95.5), "no trend is fitted"),
        (pd.date_range("2025-03-28", periods=96, freq="2h", tz="Europe/Berlin"), "The clocks change"),
        (pd.date_range("2025-05-28", periods=96, freq="2h", tz="Europe/Berlin"), None),
        (np.arange(96), None),
    ],
)
def test_the_summary_says_where_the_times_cost_accuracy(time, words):
    summary = " ".join(auto(MONTHLY, time=time).summary().split())
    assert words in summary if words else "Times" not in summary


def test_a_list_among_the_times_is_named():
    with pytest.raises(ssm.DataError, match="index 1: time must hold one time for each row"):
        auto([1.0, 2.0, 3.0], time=[1, [2, 3], 4])


def test_a_log_model_does_not_blow_up_far_ahead():
    y = 100 * np.exp(0.2 * np.convolve(noise(440), 0.95 ** np.arange(41), "valid") + wave(400, 7, 0.2))
    fit = auto(y, period=7)
    forecast = fit.forecast(365)
    assert fit.transform == "log" and forecast.mean.max() < y.max() and forecast.quantile(0.975).max() < 10 * y.max()
    assert forecast.sample(200, seed=0)[:, -1].max() < 30 * y.max()


def test_a_square_root_does_not_blow_up_either():
    assert auto([98.5, 1e-7, 1e-7, 101.9, 106.9]).forecast(24).mean.max() < 500


def test_the_filter_forecasts_across_a_long_gap_as_the_fit_does():
    fit = auto(100 * np.exp(0.1 * noise(30).cumsum()), period=1)
    ahead, passed = fit.forecast(400), fit.filter().run(np.full(400, np.nan), interval=0.95)
    assert ahead.mean.max() < 2000
    np.testing.assert_allclose(passed.forecast, ahead.mean)


def seasonal_sales(n, seed):
    """The values, and the truth for the following year."""
    truth = 100 * np.exp(wave(n + 12, 12, 0.15))
    return truth[:n] * np.exp(0.03 * noise(n, seed)), truth[n:]


@pytest.mark.parametrize("n", [24, 36, 72])
@pytest.mark.parametrize("factor", [0, 10, 1000])
def test_an_outlier_and_a_season_do_not_hide_each_other(n, factor):
    for row in range(11, 17):
        y, truth = seasonal_sales(n, row)
        y[row] *= factor
        fit = auto(y, period=12)
        assert fit.periods == [12] and row in fit.outliers
        assert abs(fit.forecast(12).mean / truth - 1).mean() < 0.06


@pytest.mark.parametrize("n", [24, 36])
def test_a_shift_and_a_season_do_not_hide_each_other(n):
    for row in range(13, 19):  # after exactly one of two cycles, a shift is the same as a slope with another season
        y, truth = seasonal_sales(n, row)
        y[row:] *= 3
        fit = auto(y, period=12)
        assert fit.periods == [12] and fit.shifts.tolist() == [row]
        assert abs(fit.forecast(12).mean / (3 * truth) - 1).mean() < 0.1


@pytest.mark.parametrize("peaks", [(3, 2), (3, 2, 4)])
def test_a_peak_of_every_year_is_no_outlier(peaks):
    y = seasonal_sales(12 * len(peaks), 0)[0]
    y[5::12] *= peaks
    fit = auto(y, period=12)
    assert fit.periods == [12] and fit.forecast(12).mean[5] > 200


@pytest.mark.parametrize(
    ("y", "outliers"),
    [
        ([101, 128500, 114, 101, 95], [1]),
        ([98, 99, 95, 98, 98, 99, 97, 94, 96, 100, 92300], [10]),
        ([0, 2, 0, 0, 1, 0, 3, 0, 0, 1] * 4 + [1000, 0], [40]),
        ([0, 2, 0, 0, 1, 0, 3, 0, 0, 1] * 4 + [60, 0], []),
        ([0, 0, 1, 0, 0, 0, 200, 0], []),
        ([10, 10, 10, 10, 12], []),
    ],
)
def test_a_gross_outlier_is_left_out_of_a_short_or_sparse_series(y, outliers):
    assert auto(y).outliers.tolist() == outliers


@pytest.mark.parametrize("back", [1, 2])
def test_the_end_of_a_stock_out_is_no_outlier(back):
    y = 100 + noise(200)
    y[-6 - back : -back] = 0
    fit = auto(y, period=1)
    assert fit.shifts.tolist() == [194 - back, 200 - back] and not len(fit.outliers)
    assert abs(fit.forecast(6).mean - 100).max() < 5


def test_a_shop_sells_nothing_on_the_days_when_it_is_always_closed():
    is_open = np.arange(140) % 7 < 5
    mean = auto(np.random.default_rng(0).poisson(50, 140) * is_open, period=7).forecast(7).mean
    assert mean[5:].max() < 1 and mean[:5].mean() == pytest.approx(50, abs=4)
