import importlib
import pickle

import pytest

import streamssm as ssm

MODEL = ssm.Model(ssm.Level(1.0) + ssm.Seasonal(4, 1.0), ssm.Gaussian(1.0))


@pytest.mark.parametrize(("time", "code"), [(1, "late"), (5.5, "off_grid")])
def test_a_code_names_the_cause_at_every_entry_point(time, code):
    f, bank, monitor = ssm.KalmanFilter(MODEL), ssm.Bank(MODEL), ssm.Monitor(ssm.KalmanFilter(MODEL))
    calls = [
        lambda: f.run([1.0, 1.0], time=[5, time]),
        lambda: f.update(1.0, time=time),
        lambda: bank.update([1.0, 1.0], ["a", "a"], time=[5, time]),
        lambda: monitor.run([1.0, 1.0], time=[5, time]),
    ]
    for call in calls:
        with pytest.raises(ssm.DataError) as caught:
            call()
        caught.value.result = None
        assert pickle.loads(pickle.dumps(caught.value)).code == ssm.Code(code)


@pytest.mark.parametrize(
    "name", ["CheckpointError", "ConvergenceWarning", "DataError", "DegeneracyWarning", "ModelError"]
)
def test_the_released_errors_are_found_where_they_were_defined(name):
    assert getattr(importlib.import_module("streamssm.errors"), name) is getattr(ssm, name)
