"""Whatever carries labels is matched by them, or refused: for every filter, and for the offline functions."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamssm as ssm
from tests.conformance.case import ROWS, all_cases

pytestmark = pytest.mark.filterwarnings("ignore::streamssm.core.errors.DegeneracyWarning")

DATES = pd.date_range("2024-01-21", periods=ROWS)
CASES = all_cases()
WITH_INPUTS = [case for case in CASES if case.inputs and all(np.ndim(v) == 1 for v in case.inputs.values())]
WITH_VECTORS = [case for case in CASES if case.data().ndim == 2]
PRICED = ssm.Model(ssm.Level(1) + ssm.Regression(["price"]), ssm.Gaussian(1))
PRICE, SALES = np.random.default_rng(0).normal(size=(2, ROWS))


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


@each(WITH_INPUTS)
def test_inputs_are_matched_by_date(case):
    y, table = case.data()[:20], pd.DataFrame(case.inputs, DATES)
    f, plain = case.filter(), case.filter()
    out = f.run(pd.DataFrame(y, DATES[:20]), table[::-1])
    assert_array_equal(out.logp, plain.run(y, case.at(slice(20))).logp)
    expected = plain.forecast(3, case.at(slice(20, 23))).mean
    with_column = table.rename_axis("date").reset_index()[::-1]
    by_column = {name: table[name].sample(frac=1, random_state=0) for name in table}
    for inputs in (table, table[20:23][::-1], by_column, with_column, pl.from_pandas(with_column)):
        assert_array_equal(f.forecast(3, inputs).mean, expected)
    for inputs in (table[:3], table[21:24], pl.from_pandas(with_column[:3])):
        with pytest.raises(ssm.DataError, match="lack 2024-02-10"):
            f.forecast(3, inputs)
    with pytest.raises(ssm.DataError, match="several rows for 2024-02-11"):
        f.forecast(3, table.iloc[[20, 21, 21, 22]])
    with pytest.raises(ssm.DataError, match="not in order"):
        plain.forecast(3, table[20:23][::-1])


@each(WITH_VECTORS)
def test_series_are_matched_by_name(case):
    if getattr(case.model, "sensors", None):
        pytest.skip("the model names its own series")
    y = case.data()
    table = pd.DataFrame(y, columns=[f"s{k}" for k in range(y.shape[1])])
    turned, f, plain = table[table.columns[::-1]], case.filter(history="all"), case.filter()
    expected = plain.run(y[:22], case.at(slice(22))).logp
    out = f.run(table[:10], case.at(slice(10)))
    f = f.copy()
    later = f.run(pl.from_pandas(turned[10:20]), case.at(slice(10, 20))).logp
    rows = f.update(turned.iloc[20], case.at(20)), f.update(turned.iloc[21].to_dict(), case.at(21))
    assert_allclose([*out.logp, *later, *rows], expected, rtol=1e-9, atol=1e-11)
    assert "y[s1]" in out.to_pandas() and "y[s1]" in f.history.to_pandas()
    assert "mean[s0]" in f.forecast(1, case.at(slice(22, 23))).to_pandas()
    with pytest.raises(ssm.DataError, match="this stream's are"):
        f.run(table[22:].rename(columns={"s0": "other"}), case.at(slice(22, None)))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas], ids=["polars", "arrow"])
def test_other_libraries_tables_are_inputs(convert):
    table = convert(pd.DataFrame({"shop": "a", "price": PRICE}))
    assert ssm.offline.loglik(PRICED, SALES, inputs=table) == ssm.offline.loglik(PRICED, SALES, inputs={"price": PRICE})


@pytest.mark.parametrize("task", [ssm.offline.loglik, ssm.offline.smooth, ssm.offline.mode])
def test_offline_functions_match_inputs_by_date(task):
    def result(*arguments, **options):
        found = task(PRICED, *arguments, **options)
        return found.value if task is ssm.offline.loglik else found.mean

    table = pd.DataFrame({"price": PRICE}, DATES)[::-1]
    assert_array_equal(result(SALES, inputs=table, time=DATES), result(SALES, inputs={"price": PRICE}))
    with pytest.raises(ssm.DataError, match="different dates"):
        result(SALES, inputs=table.shift(1, freq="D"), time=DATES)


def test_inputs_by_period_serve_the_dates_within_them():
    f = ssm.KalmanFilter(PRICED)
    f.run(pd.Series(SALES[:20], pd.date_range("2020", periods=20, freq="ME")), {"price": PRICE[:20]})
    table = pd.DataFrame({"price": PRICE}, pd.period_range("2020", periods=ROWS, freq="M"))
    assert_array_equal(f.forecast(3, table).mean, f.forecast(3, {"price": PRICE[20:23]}).mean)


def test_inputs_are_matched_by_an_index_of_years():
    table, f = pd.DataFrame({"price": PRICE, "y": SALES}, range(1990, 1990 + ROWS)), ssm.KalmanFilter(PRICED)
    f.run(table["y"][:20], table[:20])
    assert_array_equal(f.forecast(3, table[::-1]).mean, f.forecast(3, {"price": PRICE[20:23]}).mean)


def test_the_rows_before_a_bad_one_keep_their_own_inputs():
    y = pd.Series(np.where(np.arange(ROWS) == 9, np.inf, SALES), DATES)
    with pytest.raises(ssm.DataError, match="index 9") as caught:
        ssm.KalmanFilter(PRICED).run(y, pd.DataFrame({"price": PRICE}, DATES)[::-1])
    assert_array_equal(caught.value.result.logp, ssm.KalmanFilter(PRICED).run(SALES[:9], {"price": PRICE[:9]}).logp)
