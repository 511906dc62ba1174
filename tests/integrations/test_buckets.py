import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import streamssm as ssm
from streamssm.integrations._buckets import Filtering, Monitoring
from tests.support.banks import LEVEL, TREND, keyed_rows

SETTINGS = {"buckets": 4, "inputs": []}


def batches(work, rows, count):
    state, outputs = None, []
    for part in np.array_split(np.arange(len(rows)), count):
        state, out = work(state, rows.iloc[part].sample(frac=1, random_state=0))
        outputs.append(out)
    return state, pd.concat([out for out in outputs if len(out)]).sort_values(["time", "key"], kind="stable")


def test_shuffled_batches_give_a_banks_output_from_its_own_values_and_states():
    y, keys, _, time = keyed_rows(TREND)
    rows = pd.DataFrame({"key": keys, "time": time, "y": y}).sort_values(["time", "key", "y"])
    source = ssm.Bank(TREND, ["k9", "idle", "k1"], params={"obs.var": [3.0, 4.0, 5.0]}, history=3)
    source.update(2.0, "k9", time=-4)
    _, found = batches(Filtering(SETTINGS, False, None, source, 0.9), rows, 5)
    expected = source.run(rows.y, rows.key, time=rows.time, interval=0.9).to_pandas()
    assert_array_equal(found.filter(like="number"), expected.drop(columns=["key", "time"]))


def test_a_bucket_keeps_its_monitors_between_batches():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"key": [1, 2] * 400, "time": np.arange(800) // 2, "y": rng.normal(size=800)})
    rows.loc[601, "y"] = 50
    _, found = batches(Monitoring({}, False, None, ssm.MonitorBank()), rows, 4)
    events = ssm.MonitorBank().update(rows.y, rows.key, rows.time).events
    assert (2, 300, "opened") in [(e.key, e.time, e.status) for e in events]
    assert found[["key", "time", "status", "size"]].values.tolist() == [
        [e.key, e.time, e.status, e.size] for e in events
    ]


def test_state_from_other_settings_or_another_model_is_refused():
    rows = pd.DataFrame({"key": ["a"], "time": [0], "y": [1.0]})
    state, _ = Filtering(SETTINGS, False, None, ssm.Bank(TREND), None)(None, rows)
    with pytest.raises(ssm.CheckpointError, match="made with buckets=4, not 8"):
        Filtering(SETTINGS | {"buckets": 8}, False, None, ssm.Bank(TREND), None)(state, rows)
    with pytest.raises(ssm.CheckpointError, match="another model"):
        Filtering(SETTINGS, False, None, ssm.Bank(LEVEL), None)(state, rows)


def test_a_filter_a_vector_and_rules_give_a_local_banks_events():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"key": ["a", "b"] * 300, "time": np.arange(600) // 2})
    rows["y"], rows["y1"] = rng.normal(size=(2, 600))
    rows.loc[[401, 500], "y1"] = 40, -40
    model = ssm.LinearGaussian(np.eye(2), np.eye(2), 1e-3 * np.eye(2), np.eye(2))
    blank = ssm.MonitorBank(filter=ssm.KalmanFilter(model), direction="up")
    _, found = batches(Monitoring({"metrics": ["cpu", "disk"]}, False, None, blank), rows, 3)
    events = blank.update({"cpu": rows.y, "disk": rows.y1}, rows.key, rows.time).events
    assert found[["key", "time", "status"]].values.tolist() == [[e.key, e.time, e.status] for e in events]
    assert found.query("key == 'b' and time == 200").contributions.item().startswith('{"disk"')


def test_other_rules_keep_what_was_learnt_and_a_silent_key_is_noticed():
    rows = pd.DataFrame({"key": ["a", "b"] * 300, "time": np.arange(600) // 2, "y": 1.0})
    state, _ = Monitoring({}, False, None, ssm.MonitorBank())(None, rows[:500])
    _, found = Monitoring({}, False, None, ssm.MonitorBank(absent_after=10))(state, rows[500::2])
    assert found[["key", "kind", "status"]].values.tolist() == [["b", "absent", "opened"]]


@pytest.mark.parametrize("freq", ["h", "D", "M"])
@pytest.mark.parametrize("never", [253_402_300_799_000_000, 9 * 10**18])
def test_a_date_beyond_the_calendar_is_one_bad_row(freq, never):
    rows = pd.DataFrame({"key": ["a", "b", "a"], "time": [0, never, never], "y": 1.0})
    _, out = Filtering(SETTINGS, True, "Europe/Berlin", ssm.Bank(LEVEL, freq=freq), 0.9)(None, rows)
    assert out.error.isna().tolist() == [True, False, False]
    rows = pd.DataFrame({"key": "a", "time": np.r_[:300, never], "y": np.r_[np.ones(300), 9]})
    for dated, zone in ((True, "Europe/Berlin"), (False, None)):
        assert Monitoring({}, dated, zone, ssm.MonitorBank())(None, rows)[1].empty
