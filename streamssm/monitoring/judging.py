"""What a value means for a stream's incident, under its false-alarm budget."""

from typing import Any

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.monitoring import baseline, changes, incidents, views
from streamssm.monitoring.incidents import LEVEL, NONE, REGIME, SPIKE, VARIANCE
from streamssm.monitoring.season import effect
from streamssm.monitoring.state import WARM_UP

# Each alarm raises the threshold by this much, on the log scale, and each promised interval lowers it as much again.
CORRECTION = 0.1
MOST_CREDIT = 3.0
STRONG_SWING = 10.0  # of a cycle, from trough to crest, in standard deviations of the error


@inline
def threshold(s: Any) -> float:
    """The log of the mean wait beyond which a step is strange."""
    return np.log(s.every) - s.credit


@routine
def outlook(s: Any) -> tuple[float, float, float]:
    """The next value's forecast, and the range outside which that value alone would be strange."""
    if s.seen < WARM_UP:
        return 0.0 if s.filtered else s.early[s.seen - 1] if s.seen else np.nan, -np.inf, np.inf
    forecast, scale = baseline.expected(s.baseline), max(s.baseline.scale, s.baseline.floor)
    expected = s.origin + s.unit * forecast
    below = views.reach(s.views, views.LOWER, forecast, scale, threshold(s))
    above = views.reach(s.views, views.UPPER, forecast, scale, threshold(s))
    return expected, expected - s.unit * below, expected + s.unit * above


@routine
def accept_change(s: Any) -> None:
    """Makes the last confirmed change the open incident's cause, and what followed it the new normal."""
    b, found = s.baseline, s.changes
    count = found.count - found.start
    unit = 1.0 if found.kind == VARIANCE or s.filtered else s.unit
    incidents.explain(s.incident, found.kind, found.onset, found.size * unit)
    s.credit += s.owed  # the alarm was a true one
    s.owed, s.settled_at = 0.0, s.seen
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


@routine
def open_incident(s: Any, view: int, error: float, scale: float, unit: float) -> None:
    """Opens an incident as the view that found it strange would describe it, and charges it to the budget."""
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
    s.owed = min(CORRECTION, s.credit + MOST_CREDIT)
    s.credit -= s.owed


@inline
def is_foreseen_crest(s: Any, x: float, scale: float) -> bool:
    """Whether a record would be no surprise: after a shift, or on a trend, a strong cycle sets one at its crest."""
    b, season = s.baseline, s.baseline.season
    shifted = s.settled_at > 0 and s.seen - s.settled_at < 8 * season.period
    rising = abs(b.slope[baseline.PLAIN + baseline.SLOW_TREND]) * season.period > baseline.OUTLIER * scale
    moved = shifted or (rising and b.best == baseline.PLAIN + baseline.SLOW_TREND)
    error = x - effect(season, season.clock) - b.level[baseline.PLAIN + baseline.SLOW_TREND]
    return moved and abs(error) < baseline.OUTLIER * scale and season.swing > STRONG_SWING * scale


@inline
def was_foreseen(s: Any) -> bool:
    """Whether the incident that opens now is a change that was confirmed a little earlier."""
    recent = s.changes.kind != NONE and s.changes.count - s.changes.confirmed < incidents.QUIET
    return recent and s.incident.kind not in (SPIKE, REGIME)


@inline
def score(s: Any, wait: float) -> float:
    """The log10 of the mean wait for a step this strange in any view; at the threshold, that of `false_alarm_every`."""
    return np.logaddexp(0.0, wait - threshold(s) + np.log(s.every - 1)) / np.log(10.0)


@inline
def earn_credit(s: Any) -> None:
    s.credit = min(s.credit + CORRECTION / s.every, MOST_CREDIT)


@inline
def switch_regime(s: Any, onset: float, error: float) -> None:
    if not s.incident.is_open:
        incidents.begin(s.incident, REGIME, onset, error)
    incidents.explain(s.incident, REGIME, onset, error)
    s.changes.start = s.changes.count


@inline
def price_of_change(s: Any) -> float:
    """The gain that a break must show. It grows with the stream's age, and with the changes that it has had of late."""
    return (2 + 2.25 * np.log(min(s.seen, s.every))) * (1 + s.fatigue / 10)


@inline
def excused_degree(s: Any) -> int:
    """How curved the stream may be without a change: less after an alarm, not at all if it has long been flat."""
    return 0 if s.steadiness > 0.6 else 1 if s.incident.is_open else 2


@inline
def is_news(s: Any, seasonal: bool) -> bool:
    """Whether the change just confirmed is more than a part of the cycle, or a move that the user's model allows."""
    if s.filtered and (not s.incident.is_open or s.incident.kind == REGIME):
        return False
    if changes.recurs(
        s.changes, s.baseline.season.period if seasonal or s.baseline.season.period > changes.WINDOW else 0
    ):
        s.changes.kind = NONE
        return False
    s.fatigue += 1
    s.steadiness = 0.0
    return True
