import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import streamssm as ssm
from streamssm import offline
from tests.support.banks import close

MODEL = ssm.Model(ssm.Level(ssm.Free(5.0)), ssm.Gaussian(ssm.Free(5.0)))
RNG = np.random.default_rng(0)
Y = RNG.normal(size=300).cumsum() + RNG.normal(size=300)
TIME = RNG.choice([0, 1, 1, 2.5], 300).cumsum()


@pytest.fixture
def held():
    """An executor that starts no work until its `release` is called."""
    gate = threading.Event()
    with ThreadPoolExecutor(1) as executor:
        executor.submit(gate.wait, 60)
        executor.release = gate.set
        yield executor
        gate.set()


def fed(live, rows):
    live.run(Y[rows], time=TIME[rows])
    return live


@pytest.mark.parametrize(("history", "first"), [("all", 0), (100, 20), (60, 140)])
def test_no_observation_is_missed(held, history, first):
    live = fed(ssm.KalmanFilter(MODEL, history=history), slice(120))
    model = offline.refit(live).model
    job = offline.refit_in_background(live, executor=held)
    fed(live, slice(120, 200))
    assert not job.done()
    held.release()
    new, expected = job.result(), fed(ssm.KalmanFilter(model), slice(first, 200))
    assert (new.steps, new.time, new.model.params) == (200, live.time, model.params)
    assert_array_equal(new.history.y, live.history.y)
    close(new.loglik, expected.loglik)
    close(fed(new, slice(200, 300)).mean, fed(expected, slice(200, 300)).mean)
    assert (live.steps, live.model, job.result().steps) == (200, MODEL, 200)


def test_by_default_another_process_refits():
    live = fed(ssm.KalmanFilter(MODEL, history="all"), slice(120))
    assert offline.refit_in_background(live).result(120).model.params == offline.refit(live).model.params


def test_a_monitor_keeps_the_incident_that_opened_meanwhile(held):
    live = ssm.Monitor(ssm.KalmanFilter(MODEL, history="all"))
    live.run(Y)
    job = offline.refit_in_background(live, executor=held)
    assert live.update(1e4).alarm
    held.release()
    new = job.result()
    assert (new.steps, new.incident) == (301, live.incident)
    assert new.filter.model.params["obs.var"] == pytest.approx(1, abs=0.4)
    assert offline.refit_in_background(ssm.Monitor()).result().steps == 0


def test_a_bank_keeps_the_rows_and_keys_that_came_meanwhile(held):
    live = ssm.Bank(MODEL, history="all")
    live.update(np.tile(Y[:100], 2), np.repeat(["a", "gone"], 100))
    job = offline.refit_in_background(live, executor=held)
    live.update(Y[100:110], ["a"] * 9 + ["new"])
    del live["gone"]
    held.release()
    new = job.result()
    expected = ssm.KalmanFilter(offline.fit(MODEL, Y[:100]).model)
    expected.run(Y[:109])
    assert (new.keys, new.steps.tolist()) == (["a", "new"], [109, 1])
    close(new.loglik, [expected.loglik, live.loglik[1]])


def test_errors_reach_the_caller(held):
    with pytest.raises(ssm.DataError, match="history="):
        offline.refit_in_background(ssm.KalmanFilter(MODEL))
    held.release()
    job = offline.refit_in_background(fed(ssm.KalmanFilter(MODEL, history=9), slice(2)), executor=held)
    with pytest.raises(ssm.DataError, match="too short"):
        job.result()
