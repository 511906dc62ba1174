"""Change points and cycles."""

import numpy as np
import pytest

import streamssm as ssm
from bench import changepoint_series
from bench.monitored_series import QUIET
from tests.support.data import table


def marks(y, time=None):
    return ssm.Monitor().run(y, time=time).changepoints


def test_the_nile_falls_in_1899():
    assert marks(ssm.datasets.nile().y) == [28]


def test_the_seat_belt_law_is_found_through_the_season():
    found = marks(table("uk_seatbelts").drivers)
    assert len(found) <= 3 and any(abs(mark - 169) <= 1 for mark in found)


def test_growing_earnings_with_a_growing_season_are_left_alone():
    assert marks(table("jj").iloc[:, -1]) == []


def test_f1_on_short_series():
    scores = changepoint_series.scores(marks, seed=5)
    assert np.mean(list(scores.values())) >= 0.9 and min(scores.values()) >= 0.65


@pytest.mark.parametrize("kind", QUIET)
def test_long_quiet_streams_have_no_more_than_they_may_have_false_alarms(kind):
    assert sum(mark > 1_000 for mark in marks(QUIET[kind](np.random.default_rng(0), 30_000))) <= 1.5 * 30_000 / 5_000


def test_gaps_in_steady_growth_are_no_changes():
    rng = np.random.default_rng(0)
    y = np.arange(3_000) + rng.normal(size=3_000)
    y[(np.arange(3_000) % 300 >= 270) | (rng.random(3_000) < 0.05)] = np.nan
    assert [mark for mark in marks(y) if mark > 100] == []


@pytest.mark.parametrize("period", [2, 7, 12, 24, 37, 168, 288, 1_440])
def test_the_period_is_learnt_and_its_shape_forecast(period):
    rng, n = np.random.default_rng(period), max(8 * period, 600)
    shape = 20.0 * (np.arange(period) < 0.4 * period)
    monitor = ssm.Monitor()
    reports = monitor.run(np.resize(shape, n) + 0.01 * np.arange(n) + rng.normal(size=n))
    assert monitor.period == period
    assert np.std((reports.y - reports.expected)[-n // 5 :]) < 1.5


@pytest.mark.parametrize("kind", ["normal", "t(3)", "rare counts", "random walk"])
def test_no_cycle_is_made_up(kind):
    monitor = ssm.Monitor()
    monitor.run(QUIET[kind](np.random.default_rng(0), 20_000))
    assert monitor.period is None


def test_a_day_without_its_usual_rise_is_an_incident():
    step = np.arange(4_000)
    y = 20.0 * (step % 288 >= 144) * (step // 288 != 10) + np.random.default_rng(0).normal(size=4_000)
    assert ssm.Monitor().run(y).alarm[10 * 288 + 144]


def test_absent_rows_keep_the_phase_as_missing_values_do():
    step = np.arange(3_000)
    y = 20.0 * (step % 100 < 50) + np.random.default_rng(0).normal(size=3_000)
    kept = (step < 2_010) | (step >= 2_040)
    absent, missing = ssm.Monitor().run(y[kept], time=60 * step[kept]), ssm.Monitor().run(np.where(kept, y, np.nan))
    np.testing.assert_allclose(absent.expected[2_010:], missing.expected[2_040:], atol=0.1)
    assert not absent.alarm[2_000:2_300].any()
