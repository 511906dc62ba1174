import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamssm as ssm

LL = ssm.Model(ssm.Level(var=1), ssm.Gaussian(var=1), initial=(0, 1))
WHOLE = ssm.Model(ssm.Trend(1, 1), ssm.Gaussian(1))


def positions(times, **options):
    """Read from the variance of a level that is never observed."""
    streamed = ssm.KalmanFilter(LL, **options)
    out = streamed.copy().run([None] * len(times), time=times).var[:, 0] - 1
    if "freq" in options:
        assert_allclose([streamed.update(None, time=time) + streamed.cov[0, 0] - 1 for time in times], out)
    return out


@pytest.mark.parametrize("freq", ["250ms", "5min", "h", "D", "B", "W", "2W", "MS", "ME", "QE", "QS", "YE", "YS"])
@pytest.mark.parametrize("zone", [None, "UTC", "America/New_York"])
def test_pandas_ranges_are_one_step_apart_and_continue(freq, zone):
    dates = pd.date_range("2024-03-08", periods=14, freq=freq, tz=zone)
    kept = [0, 1, 2, 3, 4, 5, 6, 7, 10]
    assert_allclose(positions(dates[kept], freq=freq), kept)
    for index in (dates[:11], dates[kept]):  # the second has lost its frequency
        f = ssm.KalmanFilter(WHOLE)
        f.run(pd.Series(1.0, index))
        assert f.time == dates[10]
        assert f.copy().forecast(3).to_pandas().index.astype(dates.dtype).equals(dates[11:])


def test_periods_dates_and_text():
    assert_allclose(positions(pd.period_range("2024Q1", periods=3, freq="Q")), [0, 1, 2])
    assert_allclose(positions([dt.date(2024, 1, 30), dt.date(2024, 2, 29), dt.date(2024, 4, 30)], freq="M"), [0, 1, 3])
    assert_allclose(positions(["2024-01-01T00:00", "2024-01-01T01:30"], freq=dt.timedelta(hours=1)), [0, 1.5])
    assert_allclose(positions(np.array(["2024-01-01", "2024-01-16T12", "2024-03-01"], "M8[h]"), freq="M"), [0, 0.5, 2])


@pytest.mark.parametrize("written", [lambda time: time, lambda time: time.isoformat()], ids=["zone", "offsets"])
def test_hours_elapse_and_days_follow_the_calendar(written):
    berlin = ZoneInfo("Europe/Berlin")
    hours = [dt.datetime(2025, 10, 26, hour, tzinfo=berlin, fold=fold) for hour, fold in [(1, 0), (2, 0), (2, 1)]]
    days = [dt.datetime(2025, 10, day, tzinfo=berlin) for day in (25, 26, 27)]
    assert_allclose(positions(list(map(written, hours)), freq="h"), [0, 1, 2])
    assert_allclose(positions(list(map(written, days)), freq="D"), [0, 1, 2])
    assert_allclose(positions(list(map(written, days)), freq="24h"), [0, 1, 49 / 24])


def test_numbers_count_from_the_first_and_forgive_rounding():
    f = ssm.KalmanFilter(WHOLE)
    f.run([1, 2, 3], time=np.arange(3) + 1871.1)
    f.update(4)
    assert_allclose([f.time, *f.forecast(1).time], [1874.1, 1875.1])
    assert_allclose(positions([1.7e9, 1.7e9 + 601], freq=300, snap=True), [0, 2])


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([0, 3, 0.5], {}, "index 2.*earlier"),
        ([0, 1, np.inf], {}, "index 2.*inf"),
        ([0, 1, 1e300], {}, "index 2.*limit"),
        ([0, 1], {}, "2 times for 3 rows"),
        ([0, 1, 2], {"freq": "D"}, "does not suit"),
        (["2024-01-01", "2024-01-02", "03/01/2024"], {}, "index 2.*ISO"),
        (["2024-01-01", "2024-01-02", "2024-01-03T00:00Z"], {}, "index 2.*time zone"),
        (pd.to_datetime(["2024-01-01", "2024-01-02", None]), {}, "index 2.*NaT"),
        (["2024-01-01T00:00Z", "2024-01-02T00:00Z", "9999-12-31T23:59:59Z"], {"freq": "h"}, "index 2.*must lie"),
        (["2024-01-04", "2024-01-05", "2024-01-06"], {"freq": "B"}, "index 2.*weekend"),
    ],
)
def test_bad_times(times, options, message):
    f = ssm.KalmanFilter(LL, **options)
    with pytest.raises(ssm.DataError, match=message):
        f.run([1, 2, 3], time=times)
    assert f.steps == (2 if "index" in message else 0)


def test_one_date_needs_a_frequency():
    with pytest.raises(ssm.DataError, match="freq="):
        ssm.KalmanFilter(LL).update(1.0, time=dt.datetime(2024, 1, 1))
    with pytest.raises(ValueError, match="freq must be"):
        ssm.KalmanFilter(LL, freq="5m")  # minutes or months?


def test_inputs_on_other_dates_are_refused():
    model, dates = ssm.Model(ssm.Regression(["x"]), ssm.Gaussian(1)), pd.date_range("2024-01-01", periods=4)
    with pytest.raises(ssm.DataError, match="different dates"):
        ssm.KalmanFilter(model).run(pd.Series(1.0, dates[:3]), pd.DataFrame({"x": 1.0}, dates[1:]))


def test_a_history_wraps_in_any_mix_of_updates_and_runs():
    rng, f, seen = np.random.default_rng(0), ssm.KalmanFilter(LL, history=23), []
    for size in rng.integers(0, 40, 30) * rng.integers(0, 2, 30):
        seen += rng.normal(size=size + 1).tolist()
        f.run(seen[-size - 1 : -1])
        f.update(seen[-1])
        assert_array_equal(f.history.y, seen[-23:])
        assert f.history.dropped == f.history.time[0] == max(len(seen) - 23, 0)


@pytest.mark.parametrize("freq", ["B", "D", "ME", "BME", "BMS", "BQE"])
@pytest.mark.parametrize("n", [1, 4])
def test_an_index_tells_its_own_frequency_however_short(freq, n):
    dates = pd.date_range("2020-01-02", periods=n + 8, freq=freq)
    f = ssm.KalmanFilter(WHOLE)
    f.run(pd.Series(1.0, dates[:n]))
    assert_array_equal(f.copy().forecast(8).time, dates[n:])
    assert_allclose(positions(dates[:n]), range(n))


@pytest.mark.parametrize("freq", ["BME", "BMS", "BQE"])
def test_business_months_are_found_from_their_dates(freq):
    dates = pd.date_range("2024-01-01", periods=9, freq=freq, tz="Europe/Berlin")[[0, 1, 2, 3, 4, 5, 8]]
    assert_allclose(positions(dates), [0, 1, 2, 3, 4, 5, 8])
    assert_allclose(positions(dates, freq=freq), [0, 1, 2, 3, 4, 5, 8])


def test_holidays_are_gaps_among_weekdays_and_no_steps_of_their_own_calendar():
    dates = pd.bdate_range("2024-01-02", periods=7, freq="C", holidays=["2024-01-04"])
    assert_allclose(positions(dates, freq="B"), [0, 1, 3, 4, 5, 6, 7])
    assert_allclose(positions(dates), range(7))


@pytest.mark.parametrize("kind", ["step", "slope", "pulse"])
@pytest.mark.parametrize(
    ("at", "freq"), [("2020-03", "ME"), (pd.Period("2020-03"), "MS"), ("2022", "YE"), ("2020-01-04", "B")]
)
def test_a_dated_intervention_begins_with_the_next_step(at, freq, kind):
    y = pd.Series([1.0, 2, 13, 24, 30], pd.date_range("2020-01-02" if freq == "B" else "2020", periods=5, freq=freq))
    f, g = (ssm.KalmanFilter(ssm.Model(ssm.Level(1) + ssm.Intervention(a, kind), ssm.Gaussian(1))) for a in (at, 2))
    f.run(y[:3])
    for time, value in y[3:].items():
        f.update(value, time=time)
    g.run(y.to_numpy())
    assert_allclose(f.mean, g.mean)
    assert_allclose(ssm.offline.smooth(f.model, y).mean[-1], g.mean)


@pytest.mark.parametrize("kind", [ssm.KalmanFilter, ssm.LaplaceFilter, ssm.DiscountFilter])
def test_an_int_too_large_for_a_float_is_a_bad_row(kind):
    f = kind(ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0), initial=(0.0, 1.0)))
    for y in (1, 2, 3):
        f.update(y)
    untouched = f.copy()
    for row in ({"y": 10**400}, {"y": 1.0, "time": 10**400}):
        with pytest.raises(ssm.DataError):
            f.update(**row)
    assert f.update(4) == untouched.update(4)


@pytest.mark.parametrize("dated", [ssm.Intervention("2024-01-01"), ssm.Holidays({"fair": ["2024-01-01"]})])
def test_simulate_advises_no_times(dated):
    with pytest.raises(ssm.ModelError, match="simulate has no"):
        ssm.Model(ssm.Level(1.0) + dated, ssm.Gaussian(1.0)).simulate(5)
