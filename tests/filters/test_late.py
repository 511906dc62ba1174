"""Late and revised rows, beyond what the conformance suite asks of every filter."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamssm as ssm

LEVEL = ssm.Model(ssm.Level(0.5), ssm.Gaussian(1.0), initial=(0.0, 4.0))
THREE = ssm.Model(ssm.Level(0.5, dim=3), ssm.Gaussian(1.0))
rng = np.random.default_rng(3)
TIMES, Y = np.cumsum(rng.integers(1, 8, 200) / 4), rng.normal(size=200)


def assert_same(f, g):
    assert (f.steps, f.time) == (g.steps, g.time)
    assert_allclose([f.loglik, *f.mean, *f.cov.ravel()], [g.loglik, *g.mean, *g.cov.ravel()], rtol=1e-10)


@pytest.mark.parametrize("late", [2, 9.5, 40])
def test_any_order_within_reach_ends_the_same(late):
    order = np.argsort(TIMES + np.random.default_rng(1).uniform(0, late, 200))
    f, whole, ordered = (ssm.KalmanFilter(LEVEL, late=given, lag=3, history="all") for given in (late, late, None))
    ordered.run(Y, time=TIMES)
    logp = [f.update(Y[i], time=TIMES[i]) for i in order]
    assert_allclose(whole.run(Y[order], time=TIMES[order], interval=0.9).logp, logp, atol=1e-10)
    for other in f, whole:
        assert_same(other, ordered)
        assert_allclose(other.lagged.mean, ordered.lagged.mean)
        assert_array_equal(other.history.time, TIMES)


def test_a_late_row_meets_the_forecast_of_its_place_and_logpdf_changes_nothing():
    out = ssm.KalmanFilter(LEVEL, late=2).run([1.0, 3.0, 2.0], time=[0, 2, 1], interval=0.9)
    assert out.forecast[2] == pytest.approx(0.8)
    f = ssm.KalmanFilter(LEVEL, late=2)
    f.run([1.0, 3.0], time=[0, 2])
    assert f.logpdf(2.0, time=1) == f.update(2.0, time=1) == out.logp[2]


@pytest.mark.parametrize(
    ("freq", "late"),
    [
        ("10s", "30s"),
        ("10s", datetime.timedelta(seconds=30)),
        ("D", np.timedelta64(72, "h")),
        ("MS", "3M"),
        ("MS", "95D"),
    ],
)
def test_late_may_be_a_duration(freq, late, tmp_path):
    dates = pd.date_range("2024-01-01", periods=8, freq=freq)
    f, ordered = ssm.KalmanFilter(LEVEL, freq=freq, late=late), ssm.KalmanFilter(LEVEL, freq=freq)
    for t in 1, 0, 2, 7:
        f.update(Y[t], time=dates[t])
    f.save(tmp_path / "f.npz")
    f = ssm.load(tmp_path / "f.npz")
    f.update(Y[4], time=dates[4])
    with pytest.raises(ssm.DataError, match="more than late") as caught:
        f.update(Y[3], time=dates[3])
    assert caught.value.code is ssm.Code.LATE
    ordered.run(Y[[0, 1, 2, 4, 7]], time=dates[[0, 1, 2, 4, 7]])
    assert_same(f, ordered)


def test_a_mapping_revises_only_the_entries_that_it_names():
    table = pd.DataFrame(Y[:30].reshape(10, 3).copy(), columns=list("abc"))
    f, ordered = ssm.KalmanFilter(THREE, late=4), ssm.KalmanFilter(THREE)
    f.run(table)
    f.revise({"c": 5.0, "a": None}, time=6)
    f.revise({1: 7.0})
    table.loc[6, ["c", "a"]], table.loc[9, "b"] = (5.0, np.nan), 7.0
    ordered.run(table)
    assert_same(f, ordered)
    with pytest.raises(ssm.DataError, match="series 'd'"):
        f.revise({"d": 1.0})


def test_a_sensor_is_revised_in_its_own_row():
    sensors = {"a": ssm.Sensor(lambda x: x, 1.0), "b": ssm.Sensor(lambda x, step: x + step.inputs["bias"], 1.0)}
    f = ssm.UnscentedKalmanFilter(ssm.Nonlinear(lambda x: x, sensors, 0.0, initial=(0.0, 1.0)), late=0)
    f.update({"b": 9.0}, {"bias": 1.0}, time=0)
    f.update({"a": 3.0}, time=0)
    f.revise({"b": 4.0}, time=0)
    assert f.mean == pytest.approx(2.0)
    f.revise({"b": 4.0}, {"bias": 4.0})
    assert f.mean == pytest.approx(1.0)


def test_memory_stays_flat():
    f, sizes = ssm.KalmanFilter(LEVEL, late=5), []
    for t in range(400):
        f.update(1.0)
        sizes += [len(pickle.dumps(f))] * (t % 96 == 95)
    assert max(sizes) < 1.05 * sizes[0]


def test_a_refit_still_takes_late_rows():
    f = ssm.KalmanFilter(ssm.Model(ssm.Level(ssm.Free(0.5)), ssm.Gaussian(1.0)), late=3, history="all")
    f.run(Y.cumsum())
    refitted = ssm.offline.refit(f)
    assert refitted.revise(Y.cumsum()[-3], time=197) == pytest.approx(0, abs=1e-9)


def test_what_cannot_be_replayed_is_refused():
    f = ssm.KalmanFilter(LEVEL, late=9)
    f.run([1.0, 2.0], time=[0, 2])
    with pytest.raises(ssm.DataError, match="no row at that time"):
        f.revise(1.0, time=1)
    f.pin()
    f.update(3.0)
    with pytest.raises(ssm.DataError, match="pinned"):
        f.update(1.0, time=1)
    with pytest.raises(ssm.DataError, match="late="):
        ssm.KalmanFilter(LEVEL).revise(1.0)
    with pytest.raises(ssm.DataError, match="not dates"):
        ssm.KalmanFilter(LEVEL, late="5s").update(1.0)


@pytest.mark.parametrize("late", [-1, np.inf, np.nan, True, "soon", [1]])
def test_late_is_checked(late):
    with pytest.raises(ValueError, match="late must be"):
        ssm.KalmanFilter(LEVEL, late=late)
