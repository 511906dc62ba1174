"""Every frequency that pandas has, dates with jitter, events inside periods, and zones of other libraries."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil.relativedelta import MO
from numpy.testing import assert_allclose, assert_array_equal
from pandas.tseries import offsets
from pandas.tseries.holiday import USFederalHolidayCalendar

import streamssm as ssm

SEASON = ssm.Model(ssm.Level(0.1) + ssm.Seasonal(5, 0.01), ssm.Gaussian(1))
Y = np.random.default_rng(0).normal(size=30) + 3 * (np.arange(30) % 5)
ABSTRACT = {"BaseOffset", "Tick", "Nano"}
OFFSETS = [getattr(offsets, name)() for name in offsets.__all__ if name not in ABSTRACT] + [
    offsets.BusinessHour(start="10:00", end="17:00"),
    offsets.BusinessHour(2, start=["08:30", "14:00"], end=["12:30", "18:00"]),
    offsets.BusinessDay(offset=dt.timedelta(hours=1)),
    offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
    offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()),
    offsets.SemiMonthEnd(day_of_month=20),
    offsets.FY5253Quarter(weekday=5, variation="last", startingMonth=12),
    offsets.WeekOfMonth(2, week=1, weekday=1),
    offsets.DateOffset(months=1),
    offsets.DateOffset(hours=6),
    offsets.DateOffset(months=1, day=1, weekday=MO(2)),
    offsets.Nano(2_000),
]


def plain_forecast():
    f = ssm.KalmanFilter(SEASON)
    f.run(Y)
    return f.forecast(4).mean


@pytest.mark.parametrize("offset", OFFSETS, ids=lambda offset: type(offset).__name__)
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_an_index_is_one_step_a_row_and_goes_on(offset, zone, tmp_path):
    dates = pd.date_range("2024-01-31 11:00", periods=40, freq=offset, tz=zone)[:34]
    f = ssm.KalmanFilter(SEASON)
    f.run(pd.Series(Y[:25], dates[:25]))
    f.save(tmp_path / "f.npz")
    f = ssm.load(tmp_path / "f.npz")
    for t in range(25, 30):
        f.update(Y[t], time=dates[t])
    forecast = f.forecast(4)
    assert_allclose(forecast.mean, plain_forecast())
    assert list(forecast.to_pandas().index) == list(dates[30:])


def test_a_calendar_has_gaps_and_refuses_dates_that_it_lacks():
    week = offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")
    dates, kept = pd.date_range("2024-01-07", periods=3_000, freq=week), [*range(29), 2_999]
    f, g = ssm.KalmanFilter(SEASON, freq=week), ssm.KalmanFilter(SEASON)
    assert_allclose([f.update(y, time=dates[t]) for y, t in zip(Y, kept, strict=True)], g.run(Y, time=kept).logp)
    with pytest.raises(ssm.DataError, match="not one of the calendar's steps"):
        f.update(1.0, time=dt.datetime(2040, 1, 6))  # a Friday


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1871, 1905),
        pd.Index(np.arange(34) * 5 + 1900),
        pd.Index(1960 + np.arange(34) / 4),
        pd.timedelta_range("1h", periods=34, freq="15min"),
        pd.date_range("2024", periods=34, freq="250ns"),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_that_are_not_dates_go_on(index):
    f = ssm.KalmanFilter(SEASON)
    f.run(pd.Series(Y[:20], index[:20]))
    f.run(pd.Series(Y[20:], index[20:30]))
    table = f.copy().forecast(4).to_pandas()
    assert_allclose(table["mean"], plain_forecast())
    assert_array_equal(table.index, index[30:])
    f.run(pd.Series(Y[:2], index[:2]))  # these do not go on, so positions remain
    assert list(f.forecast(1).to_pandas().index) == [32]


LAST_SATURDAYS = [offsets.Week(weekday=5).rollback(end) for end in pd.date_range("2015", periods=30, freq="QE")]
JITTER = np.random.default_rng(1).integers(-4, 5, 30)


@pytest.mark.parametrize(
    ("times", "freq"),
    [
        (LAST_SATURDAYS, "Q"),
        (list(pd.date_range("2024-01-05", periods=30, freq="7D") - pd.to_timedelta(1 * (JITTER == 4), "D")), "W"),
        (list(pd.date_range("2024-01-05", periods=30, freq="min") + pd.to_timedelta(JITTER, "s")), "min"),
    ],
)
def test_jitter_is_rounded_away_for_a_model_of_whole_steps(times, freq):
    streamed = ssm.KalmanFilter(SEASON, freq=freq)
    for y, time in zip(Y, times, strict=True):
        streamed.update(y, time=time)
    filters = [ssm.KalmanFilter(SEASON), ssm.KalmanFilter(SEASON, freq=freq)]
    for f in filters:
        f.run(Y, time=times)
    for f in (*filters, streamed):
        assert_allclose(f.forecast(4).mean, plain_forecast())
    with pytest.raises(ssm.DataError, match="whole steps"):
        ssm.KalmanFilter(SEASON, freq=freq, snap=False).run(Y, time=times)


def test_a_model_of_continuous_time_keeps_exact_times():
    f = ssm.KalmanFilter(ssm.Model(ssm.Level(1), ssm.Gaussian(1), initial=(0, 0)), freq="min")
    f.run([None, None], time=["2024-01-01T00:00", "2024-01-01T00:01:06"])
    assert_allclose(f.cov, [[1.1]])


@pytest.mark.parametrize("kind", ["pulse", "step", "slope"])
@pytest.mark.parametrize(
    ("index", "at", "row"),
    [
        (pd.period_range("2024-01", periods=9, freq="M"), "2024-06-15", 5),
        (pd.period_range("2024Q1", periods=9, freq="Q-NOV"), "2024-05-31T23:00", 1),
        (pd.period_range("2024-01-01", periods=9, freq="W"), "2024-01-21", 2),
        (pd.period_range("2024-01-01", periods=9, freq="h"), "2024-01-01T03:30", 3),
        (pd.date_range("2024-01", periods=9, freq="MS"), "2024-06-15", 5),
        (pd.date_range("2024-01", periods=9, freq="ME"), "2024-06-15", 5),
        (pd.date_range("2024-01", periods=9, freq="D"), "2024-01-04T15:00", 3),
        (pd.date_range("2024-01", periods=9, freq="h"), "2024-01-01T03:30", 4),  # readings, not periods
    ],
)
def test_an_event_lands_in_the_period_that_holds_it(index, at, row, kind):
    dated, placed = (ssm.Model(ssm.Level(1) + ssm.Intervention(a, kind), ssm.Gaussian(1)) for a in (at, row))
    assert_allclose(ssm.offline.smooth(dated, pd.Series(Y[:9], index)).mean, ssm.offline.smooth(placed, Y[:9]).mean)


@pytest.mark.parametrize(
    "convert",
    [
        pa.array,
        lambda dates: pa.chunked_array([pa.array(dates)]),
        lambda dates: pl.from_arrow(pa.array(dates)),
        lambda dates: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(dates))),
        lambda dates: dates.tz_convert("dateutil/Europe/Berlin"),
    ],
    ids=["arrow", "chunked", "polars", "pandas-arrow", "dateutil"],
)
def test_the_zone_is_kept(convert):
    dates = pd.date_range("2022-09-01", periods=33, freq="MS", tz="Europe/Berlin")
    f = ssm.KalmanFilter(SEASON)
    f.run(Y, time=convert(dates[:30]))
    assert [time.isoformat() for time in f.forecast(3).time] == [time.isoformat() for time in dates[30:]]
