"""The contract of a monitor, with and without a filter."""

import copy
import datetime
import json
import pickle
import threading

import numpy as np
import pandas as pd
import pytest

import streamssm as ssm
from streamssm.monitoring.state import fields_of

STEP = np.arange(900)
Y = np.random.default_rng(0).normal(size=900) + 3 * np.sin(STEP * np.pi / 6) + 12 * (STEP >= 500)
Y[[3, 200, 505]] = np.nan


def kalman(**options):
    return ssm.KalmanFilter(
        ssm.Model(ssm.Level(var=0.01) + ssm.Seasonal(12, var=0.0), ssm.Gaussian(var=1.0)), **options
    )


@pytest.fixture(params=["default", "kalman"])
def new(request):
    return lambda: ssm.Monitor(kalman() if request.param == "kalman" else None)


def said(reports):
    return [repr(report) for report in reports]


def test_run_is_update_in_a_loop(new):
    monitor = new()
    reports = [monitor.update(y) for y in Y]
    assert said(new().run(Y)) == said(reports)
    assert sum(report.alarm for report in reports) == 1 and monitor.steps == 900 and monitor.time == 899


@pytest.mark.parametrize("at", [0, 5, 503])
@pytest.mark.parametrize("how", ["file", "bytes", "copy", "deepcopy", "pickle"])
def test_a_copy_goes_on_to_the_bit(new, at, how, tmp_path):
    monitor = new()
    monitor.run(Y[:at])
    monitor.save(tmp_path / "m.npz")
    twin = {
        "file": lambda: ssm.load(tmp_path / "m.npz"),
        "bytes": lambda: ssm.Monitor.from_bytes(monitor.to_bytes()),
        "copy": monitor.copy,
        "deepcopy": lambda: copy.deepcopy(monitor),
        "pickle": lambda: pickle.loads(pickle.dumps(monitor)),
    }[how]()
    assert said(twin.run(Y[at:650])) == said(monitor.run(Y[at:650]))


@pytest.mark.parametrize("bad", [{"y": np.inf}, {"y": [1, 2]}, {"y": "high"}, {"y": 1, "time": np.nan}])
def test_a_bad_row_changes_nothing(new, bad):
    monitor = new()
    monitor.run(Y[:100])
    before = monitor.copy()
    with pytest.raises(ssm.DataError):
        monitor.update(**bad)
    assert said(monitor.run(Y[100:200])) == said(before.run(Y[100:200]))


def test_run_keeps_the_rows_before_a_bad_one(new):
    monitor = new()
    with pytest.raises(ssm.DataError, match="index 40") as caught:
        monitor.run([*Y[:40], np.inf, 1.0])
    assert monitor.steps == len(caught.value.result) == 40


def test_score_is_what_update_would_give(new):
    monitor = new()
    monitor.run(Y[:300])
    monitor.score(1e6)
    assert monitor.score(30.0) == monitor.update(30.0).score > 3
    assert monitor.steps == 301


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_positions_are_dates_when_dates_came_in(new, zone):
    index = pd.date_range("2025-10-10", periods=900, freq="h", tz=zone)
    reports = new().run(pd.Series(Y, index))
    assert reports.changepoints[-1] == index[500] == reports.events[-1].onset == reports.events[0].time
    assert reports.to_pandas().index.equals(index)
    assert json.loads(json.dumps(reports.events[0].to_dict(), allow_nan=False))["onset"] == index[500].isoformat()


@pytest.mark.parametrize("method", ["update", "score"])
def test_a_row_without_a_time_follows_the_latest_after_one_with_a_time(method):
    monitor = ssm.Monitor()
    for y in Y[:20]:
        monitor.update(y)
    getattr(monitor, method)(0.0, time=50)
    monitor.update(0.0)
    assert monitor.time == (51 if method == "update" else 20)


def test_positions_count_from_the_first_time(new):
    event = new().run(Y, time=1871 + STEP).events[0]
    assert (event.onset, event.onset_time, event.time, event.step) == (500, 2371, 2371, 500)


def test_an_event_says_what_was_expected_and_what_came(new):
    monitor = new()
    monitor.run(Y[:500])
    assert monitor.incident is None
    (event,) = monitor.update(Y[500]).events
    usual = 3 * np.sin(500 * np.pi / 6)
    assert event.lower < usual < event.upper < event.value == Y[500]
    assert event.expected == pytest.approx(usual, abs=1.5) and event.size == pytest.approx(12, abs=3)
    assert (monitor.incident.id, monitor.incident.status) == (event.id, "open")
    assert "incident 1 opened at 500" in str(event)


def test_the_default_takes_times_in_any_order():
    start = datetime.datetime(2024, 1, 1)
    seconds = np.random.default_rng(0).exponential(60, 900).cumsum().round()
    seconds[100:112] -= 3_600
    seconds[300] = seconds[299]
    times = [start + datetime.timedelta(seconds=s) for s in seconds]
    monitor = ssm.Monitor()
    reports = [monitor.update(y, time=time) for y, time in zip(Y, times, strict=True)]
    assert said(reports) == said(ssm.Monitor().run(Y, time=times))
    assert [event.onset for report in reports for event in report.events][-1] == times[500]
    with pytest.raises(ssm.DataError, match="dates"):
        monitor.update(1.0, time=5)


def test_memory_is_constant():
    monitor = ssm.Monitor()
    monitor.run(Y)
    size = len(monitor.to_bytes())
    monitor.run(np.tile(Y, 50))
    assert len(monitor.to_bytes()) == size


@pytest.mark.parametrize("every", [0, 9, -1, np.inf, np.nan, "often", None, True])
def test_a_senseless_budget_is_refused(every):
    with pytest.raises(ValueError, match="false_alarm_every"):
        ssm.Monitor(false_alarm_every=every)


def test_misuse_is_named():
    with pytest.raises(ssm.ModelError, match="KalmanFilter"):
        ssm.Monitor(kalman().model)
    with pytest.raises(ssm.DataError, match="inputs"):
        ssm.Monitor().update(1.0, inputs={"price": 2.0})


@pytest.mark.parametrize("name", ["baseline.smoothers.best", "baseline.seasons.bins", "changes.start"])
@pytest.mark.parametrize("value", [-1, 10**6])
def test_a_checkpoint_with_an_index_out_of_range_is_refused(name, value):
    monitor = ssm.Monitor()
    monitor.run(Y)
    dict(fields_of(monitor._streams.metrics))[name][...] = value
    with pytest.raises(ssm.CheckpointError, match="out of range"):
        ssm.Monitor.from_bytes(monitor.to_bytes())


def test_a_key_takes_less_than_64_kb():
    assert len(ssm.Monitor().to_bytes()) < 64_000


def test_an_interrupt_while_update_waits_for_another_thread_is_not_masked(monkeypatch):
    class Interrupted:
        """A lock that another thread holds until Ctrl-C comes."""

        release = threading.RLock().release

        def acquire(self):
            raise KeyboardInterrupt

    monitor = ssm.Monitor()
    monkeypatch.setattr(monitor, "_lock", Interrupted())
    with pytest.raises(KeyboardInterrupt):
        monitor.update(1.0)
