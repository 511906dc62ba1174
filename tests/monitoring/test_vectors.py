"""Several metrics as one stream."""

import json

import numpy as np
import pandas as pd
import pytest

import streamssm as ssm
from tests.support.monitoring import alarms, noise

COV = np.array([[1, 0.99], [0.99, 1]])


def correlated(n):
    return noise((n, 2)) @ np.linalg.cholesky(COV).T


def true_filter():
    return ssm.KalmanFilter(
        ssm.LinearGaussian(transition=np.eye(2), design=np.eye(2), state_cov=np.zeros((2, 2)), obs_cov=COV)
    )


@pytest.mark.parametrize("n", [200, 1_000])
@pytest.mark.parametrize("make", [lambda: None, true_filter], ids=["default", "kalman"])
def test_a_broken_correlation_is_an_incident(make, n):
    monitor = ssm.Monitor(make())
    assert not monitor.run(correlated(n)).alarm.any()
    assert monitor.score([2.0, 2.0]) < 3
    (event,) = monitor.update([2.0, -2.0]).events
    assert event.status == "opened" and "joint" in event.reason
    assert event.contributions == {0: pytest.approx(0.5, abs=0.2), 1: pytest.approx(0.5, abs=0.2)}


def test_a_missing_metric_breaks_no_correlation():
    y = correlated(3_000)
    y[2_000::7, 0] = y[2_003::7, 1] = np.nan
    assert alarms(y, false_alarm_every=50_000) == []


@pytest.mark.parametrize("width", [2, 10, 40])
def test_one_metric_among_many_is_seen_and_named(width):
    frame = pd.DataFrame(
        noise((2_000, width)) * np.geomspace(1e-3, 1e6, width), columns=[f"m{j}" for j in range(width)]
    )
    frame.loc[1_500, "m1"] += 15 * frame["m1"].std()
    reports = ssm.Monitor(false_alarm_every=50_000).run(frame)
    opened, _ = reports.events
    assert (opened.step, opened.value, reports.leading[1_500]) == (1_500, frame.loc[1_500, "m1"], 1)
    assert next(iter(opened.contributions)) == "m1" and opened.contributions["m1"] > 0.5 and "'m1'" in opened.reason
    assert sum(json.loads(json.dumps(opened.to_dict()))["contributions"].values()) == pytest.approx(1)
    assert reports.bands.upper.shape == frame.shape and reports.to_pandas()["y[m1]"].equals(frame["m1"])


@pytest.mark.parametrize(("width", "tails"), [(2, None), (8, None), (5, 3)])
def test_a_vector_has_one_budget(width, tails):
    rng = np.random.default_rng(0)
    y = (
        rng.standard_t(tails, (50_000, width))
        if tails
        else rng.normal(size=(50_000, width)) + rng.normal(size=(50_000, 1))
    )
    assert 0.7 <= len(alarms(y, false_alarm_every=500)) / 100 <= 1.3


def test_names_are_matched_whatever_their_order():
    y = noise((300, 2)) * [1, 100]
    y[250, 1], y[100, 0] = 5_000, np.nan
    whole = ssm.Monitor().run({"a": y[:, 0], "b": y[:, 1]})
    monitor = ssm.Monitor()
    monitor.run(pd.DataFrame(y[:50], columns=["a", "b"]))
    monitor.run(pd.DataFrame(y[50:90, ::-1], columns=["b", "a"]))
    monitor = ssm.Monitor.from_bytes(monitor.to_bytes())
    rows = [monitor.update({"b": b} if a != a else pd.Series({"b": b, "a": a})) for a, b in y[90:]]
    assert list(map(repr, rows)) == [repr(whole[i]) for i in range(90, 300)] and monitor.names == ["a", "b"]


@pytest.mark.parametrize("bad", [{"a": 1, "c": 2}, [1, 2, 3], 1.0, {"a": np.inf}, {"a": "high"}])
def test_a_row_of_other_metrics_is_refused(bad):
    monitor = ssm.Monitor()
    monitor.update({"a": 1, "b": 2})
    with pytest.raises(ssm.DataError):
        monitor.update(bad)
    assert monitor.update(None).score == 0 and monitor.steps == 2


def test_the_rules_look_at_the_metric_that_moved():
    y = noise((1_500, 3))
    y[800, 0], y[1_000, 1], y[1_200, 2] = -30, 30, 15
    assert alarms(y, direction="up", min_size=20) == [1_000]


def test_a_lasting_change_of_one_metric_is_one_incident():
    y = noise((2_000, 4)) + np.outer(np.arange(2_000) >= 1_000, [0, 0, 8, 0])
    reports = ssm.Monitor(false_alarm_every=50_000).run(y)
    assert reports.alarm.sum() == 1 and reports.changepoints == [1_000]
    assert (reports.events[-1].kind, reports.events[-1].recovered) == ("level", False)


def test_ordinary_values_of_many_series_all_reach_the_filter():
    eye, y = np.eye(12), noise((600, 12))
    watched, alone = (ssm.KalmanFilter(ssm.LinearGaussian(eye, eye, 1e-3 * eye, eye)) for _ in range(2))
    ssm.Monitor(watched).run(y)
    alone.run(y)
    assert watched.loglik == pytest.approx(alone.loglik, rel=1e-12)


def test_a_metric_that_comes_seldom_can_last_the_least_duration():
    y = noise((1_500, 3)) + np.outer(np.arange(1_500) >= 1_200, [20, 0, 0])
    y[np.arange(1_500) % 5 > 0, 0] = np.nan
    monitor = ssm.Monitor(None, 100_000, min_duration=3)
    assert monitor.run(y).events[0].step == 1_210 and monitor.incident.size == pytest.approx(20, abs=3)


def test_an_incident_tells_of_the_metric_that_passed_the_rules():
    y = noise((1_300, 3)) + np.outer(np.arange(1_300) >= 1_200, [15, -50, 0])
    opened = ssm.Monitor(None, 100_000, direction="up").run(y).events[0]
    assert opened.size == pytest.approx(15, abs=4) and next(iter(opened.contributions)) == 0
    assert sum(opened.contributions.values()) == pytest.approx(1)


def test_the_noise_of_another_metric_does_not_deny_a_recovery():
    y = noise((1_300, 10))
    y[1_200:1_220, 0] += 40
    y[1_220, 1] = 3.6
    assert ssm.Monitor(None, 100_000).run(y).events[-1].recovered


@pytest.mark.parametrize(("rate", "n"), [(0.02, 1_200), (0.1, 8_000)])
def test_a_rare_count_hides_no_move_of_another_metric(rate, n):
    for seed in range(100, 108):
        rng = np.random.default_rng(seed)
        y = np.column_stack([rng.poisson(rate, n + 10), rng.normal(size=(n + 10, 2))])
        y[n:, 1] += 20
        assert ssm.Monitor(false_alarm_every=100_000).run(y).alarm[n:].any()
