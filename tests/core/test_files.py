"""What saving and loading say when they cannot go on."""

import sys

import pandas as pd
import pytest
from scipy import stats

import streamssm as ssm
from streamssm.core import calendars

LEVEL = ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0))


def test_a_failed_save_names_the_path_that_was_given(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError) as caught:
        LEVEL.save(path := tmp_path / "file" / "model.json")
    assert caught.value.filename == str(path)


def test_a_model_file_is_not_called_a_damaged_checkpoint(tmp_path):
    LEVEL.save(path := tmp_path / "model.json")
    with pytest.raises(ssm.CheckpointError, match="load_model"):
        ssm.load(path)


def test_a_checkpoint_that_needs_an_extra_is_not_called_damaged(tmp_path, monkeypatch):
    f = ssm.KalmanFilter(LEVEL)
    f.run(pd.Series([1.0, 2.0], pd.date_range("2024-01-01", periods=2, freq="SMS")))
    f.save(path := tmp_path / "f.npz")
    calendars.offset_of.cache_clear()
    calendars._grid.cache_clear()
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install"):
        ssm.load(path)


def test_a_prior_that_the_user_defined_is_their_own_code(tmp_path):
    prior = stats.rv_histogram(([1.0, 2.0], [0.0, 1.0, 2.0]))()
    model = ssm.Model(ssm.Level(ssm.Free(1.0, prior=prior)), ssm.Gaussian(1.0))
    ssm.KalmanFilter(model).save(path := tmp_path / "f.npz")
    with pytest.raises(ssm.CheckpointError, match="needs your own code"):
        ssm.load(path)
    assert ssm.load(path, model).model is model


def test_a_model_whose_states_or_sensors_come_in_another_order_is_another_model(tmp_path):
    events = {"fair": ["2024-01-01"], "sale": ["2024-05-01"]}
    sensors = {"a": ssm.Sensor(lambda x: x[0], 1.0), "b": ssm.Sensor(lambda x: x[1], 4.0)}
    for kind, make, mapping in [
        (ssm.KalmanFilter, lambda own: ssm.Model(ssm.Level(1.0) + ssm.Holidays(own), ssm.Gaussian(1.0)), events),
        (ssm.ExtendedKalmanFilter, lambda own: ssm.Nonlinear(lambda x: x, own, 1.0, initial=([0, 0], 1)), sensors),
    ]:
        kind(make(mapping)).save(path := tmp_path / "f.npz")
        assert type(ssm.load(path, make(mapping))) is kind
        with pytest.raises(ssm.CheckpointError, match="the order of"):
            ssm.load(path, make(dict(reversed(mapping.items()))))
