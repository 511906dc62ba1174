"""An operator's rules, with and without a filter."""

import datetime

import numpy as np
import pandas as pd
import pytest

import streamssm as ssm
from tests.support.monitoring import ends, noise

TIME = pd.date_range("2024-03-01", periods=1_500, freq="min", tz="Europe/Berlin")


@pytest.fixture(params=["default", "kalman"])
def new(request):
    def make(false_alarm_every=100_000, **options):
        model = ssm.Model(ssm.Level(var=1e-4), ssm.Gaussian(var=1.0))
        return ssm.Monitor(ssm.KalmanFilter(model) if request.param == "kalman" else None, false_alarm_every, **options)

    return make


def stream(*bursts):
    """Noise around 100, with bursts given as (start, rows, size)."""
    y = 100 + noise(1_500)
    for start, rows, size in bursts:
        y[start : start + rows] += size
    return y


def opened(monitor, y, time=None):
    return np.flatnonzero(monitor.run(y, time=time).alarm).tolist()


@pytest.mark.parametrize(("direction", "sign"), [("up", 1), ("down", -1)])
@pytest.mark.parametrize("rows", [1, 20, 300])
def test_a_move_the_other_way_opens_no_incident_and_hides_none(new, direction, sign, rows):
    y = stream((800, rows, -40 * sign), (805 + rows, 1, 20 * sign))
    assert opened(new(direction=direction), y) == [805 + rows]


@pytest.mark.parametrize("rule", [{"min_size": 25}, {"min_ratio": 0.25}])
def test_an_incident_must_be_large_enough(new, rule):
    assert opened(new(**rule), stream((600, 1, 20), (700, 10, -18), (900, 1, 30), (1_100, 3, -30))) == [900, 1_100]


@pytest.mark.parametrize(("length", "time"), [(5, None), ("5min", TIME), (datetime.timedelta(minutes=5), TIME)])
def test_an_incident_must_last_long_enough(new, length, time):
    y = stream((600, 1, 50), (700, 4, 20), (705, 4, 20), (900, 5, 20))
    event = new(min_duration=length).run(y, time=time).events[0]
    assert (event.step, event.onset) == (904, 900 if time is None else TIME[900])


def test_a_least_duration_may_be_longer_than_the_time_to_settle(new):
    assert opened(new(min_duration=200), stream((500, 150, 20), (1_000, 300, 20))) == [1_199]


@pytest.mark.parametrize(("length", "time"), [(900, None), ("15h", TIME)])
def test_nothing_opens_during_the_warm_up(new, length, time):
    assert opened(new(warm_up=length), stream((600, 1, 50), (899, 1, 50), (1_000, 1, 50)), time) == [1_000]


def test_silent_history_is_learnt_and_opens_nothing(new):
    monitor, y = new(), stream((600, 1, 50), (1_200, 1, 50))
    history = monitor.run(y[:1_000], silent=True)
    assert history.events == [] and history.score[600] > 5 and opened(monitor, y[1_000:]) == [200]


def test_an_absence_opens_by_the_clock_and_closes_with_the_next_value(new):
    monitor = new(absent_after="10min")
    monitor.run(stream()[:500], time=TIME[:500])
    assert not monitor.tick(TIME[508]).alarm
    (event,) = monitor.tick(TIME[509]).events
    assert (event.kind, event.status, event.onset, event.time) == ("absent", "opened", TIME[499], TIME[509])
    assert monitor.tick(TIME[520]).events == [] and monitor.incident.kind == "absent" and monitor.steps == 500
    (event,) = monitor.update(100.0, time=TIME[515]).events
    assert (event.kind, event.status, event.recovered) == ("absent", "closed", True)


def test_missing_values_and_gaps_are_absences_too(new):
    y = stream()
    y[600:604] = y[700:720] = np.nan
    assert ends(new(absent_after=5).run(y).events) == [("opened", 704), ("closed", 720)]
    kept = ~np.isnan(y)
    assert ends(new(absent_after=5).run(y[kept], time=TIME[kept]).events) == [("opened", 696), ("closed", 696)]


@pytest.mark.parametrize(("time", "unit"), [(None, 1), (TIME, 60)])
def test_a_counter_is_watched_by_its_rate_and_a_reset_is_no_incident(new, time, unit):
    rate = stream((1_200, 1, 30))
    total = unit * np.r_[rate[:800].cumsum(), rate[800:].cumsum() - 90]
    total[500] = np.nan
    reports = new(counter=True).run(total, time=time)
    assert np.flatnonzero(reports.alarm).tolist() == [1_200] and reports.events[0].value == pytest.approx(rate[1_200])
    assert reports.y[501] == pytest.approx(rate[500:502].mean())


@pytest.mark.parametrize("time", [None, TIME])
def test_a_pause_neither_learns_nor_alarms(new, time):
    monitor, y = new(absent_after=20), stream((600, 300, 500), (900, 1, 20))
    monitor.pause(*((600, 900) if time is None else (TIME[600].tz_convert("UTC"), TIME[900])))
    reports = monitor.run(y, time=time)
    assert np.flatnonzero(reports.alarm).tolist() == [900] and reports.expected[900] == pytest.approx(100, abs=0.5)


def test_configure_keeps_what_was_learnt(new):
    monitor, y = new(), stream((1_100, 1, -20), (1_200, 1, 20))
    monitor.run(y[:1_000])
    before = monitor.copy().update(100.0)
    monitor.configure(false_alarm_every=1e7, direction="up")
    after = monitor.copy().update(100.0)
    assert after.expected == before.expected and before.upper < after.upper < 115
    assert monitor.false_alarm_every == 1e7 and opened(monitor, y[1_000:]) == [200]
    for bad in ({"min_size": 1, "direction": "left"}, {"counter": True}, {"warm_up": "1h"}):
        with pytest.raises(ValueError, match=list(bad)[-1]):
            monitor.configure(**bad)
    assert monitor.options["min_size"] == 0


def test_a_budget_may_be_a_duration():
    y, time = noise(20_000), pd.date_range("2024-01-01", periods=20_000, freq="5min")
    by_time, by_steps = (ssm.Monitor(false_alarm_every=every).run(y, time=time).alarm for every in ("2d", 576))
    np.testing.assert_array_equal(by_time, by_steps)


def test_one_direction_gets_the_whole_budget():
    assert 0.7 <= ssm.Monitor(false_alarm_every=1_000, direction="up").run(noise(100_000)).alarm.sum() / 100 <= 1.3


def test_a_duration_needs_dates(new):
    monitor = new(min_duration="5min")
    with pytest.raises(ssm.DataError, match="min_duration is a duration"):
        monitor.update(1.0)
    assert monitor.steps == 0


@pytest.mark.parametrize(
    "bad",
    [
        {"direction": "sideways"},
        {"min_size": -1},
        {"min_ratio": np.nan},
        {"min_duration": "soon"},
        {"accept_after": 0},
        {"absent_after": "3B"},
        {"counter": "yes"},
        {"settings": {"memory": 5}},
    ],
)
def test_a_senseless_option_is_refused_by_name(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        ssm.Monitor(**bad)


def test_options_come_back_as_they_were_given():
    given = {
        "seasons": ["1D", "7D"],
        "min_duration": "5min",
        "absent_after": 3,
        "settings": ssm.MonitorSettings(close_after=5),
    }
    options = ssm.Monitor.from_bytes(ssm.Monitor(**given).to_bytes()).options
    assert options | given == options == ssm.Monitor(**options).options
    with pytest.raises(ValueError, match="memory"):
        ssm.MonitorSettings(memory=0)


def test_an_event_gives_its_reason(new):
    reasons = [
        event.reason for event in new().run(stream((600, 1, -30), (1_000, 50, 2.5))).events if event.status == "opened"
    ]
    assert "below" in reasons[0] and "detector saw the value stay above" in reasons[1]


@pytest.mark.parametrize("seed", range(5))
def test_a_vectors_move_the_other_way_hides_no_later_one(seed):
    def opened(fall):
        y = np.random.default_rng(seed).normal(size=(400, 2))
        y[[300, 350], 1] = fall, 40
        return [
            event.step for event in ssm.Monitor(None, 43_200, direction="up").run(y).events if event.status == "opened"
        ]

    assert opened(-40) == opened(0) == [350]


def test_a_late_row_opens_no_absence():
    rows = np.insert(np.arange(1_500), 1_000, [900, 901])
    assert ssm.Monitor(None, 100_000, absent_after="10min").run(stream()[rows], time=TIME[rows]).events == []


def test_a_row_from_the_future_does_not_hide_later_absences():
    time = TIME.where(np.arange(1_500) != 1_000, TIME[-1] + pd.Timedelta("365D"))
    monitor = ssm.Monitor(absent_after="10min")
    monitor.run(stream(), time=time, silent=True)
    (event,) = monitor.tick(TIME[-1] + pd.Timedelta("11min")).events
    assert (event.kind, event.onset) == ("absent", TIME[-1])


def test_a_counter_that_is_reset_is_not_absent(new):
    readings = stream().cumsum()
    readings[1_000:] -= readings[1_000]
    assert new(counter=True, absent_after=1).run(readings).events == []


def test_a_least_duration_goes_by_the_clock():
    y = stream((1_000, 40, 20))
    y[1_001::2] = np.nan
    assert ssm.Monitor(None, 100_000, min_duration="11min").run(y, time=TIME).events[0].time == TIME[1_010]

    # Each row comes twice, so that the first burst has enough rows but is too short, and the second has very many.
    y = np.repeat(stream((700, 100, 20), (1_200, 200, -20)), 2) + noise(3_000)
    reports = ssm.Monitor(None, 100_000, min_duration="150min").run(y, time=TIME.repeat(2))
    assert [event.time for event in reports.events if event.status == "opened"] == [TIME[1_349]]


def test_a_long_least_duration_does_not_close_its_incident_at_once(new):
    events = new(min_duration=120).run(stream((1_000, 150, 20))).events
    assert (events[0].step, events[-1].status, events[-1].recovered) == (1_119, "closed", True)


def test_a_change_of_seasons_does_not_swallow_an_incident(new):
    monitor, y = new(seasons=[]), stream((1_000, 500, 20))
    monitor.run(y[:1_010])
    monitor.configure(seasons=50)
    closed = monitor.run(y[1_010:]).events[-1]
    assert (closed.id, closed.step, closed.recovered) == (1, 1_079, False)
    assert closed.size == pytest.approx(20, abs=1)


@pytest.mark.parametrize("seed", range(4))
def test_an_outage_recovers_whatever_its_noise_was(seed):
    rng = np.random.default_rng(seed)
    stuck, loud = rng.poisson(100, 1_500), rng.normal(size=1_500)
    stuck[1_200:1_350] = 0
    loud[1_200:1_225] *= 20
    first, second = (ssm.Monitor(None, 100_000).run(y).events[-1] for y in (stuck, loud))
    assert (first.kind, first.onset, first.recovered, first.lasting) == ("level", 1_200, True, False)
    assert (second.status, second.recovered, second.lasting) == ("closed", True, False)


def test_a_bad_value_among_rows_that_cannot_be_sliced_is_refused(new):
    class Rows:
        def __len__(self):
            return 3

        def __getitem__(self, i):
            return [1.0, 2.0, np.inf][int(i)]

    with pytest.raises(ssm.DataError, match="not finite"):
        new().run(Rows())
