"""The steps of a monitor: forecast, judge, keep the incident, learn.

There is one entry point, which calls the large kernels itself: each level of calls would compile them again.
"""

from typing import Any

import numpy as np

from streamssm._jit.as_written import inline, kernel, long_kernel, routine
from streamssm._jit.scratch import scratch
from streamssm.core.types import Array
from streamssm.monitoring import baseline, changes, incidents, judging, season, views
from streamssm.monitoring.incidents import OPENED, SILENT
from streamssm.monitoring.robust import clip, median, without_outliers
from streamssm.monitoring.state import WARM_UP

ROUNDING = 1e-13  # relative to the values
SHORTEST_HORIZON = 16_384  # observations for which a peak is remembered
STRONG_CYCLE = 1.5  # divides the forecast error by this much
FATIGUE_MEMORY = 400
STEADINESS_MEMORY = 400

# The lines of a table, which has a column for each observation. Given: the value and its position, NaN for the next.
Y, POSITION, STREAM = range(3)
# Given around a filter: its forecast, the series in which to look for changes, and the onset of a regime switch.
MEAN, SD, TRACK, SWITCH = range(3, 7)
# Filled in; ONSET is that of a change confirmed at this step, or NaN.
RESULTS = SCORE, EXPECTED, LOWER, UPPER, ONSET, STATUS = range(7, 13)


def blank_table(n: int) -> Array:
    table = np.zeros((RESULTS.stop, n))
    table[SD], table[SWITCH] = 1.0, np.nan
    return table


@inline
def _placed(s: Any, position: float) -> float:
    """The position itself, or for NaN the one a step after the latest."""
    if position == position:
        return position
    return s.latest + (s.spacing if s.spacing else 1.0) if s.steps else 0.0


@routine
def _keep_time(s: Any, position: float) -> int:
    """Returns the number of rows that are absent before this one, if the stream is evenly spaced as a rule."""
    gap = position - s.latest
    s.steps += 1
    if s.steps == 1:
        s.first = s.latest = position
    if s.steps == 1 or gap <= 0:
        return 0
    s.latest = position
    if abs(gap - s.spacing) <= 0.25 * s.spacing:
        s.regularity = min(s.regularity + 1, 32)
        s.spacing += (gap - s.spacing) / (s.regularity + 1)
    elif s.regularity == 0:
        s.spacing = gap
    else:
        s.regularity -= 1
        if s.regularity >= 8 and gap > 1.5 * s.spacing:
            return int(min(gap / s.spacing, 1e9) - 0.5)
    return 0


@routine
def _skip(s: Any, steps: int) -> None:
    before = s.baseline.level[s.baseline.best]
    baseline.skip(s.baseline, steps)
    if not s.filtered:
        s.changes.unseen += s.baseline.level[s.baseline.best] - before


@routine
def _inside(s: Any, y: float) -> float:
    if s.unit <= ROUNDING * abs(s.origin):
        s.unit = abs(y - s.origin) if abs(y - s.origin) > ROUNDING * abs(s.origin) else 0.0
    return clip((y - s.origin) / s.unit, 1e100) if s.unit else 0.0


@routine
def _start(s: Any) -> None:
    """Learns from the first values together, so that a spike among them leaves no trace."""
    clean, work = scratch(WARM_UP), scratch(WARM_UP)
    for i in range(WARM_UP):
        work[i] = s.early[i]
    without_outliers(work, clean, 0.0)
    for i in range(WARM_UP):
        work[i] = clean[i]
    s.origin = median(work, WARM_UP)
    for i in range(WARM_UP):
        s.unit = max(s.unit, abs(clean[i] - s.origin))
    s.baseline.floor = ROUNDING
    for i in range(WARM_UP):
        baseline.learn(s.baseline, _inside(s, clean[i]))
        if not s.filtered:
            s.changes.value[i] = _inside(s, s.early[i])
    views.restart(s.views, views.COUNT, WARM_UP)


@routine
def _follow_cycle(s: Any, is_new: bool) -> bool:
    """Whether the stream has a cycle. Errors made before a strong one was known are forgotten."""
    b, season = s.baseline, s.baseline.season
    if is_new:
        baseline.adopt_cycle(b)
        if abs(season.period - s.known_period) > 0.1 * s.known_period:
            s.known_period = 0
    gain = baseline.cycle_gain(b)
    if not s.known_period and gain > STRONG_CYCLE and season.clock - season.found_at > season.period // 2:
        s.known_period = season.period
        b.scale, b.scale_age = min(b.scale, np.sqrt(b.loss[b.best])), min(b.scale_age, 32)
        views.restart(s.views, views.VALUE, s.seen)
    return gain > (0.95 if season.clock - season.found_at < season.period else 1.0) and not s.filtered


@routine
def _judge(s: Any, x: float, table: Array, i: int) -> bool:
    """Scores observation i, which is x inside, and opens or updates the incident. Returns whether it is strange."""
    incident, error = s.incident, x - baseline.expected(s.baseline)
    scale, threshold = max(s.baseline.scale, s.baseline.floor), judging.threshold(s)
    views.observe(s.views, x, error, scale, s.seen, threshold)
    wait, view = views.strangest(s.views, incident.position, judging.is_foreseen_crest(s, x, scale))
    switched = table[SWITCH, i] == table[SWITCH, i]
    table[SCORE, i] = judging.score(s, max(wait, threshold) if switched else wait)
    judging.earn_credit(s)
    if switched:
        judging.switch_regime(s, table[SWITCH, i], table[Y, i] - table[EXPECTED, i])
        table[ONSET, i] = table[SWITCH, i]
    elif wait > threshold and incident.is_open:
        incidents.worsen(incident, table[SCORE, i], table[Y, i] - table[EXPECTED, i])
    elif wait > threshold:
        judging.open_incident(s, view, error, scale, s.unit * table[SD, i])
    if incident.status != SILENT:
        incident.score, incident.value = table[SCORE, i], table[Y, i]
        incident.expected, incident.lower, incident.upper = table[EXPECTED, i], table[LOWER, i], table[UPPER, i]
    return switched or wait > threshold


@inline
def _rounding(s: Any) -> float:
    """The size below which an error says nothing: that of rounding, or a tiny part of the usual step."""
    magnitude = abs(baseline.expected(s.baseline)) + (abs(s.origin) / s.unit if s.unit else 0.0) + 1
    return max(ROUNDING * magnitude, 0.0 if s.filtered else 1e-4 * s.changes.roughness)


@long_kernel
def run(states: Array, table: Array, start: int) -> int:
    """Takes the table's observations from `start` up to the first that brings an event. Returns the index after it."""
    for i in range(start, table.shape[1]):
        s = states[int(table[STREAM, i])]
        b, incident = s.baseline, s.incident
        y, mean, sd, position = table[Y, i], table[MEAN, i], table[SD, i], _placed(s, table[POSITION, i])
        incident.status, incident.position, incident.step = SILENT, position, s.steps
        absent = _keep_time(s, position)
        if absent and s.seen >= WARM_UP:
            _skip(s, absent)
        expected, lower, upper = judging.outlook(s)
        table[EXPECTED, i], table[LOWER, i], table[UPPER, i] = (
            mean + sd * expected,
            mean + sd * lower,
            mean + sd * upper,
        )
        table[SCORE, i], table[ONSET, i], table[STATUS, i] = 0.0, np.nan, SILENT
        if y != y:
            if s.seen >= WARM_UP:
                _skip(s, 1)
            continue

        standard = clip((y - mean) / sd, 1e300)
        s.seen += 1
        if s.seen <= WARM_UP:
            s.early[s.seen - 1] = standard
            changes.append(s.changes, table[TRACK, i], s.seen - 1, position, 0.0)
            if s.seen == WARM_UP:
                _start(s)
            continue

        x, scale = _inside(s, standard), max(b.scale, b.floor)
        strange = _judge(s, x, table, i)
        explained = incident.status == OPENED and judging.was_foreseen(s)
        if explained and s.filtered:  # it was no news until now
            table[ONSET, i] = s.changes.onset
        if s.filtered:
            changes.append(s.changes, table[TRACK, i], b.season.clock, position, scale * s.unit * sd)
        else:
            changes.append(s.changes, x, b.season.clock, position, scale)
        baseline.learn(b, x)
        views.learn(s.views, s.seen, max(SHORTEST_HORIZON, 8 * s.every), b.floor, scale)
        b.floor = _rounding(s)
        seasonal = _follow_cycle(s, b.season.clock >= b.season.next_search and season.search(b.season, b.level[1]))

        s.steadiness += ((b.best % baseline.PLAIN < 2) - s.steadiness) / STEADINESS_MEMORY
        s.fatigue *= 1 - 1 / FATIGUE_MEMORY
        if s.seen % (2 if incident.is_open or s.seen < 512 else 8) == 0 and not explained:
            floor = 0.1 * s.changes.roughness + (0.0 if s.filtered else b.floor)
            price, quantum = judging.price_of_change(s), 0.0 if s.filtered else s.views.quantum
            found = changes.confirm(s.changes, b.season, seasonal, judging.excused_degree(s), price, floor, quantum)
            if found and judging.is_news(s, seasonal):
                table[ONSET, i], explained = s.changes.onset, incident.is_open > 0
        if explained:
            judging.accept_change(s)
        incidents.age(incident, strange, s.every)
        if incident.status != SILENT:
            table[STATUS, i] = incident.status
            return i + 1
    return table.shape[1]


@kernel
def ordinary_range(states: Array) -> tuple[float, float]:
    """The range outside which the first stream's next value would be strange by itself."""
    _, lower, upper = judging.outlook(states[0])
    return lower, upper
