import datetime
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import streamssm as ssm
from streamssm.offline import forecast_many

KNOWN = ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0))
PRICED = ssm.Model(ssm.Level(0.0) + ssm.FixedEffects(["price"], [2.0]), ssm.Gaussian(1.0))
NAMES = {"key": ["shop", "item"], "time": "date", "column": "sales"}


def sales(n=30):
    rng, dates = np.random.default_rng(0), pd.date_range("2020-01-31", periods=n, freq="ME")
    parts = [
        pd.DataFrame({"shop": shop, "item": item, "date": dates, "sales": 50 + rng.normal(size=(2, n)).cumsum(1)[0]})
        for shop in ("north", "south")
        for item in (7, 9)
    ]
    table = pd.concat(parts, ignore_index=True)
    return table.assign(sales=table["sales"] + rng.normal(size=4 * n))


@pytest.mark.parametrize("model", [None, ssm.Model(ssm.Level())])
def test_each_key_has_its_own_forecast_whatever_the_order_and_gaps(model):
    table = sales().drop([3, 4, 59])
    found = forecast_many(table.sample(frac=1, random_state=0), **NAMES, horizon=3, model=model, quantiles=[0.3])
    assert list(found) == ["shop", "item", "date", "forecast", "lower", "upper", "q0.3", "fallback"]
    for key, own in table.groupby(["shop", "item"]):
        y = own.set_index("date")["sales"]
        law = (ssm.offline.auto(y) if model is None else ssm.offline.fit(model, y)).forecast(3)
        rows = found[(found["shop"] == key[0]) & (found["item"] == key[1])]
        np.testing.assert_array_equal(rows["date"], law.time)
        expected = np.column_stack([law.mean, law.quantile([0.025, 0.975, 0.3])])
        np.testing.assert_allclose(rows[["forecast", "lower", "upper", "q0.3"]], expected)


DAYS = pd.date_range("2024-03-28", periods=5)


@pytest.mark.parametrize(
    "times",
    [
        DAYS.as_unit("s"),
        DAYS.tz_localize("Europe/Berlin"),
        DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=2))),
        DAYS.date,
        DAYS.strftime("%Y-%m-%d"),
        ["2024-10", "2024-11", "2024-12", "2025-01", "2025-02"],
        pd.period_range("2024Q1", periods=5, freq="Q"),
        pd.period_range("2024-01-01", periods=5, freq="W"),
        np.arange(2000, 2005, dtype="int16"),
        pd.array(range(5), "Int64"),
    ],
)
def test_pandas_columns_keep_their_types(times):
    whole = pd.DataFrame({"k": pd.Categorical(["b"] * 5, ["a", "b"]), "t": times, "y": 1.0})
    found = forecast_many(whole[:3], key="k", time="t", horizon=2, model=KNOWN)
    pd.testing.assert_frame_equal(found[["k", "t"]], whole[["k", "t"]][3:].reset_index(drop=True))


@pytest.mark.parametrize(
    "times", [list(DAYS.date), DAYS.as_unit("ms"), DAYS.tz_localize("Europe/Berlin"), np.arange(5, dtype="uint8")]
)
def test_polars_and_arrow_columns_keep_their_types(times):
    arrow = pa.table({"k": pa.array([3] * 5, pa.int8()), "t": times, "y": [1.0, None, 2.0, 0.0, 0.0]})
    for whole in (arrow, pl.from_arrow(arrow)):
        found = forecast_many(whole[:3], key="k", time="t", horizon=2, model=KNOWN)
        assert found.select(["k", "t"]).equals(whole[3:].select(["k", "t"]))


def test_an_index_counts_as_columns():
    expected = forecast_many(sales(), **NAMES, model=KNOWN)
    found = forecast_many(sales().set_index(["shop", "item", "date"])["sales"], key=["shop", "item"], model=KNOWN)
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(("how", "mean"), [("sum", 10), ("mean", 5), ("first", 3), ("last", 7), ("keep", 5)])
def test_duplicates(how, mean):
    table = {"t": [1, 1], "y": [3.0, 7.0]}
    assert forecast_many(table, time="t", horizon=1, model=KNOWN, duplicates=how)["forecast"] == pytest.approx([mean])
    with pytest.warns(UserWarning, match="1 of the rows repeat"):
        forecast_many(table, time="t", model=KNOWN)


def test_times_that_may_be_misread_are_warned_of():
    table = {"day": np.arange(6) * 7, "y": np.arange(6.0)}
    with pytest.warns(UserWarning, match="if 'day' holds the times"):
        forecast_many(table, column="y", model=KNOWN)
    with pytest.warns(UserWarning, match="freq=7"):
        forecast_many(table, time="day", model=KNOWN)
    assert forecast_many(table, time="day", freq=7, horizon=2, model=KNOWN)["day"].tolist() == [42, 49]


def test_future_inputs_are_matched_by_key_and_time():
    past = pd.DataFrame({"k": list("aabbcc"), "t": [1, 2, 1, 3, 1, 2], "y": [12.0, 14, 102, 104, 1, 3]})
    past["price"] = [1, 2, 1, 2, 1, 2]
    future = pd.DataFrame({"k": list("bbbaaacc"), "t": [5, 4, 3, 4, 2, 3, 3, 5], "price": [5, 4, 9, 7, 9, 6, 1, 1]})
    with pytest.warns(ssm.FailedFitsWarning, match="key 'c': the future inputs have no row for 4"):
        found = forecast_many(past, key="k", time="t", horizon=2, model=PRICED, future=future)
    assert found["t"].tolist() == [3, 4, 4, 5, 3, 4] and found["fallback"].tolist() == [""] * 4 + ["average"] * 2
    np.testing.assert_allclose(found["forecast"], [22, 24, 108, 110, 2, 2])
    shared = forecast_many(past, key="k", time="t", model=PRICED, future={"t": [4], "price": [0]})
    np.testing.assert_allclose(shared["forecast"], [10, 100, -1])
    with pytest.raises(ssm.DataError, match="future values of 'price'"):
        forecast_many(past, key="k", time="t", model=PRICED)


@pytest.mark.parametrize("model", [None, ssm.Model(ssm.Level())])
def test_one_bad_series_loses_no_other(model):
    good = sales().query("shop == 'north' and item == 7")
    bad = {"inf": [1.0, np.inf, 3.0], "none": [np.nan] * 3, "flat": [4.0] * 9, "one": [5.0]}
    others = [pd.DataFrame({"shop": k, "item": 0, "date": good["date"][: len(y)], "sales": y}) for k, y in bad.items()]
    with pytest.warns(ssm.FailedFitsWarning):
        found = forecast_many(pd.concat([good, *others]), **NAMES, horizon=1, model=model)
    pd.testing.assert_frame_equal(found[:1], forecast_many(good, **NAMES, horizon=1, model=model))
    np.testing.assert_allclose(found["forecast"][1:], [2, np.nan, 4, 5], atol=0.3)
    assert found["fallback"].tolist()[:3] == ["", "average", "empty"]
    assert model is None or found["fallback"].tolist()[3:] == ["constant", "borrowed"]
    assert found["date"].iloc[-1] == pd.Timestamp("2020-02-29")


@pytest.mark.parametrize("how", ["threads", pytest.param("processes", marks=pytest.mark.slow)])
def test_the_numbers_do_not_depend_on_where_the_work_runs(how):
    seen = []
    alone = forecast_many(sales(), **NAMES, n_jobs=1, progress=lambda *counts: seen.append(counts))
    with ThreadPoolExecutor(2) as pool:
        shared = forecast_many(sales(), **NAMES, **({"executor": pool} if how == "threads" else {"n_jobs": 2}))
    pd.testing.assert_frame_equal(shared, alone, check_exact=True)
    assert seen[-1] == (4, 4)


@pytest.mark.cluster
def test_dask_gives_the_same_numbers():
    from tests.support.dask_cluster import local_client

    with local_client() as client:
        shared = forecast_many(sales(), **NAMES, executor=client.get_executor())
    pd.testing.assert_frame_equal(shared, forecast_many(sales(), **NAMES, n_jobs=1), check_exact=True)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"key": "store"}, "no column 'store'"),
        ({"column": "shop"}, "the column 'shop'"),
        ({"period": 1.5}, "period must be"),
        ({"period": 12, "model": KNOWN}, "are for auto"),
        ({"horizn": 3}, "not an option"),
        ({"level": 95}, "between 0 and 1"),
        ({"duplicates": "add"}, "must be one of"),
    ],
)
def test_a_wrong_argument_is_an_error_and_no_fallback(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        forecast_many(sales(), **NAMES | change)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("time", [np.arange(30) + 5, np.arange(30) + 1950.0, np.arange(30) + 0.5])
def test_auto_forecasts_a_table_of_numbered_steps(time):
    y = sales()["sales"].to_numpy()[:30]
    found = forecast_many({"t": time, "y": y}, time="t", horizon=2)
    assert found["fallback"].tolist() == ["", ""]
    np.testing.assert_allclose(found["forecast"], ssm.offline.auto(y).forecast(2).mean)


@pytest.mark.filterwarnings("error")
def test_the_column_of_times_may_be_named_0():
    found = forecast_many(pd.DataFrame([[8, 4.0], [7, 1.0]]), time=0, horizon=1, model=KNOWN)
    assert (found[0].tolist(), found["forecast"].tolist()) == ([9], [3.0])


def test_a_lone_number_is_no_column_and_no_list_of_quantiles():
    with pytest.raises(ssm.DataError, match="must have one length"):
        forecast_many({"y": [1.0, 2.0], "x": 1.0}, column="y", model=KNOWN)
    with pytest.raises(ValueError, match="quantiles must be a list"):
        forecast_many({"y": [1.0, 2.0]}, model=KNOWN, quantiles=0.9)


@pytest.mark.parametrize("form", ["%Y%m", "%Y%m%d"])
def test_numbers_that_spell_dates_are_warned_of(form):
    table = {"month": pd.date_range("2023-01", periods=24, freq="MS").strftime(form).astype(int), "y": np.arange(24.0)}
    with pytest.warns(UserWarning, match="if they are dates, convert"):
        forecast_many(table, time="month", horizon=1)


def test_an_index_is_never_the_column_to_forecast():
    gdp = pd.Series(np.arange(20.0), pd.RangeIndex(2000, 2020, name="year"), name="gdp")
    with pytest.warns(UserWarning, match="if 'year' holds the times"):
        assert forecast_many(gdp, horizon=1)["forecast"][0] == pytest.approx(20)
