"""The step of a monitor: forecast, detect, score, keep the incident, learn.

Work that is slow and rare is only marked here as due. `upkeep` does it between rows, and is compiled when first needed.
"""

import math

import numpy as np

from streamssm._jit.as_written import inline, long_kernel, routine
from streamssm.core.types import Array
from streamssm.monitoring import alarms, excursions, incidents, metrics, pace, rules, scoring, thresholds
from streamssm.monitoring.detectors import errors, pooling
from streamssm.monitoring.forecasters.baseline import STEP
from streamssm.monitoring.settings import SETTINGS, Record

ORDINARY, SILENT, TICK = range(3)  # a silent row opens no incident, and a tick only moves the clock
WIDEST_GATE = 8.0  # standard deviations of a filter's errors

# Given: `stream`, `mode`, `position` (NaN for the next), `offset`, and the onset of a filter's `switch` of regime.
ROW = np.dtype(
    [
        (name, "f8")
        for name in ("stream", "mode", "position", "offset", "switch", "score", "changepoint", "leader", "dated")
    ]
)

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
        metrics.observe(m, cell, s.pace, s.settings)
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
def _judge(s: Record, own: Array, covariances: Array, row: Record, cells: Array, may_open: bool) -> None:
    """Scores the present values, follows the excursion that they may be part of, and learns from them if none."""
    episode, displaced = s.episode, False
    for j in range(len(own) if episode.away else 0):
        displaced |= own[j].present and excursions.is_displaced(own[j]) and own[j].contribution * len(own) >= 1
    depth = scoring.strangeness(s.scoring, s.thresholds, own, covariances, s.settings)
    row.leader = scoring.attribute(s.scoring, own, covariances)
    row.score = scoring.score(s.scoring, s.thresholds, depth, own, s.settings)

    away = displaced or depth > s.thresholds.depth
    # A vector's pooled statistics have no sign, so a move the other way would widen the one tail that they have.
    lead = own[int(row.leader)].errors.z[STEP]
    unwanted = len(own) > 1 and not rules.is_wanted_way(s.rules, lead) and (away or abs(lead) > s.settings.error_bound)
    # Without an excursion's first step, the tails would end at the threshold.
    if not (unwanted or (away and episode.away)):
        limits = s.thresholds
        thresholds.learn(limits, s.scoring, away, len(own), s.settings)
        pooling.learn(covariances, float(limits.count), limits.count >= limits.fit_at, s.settings)
        for j in range(len(own)):
            if own[j].present:
                errors.learn(own[j].errors, away, s.settings)
    if away:
        alarms.go_away(s, own, cells, row, depth, may_open)
    else:
        alarms.stay_home(s, own)
    s.thresholds.credit = min(
        s.thresholds.credit + s.settings.correction / rules.every(s.rules, s.pace), thresholds.CREDIT_LIMIT
    )
    for j in range(len(own)):
        m = own[j]
        if m.present:
            if not away:
                metrics.learn(m, s.settings)
            metrics.suspect_change(m, away and m.contribution * len(own) >= 1)
            if (episode.away or m.absorbed) and m.unit:
                metrics.absorb(m, cells[j].revision / (cells[j].sd * m.unit))

    alarms.report_changes(s, own, cells, row, may_open)
    incident = s.incidents.current
    incident.quiet += 1
    if incident.is_open and not incident.status and incident.quiet >= alarms.close_after(s):
        incidents.close(incident, incident.recovered)
    incidents.publish(s.incidents, incident, s.pace.position, s.pace.rows - 1)


@inline
def _set_gate(s: Record, metric: Record, cell: Record) -> None:
    """Tells the filter's driver which errors to withhold at the next row."""
    s.is_following = s.episode.away or metric.absorbed != 0
    if metric.seen > 64 and metric.unit:
        sd = metric.unit * max(math.sqrt(metric.errors.variance[0]), metric.errors.floor)
        centre = metric.origin + metric.unit * metric.baseline.local
        s.gate[0], s.gate[1] = (
            centre - sd * min(s.thresholds.tails[1].limit, WIDEST_GATE),
            centre + sd * min(s.thresholds.tails[0].limit, WIDEST_GATE),
        )


@long_kernel
def run(streams: Array, all_metrics: Array, covariances: Array, rows: Array, cells: Array, start: int) -> int:
    """Takes the rows from `start` on.

    Returns the index of the first that brings an event or leaves work due, and stops after it; or else -1.
    """
    for i in range(start, len(rows)):
        row = rows[i]
        k = int(row.stream)
        s, own, position = streams[k], all_metrics[k], pace.placed(streams[k].pace, row.position)
        row.score, row.changepoint, row.leader, s.incidents.event_count = 0.0, np.nan, 0.0, 0
        paused, has_value, present = rules.resumed_at(s.rules, position) > position, False, False
        s.pace.dated |= int(row.dated)
        if row.mode != TICK:
            pace.advance(s.pace, position, row.offset)
            has_value, present = _forecast(s, own, cells[i], paused)
        may_open = row.mode != SILENT and not paused and rules.is_warm(s.rules, s.pace, position)
        alarms.watch_for_absence(s, row, position, has_value, may_open)
        if present:
            _judge(s, own, covariances[k], row, cells[i], may_open)
        if s.filtered:
            _set_gate(s, own[0], cells[i, 0])
        due = s.incidents.event_count | s.pace.in_doubt
        for j in range(len(own)):
            due |= own[j].due
        if due:
            return i
    return -1
