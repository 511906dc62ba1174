"""The step of a monitor: forecast, detect, score, keep the incident, learn.

`run` takes quiet rows whole. It leaves the rest of a row that is part of an excursion or an incident to `finish`, and
marks slow work as due, which `upkeep` does between rows. Each of the three is compiled when it is first needed.
"""

import math

import numpy as np

from streamssm._jit.as_written import kernel, long_kernel, routine
from streamssm.core.types import Array
from streamssm.monitoring import alarms, excursions, incidents, metrics, pace, rules, scoring, thresholds
from streamssm.monitoring.detectors import changes, errors, pooling
from streamssm.monitoring.forecasters.baseline import STEP
from streamssm.monitoring.settings import SETTINGS, Record

ORDINARY, SILENT, TICK = range(3)  # a silent row opens no incident, and a tick only moves the clock
WIDEST_GATE = 8.0  # standard deviations of a filter's errors

_GIVEN = (
    "stream",
    "mode",
    "position",  # NaN for the next
    "offset",
    "dated",
    "has_reading",  # of a counter, which may give no rate
    "switch",  # the onset of a filter's switch of regime, or NaN
)
_FOUND = "score", "changepoint", "leader"
_FOR_FINISH = "is_unfinished", "is_away", "may_open", "depth"
ROW = np.dtype([(name, "f8") for name in (*_GIVEN, *_FOUND, *_FOR_FINISH)])

STREAM = np.dtype(
    [
        ("filtered", "i8"),  # whether a filter of the user's supplies the forecasts
        ("gate", "f8", (2,)),  # for that filter: its standardised error is strange below the one or above the other
        ("is_following", "i8"),  # and whether its revisions are needed
        ("pace", pace.PACE),
        ("episode", alarms.EPISODE),
        ("settings", SETTINGS),
        ("rules", rules.RULES),
        ("incidents", incidents.INCIDENTS),
        ("scoring", scoring.SCORING),
        ("thresholds", thresholds.THRESHOLDS),
    ]
)


@routine
def _forecast(s: Record, own: Array, cells: Array, paused: bool) -> tuple[bool, bool]:
    """Fills in each metric's forecast and band. Returns whether the row has a value, and whether one can be judged."""
    has_value = present = False
    for j in range(len(own)):
        m, cell, y = own[j], cells[j], cells[j].y
        has_value |= y == y
        started, last = m.seen >= metrics.FIRST_VALUES, m.last_y if m.seen else np.nan
        cell.y = np.nan if paused else y
        metrics.observe(m, cell, s.pace, len(own), s.settings)
        cell.y = y
        present |= m.present != 0
        if not started:
            cell.expected, cell.lower, cell.upper = cell.mean if s.filtered else last, -np.inf, np.inf
            continue
        if s.thresholds.count >= s.thresholds.fit_at:
            thresholds.refit(s.thresholds, own, rules.every(s.rules, s.pace), s.rules.direction != 0, s.settings)
        scoring.set_band(s.thresholds, m, cell, len(own), s.settings)
    return has_value, present


@routine
def _judge(s: Record, own: Array, covariances: Array | None, row: Record) -> None:
    """Scores the present values, says whether they are away from normal, and adds them to the thresholds."""
    episode, limits, width, displaced = s.episode, s.thresholds, len(own), False
    for j in range(width if episode.away else 0):
        if own[j].present and excursions.is_displaced(own[j]) and own[j].contribution * width >= 1:
            displaced = True
    if covariances is None:
        scoring.split_sides(s.scoring.statistics, own[0].errors)
        row.depth = scoring.strangeness(s.scoring, limits, own, episode.away != 0, s.settings)
        own[0].contribution = 1.0
    else:
        pooling.pool(s.scoring.statistics, own, covariances[int(row.stream)], s.settings)
        row.depth = scoring.strangeness(s.scoring, limits, own, True, s.settings)
        row.leader = scoring.attribute(s.scoring, own, covariances[int(row.stream)])
    row.score = scoring.score(s.scoring, limits, row.depth, own, s.settings)
    row.is_away = away = displaced or row.depth > limits.depth

    if away and episode.away:  # the first step is learnt, or else the tails would end at the threshold
        return
    if covariances is None:
        thresholds.learn(limits, s.scoring, away, width, s.settings)
    else:
        # Pooled statistics have no sign, so a move the other way would widen the one tail that they have.
        lead = own[int(row.leader)].errors.z[STEP]
        if not rules.is_wanted_way(s.rules, lead) and (away or abs(lead) > s.settings.error_bound):
            return
        thresholds.learn(limits, s.scoring, away, width, s.settings)
        pooling.learn(covariances[int(row.stream)], float(limits.count), limits.count >= limits.fit_at, s.settings)
    for j in range(width):
        if own[j].present:
            errors.learn(own[j].errors, away, s.settings)


@routine
def _learn(s: Record, own: Array, row: Record, cells: Array) -> None:
    """Lets ordinary values move the forecasts, and reports a change that was confirmed after the last row."""
    away, earned = row.is_away != 0, s.settings.correction / rules.every(s.rules, s.pace)
    s.thresholds.credit = min(s.thresholds.credit + earned, thresholds.CREDIT_LIMIT)
    for j in range(len(own)):
        m = own[j]
        if m.present:
            if not away:
                metrics.learn(m, s.settings)
            metrics.suspect_change(m, away and m.contribution * len(own) >= 1)
            if (s.episode.away or m.absorbed) and m.unit:
                metrics.absorb(m, cells[j].revision / (cells[j].sd * m.unit))
            if changes.is_new(m.changes) and not s.filtered:
                row.changepoint = m.changes.onset


@routine
def _set_gate(s: Record, own: Array) -> None:
    """Tells the filter's driver which errors to withhold at the next row. A vector's gate holds each metric's own."""
    above, below = s.thresholds.tails[0].limit, s.thresholds.tails[1].limit
    if len(own) > 1:
        above = below = scoring.limit_for_one(above, len(own))
    s.is_following, low, high = s.episode.away, np.inf, -np.inf
    for j in range(len(own)):
        m = own[j]
        s.is_following |= m.absorbed != 0
        if m.seen > 64 and m.unit:
            sd = m.unit * max(math.sqrt(m.errors.variance[STEP]), m.errors.floor)
            centre = m.origin + m.unit * m.baseline.local
            low = min(low, centre - sd * min(below, WIDEST_GATE))
            high = max(high, centre + sd * min(above, WIDEST_GATE))
    if low < np.inf:
        s.gate[0], s.gate[1] = low, high


@long_kernel
def run(streams: Array, all_metrics: Array, covariances: Array | None, rows: Array, cells: Array, start: int) -> int:
    """Takes the rows from `start` on. Single metrics have None for `covariances`, and so compile no code for vectors.

    Stops at the first row that is unfinished, has news or leaves work due, and returns its index; or else -1.
    """
    for i in range(start, len(rows)):
        row = rows[i]
        k = int(row.stream)
        s, own, position = streams[k], all_metrics[k], pace.placed(streams[k].pace, row.position)
        row.score = row.leader = row.is_unfinished = 0.0
        row.changepoint, s.incidents.event_count = np.nan, 0
        paused, has_value, present = rules.resumed_at(s.rules, position) > position, False, False
        s.pace.dated |= int(row.dated)
        if row.mode != TICK:
            pace.advance(s.pace, position, row.offset)
            has_value, present = _forecast(s, own, cells[i], paused)
        may_open = row.mode != SILENT and not paused and rules.is_warm(s.rules, s.pace, position)
        alarms.watch_for_absence(s, row, position, has_value or row.has_reading != 0, may_open)
        if present:
            _judge(s, own, covariances, row)
            if row.is_away or s.episode.away or s.incidents.current.is_open or row.switch == row.switch:
                row.is_unfinished, row.may_open = 1.0, may_open
                return i
            alarms.stay_home(s, own)
            _learn(s, own, row, cells[i])
        if s.filtered:
            _set_gate(s, own)
        due = s.incidents.event_count | s.pace.in_doubt
        for j in range(len(own)):
            due |= own[j].due
        if due or row.changepoint == row.changepoint:
            return i
    return -1


@kernel
def finish(streams: Array, all_metrics: Array, rows: Array, cells: Array, i: int) -> None:
    """Follows the excursion and keeps the incident of row i, which `run` has scored and left unfinished."""
    row = rows[i]
    s, own = streams[int(row.stream)], all_metrics[int(row.stream)]
    is_held = False
    if row.is_away:
        alarms.go_away(s, own, cells[i], row)
    else:
        is_held = s.episode.away != 0 and alarms.awaits_culprit(s, own)
        if s.episode.away and not is_held:
            alarms.come_back(s, own)
        alarms.stay_home(s, own)
    _learn(s, own, row, cells[i])
    alarms.report_changes(s, own, cells[i], row)
    incident = s.incidents.current
    incident.quiet += not is_held
    alarms.close_when_quiet(s, own)
    incidents.publish(s.incidents, incident, s.pace.position, s.pace.rows - 1)
    if s.filtered:
        _set_gate(s, own)
