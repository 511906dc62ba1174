"""Monitors that release 93e52ae saved go on with their cycle, thresholds and open incident."""

from pathlib import Path

import numpy as np
import pytest

import streamssm as ssm
from tests.monitoring.released.write import SAVED, STREAMS, TIME
from tests.support.monitoring import ends

FOLDER = Path(__file__).parent / "released"
# The release's own forecast and band for the next row.
NEXT = {
    "cycle": (129.78, 124.99, 134.82),
    "heavy": (0.04, -24.38, 22.89),
    "shifted": (70.05, 63.88, 75.48),
    "kalman": (70.35, 64.06, 76.64),
}


def released(name):
    return ssm.load(FOLDER / "kalman.npz") if name == "kalman" else ssm.load(FOLDER / "bank.npz")[name]


@pytest.mark.parametrize("name", NEXT)
def test_the_forecast_and_the_thresholds_carry_over(name):
    monitor, (expected, lower, upper) = released(name), NEXT[name]
    assert (monitor.steps, monitor.time, monitor.false_alarm_every) == (SAVED, TIME[SAVED - 1].item(), 20_000)
    report = monitor.update(STREAMS.get(name, STREAMS["shifted"])[SAVED], time=TIME[SAVED])
    assert report.expected == pytest.approx(expected, abs=0.05)
    assert (expected - report.lower, report.upper - expected) == pytest.approx(
        (expected - lower, upper - expected), rel=0.3
    )


@pytest.mark.parametrize("gap", [0, 100])
def test_the_cycle_keeps_its_phase_and_a_spike_is_seen_at_once(gap):
    monitor, y = released("cycle"), STREAMS["cycle"][SAVED + gap :].copy()
    y[3] -= 10
    assert monitor.periods == [288]
    assert np.flatnonzero(monitor.run(y, time=TIME[SAVED + gap :]).alarm).tolist() == [3] and monitor.periods == [288]


@pytest.mark.parametrize("name", ["shifted", "kalman"])
def test_the_open_incident_is_kept_and_closes_under_its_own_number(name):
    monitor = released(name)
    assert (monitor.incident.id, monitor.incident.kind, monitor.incident.onset) == (1, "level", TIME[SAVED - 40].item())
    (event,) = monitor.run(STREAMS["shifted"][SAVED:], time=TIME[SAVED:]).events
    assert (event.id, event.status, event.recovered) == (1, "closed", False)


def test_the_return_from_an_incident_of_the_release_does_not_page():
    y = STREAMS["shifted"][SAVED:] - 20 * (np.arange(len(TIME) - SAVED) >= 200)
    assert [status for status, _ in ends(released("shifted").run(y, time=TIME[SAVED:]).events)] == ["closed"]


def test_a_bank_keeps_its_keys_and_a_stream_that_had_only_begun():
    bank = ssm.load(FOLDER / "bank.npz")
    assert bank.keys == [*STREAMS, "new"] and [incident.key for incident in bank.incidents] == ["shifted"]
    reports = bank.update(STREAMS["heavy"][:500], ["new"] * 500, TIME[SAVED : SAVED + 500])
    assert reports.expected[0] == 2 and np.isfinite(reports.upper[10:]).all() and bank.steps[-1] == 502
