"""Confirms lasting changes, and finds where they began.

The values since the last change, less their seasons and lone outliers, are searched for a break. It is believed when
its gain pays a price that grows with the number of places in which it could have been, and when it has lasted.
"""

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm._jit.scratch import scratch
from streamssm.monitoring.detectors.breaks import (
    SHORTEST,
    best_break,
    best_rescaling,
    fit_line,
    most_gain,
    step_variance,
    unskewed,
)
from streamssm.monitoring.forecasters.seasons import effect_at, place_of
from streamssm.monitoring.incidents import LEVEL, NONE, VARIANCE
from streamssm.monitoring.robust import median_of_three, without_outliers
from streamssm.monitoring.settings import Record

WINDOW = 160
PAST = 8
LASTS = np.array([0, 0, 6, 11, 15])  # values after a change of each kind, before it is believed
RECENT = 400  # the memory of `change_rate` and `flatness`

CHANGES = np.dtype(
    [
        ("count", "i8"),  # values so far
        ("start", "i8"),  # the count at the last change
        ("unseen", "f8"),  # how far the stream has grown during gaps, which the values here leave out
        ("change_rate", "f8"),  # recent changes, discounted
        ("flatness", "f8"),  # the recent share of steps at which a slow level forecast best
        ("suspect_until", "i8"),  # the count up to which a break is looked for
        # The last change found, until an incident takes it up:
        ("confirmed", "i8"),  # the count at which it was found
        ("kind", "i8"),
        ("onset", "f8"),
        ("size", "f8"),  # the jump, the change of slope, or the ratio of standard deviations
        ("past_phase", "f8", (PAST,)),  # of the latest changes
        ("past_kind", "f8", (PAST,)),  # negative for a fall
        ("value", "f8", (WINDOW,)),
        ("phase", "f8", (WINDOW,)),
        ("position", "f8", (WINDOW,)),
    ]
)


@inline
def append(changes: Record, x: float, pace: Record) -> None:
    i = changes.count % WINDOW
    changes.value[i], changes.phase[i], changes.position[i] = x - changes.unseen, pace.phase, pace.position
    changes.count += 1
    changes.change_rate *= 1 - 1 / RECENT


@inline
def is_new(changes: Record) -> bool:
    """Whether a change was confirmed between the last value and the present one."""
    return changes.kind != NONE and changes.count == changes.confirmed + 1


@inline
def _without_seasons(changes: Record, baseline: Record, summer_time: float, first: int, raw: Record) -> float:
    """Fills `raw` with the values from `first` on, less their seasons. Returns the seasons' swing over them."""
    phases, effects = scratch(len(raw)), scratch(len(raw))
    for i in range(len(raw)):
        j = (first + i) % WINDOW
        raw[i], phases[i], effects[i] = changes.value[j], changes.phase[j], 0.0
    for k in range(baseline.season_count):
        season = baseline.seasons[k]
        shift = 0.0 if season.local else summer_time
        for i in range(len(raw)):
            place = place_of(season, phases[i] - shift)
            effects[i] += effect_at(season, place)
    low = high = 0.0
    for i in range(len(raw)):
        raw[i], low, high = raw[i] - effects[i], min(low, effects[i]), max(high, effects[i])
    return high - low


@routine
def confirm(
    changes: Record, baseline: Record, summer_time: float, degree: int, price: float, floor: float, quantum: float
) -> bool:
    """Whether the values now confirm a change. Its details are left in `changes`.

    A polynomial of this `degree` is no change, and the noise is taken to be at least `floor`.
    """
    n = min(changes.count - changes.start, WINDOW)
    if n < 2 * SHORTEST + 2:
        return False
    first = changes.count - n
    raw, x = scratch(n), scratch(n)
    swing = _without_seasons(changes, baseline, summer_time, first, raw)
    without_outliers(raw, x, quantum)
    moved = 0.0
    for i in range(1, n):
        moved = max(moved, abs(x[i] - x[0]))
    if moved <= floor:
        return False

    price *= 1 + 10 / n  # sums of squares of few values vary more than the criterion assumes
    kind, at, sloped, gain = best_break(x, raw, swing, floor, degree)
    scale_at, scale_gain, before, after = best_rescaling(raw, 0.01 * (moved + swing) + floor + quantum / 2)
    if max(gain, scale_gain) <= price:
        return False
    # Noise grows along with what grows, and then neither a larger error nor a larger step is news.
    growing = abs(fit_line(x, 0, n, True)[1]) * n > 4 * np.sqrt(step_variance(x, 0, n))
    if gain > price and n - at >= 3:  # a short side that is noisier than the rest is less telling
        early, late = step_variance(x, 0, at), step_variance(x, at, n)
        pooled = (early * at + late * (n - at)) / n
        excess = (early if 2 * at < n else late) / ((1 if growing else 2) * pooled + floor**2)
        gain = unskewed(gain / max(excess, 1.0), x, at, 0.0)
    if scale_gain > price:
        scale_gain = unskewed(scale_gain / (2 if growing else 1), raw[1:], scale_at - 1, 1.0)
    if scale_gain > max(price, gain):
        kind, at, gain = VARIANCE, scale_at, scale_gain
    if not gain > price or n - at < LASTS[kind] or most_gain(x, at) < price:
        return False

    if first > changes.start and at < WINDOW // 8:  # it had its chance while more of what came before was in view
        return False

    old, old_slope = fit_line(x, 0, at, sloped)
    new, new_slope = fit_line(x, at, n, sloped)
    half = 0.5 * (n - at - 1)
    old += old_slope * 0.5 * (at + 1)
    size = after / before if kind == VARIANCE else new_slope - old_slope
    if kind == LEVEL:
        size = new - new_slope * half - old
        # A burst that has already died down is no lasting change.
        latest = median_of_three(x[n - 1], x[n - 2], x[n - 3])
        if (latest - old - old_slope * (n - 2 - at)) / size < 0.4 and n - at < 2 * LASTS[kind]:
            return False
    changes.kind, changes.size, changes.confirmed = kind, size, changes.count
    changes.start = first + at
    changes.onset = changes.position[changes.start % WINDOW]
    return True


@routine
def recurs(changes: Record, period: float) -> bool:
    """Notes the last change, and says whether a like one came a cycle or two before it, as noise does each morning."""
    phase = changes.phase[changes.start % WINDOW]
    kind = changes.kind if changes.size > (1.0 if changes.kind == VARIANCE else 0.0) else -changes.kind
    found = False
    for i in range(PAST - 1, -1, -1):
        for cycles in (1, 2):
            near = abs(phase - changes.past_phase[i] - cycles * period) <= period // 12
            found |= near and changes.past_kind[i] == kind
        changes.past_phase[i] = changes.past_phase[i - 1] if i else phase
        changes.past_kind[i] = changes.past_kind[i - 1] if i else kind
    return found
