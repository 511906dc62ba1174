"""One step of a monitor: forecast, judge, keep the incident, learn. A stream's whole state is one record."""

from typing import Any

import numpy as np

from streamssm._types import Array
from streamssm.monitoring import baseline, changes, incidents, views
from streamssm.monitoring.changes import LEVEL, NONE, REGIME, SPIKE, VARIANCE
from streamssm.monitoring.incidents import SILENT
from streamssm.monitoring.season import clip, effect, median
from streamssm.monitoring.state import WARM_UP
from streamssm.particles._jit import inline, kernel, long_kernel

ROUNDING = 1e-13  # relative to the values
SHORTEST_HORIZON = 16_384  # observations for which a peak is remembered
# Each alarm raises the threshold by this much, on the log scale, and each promised interval lowers it as much again.
CORRECTION = 0.1
MOST_CREDIT = 3.0
STRONG_CYCLE = 1.5  # divides the forecast error by this much


@kernel
def _skip(s: Any, steps: int) -> None:
    before = s.baseline.level[s.baseline.best]
    baseline.skip(s.baseline, steps)
    if not s.filtered:
        s.changes.unseen += s.baseline.level[s.baseline.best] - before


@kernel
def _keep_time(s: Any, position: float) -> None:
    """In a stream that is evenly spaced as a rule, rows that are absent count as missing, to keep the cycle's phase."""
    gap = position - s.latest
    s.steps += 1
    if s.steps == 1:
        s.first = s.latest = position
    if s.steps == 1 or gap <= 0:
        return
    s.latest = position
    if abs(gap - s.spacing) <= 0.25 * s.spacing:
        s.regularity = min(s.regularity + 1, 32)
        s.spacing += (gap - s.spacing) / (s.regularity + 1)
    elif s.regularity == 0:
        s.spacing = gap
    else:
        s.regularity -= 1
        if s.regularity >= 8 and gap > 1.5 * s.spacing and s.seen >= WARM_UP:
            _skip(s, int(min(gap / s.spacing, 1e9) - 0.5))


@kernel
def _start(s: Any) -> None:
    """Learns from the first values together, so that a spike among them leaves no trace."""
    first, clean, work = s.early, np.empty(WARM_UP), np.empty(WARM_UP)
    changes.without_outliers(first, clean)
    for i in range(WARM_UP):
        work[i] = clean[i]
    s.origin = median(work, WARM_UP)
    for i in range(WARM_UP):
        s.unit = max(s.unit, abs(clean[i] - s.origin))
    for i in range(0 if s.filtered else WARM_UP):
        s.changes.value[i] = _inside(s, first[i])
    s.baseline.floor = ROUNDING
    for i in range(WARM_UP):
        baseline.learn(s.baseline, _inside(s, clean[i]))
    views.restart(s.views, views.COUNT, WARM_UP)


@kernel
def _inside(s: Any, y: float) -> float:
    if s.unit <= ROUNDING * abs(s.origin):
        s.unit = abs(y - s.origin) if abs(y - s.origin) > ROUNDING * abs(s.origin) else 0.0
    return clip((y - s.origin) / s.unit, 1e100) if s.unit else 0.0


@kernel
def _follow_cycle(s: Any) -> float:
    """Keeps the cycle up to date, and returns its gain. Errors made before a strong cycle was known are forgotten."""
    b, season = s.baseline, s.baseline.season
    if baseline.review_cycle(b) and abs(season.period - s.known_period) > 0.1 * s.known_period:
        s.known_period = 0
    gain = baseline.cycle_gain(b)
    if not s.known_period and gain > STRONG_CYCLE and season.clock - season.found_at > season.period // 2:
        s.known_period = season.period
        b.scale, b.scale_age = min(b.scale, baseline.SD_PER_ERROR * b.loss[b.best]), min(b.scale_age, 32)
        views.restart(s.views, views.VALUE, s.seen)
    return gain


@kernel
def _accept_change(s: Any) -> None:
    """Makes the last confirmed change the open incident's cause, and what followed it the new normal."""
    b, found = s.baseline, s.changes
    count = found.count - found.start
    unit = 1.0 if found.kind == VARIANCE or s.filtered else s.unit
    incidents.explain(s.incident, found.kind, found.onset, found.size * unit)
    for view in (views.SHIFT, views.DRIFT, views.NOISE):
        s.views.now[view] = 0.0
    s.views.muted = views.RELEARNING if s.incident.lasting else 0
    if s.filtered:  # the change was found in other units than the baseline's, which can only be made quick to learn
        b.scale_age = min(b.scale_age, count)
    elif found.kind == VARIANCE:
        b.scale, b.scale_age = found.scale, count
    else:
        cycle = effect(b.season, b.season.clock)
        level = found.level + found.unseen + found.slope * (found.count - found.confirmed)
        baseline.settle(b, level - (0.0 if found.seasonal else cycle), found.slope, cycle, count)
    found.kind = NONE


@kernel
def _open(s: Any, view: int, error: float, scale: float, unit: float) -> None:
    kind, now = views.KINDS[view], s.views.now
    size = error * unit
    if kind == VARIANCE:
        size = np.exp(now[views.NOISE])
    elif kind == LEVEL and s.views.away[views.SHIFT] > 1:  # the fast mean knows best where a shift began
        view = views.SHIFT
        size = s.views.total[view] / s.views.away[view] * unit
    elif view == views.DRIFT:
        size = s.views.total[view] / max(s.views.away[view], 1) * unit
    elif view == views.MEAN or (view == views.VALUE and abs(error) < 2 * scale):  # it crept out of its range
        kind, size = LEVEL, (now[view] - s.views.centre) * unit
    incidents.begin(s.incident, kind, s.views.since[view], size)
    s.credit = max(s.credit - CORRECTION, -MOST_CREDIT)
    if kind != SPIKE and s.changes.kind != NONE and s.changes.count - s.changes.confirmed < incidents.QUIET:
        _accept_change(s)


@inline
def _threshold(s: Any) -> float:
    return np.log(s.every) - s.credit


@kernel
def _outlook(s: Any) -> tuple[float, float, float]:
    """The next value's forecast, and the range outside which that value alone would be strange."""
    if s.seen < WARM_UP:
        return s.early[s.seen - 1] if s.seen else np.nan, -np.inf, np.inf
    forecast, scale = baseline.expected(s.baseline), max(s.baseline.scale, s.baseline.floor)
    expected = s.origin + s.unit * forecast
    below = views.reach(s.views, 1, forecast, scale, _threshold(s))
    above = views.reach(s.views, 0, forecast, scale, _threshold(s))
    return expected, expected - s.unit * below, expected + s.unit * above


@kernel
def _learn(s: Any, x: float, forecast: float, scale: float) -> float:
    """Lets the baseline and the tails take the value. Returns the cycle's gain."""
    b = s.baseline
    baseline.learn(b, x)
    views.learn(s.views, s.seen, max(SHORTEST_HORIZON, 8 * s.every), b.floor, scale)
    b.floor = ROUNDING * (abs(forecast) + (abs(s.origin) / s.unit if s.unit else 0.0) + 1)
    if not s.filtered:
        b.floor = max(b.floor, 1e-4 * s.changes.roughness)
    return _follow_cycle(s)


@kernel
def _look_for_change(s: Any, seasonal: bool) -> float:
    """The onset of a change that is confirmed now, or NaN."""
    s.fatigue *= 1 - 1 / 400
    if s.seen % (2 if s.incident.is_open or s.seen < 512 else 8):
        return np.nan
    price = (5 + 2 * np.log(min(s.seen, s.every))) * (1 + s.fatigue / 10)
    season = s.baseline.season
    floor = 0.1 * s.changes.roughness + (0.0 if s.filtered else s.baseline.floor)
    if not changes.confirm(s.changes, season, seasonal, s.incident.is_open > 0, price, floor):
        return np.nan
    if changes.recurs(s.changes, season.period if seasonal else 0):
        s.changes.kind = NONE
        return np.nan
    s.fatigue += 1
    if s.incident.is_open:
        _accept_change(s)
    return s.changes.onset


@kernel
def _step(s: Any, y: float, position: float, mean: float, sd: float, track: float, switch: float) -> Any:
    """Takes one value. Returns its score, what was expected with its range, and the onset of a change or NaN.

    Around a filter, `mean` and `sd` are its forecast, `track` is the series in which to look for changes, and `switch`
    is the onset of a regime switch or NaN. Otherwise they are 0, 1, y and NaN.
    """
    b, incident = s.baseline, s.incident
    incident.status, incident.position, incident.step = SILENT, position, s.steps
    _keep_time(s, position)
    expected, lower, upper = _outlook(s)
    expected, lower, upper = mean + sd * expected, mean + sd * lower, mean + sd * upper
    if y != y:
        if s.seen >= WARM_UP:
            _skip(s, 1)
        return 0.0, expected, lower, upper, np.nan
    standard = clip((y - mean) / sd, 1e300)
    s.seen += 1
    if s.seen <= WARM_UP:
        s.early[s.seen - 1] = standard
        changes.append(s.changes, track, s.seen - 1, position, 0.0)
        if s.seen == WARM_UP:
            _start(s)
        return 0.0, mean if s.filtered else expected, lower, upper, np.nan

    x, threshold = _inside(s, standard), _threshold(s)
    forecast, scale = baseline.expected(b), max(b.scale, b.floor)
    views.observe(s.views, x, x - forecast, scale, s.seen, threshold)
    wait, view = views.strangest(s.views, position)
    strange = wait > threshold or switch == switch
    score = np.logaddexp(0.0, (max(wait - threshold, 0.0) if strange else wait - threshold) + np.log(s.every - 1))
    score /= np.log(10.0)
    s.credit = min(s.credit + CORRECTION / s.every, MOST_CREDIT)
    if switch == switch:
        if not incident.is_open:
            incidents.begin(incident, REGIME, switch, y - expected)
        incidents.explain(incident, REGIME, switch, y - expected)
        s.changes.start = s.changes.count
    elif strange and not incident.is_open:
        _open(s, view, x - forecast, scale, s.unit * sd)
    elif strange:
        incidents.worsen(incident, score, y - expected)
    if incident.status != SILENT:
        incident.score, incident.value = score, y
        incident.expected, incident.lower, incident.upper = expected, lower, upper

    changes.append(
        s.changes, track if s.filtered else x, b.season.clock, position, scale * (s.unit * sd if s.filtered else 1.0)
    )
    gain = _learn(s, x, forecast, scale)
    onset = _look_for_change(s, gain > 0.95 and not s.filtered)
    incidents.age(incident, strange, s.every)
    return score, expected, lower, upper, switch if switch == switch else onset


@inline
def _placed(s: Any, position: float) -> float:
    """The position itself, or for NaN the one a step after the latest."""
    if position == position:
        return position
    return s.latest + (s.spacing if s.spacing else 1.0) if s.steps else 0.0


@kernel
def update(states: Array, y: float, position: float) -> Any:
    """A step of the default monitor in `states[0]`: the results of `_step`, and the incident's status."""
    s = states[0]
    score, expected, lower, upper, onset = _step(s, y, _placed(s, position), 0.0, 1.0, y, np.nan)
    return score, expected, lower, upper, onset, s.incident.status


@kernel
def update_filtered(
    states: Array, y: float, position: float, mean: float, sd: float, track: float, switch: float
) -> Any:
    """The same around a filter."""
    score, expected, lower, upper, onset = _step(states[0], y, position, mean, sd, track, switch)
    return score, expected, lower, upper, onset, states[0].incident.status


@kernel
def outlook(states: Array) -> tuple[float, float, float]:
    return _outlook(states[0])


@long_kernel
def run(states: Array, streams: Array, y: Array, positions: Array, start: int, out: Array, events: Array) -> Any:
    """Takes rows from `start` on until they end or `events` is full. Returns the next row and the number of events.

    Row i belongs to the default monitor `states[streams[i]]`, and `out[:, i]` gets what `update` would return.
    """
    count = 0
    for i in range(start, len(y)):
        if count == len(events):
            return i, count
        s = states[streams[i]]
        position = _placed(s, positions[i])
        out[0, i], out[1, i], out[2, i], out[3, i], out[4, i] = _step(s, y[i], position, 0.0, 1.0, y[i], np.nan)
        out[5, i] = s.incident.status
        if s.incident.status != SILENT:
            events[count] = s.incident
            count += 1
    return len(y), count


@kernel
def period(states: Array) -> int:
    """The period of the cycle that the forecasts use, or 0."""
    b = states[0].baseline
    return b.season.period if b.best >= baseline.PLAIN else 0
