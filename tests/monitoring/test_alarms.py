"""The promises of the default monitor: its budget, what it sees, and one alarm an incident."""

import numpy as np
import pytest

import streamssm as ssm
from bench import labelled_series, nab
from bench.incidents import default_monitor, rolling_z_score
from bench.monitored_series import INCIDENTS, QUIET, detection_rate, false_alarm_ratio
from tests.support.data import outside_path
from tests.support.monitoring import alarms, noise

STEP = np.arange(2_000)


@pytest.mark.parametrize("kind", QUIET)
def test_false_alarms_keep_to_the_budget(kind):
    assert 0.7 <= false_alarm_ratio(kind, 200_000, 1) <= 1.3


@pytest.mark.parametrize("kind", QUIET)
def test_a_young_monitor_is_not_far_above_the_budget(kind):
    assert false_alarm_ratio(kind, 5_000, 20) <= 2


@pytest.mark.parametrize("every", [100, 500])
def test_small_budgets_are_kept_too(every):
    assert 0.5 <= false_alarm_ratio("normal", 200 * every, 1, every) <= 1.5


@pytest.mark.parametrize(("incident", "kind"), INCIDENTS)
def test_shifts_and_spikes_inside_the_range_are_seen(incident, kind):
    assert detection_rate(incident, kind, 3_000, 40) >= 0.9


def test_one_shift_is_one_alarm():
    (alarm,) = alarms(noise(1_000) + 5 * (STEP[:1_000] >= 500))
    assert 500 <= alarm < 510


@pytest.mark.parametrize(("factor", "offset"), [(0.01, 0), (100, 0), (1e-150, 0), (1e150, 0), (1, 1e9), (-1, 0)])
def test_nothing_depends_on_the_units(factor, offset):
    y = QUIET["daily cycle"](np.random.default_rng(0), 20_000) + 4 * (np.arange(20_000) >= 15_000)
    plain, scaled = (ssm.Monitor(false_alarm_every=1_000).run(v) for v in (y, y * factor + offset))
    assert plain.alarm.sum() > 10
    np.testing.assert_array_equal(scaled.alarm, plain.alarm)
    assert scaled.changepoints == plain.changepoints


@pytest.mark.parametrize("first", [0, 5, 500])
def test_a_spike_does_not_blind_it(first):
    y = noise(2_000)
    y[first], y[first + 1_000] = 1e5, 10
    reports = ssm.Monitor().run(y)
    assert reports.alarm[first + 1_000] and reports.alarm[first] == (first == 500)
    assert abs(reports.expected[first + 20 :]).max() < 1.5


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
@pytest.mark.parametrize("level", [7, 0])
def test_a_constant_stream_alarms_at_its_first_move(unit, level):
    reports = ssm.Monitor().run(unit * np.array([level] * 1_000 + [level + 1] + [level] * 500))
    assert np.isfinite(reports.score).all()
    assert np.flatnonzero(reports.alarm).tolist() == [1_000]


@pytest.mark.parametrize("length", [20, 60])
def test_the_return_to_normal_closes_an_incident_and_opens_none(length):
    events = ssm.Monitor().run(noise(2_000) + 10 * ((STEP % 1_000 >= 500) & (500 + length > STEP % 1_000))).events
    ends = [(event.status, event.id, event.onset) for event in events if event.status != "updated"]
    assert ends == [("opened", 1, 500), ("closed", 1, 500), ("opened", 2, 1_500), ("closed", 2, 1_500)]
    assert not any(event.lasting for event in events if event.status == "closed")


@pytest.mark.parametrize(
    ("kind", "change", "size"),
    [
        ("level", lambda z: z + 4 * (STEP >= 1_000), 4),
        ("slope", lambda z: z + 0.2 * np.maximum(STEP - 1_000, 0), 0.2),
        ("variance", lambda z: z * np.where(STEP >= 1_000, 4, 1), 4),
        ("variance", lambda z: z * np.where(STEP >= 1_000, 0.2, 1), 0.2),
    ],
)
def test_a_lasting_change_is_named_measured_and_settled_on(kind, change, size):
    runs = [ssm.Monitor(false_alarm_every=20_000).run(change(noise(2_000, seed))) for seed in range(20)]
    closed = [e for run in runs for e in [e for e in run.events if e.status == "closed" and e.step > 1_000][:1]]
    assert sum(event.kind == kind and event.lasting for event in closed) >= 0.8 * len(runs)
    assert np.median([event.size for event in closed]) == pytest.approx(size, rel=0.3)
    assert np.median([abs(event.onset - 1_000) for event in closed]) <= 3
    assert np.median([event.step for event in closed]) < 1_200
    assert np.mean([run.alarm[1_000:].sum() for run in runs]) <= 1.3


def test_a_spike_is_seen_soon_after_a_lasting_change():
    y = noise(1_000) + 20 * (STEP[:1_000] >= 500)
    y[650] -= 12
    assert alarms(y) == [500, 650]


def test_the_next_crest_after_a_shift_in_a_cycle_is_no_second_incident():
    shift = 6 * (np.arange(4_000) >= 3_000)
    runs = [ssm.Monitor().run(QUIET["daily cycle"](np.random.default_rng(seed), 4_000) + shift) for seed in range(20)]
    assert 0.9 <= np.mean([run.alarm[3_000:].sum() for run in runs]) <= 1.25


@pytest.mark.parametrize("every", [1_000, 5_000, 50_000])
def test_the_ordinary_range_ends_where_a_value_becomes_strange(every):
    just_inside = []
    for seed in range(10):
        monitor = ssm.Monitor(false_alarm_every=every)
        monitor.run(np.exp(noise(600, seed)))
        upper = monitor.copy().update(1.0).upper
        assert monitor.score(1.001 * upper) > np.log10(every)
        just_inside.append(monitor.score(0.999 * upper))
    assert np.median(just_inside) < np.log10(every)  # the range is for one value: a moving mean may object sooner


@pytest.mark.slow
def test_a_young_random_walk_keeps_to_twice_the_budget():
    assert false_alarm_ratio("random walk", 2_000, 100) <= 2


def test_a_frozen_stream_is_an_incident():
    y = noise(1_200)
    y[1_000:] = y[999]
    (alarm,) = alarms(y)
    assert 1_000 < alarm < 1_080


def test_the_score_never_saturates_and_marks_the_threshold():
    monitor = ssm.Monitor(false_alarm_every=500)
    reports = monitor.run(noise(20_000))
    assert (reports.score[reports.alarm] >= np.log10(500)).all()
    outside = (reports.y > reports.upper) | (reports.y < reports.lower)
    assert outside.any() and (reports.score[outside] >= np.log10(500)).all()
    scores = [monitor.score(10.0**power) for power in range(1, 60)]
    assert np.isfinite(scores).all() and (np.diff(scores) > 0).all()


@pytest.mark.parametrize("seed", range(6))
def test_awkward_values_give_finite_scores(seed):
    rng = np.random.default_rng(seed)
    pieces = [
        np.full(300, np.nan),
        np.full(400, 3.0),
        rng.lognormal(size=1_500) * (rng.random(1_500) < 0.1),
        np.where(rng.random(500) < 0.02, 1e5, 1) * (1 + 0.1 * rng.random(500)),
        np.where(rng.random(500) < 0.5, np.nan, rng.normal(size=500)),
        rng.choice([1.7e308, -1.7e308, 5e-324, 0], 60),
        1e-200 * rng.normal(size=300),
    ]
    reports = ssm.Monitor().run(np.concatenate([pieces[i] for i in rng.permutation(len(pieces))]))
    assert np.isfinite(reports.score).all() and (reports.score >= 0).all()


@pytest.mark.parametrize("y", [0.1 * STEP + 1e6, np.sin(2 * np.pi * STEP / 24), STEP % 50 < 20, 1.001**STEP])
def test_noiseless_patterns_are_left_alone(y):
    reports = ssm.Monitor().run(y)
    assert not reports.alarm[300:].any() and not (reports.changepoint_rows > 300).any()


@pytest.mark.slow
def test_nab():
    outside_path("nab")
    assert nab.score(lambda y: ssm.Monitor().run(y).alarm)[0] >= 60
    assert nab.score(lambda y: ssm.Monitor().run(y).alarm, "tuning")[0] >= 64
    for times, y, _ in nab.files():
        assert np.isfinite(ssm.Monitor().run(y, time=times).score).sum() == len(y)


def test_labelled_incidents_rank_above_a_rolling_z_score():
    outside_path("incidents")
    ours, theirs = (
        labelled_series.score("mscloud", "held out", detect) for detect in (default_monitor, rolling_z_score)
    )
    assert ours.average_precision > theirs.average_precision
