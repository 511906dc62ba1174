"""Dates that come as text, as digits or beside a pandas frequency are read rightly, refused or warned of."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import streamssm as ssm

LEVEL = ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0))
PRICED = ssm.Model(ssm.FixedEffects(["price"], [2.0]), ssm.Gaussian(1.0))
DAYS = pd.date_range("2024-01-20", periods=30)
TAKERS = {
    "filter": lambda y: ssm.KalmanFilter(LEVEL).run(y),
    "smooth": lambda y: ssm.offline.smooth(LEVEL, y),
    "auto": ssm.offline.auto,
    "monitor": lambda y: ssm.Monitor().run(y),
    "table": lambda y: ssm.offline.forecast_many(y, model=LEVEL),
}


def labelled(index):
    return pd.Series(np.sin(np.arange(len(index))), index)


@pytest.mark.parametrize("take", TAKERS.values(), ids=TAKERS)
def test_newest_first_text_warns(take):
    with pytest.warns(UserWarning, match="dates that are out of order"):
        take(labelled(DAYS[::-1].strftime("%Y-%m-%d")))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y-%m-%dT%H:%MZ", "%d/%m/%Y", "%m/%d/%Y %H:%M", "%d.%m.%Y", "%b %d, %Y"])
def test_a_gap_in_text_warns_and_the_rows_stay_one_step_apart(form):
    y = labelled(DAYS.delete(slice(5, 12)).strftime(form))
    with pytest.warns(UserWarning, match="unevenly spaced"):
        out = ssm.KalmanFilter(LEVEL).run(y)
    assert np.array_equal(out.logp, ssm.KalmanFilter(LEVEL).run(y.to_numpy()).logp)


@pytest.mark.parametrize(
    "index", [pd.Index([2003, 2002, 2001], name="Year"), pd.MultiIndex.from_product([["shop"], DAYS[::-1]])]
)
def test_years_and_a_level_of_dates_warn_too(index):
    with pytest.warns(UserWarning, match="out of order"):
        ssm.KalmanFilter(LEVEL).run(labelled(index))


@pytest.mark.parametrize(
    "index",
    [
        DAYS.strftime("%d/%m/%Y"),
        pd.date_range("2024-01-31", periods=14, freq="ME").strftime("%Y-%m-%d"),
        pd.date_range("2024-01-01", periods=11, freq="MS").strftime("%d/%m/%Y"),
        pd.bdate_range("2024-01-01", periods=14).strftime("%Y-%m-%d"),
        pd.date_range("2024-03-25", periods=14, tz="Europe/London").astype(str),
        pd.Index(["2001-02", "2002-03", "2003-04"]),
        pd.Index(["Unit 12", "Unit 11", "Unit 15"]),
        pd.Index([2003, 2002, 2001]),
        pd.MultiIndex.from_product([["b", "a"], DAYS[:3]]),
    ],
)
def test_even_dates_and_other_labels_pass_in_silence(index):
    with warnings.catch_warnings(action="error"):
        ssm.KalmanFilter(LEVEL).run(labelled(index))


def test_inputs_under_the_text_of_other_dates_warn():
    prices = pd.DataFrame({"price": np.arange(30.0)}, DAYS.strftime("%Y-%m-%d"))
    f = ssm.KalmanFilter(PRICED)
    with warnings.catch_warnings(action="error"):
        f.run(labelled(DAYS[:27]), prices[:27])
        assert f.forecast(3, prices[27:]).mean.tolist() == [54, 56, 58]
    for wrong in (prices[:3], prices[27:][::-1]):
        with pytest.warns(UserWarning, match="other than those of its rows"):
            f.forecast(3, wrong)


@pytest.mark.parametrize("years", ["2001-02 2002-03 2003-04", "2001/02 2002/03", "1998-99 1999-00"])
def test_fiscal_years_are_not_taken_for_months(years):
    with pytest.raises(ssm.io.InputError, match="fiscal years"):
        ssm.read_table(io.BytesIO(("year,y\n" + "".join(f"{year},1\n" for year in years.split())).encode()))


def test_fiscal_years_in_a_long_table_are_refused_and_months_are_not():
    with pytest.raises(ssm.DataError, match="fiscal years"):
        ssm.offline.forecast_many({"t": ["2001-02", "2002-03"], "y": [1, 2]}, time="t", model=LEVEL)
    table = ssm.offline.forecast_many({"t": ["2001-02", "2001-03"], "y": [1, 2]}, time="t", model=LEVEL, horizon=1)
    assert table["t"].tolist() == ["2001-04"]


def test_years_with_their_weeks_get_a_note(caplog):
    ssm.read_table(io.BytesIO(b"week,y\n202451,1\n202452,2\n202501,3\n"))
    assert "read as numbers of steps, not dates" in caplog.text


@pytest.mark.parametrize(
    ("freq", "period"),
    [(pd.offsets.BusinessHour(1, start="10:00"), 7), (pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"), 5)],
)
@pytest.mark.parametrize("layout", ["plain", "reversed", "keyed"])
def test_a_long_table_keeps_the_step_of_its_index(freq, period, layout):
    dates, values = pd.date_range("2024-01-08 10:00", periods=35, freq=freq), np.arange(35.0) % period
    y, key = pd.Series(values[:28], dates[:28]), "shop" if layout == "keyed" else None
    if key:
        y.index = pd.MultiIndex.from_product([["a"], y.index], names=[key, "time"])
    y = y[::-1] if layout == "reversed" else y
    model = ssm.Model(ssm.Level(0) + ssm.Seasonal(period, 0), ssm.Gaussian(1.0))
    table = ssm.offline.forecast_many(y, key=key, model=model, horizon=7)
    assert table["time"].tolist() == dates[28:].tolist()
    assert np.allclose(table["forecast"], values[28:])
    assert ssm.offline.rolling_backtest(y, key=key, model=model, horizon=3, origins=2).scores["mae"] < 1e-9


def test_a_level_of_which_rows_were_dropped_has_no_step_of_its_own():
    y = labelled(pd.MultiIndex.from_product([["a"], DAYS], names=["shop", "time"]))[::7]
    table = ssm.offline.forecast_many(y, key="shop", model=LEVEL, horizon=1)
    assert table["time"].tolist() == [DAYS[28] + pd.Timedelta(days=7)]
