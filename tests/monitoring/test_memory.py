"""Long memory: growth, sags, repeated incidents, and incidents that last."""

import numpy as np
import pytest

import streamssm as ssm
from tests.support.monitoring import alarms, ends, noise


@pytest.mark.parametrize("slope", [0.01, 100, -1e4])
def test_steady_growth_hides_no_spike(slope):
    y, spikes = slope * np.arange(10_000) + noise(10_000), np.arange(1_000, 10_000, 1_000)
    y[spikes] += np.linspace(10, 80, 9)
    assert set(spikes) <= set(alarms(y))


@pytest.mark.parametrize("per_day", [288, 1_440])
def test_a_slow_sag_is_seen(per_day):
    seen = 0
    for seed in range(10):
        rng, t = np.random.default_rng(seed), np.arange(11 * per_day) / per_day
        start = 10 + seed / 14
        y = rng.poisson((200 + 120 * np.sin(2 * np.pi * t)) * (1 - 0.5 * np.clip((t - start) * 4, 0, 1)))
        seen += ssm.Monitor().run(y).alarm[(t >= start) & (t < start + 0.25)].any()
    assert seen >= 9


@pytest.mark.parametrize("rows", [1, 3, 10])
@pytest.mark.parametrize("per_day", [288, 1_440])
def test_repeated_incidents_do_not_become_normal(rows, per_day):
    seen = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        y = 100 * rng.lognormal(0, 0.1, 21 * per_day)
        blips = np.arange(20) * per_day + rng.integers(per_day - 60, size=20)
        y[blips[:, None] + np.arange(rows)] *= rng.uniform(3, 6, (20, 1))
        y[-5:] *= 3
        seen += ssm.Monitor().run(y).alarm[-5:].any()
    assert seen >= 9


def test_an_open_incident_hides_no_other():
    y = 200 + 5 * noise(2_100)
    y[2_000], y[2_020:2_025] = 0, y[2_020:2_025] + 150
    (event, *_) = [event for event in ssm.Monitor().run(y).events if 2_020 <= event.step < 2_025]
    assert event.value > 300


def test_a_jump_within_a_lasting_incident_is_an_event():
    y = noise(1_200) + 20 * (np.arange(1_200) >= 1_000)
    y[1_050] += 15
    assert 1_050 in [event.step for event in ssm.Monitor().run(y).events]


@pytest.mark.parametrize("seed", range(8))
def test_the_first_counts_do_not_page_and_scores_rank_across_streams(seed):
    errors = ssm.Monitor(false_alarm_every=1e12).run(np.random.default_rng(seed).poisson(0.02, 1_440))
    outage = ssm.Monitor(false_alarm_every=1e12).run(np.append(200 + 5 * noise(1_440, seed), 0))
    assert not errors.alarm.any() and outage.alarm[-1]
    assert errors.score.max() < outage.score[-1]


def test_scores_are_return_periods():
    scores = ssm.Monitor().run(noise(100_000)).score[5_000:]
    for level in (1, 2, 3):
        assert 0.5 < np.mean(scores > level) * 10**level < 2


@pytest.mark.parametrize("swing", [0, 80])
@pytest.mark.parametrize("accept_after", [None, 1_000])
def test_an_outage_stays_open_with_a_high_score_and_its_end_does_not_page(swing, accept_after):
    step = np.arange(4_000)
    y = np.where((step >= 3_000) & (step < 3_360), 0, 200 + swing * np.sin(2 * np.pi * step / 288) + 5 * noise(4_000))
    reports = ssm.Monitor(false_alarm_every=50_000, accept_after=accept_after).run(y)
    events = [event for event in reports.events if event.step >= 3_000]
    assert ends(events) == [("opened", 3_000), ("closed", pytest.approx(3_390, abs=10))] and events[-1].recovered
    assert (reports.score[3_000:3_360] > np.log10(50_000)).all()
    assert np.median(abs(y - reports.expected)[3_360:3_700]) < 6


@pytest.mark.parametrize("level", [0, 100, 175])
@pytest.mark.parametrize("stuck", [False, True])
def test_a_new_level_is_accepted_in_time_and_the_return_from_it_is_no_incident(level, stuck):
    step = np.arange(5_000)
    y = np.where((step >= 3_000) & (step < 3_600), level + 5 * noise(5_000, 1) * (not stuck), 200 + 5 * noise(5_000))
    y[4_500] -= 60
    events = ssm.Monitor(false_alarm_every=50_000, accept_after=200).run(y).events
    opened, closed, spike, _ = ends(events)
    assert opened[1] in range(3_000, 3_004) and closed[1] - opened[1] in range(195, 205) and spike[1] == 4_500
    assert [event.recovered for event in events if event.status != "updated"] == [None, False, None, True]


def test_an_accepted_level_keeps_a_raised_score_while_it_is_rare():
    reports = ssm.Monitor().run(noise(10_400) + 20 * (np.arange(10_400) >= 10_000))
    assert reports.events[-1].status == "closed" and reports.events[-1].step < 10_200
    assert np.median(reports.score[10_200:]) > 2 and not reports.alarm[10_200:].any()
