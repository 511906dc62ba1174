"""The best single break in a short series: in its level, its slope or the size of its noise.

The series is explained in two ways: by one smooth curve (a constant, a line or a parabola), or by a break at some
position. The noise is autoregressive in both, so that wandering is not taken for a change. The two are compared by
Schwarz's (1978) criterion, and a gain is the difference in deviance.
"""

import numpy as np

from streamssm._jit.as_written import routine
from streamssm.core.types import Array
from streamssm.monitoring.incidents import LEVEL, SLOPE

SHORTEST = 5  # values before a break
CORRELATIONS = np.array([0.0, 0.4, 0.75, 1.0])
# What would not show in a plot of the window is no change, however smooth the series. As parts of its range:
FAINT, SLIGHT = 0.003, 0.025  # for a jump, and for a bend
CLOSE_CALL = 4.0  # between a jump and a bend, in units of deviance


@routine
def best_break(x: Array, errors: Array, swing: float, floor: float, degree: int) -> tuple[int, int, bool, float]:
    """The kind and index of the best break in the mean, whether it has slopes, and by how much it beats no break.

    The smooth curve is a polynomial of at most this `degree`, and its one-step errors are left in `errors`.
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
        parabola = line - curve * curve / (tt * (n * n - 4.0) / 15) if degree == 2 else np.inf
        unbroken = line if degree else np.inf
        cost = price if rho else 1.0
        least = cost * min(flat + faint, price * (unbroken + faint), price**2 * (parabola + faint))
        smooth_bent = min(
            smooth_bent, cost * min(flat + slight, price * (unbroken + slight), price**2 * (parabola + slight))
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
    patience = 16 if degree == 2 else 48
    if bend_gain > jump_gain or not lead > 0:
        return SLOPE, bend_at, True, bend_gain if lead < -CLOSE_CALL or n - bend_at > patience else 0.0
    # The start of a ramp looks like a small jump, so a close call waits for more values.
    return LEVEL, jump_at, jump_sloped, jump_gain if lead > CLOSE_CALL or n - jump_at > patience else 0.0


@routine
def best_rescaling(errors: Array, floor: float) -> tuple[int, float, float, float]:
    """The index of the best break in the size of errors[1:], its gain, and the mean size before and after it.

    Leaves the sizes in `errors`.
    """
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
        return at, 0.0, 1.0, 1.0
    # Heavy tails and bursts make sizes uneven without any change, so the break must also explain much of their spread.
    explained = (after - before) ** 2 * (at - 1) * (n - at + 1) / n / (squares - total * total / n)
    # Most of the floor comes off again; what stays keeps the ratio finite for a stream that froze.
    return at, min(1.5 * best, -1.15 * n * np.log1p(-min(explained, 0.999))), before - 0.9 * floor, after - 0.9 * floor


@routine
def step_variance(x: Array, start: int, end: int) -> float:
    """The variance of the steps within x[start:end]."""
    drift, total = (x[end - 1] - x[start]) / (end - start - 1), 0.0
    for i in range(start + 1, end):
        total += (x[i] - x[i - 1] - drift) ** 2
    return total / (end - start - 1)


@routine
def fit_line(x: Array, start: int, end: int, sloped: bool) -> tuple[float, float]:
    """The least-squares line through x[start:end]: its value at the middle, and its slope."""
    n, mid = end - start, 0.5 * (start + end - 1)
    mean = slope = 0.0
    for i in range(start, end):
        mean += x[i] / n
        slope += (x[i] - x[start]) * (i - mid)
    return mean, slope / (n * (n * n - 1.0) / 12) if sloped else 0.0


@routine
def most_gain(x: Array, at: int) -> float:
    """A bound on the gain of a break: when k values carry all the variation, chance puts them on one side of it."""
    n = len(x)
    mean = squares = fourths = 0.0
    for i in range(n):
        mean += x[i] / n
    for i in range(n):
        squares += (x[i] - mean) ** 2 / n
    for i in range(n):
        fourths += ((x[i] - mean) ** 2 / squares) ** 2 / n
    return 2 * n / fourths * np.log(n / min(at, n - at))


@routine
def unskewed(gain: float, x: Array, at: int, usual: float) -> float:
    """The gain of a break in the mean of x, less what it owes to noise that is more skewed than `usual`.

    A short stretch strays towards the long tail more often than the normal law says (Bernstein's inequality).
    """
    n = len(x)
    start, end = (0, at) if 2 * at > n else (at, n)  # the longer side
    mean, other = fit_line(x, start, end, False)[0], fit_line(x, end % n, start or n, False)[0]
    squares = cubes = 0.0
    for i in range(start, end):
        squares += (x[i] - mean) ** 2 / (end - start)
        cubes += (x[i] - mean) ** 3 / (end - start)
    skew = np.sign(other - mean) * cubes / squares**1.5 - usual - np.sqrt(6 / (end - start))
    return gain / (1 + skew * np.sqrt(gain / min(at, n - at)) / 3) if skew > 0 and gain > 0 else gain
