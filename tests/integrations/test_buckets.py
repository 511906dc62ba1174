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
    assert_array_equal(found.filter(like="number"), expected)


def test_a_bucket_keeps_its_monitors_between_batches():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"key": [1, 2] * 400, "time": np.arange(800) // 2, "y": rng.normal(size=800)})
    rows.loc[601, "y"] = 50
    _, found = batches(Monitoring({"false_alarm_every": 5_000}, False, None), rows, 4)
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
