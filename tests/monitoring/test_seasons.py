"""Seasons as they really are: a day and a week, real periods, jobs, and the clock."""

import numpy as np
import pandas as pd
import pytest

import streamssm as ssm
from tests.support.monitoring import alarms, noise


def traffic(per_day, days):
    """The time in days, and the height of the daily peak, which is lower at weekends."""
    t = np.arange(days * per_day) / per_day
    return t, 300 * np.exp(-(((t % 1 - 0.58) / 0.2) ** 2)) * np.where(t % 7 >= 5, 0.6, 1)


@pytest.mark.parametrize("per_day", [24, 96, 288, 1_440, 5_760])
@pytest.mark.parametrize("lost", [0.7, 1.0])
def test_a_day_and_a_week_are_found_and_a_quiet_thursday_is_an_incident(per_day, lost):
    t, peak = traffic(per_day, 28)
    monitor = ssm.Monitor()
    alarm = monitor.run(100 + peak * np.where(t // 1 == 24, 1 - lost, 1) + 5 * noise(len(t))).alarm
    assert monitor.periods == [per_day, 7 * per_day] and monitor.period == per_day
    assert alarm[(t >= 24) & (t < 24.6)].any()
    assert alarm[t >= 25.2].sum() <= 1 + 3 * 2.8 * per_day / 5_000  # the weekend is no incident


@pytest.mark.parametrize("period", [7.5, 24.5, 250, 365, 365.25, 370, 1_000])
def test_any_real_period_is_found(period):
    step = np.arange(int(max(12 * period, 1_000)))
    monitor = ssm.Monitor()
    reports = monitor.run(10 * np.sin(2 * np.pi * step / period) + noise(len(step)))
    assert monitor.periods == [pytest.approx(period, rel=0.001)]
    assert np.std((reports.y - reports.expected)[-len(step) // 5 :]) < 1.25


@pytest.mark.parametrize(("per_day", "rows"), [(288, 2), (1_440, 10), (1_440, 1), (5_760, 3)])
@pytest.mark.parametrize("swing", [0, 20])
def test_a_narrow_daily_job_is_expected_and_the_same_burst_at_another_hour_is_not(per_day, rows, swing):
    step = np.arange(32 * per_day)
    job = (step % per_day >= per_day // 8) & (step % per_day < per_day // 8 + rows)
    stray = 30 * per_day + per_day // 2
    y = noise(len(step)) + 40 * job + swing * np.sin(2 * np.pi * step / per_day)
    y[stray : stray + rows] += 40
    alarm = ssm.Monitor().run(y).alarm
    assert alarm[stray] and not alarm[job & (step > 10 * per_day)].any()


def test_a_job_may_start_a_little_late():
    rng, y = np.random.default_rng(0), noise(20 * 1_440)
    starts = np.arange(20) * 1_440 + 180 + rng.integers(0, 5, 20)
    y[starts[:, None] + np.arange(3)] += 40
    alarm = ssm.Monitor().run(y, time=pd.date_range("2024-01-01", periods=len(y), freq="min")).alarm
    assert not alarm[starts[6:, None] + np.arange(3)].any()


@pytest.mark.parametrize(("freq", "months"), [("D", 30), ("h", 10), ("5min", 6)])
def test_month_ends_are_expected_and_the_same_burst_in_mid_month_is_not(freq, months):
    time = pd.date_range("2023-01-01", pd.Timestamp("2023-01-01") + pd.DateOffset(months=months), freq=freq)
    stray = (time.day == 14) & (time > time[-1] - pd.Timedelta("20D"))
    alarm = ssm.Monitor().run(noise(len(time)) + 40 * (time.is_month_end | stray), time=time).alarm
    assert alarm[stray.argmax()] and not alarm[time.is_month_end & (time >= "2023-05-01")].any()


@pytest.mark.parametrize("freq", ["h", "5min", "min"])
def test_a_declared_day_is_in_use_on_day_two(freq):
    time = pd.date_range("2024-01-01", "2024-01-03", freq=freq, inclusive="left")
    y, half = 50.0 * ((time.hour >= 9) & (time.hour < 17)) + noise(len(time)), len(time) // 2
    monitor = ssm.Monitor(seasons=["1d", "7d"])
    reports = monitor.run(y, time=time)
    assert monitor.periods == [half] and not reports.alarm[half:].any()
    assert np.median(abs(y - reports.expected)[half:][time.hour[half:] // 2 == 6]) < 3


def test_declared_seasons_are_the_only_ones():
    y = 10 * np.sin(2 * np.pi * np.arange(600) / 24) + noise(600)
    for seasons, periods in (([], []), (48, [48]), ([24.5], [24.5])):
        monitor = ssm.Monitor(seasons=seasons)
        monitor.run(y)
        assert monitor.periods == periods
    monitor.configure(seasons=None)
    monitor.run(np.tile(y, 2))
    assert monitor.period == 24


@pytest.mark.parametrize("flaw", ["repeated", "absent", "swapped", "far ahead"])
def test_the_phase_follows_the_time_and_not_the_count_of_rows(flaw):
    rows = np.arange(20 * 288)
    y, minutes = 30.0 * (rows % 288 >= 144) + noise(len(rows)), 5 * rows
    sent = {
        "repeated": np.insert(rows, 3_000, 3_000),
        "absent": np.delete(rows, range(3_000, 3_100)),
        "swapped": np.r_[:3_000, 3_001, 3_000, 3_002 : len(rows)],
    }.get(flaw, rows)
    minutes[3_000] += 1_440 * 3_000 * (flaw == "far ahead")
    time = np.datetime64("2024-01-01") + minutes[sent].astype("timedelta64[m]")
    assert [at for at in alarms(y[sent], time=time, false_alarm_every=50_000) if at > 2_000] == []


@pytest.mark.parametrize("start", ["2024-01-15", "2024-09-09"])
@pytest.mark.parametrize("seasons", [None, ["1d", "7d"]])
def test_office_hours_keep_their_place_when_the_clocks_change(start, seasons):
    time = pd.date_range(start, periods=24 * 70, freq="h", tz="America/New_York")
    y = 100 + 50.0 * ((time.hour >= 9) & (time.hour < 17) & (time.day_of_week < 5)) + noise(len(time))
    y[24 * 59 + 3] += 20
    assert [at for at in alarms(y, time=time, seasons=seasons) if at > 24 * 50] == [24 * 59 + 3]


def test_a_season_outlives_a_change_of_the_scrape_interval():
    seconds = np.r_[np.arange(0, 6 * 86_400, 300), np.arange(6 * 86_400, 8 * 86_400, 60)]
    y = 30 * np.sin(2 * np.pi * seconds / 86_400) + noise(len(seconds))
    monitor = ssm.Monitor(false_alarm_every=50_000)
    alarm = monitor.run(y, time=seconds.astype("datetime64[s]")).alarm
    assert monitor.periods == [1_440] and not alarm[1_000:].any()


def test_a_season_that_ends_is_dropped():
    step = np.arange(12_000)
    monitor = ssm.Monitor()
    monitor.run(5 * np.sin(2 * np.pi * step / 24) * (step < 600) + noise(len(step)))
    assert monitor.periods == []


@pytest.mark.parametrize("growth", [0.0, 0.05])
@pytest.mark.parametrize("period", [24, 288, 1_440])
@pytest.mark.parametrize("start", [0.0, 0.1, 0.25, 0.5, 0.9])
def test_the_first_swing_of_a_declared_season_is_not_taken_for_growth(start, period, growth):
    t = np.arange(8 * period)
    truth = 100 + growth * t + 30 * np.sin(2 * np.pi * (t / period + start))
    out = ssm.Monitor(seasons=[period]).run(truth + np.random.default_rng(0).normal(0, 0.5, len(t)))
    assert abs(out.expected - truth)[-period:].max() < 3
