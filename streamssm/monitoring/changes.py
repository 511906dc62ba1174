"""Confirms lasting changes, and finds where they began.

The values since the last change, less their cycle and lone outliers, are searched for a break. It is believed when its
gain pays a price that grows with the number of places in which it could have been, and when it has lasted.
"""

from typing import Any

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm._jit.scratch import scratch
from streamssm.monitoring.breaks import (
    SHORTEST,
    best_break,
    best_rescaling,
    fit_line,
    most_gain,
    step_variance,
    unskewed,
)
from streamssm.monitoring.incidents import LEVEL, VARIANCE
from streamssm.monitoring.robust import median_of_three, without_outliers
from streamssm.monitoring.season import effect

WINDOW = 160
PAST = 8
LASTS = np.array([0, 0, 7, 12, 16])  # values after a change of each kind, before it is believed

CHANGES = np.dtype(
    [
        ("count", "i8"),  # values so far
        ("start", "i8"),  # the count at the last change
        ("unseen", "f8"),  # how far the trend has moved during gaps, which the values here leave out
        ("roughness", "f8"),  # the mean size of a step from one value to the next
        # The last change found:
        ("kind", "i8"),
        ("confirmed", "i8"),  # the count at which it was found
        ("seasonal", "i8"),  # whether the cycle had been taken out
        ("onset", "f8"),
        ("size", "f8"),  # the jump, the change of slope, or the ratio of standard deviations
        ("level", "f8"),
        ("slope", "f8"),
        ("scale", "f8"),
        ("past_clock", "i8", (PAST,)),  # of the latest changes
        ("past_kind", "i8", (PAST,)),  # negative for a fall
        ("value", "f8", (WINDOW,)),
        ("clock", "i8", (WINDOW,)),
        ("position", "f8", (WINDOW,)),
    ]
)


@inline
def append(changes: Any, x: float, clock: int, position: float, scale: float) -> None:
    """Keeps a value; `scale` is the size of ordinary forecast errors, or 0 while that is unknown."""
    i = changes.count % WINDOW
    x -= changes.unseen
    if scale:
        move = min(abs(x - changes.value[i - 1]), 8 * (changes.roughness + scale))
        changes.roughness += (move - changes.roughness) / min(changes.count, 1024)
    changes.value[i], changes.clock[i], changes.position[i] = x, clock, position
    changes.count += 1


@routine
def confirm(changes: Any, season: Any, seasonal: bool, degree: int, price: float, floor: float, quantum: float) -> bool:
    """Whether the values now confirm a change. Its details are left in `changes`.

    A polynomial of this `degree` is no change, and the noise is taken to be at least `floor`.
    """
    n = min(changes.count - changes.start, WINDOW)
    if n < 2 * SHORTEST + 2:
        return False
    first = changes.count - n
    raw, x = scratch(n), scratch(n)
    for i in range(n):
        j = (first + i) % WINDOW
        raw[i] = changes.value[j] - (effect(season, changes.clock[j]) if seasonal else 0.0)
    swing = season.swing if seasonal else 0.0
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
    changes.kind, changes.size, changes.confirmed, changes.seasonal = kind, size, changes.count, seasonal
    changes.level, changes.slope = new + new_slope * half, new_slope
    changes.scale = after * np.sqrt(np.pi / 2)
    changes.start = first + at
    changes.onset = changes.position[changes.start % WINDOW]
    return True


@routine
def recurs(changes: Any, period: int) -> bool:
    """Notes the last change, and says whether a like one came a cycle or two before it, as noise does each morning."""
    clock = changes.clock[changes.start % WINDOW]
    kind = changes.kind if changes.size > (1.0 if changes.kind == VARIANCE else 0.0) else -changes.kind
    found = False
    for i in range(PAST - 1, -1, -1):
        for cycles in (1, 2):
            near = abs(clock - changes.past_clock[i] - cycles * period) <= period // 12
            found |= near and changes.past_kind[i] == kind
        changes.past_clock[i] = changes.past_clock[i - 1] if i else clock
        changes.past_kind[i] = changes.past_kind[i - 1] if i else kind
    return found
