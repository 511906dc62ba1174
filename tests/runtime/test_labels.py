"""Batches, banks of monitors and mappings of series follow the labels of pandas objects."""

import numpy as np
import pandas as pd
import pytest

import streamssm as ssm
from streamssm.runtime import Batch, KeyedState, Runner

PRICED = ssm.Model(ssm.FixedEffects(["price"], [2.0]), ssm.Gaussian(1.0))
PAIR = ssm.Model(ssm.Level([1.0, 1.0], dim=2), ssm.Gaussian([1.0, 1.0]))
DATES = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-09"])
BY_KEY = pd.Series({"app": 5.0, "web": 1.0})
PRICES = [{"price": BY_KEY}, BY_KEY.to_frame("price"), {"price": BY_KEY.to_dict()}]


@pytest.mark.parametrize("inputs", PRICES)
def test_a_batch_matches_by_key(inputs):
    rows = Batch.of(10 * BY_KEY, ["web", "app"], BY_KEY + 2, inputs).rows
    assert (rows.y.tolist(), rows.time.tolist(), rows.inputs["price"].tolist()) == ([10, 50], [3, 7], [1, 5])


def test_a_batch_matches_by_date():
    y = pd.Series([1.0, 2, 3, 4], DATES)
    prices = pd.concat([y[::-1], pd.Series([9.0], [pd.Timestamp("2023-12-31")])])
    rows = Batch.of(y, inputs={"price": prices}).rows
    assert np.array_equal(rows.time, DATES) and rows.inputs["price"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("kind", [pd.DataFrame, dict])
@pytest.mark.parametrize("keys", [None, ["web"]])
def test_a_runner_matches_series_by_name(kind, keys):
    make = ssm.Bank if keys else ssm.KalmanFilter
    first, second = (Batch.of(kind(y), keys) for y in ({"a": [1.0], "b": [100.0]}, {"b": [100.0], "a": [1.0]}))
    Runner(state := KeyedState(make(PAIR))).take(first)
    Runner(restored := state.copy()).take(second)
    Runner(named := KeyedState(make(PAIR.with_series(["a", "b"])))).take(second)
    assert np.allclose(restored.item.mean, [1, 100]) and np.allclose(named.item.mean, [1, 100])


@pytest.mark.parametrize("keys", [None, ["web", "app"]])
@pytest.mark.parametrize("inputs", [*PRICES, pd.DataFrame({"shop": ["app", "web"], "price": [5.0, 1.0]})])
def test_a_bank_of_monitors_matches_by_key(keys, inputs):
    bank = ssm.MonitorBank(filter=ssm.KalmanFilter(PRICED))
    bank.update([0.0, 0.0], ["web", "app"], inputs={"price": 0.0})
    reports = bank.update(10 * BY_KEY, keys, inputs=inputs)
    assert reports.y.tolist() == [10, 50] and reports.expected.tolist() == [2, 10]


def test_a_mapping_of_series_keeps_their_dates():
    frame = pd.DataFrame({"a": [1.0, 2, 3, 4], "b": [4.0, 1, 0, 2]}, DATES)
    assert np.array_equal(ssm.KalmanFilter(PAIR).run(dict(frame)).logp, ssm.KalmanFilter(PAIR).run(frame).logp)
    assert ssm.Monitor().run(dict(frame)).to_pandas().index.equals(DATES)
    with pytest.raises(ssm.DataError, match="different indexes"):
        ssm.Monitor().run({"a": frame["a"], "b": frame["b"][::-1]})
