"""Confirms lasting changes, and finds where they began.

The values since the last change, less their cycle and lone outliers, are explained in two ways: by one smooth curve
(a constant, a line or a parabola), or by a break in level or slope at some position. The noise is autoregressive in
both, so that wandering is not taken for a change. The explanations are compared by Schwarz's (1978) criterion, with
a further price for the break that grows with the number of places in which it could have been.
"""

from typing import Any

import numpy as np

from streamssm._types import Array
from streamssm.monitoring.season import effect
from streamssm.particles._jit import inline, kernel

WINDOW = 160
PAST = 8
SHORTEST = 5  # values before a change
CORRELATIONS = np.array([0.0, 0.4, 0.75, 1.0])
NONE, SPIKE, LEVEL, SLOPE, VARIANCE, REGIME = range(6)
LASTS = np.array([0, 0, 7, 12, 16])  # values after a change of each kind, before it is believed
# What would not show in a plot of the window is no change, however smooth the series. As parts of its range:
FAINT, SLIGHT = 0.003, 0.025  # for a jump, and for a bend
CLOSE_CALL = 4.0  # between a jump and a bend, in units of deviance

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


@inline
def _median_of_three(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@inline
def _is_usual_nearby(raw: Array, i: int, size: float) -> bool:
    """Whether half of the ten steps around i are about this large, as where the noise has grown."""
    first = min(max(i - 4, 1), len(raw) - 10)
    count = 0
    for j in range(first, first + 10):
        count += abs(raw[j] - raw[j - 1]) > 0.7 * size
    return count >= 5


@kernel
def without_outliers(raw: Array, x: Array) -> None:
    """Fills x with raw, where values far from the median of the five around them give way to it (Hampel's filter)."""
    n = len(raw)
    for i in range(n):
        j = min(max(i, 2), n - 3)
        a, b, c, d = raw[j - 2], raw[j - 1], raw[j + 1], raw[j + 2]
        x[i] = _median_of_three(raw[j], max(min(a, b), min(c, d)), min(max(a, b), max(c, d)))
    typical = np.inf
    for _ in range(12):
        total = 0.0
        for i in range(1, n):
            step = abs(raw[i] - raw[i - 1])
            total += step if step <= 4 * typical else typical
        typical, before = total / (n - 1), typical
        if typical >= 0.9 * before:
            break
    for i in range(n):
        distance = abs(raw[i] - x[i]) / (2.5 if 2 <= i < n - 2 else 4.0)
        if distance <= typical or _is_usual_nearby(raw, i, distance):
            x[i] = raw[i]


@kernel
def _best_break(x: Array, errors: Array, swing: float, floor: float, curved: bool) -> tuple[int, int, bool, float]:
    """The kind and index of the best break in the mean, whether it has slopes, and by how much it beats no break.

    Leaves in `errors` the one-step errors of the best smooth curve.
    """
    n = len(x) - 1
    low, high = x[0], x[0]
    for value in x:
        low, high = min(low, value), max(high, value)
    faint, slight = (
        n * (FAINT * (high - low) + SLIGHT * swing + floor) ** 2,
        n * (SLIGHT * (high - low + swing) + floor) ** 2,
    )
    price = float(n) ** (1.0 / n)  # of one parameter, as a factor on the sum of squares
    mid, tt = 0.5 * (n + 1), n * (n * n - 1.0) / 12
    smooth = smooth_bent = jump = bend = np.inf
    jump_at = bend_at = 0
    jump_sloped = False
    for rho in CORRELATIONS:
        mean = trend = curve = squares = 0.0
        for i in range(1, n + 1):
            w = x[i] - x[0] - rho * (x[i - 1] - x[0])
            mean += w
            trend += w * (i - mid)
            curve += w * ((i - mid) ** 2 - tt / n)
            squares += w * w
        mean, trend = mean / n, trend / tt
        flat = squares - n * mean * mean
        line = flat - trend * trend * tt
        parabola = line - curve * curve / (tt * (n * n - 4.0) / 15) if curved else np.inf
        cost = price if rho else 1.0
        least = cost * min(flat + faint, price * (line + faint), price**2 * (parabola + faint))
        smooth_bent = min(
            smooth_bent, cost * min(flat + slight, price * (line + slight), price**2 * (parabola + slight))
        )
        if least < smooth:
            smooth = least
            for i in range(1, n + 1):
                errors[i] = x[i] - x[0] - rho * (x[i - 1] - x[0]) - mean - trend * (i - mid)

        # A step at i is 1 there and `rest` after it, once whitened; a ramp is the running sum of a step.
        rest = 1.0 - rho
        after = ramp_w = ramp_1 = ramp_t = ramp_ramp = ramp_step = 0.0
        per_n, per_tt = 1.0 / n, 1.0 / tt
        for i in range(n, SHORTEST - 1, -1):
            m = float(n - i)
            w = x[i] - x[0] - rho * (x[i - 1] - x[0]) - mean
            step_w, step_1, step_step = w + rest * after, 1 + rest * m, 1 + rest * rest * m
            step_t = i - mid + rest * m * 0.5 * i
            after += w
            ramp_step = 1 + rest * (m + rest * 0.5 * m * (m + 1))
            ramp_w, ramp_1, ramp_t, ramp_ramp = ramp_w + step_w, ramp_1 + step_1, ramp_t + step_t, ramp_ramp + step_1**2

            ss = step_step - step_1 * step_1 * per_n
            fit = cost * price * (flat - step_w * step_w / ss + faint)
            if fit < jump:
                jump, jump_at, jump_sloped = fit, i, rho == 1.0
            ss -= step_t * step_t * per_tt
            sw, rw = step_w - trend * step_t, ramp_w - trend * ramp_t
            stepped = line - sw * sw / ss
            fit = cost * price**2 * (stepped + faint)
            if fit < jump:
                jump, jump_at, jump_sloped = fit, i, True
            if m >= 2:
                rr = ramp_ramp - ramp_1 * ramp_1 * per_n - ramp_t * ramp_t * per_tt
                rs = ramp_step - ramp_1 * step_1 * per_n - ramp_t * step_t * per_tt
                fit = cost * price**3 * (stepped - (rw - rs * sw / ss) ** 2 / (rr - rs * rs / ss) + faint)
                if fit < jump and sw * sw / ss > 0.0 and (sw - rs * rw / rr) ** 2 / (ss - rs * rs / rr) > 12 * fit / n:
                    jump, jump_at, jump_sloped = fit, i, True
                fit = cost * price * (line - rw * rw / rr + slight)
                if fit < bend:
                    bend, bend_at = fit, i
    jump_gain, bend_gain = n * np.log(smooth / jump), n * np.log(smooth_bent / bend)
    lead = n * np.log((bend - (slight - faint) * price) / jump)  # of the jump over the bend, on equal terms
    if bend_gain > jump_gain or not lead > 0:
        return SLOPE, bend_at, True, bend_gain if lead < -CLOSE_CALL or n - bend_at > 48 else 0.0
    # The start of a ramp looks like a small jump, so a close call waits for more values.
    return LEVEL, jump_at, jump_sloped, jump_gain if lead > CLOSE_CALL or n - jump_at > 48 else 0.0


@kernel
def _best_rescaling(errors: Array, floor: float) -> tuple[int, float, float, float]:
    """The index of the best break in the size of errors[1:], its gain, and the mean size before and after it."""
    n = len(errors) - 1
    total = squares = 0.0
    for i in range(1, n + 1):
        errors[i] = abs(errors[i]) + floor
        total += errors[i]
        squares += errors[i] ** 2
    best, at, before, after, tail = 0.0, 0, 1.0, 1.0, 0.0
    for i in range(n, 2 * SHORTEST, -1):
        tail += errors[i]
        m = n - i + 1
        early, late = (total - tail) / (n - m), tail / m
        if max(early, late) > 1.8 * min(early, late):
            gain = 2 * (n * np.log(total / n) - (n - m) * np.log(early) - m * np.log(late))
            if gain > best:
                best, at, before, after = gain, i, early, late
    if at == 0:
        return 0, 0.0, 1.0, 1.0
    # Heavy tails and bursts make sizes uneven without any change, so the break must also explain much of their spread.
    explained = (after - before) ** 2 * (at - 1) * (n - at + 1) / n / (squares - total * total / n)
    return at, min(1.5 * best, -1.3 * n * np.log1p(-min(explained, 0.999))), before, after


@kernel
def _roughness(x: Array, start: int, end: int) -> float:
    """The variance of the steps within x[start:end]."""
    drift, total = (x[end - 1] - x[start]) / (end - start - 1), 0.0
    for i in range(start + 1, end):
        total += (x[i] - x[i - 1] - drift) ** 2
    return total / (end - start - 1)


@kernel
def _line(x: Array, start: int, end: int, sloped: bool) -> tuple[float, float]:
    """The least-squares line through x[start:end]: its value at the middle, and its slope."""
    n, mid = end - start, 0.5 * (start + end - 1)
    mean = slope = 0.0
    for i in range(start, end):
        mean += x[i] / n
        slope += (x[i] - x[start]) * (i - mid)
    return mean, slope / (n * (n * n - 1.0) / 12) if sloped else 0.0


@kernel
def confirm(changes: Any, season: Any, seasonal: bool, suspect: bool, price: float, floor: float) -> bool:
    """Whether the values now confirm a change. Its details are left in `changes`."""
    n = min(changes.count - changes.start, WINDOW)
    if n < 2 * SHORTEST + 2:
        return False
    first = changes.count - n
    raw, x = np.empty(n), np.empty(n)
    for i in range(n):
        j = (first + i) % WINDOW
        raw[i] = changes.value[j] - (effect(season, changes.clock[j]) if seasonal else 0.0)
    swing = season.swing if seasonal else 0.0
    without_outliers(raw, x)
    moved = 0.0
    for i in range(1, n):
        moved = max(moved, abs(x[i] - x[0]))
    if moved <= floor:
        return False

    kind, at, sloped, gain = _best_break(x, raw, swing, floor, not suspect)
    price *= 1 + 10 / n  # sums of squares of few values vary more than the criterion assumes
    if gain > price and n - at >= 3:  # a short side that is much noisier than the rest is less telling
        early, late = _roughness(x, 0, at), _roughness(x, at, n)
        pooled = (early * at + late * (n - at)) / n
        gain /= max(1.0, (early if 2 * at < n else late) / (2 * pooled + floor**2))
    scale_at, scale_gain, before, after = _best_rescaling(raw, 0.01 * (moved + swing) + floor)
    if scale_gain > price and scale_gain > gain:
        kind, at, gain = VARIANCE, scale_at, scale_gain
    if not gain > price or n - at < LASTS[kind]:
        return False

    old, old_slope = _line(x, 0, at, sloped)
    new, new_slope = _line(x, at, n, sloped)
    half = 0.5 * (n - at - 1)
    old += old_slope * 0.5 * (at + 1)
    size = after / before if kind == VARIANCE else new_slope - old_slope
    if kind == LEVEL:
        size = new - new_slope * half - old
        # A burst that has already died down is no lasting change.
        latest = _median_of_three(x[n - 1], x[n - 2], x[n - 3])
        if (latest - old - old_slope * (n - 2 - at)) / size < 0.4 and n - at < 2 * LASTS[kind]:
            return False
    changes.kind, changes.size, changes.confirmed, changes.seasonal = kind, size, changes.count, seasonal
    changes.level, changes.slope = new + new_slope * half, new_slope
    changes.scale = after * np.sqrt(np.pi / 2)
    changes.start = first + at
    changes.onset = changes.position[changes.start % WINDOW]
    return True


@kernel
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
