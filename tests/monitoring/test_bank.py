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


def kalman():
    model = ssm.Model(ssm.Level(var=1e-4) + ssm.Regression(["price"]), ssm.Gaussian(var=1.0))
    return ssm.KalmanFilter(model)


def test_each_key_has_its_own_copy_of_the_filter():
    y, keys, _ = rows(2_300)
    price = np.random.default_rng(1).normal(size=len(y))
    y, bank = y + 5 * price, ssm.MonitorBank(filter=kalman())
    first = bank.update(y[:1_500], keys[:1_500], inputs={"price": price[:1_500]})
    bank = ssm.MonitorBank.from_bytes(bank.to_bytes())
    scores = np.append(first.score, bank.update(y[1_500:], keys[1_500:], inputs={"price": price[1_500:]}).score)
    for key in bank:
        own = np.array([other == key for other in keys])
        np.testing.assert_allclose(scores[own], ssm.Monitor(kalman()).run(y[own], {"price": price[own]}).score)
    assert bank.filter.steps == 0 < bank["web"].filter.steps


@pytest.mark.parametrize("filter", [None, ssm.KalmanFilter(ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0)))])
def test_skipping_passes_over_a_bad_time(filter):
    bank = ssm.MonitorBank(filter=filter)
    reports = bank.update([1.0, 2.0, 3.0, 4.0], ["a"] * 4, [0, 1.7e18, np.nan, 1], errors="skip")
    assert list(reports.skipped) == [1, 2] and bank.steps.tolist() == [2]


def test_vectors_in_a_bank_equal_separate_monitors():
    y = np.random.default_rng(0).normal(size=(1_000, 3))
    y[900, 1] = 30
    reports = ssm.MonitorBank().update({"cpu": y[:, 0], "disk": y[:, 1], "net": y[:, 2]}, ["a", "b"] * 500)
    np.testing.assert_array_equal(reports.score[::2], ssm.Monitor().run(y[::2]).score)
    assert [next(iter(event.contributions)) for event in reports.events if event.step == 450] == ["disk"]


def test_ticks_pauses_and_options_reach_the_chosen_keys():
    bank = ssm.MonitorBank(absent_after=10)
    for time in range(200):
        bank.update([7.0] * 3, ["a", "b", "c"], time)
    bank.pause(200, 300, ["b"])
    bank.configure(["c"], absent_after=None, direction="down")
    assert [(event.key, event.kind) for event in bank.tick(250).events] == [("a", "absent")]
    assert bank.incident("a").kind == "absent" and bank.incident("b") is None
    assert [event.key for event in bank.update([9.0] * 3, time=260).events if event.status == "opened"] == ["a"]
    bank.pause(400, 500)
    bank.update([1.0], ["late"], 400)
    assert bank.tick(499, ["late"]).events == [] and bank.options["direction"] == "both"


@pytest.mark.parametrize("length", ["1h", 60, None])
def test_a_silent_key_expires_and_its_incident_closes(length):
    bank, events = ssm.MonitorBank(expire_after=length or 60), []
    for minute in range(300):
        time = length and np.datetime64("2024-01-01") + np.timedelta64(minute, "m")
        y = {"stays": 1.0} | ({"goes": 1.0 + (minute == 200)} if minute <= 200 else {})
        events += bank.update(list(y.values()), list(y), time).events
        assert ("goes" in bank) == (minute < 260)
    assert [(event.key, event.status, event.recovered) for event in events] == [
        ("goes", "opened", None),
        ("goes", "closed", False),
    ]


def test_a_late_row_does_not_make_its_key_expire():
    bank = ssm.MonitorBank(expire_after=100)
    bank.update(np.ones(1_000), ["a", "b"] * 500, np.arange(1_000) // 2)
    bank.update([1.0, 1.0], ["a", "b"], [10, 500])
    assert bank.keys == ["a", "b"]
    bank.update([1.0], ["b"], 599)
    assert bank.keys == ["b"]


def test_some_keys_can_be_saved_alone_and_merged_back():
    y, keys, _ = rows(2_020)
    bank, other = ssm.MonitorBank(), ssm.MonitorBank(["db", "own"])
    bank.update(y, keys)
    other.merge(ssm.MonitorBank.from_bytes(bank.select([7, "db"]).to_bytes()))
    assert other.keys == ["db", "own", 7] and other.incident(7) == bank.incident(7) is not None
    np.testing.assert_array_equal(other.update([1.0, 2.0], [7, "db"]).score, bank.update([1.0, 2.0], [7, "db"]).score)
