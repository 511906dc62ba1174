"""A bank of monitors against separate ones."""

import dataclasses

import numpy as np
import pytest

import streamssm as ssm


def rows(n=3_000):
    rng = np.random.default_rng(0)
    keys = [("web", "db", 7)[i] for i in rng.integers(np.where(np.arange(n) < 1_000, 2, 3))]
    y = rng.normal(size=n) + 15 * (np.arange(n) >= 2_000)
    y[rng.random(n) < 0.05] = np.nan
    return y, keys, 50.0 + np.arange(n)


@pytest.mark.parametrize("timed", [False, True])
def test_it_equals_separate_monitors_across_a_checkpoint(timed, tmp_path):
    y, keys, time = rows()
    bank, reports = ssm.MonitorBank(false_alarm_every=1_000), []
    for start in range(0, len(y), 670):
        part = slice(start, start + 670)
        reports += bank.update(y[part], keys[part], time[part] if timed else None)
        bank.save(tmp_path / "bank.npz")
        bank = ssm.load(tmp_path / "bank.npz")
    monitors = {key: ssm.Monitor(false_alarm_every=1_000) for key in bank}
    for report, value, key, at in zip(reports, y, keys, time, strict=True):
        alone = monitors[key].update(value, time=at if timed else None)
        keyed = [dataclasses.replace(event, key=key) for event in alone.events]
        assert repr(report) == repr(alone._replace(events=keyed))
    assert {event.key for report in reports for event in report.events} == {"web", "db", 7}


def test_streams_can_be_taken_out_put_in_and_deleted():
    y, keys, _ = rows(2_020)
    bank, other = ssm.MonitorBank(), ssm.MonitorBank()
    bank.update(y, keys)
    assert {incident.key for incident in bank.incidents} == set(keys)
    first, *rest = bank.keys
    for key in rest:
        other[key] = ssm.Monitor.from_bytes(bank[key].to_bytes())
    del bank[first]
    assert first not in bank and bank.keys == rest
    np.testing.assert_array_equal(bank.update([1.0, 2.0]).score, other.update([1.0, 2.0]).score)
    bank.update([1.0], [first])
    assert bank.steps[-1] == 1


@pytest.mark.parametrize(
    "bad",
    [
        {"y": [1, np.inf], "keys": ["a", "new"]},
        {"y": [1, 2], "keys": ["new", None]},
        {"y": [1, 2], "keys": ["new"]},
        {"y": [1, 2], "keys": ["a", "new"], "time": [5, np.nan]},
        {"y": [1, 2]},
    ],
)
def test_a_bad_batch_is_refused_whole(bad):
    bank = ssm.MonitorBank(["a"])
    with pytest.raises(ssm.DataError):
        bank.update(**bad)
    assert bank.keys == ["a"] and bank.steps.tolist() == [0]


def test_skipping_takes_an_infinite_value_as_missing():
    assert np.isnan(ssm.MonitorBank(["a", "b"]).update([1.0, np.inf], errors="skip").y).tolist() == [False, True]


def test_too_many_keys_are_refused_at_once():
    with pytest.raises(ssm.DataError, match="at most"):
        ssm.MonitorBank(range(10**6))
