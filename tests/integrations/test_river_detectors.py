"""The monitor in River's interfaces."""

import pickle

import numpy as np
import pytest
from river import anomaly, base, compose

import streamssm as ssm
from streamssm.integrations.river import AnomalyDetector, DriftDetector, SupervisedAnomalyDetector

STEP = np.arange(1_500)
NOISE = np.random.default_rng(0).normal(size=1_500)


def drifts(values, detector):
    return [i for i, x in enumerate(values) if detector.update(x) or detector.drift_detected]


def test_a_shift_is_one_drift_and_a_spike_only_a_warning():
    detector, warned = DriftDetector(), []
    for i, x in enumerate(NOISE + 50 * (STEP == 400) + 9 * (STEP >= 1_000)):
        detector.update(x)
        warned += [i] * detector.warning_detected
    assert 400 in warned and 1_000 in warned and 500 not in warned and 1_020 not in warned
    (drift,) = drifts(NOISE + 50 * (STEP == 400) + 9 * (STEP >= 1_000), detector.clone())
    assert 1_000 < drift < 1_015 and detector.changepoint == 1_000


def test_a_rise_in_a_classifiers_errors_is_a_drift():
    errors = np.random.default_rng(0).random(1_500) < np.where(STEP < 1_000, 0.2, 0.8)
    (drift,) = drifts(errors.tolist(), DriftDetector())
    assert 1_000 < drift < 1_100


def test_scoring_learns_nothing_and_agrees_with_the_monitor():
    detector, scores = AnomalyDetector(), []
    for y in NOISE[:300]:
        detector.score_one({"y": 1e6})
        scores.append(detector.score_one({"y": y}))
        detector.learn_one({"y": y})
    np.testing.assert_array_equal(scores, ssm.Monitor().run(NOISE[:300]).score)


def test_features_may_come_go_and_be_bad():
    detector = AnomalyDetector()
    for x in ({"a": 1}, {"b": 2, "a": 1}, {"b": 2}, {}):
        detector.learn_one(x)
    with pytest.raises(ssm.DataError):
        detector.learn_one({"a": 1, "c": "text"})
    assert {name: monitor.steps for name, monitor in detector.monitors.items()} == {"a": 4, "b": 3}


def test_it_works_in_a_pipeline_with_a_threshold():
    pipeline = compose.Select("y") | anomaly.ThresholdFilter(AnomalyDetector(), np.log10(5_000))
    for y in NOISE[:500]:
        pipeline.learn_one({"y": y, "host": "web"})
    assert pipeline.score_one({"y": 0.0}) < np.log10(5_000) < pipeline.score_one({"y": 20.0})


@pytest.mark.parametrize("kind", [DriftDetector, AnomalyDetector, SupervisedAnomalyDetector])
def test_clones_start_afresh_and_pickles_go_on(kind):
    given = ssm.KalmanFilter(ssm.Model(ssm.Level(var=0.01), ssm.Gaussian(var=1.0)))

    def feed(detector, values):
        for y in values:
            if isinstance(detector, base.DriftDetector):
                detector.update(y)
            else:
                detector.learn_one(*(({"y": y},) if kind is AnomalyDetector else ({}, y)))
        return (detector.monitors["y"] if kind is AnomalyDetector else detector.monitor).score(2.5)

    detector = kind(given, 1_000)
    score = feed(detector, NOISE[:100])
    assert feed(detector.clone(), NOISE[:100]) == score and given.steps == 0
    assert feed(pickle.loads(pickle.dumps(detector)), NOISE[100:150]) == feed(detector, NOISE[100:150])


@pytest.mark.parametrize("supervised", [False, True])
@pytest.mark.parametrize("rows", [1, 3])
def test_a_row_that_river_withholds_keeps_its_place_in_the_cycle(supervised, rows):
    spike = (STEP >= 1_000) & (1_000 + rows > STEP)
    guard = anomaly.ThresholdFilter((SupervisedAnomalyDetector if supervised else AnomalyDetector)(None, 50_000), 4.7)
    flagged = []
    for step, y in enumerate(20.0 * (STEP % 24 < 12) + NOISE + 60 * spike):
        row = ({}, y) if supervised else ({"y": y},)
        flagged += [step] * guard.classify(guard.score_one(*row))
        guard.learn_one(*row)
    assert [step for step in flagged if step > 200] == STEP[spike].tolist()


def test_the_detectors_take_the_options_of_a_monitor():
    detector = AnomalyDetector(seasons=[24], direction="up").clone()
    detector.learn_one({"y": 1.0})
    assert (detector.monitors["y"].options["seasons"], detector.monitors["y"].options["direction"]) == ([24], "up")
