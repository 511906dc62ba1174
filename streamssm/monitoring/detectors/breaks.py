"""The best single break in a short series: in its level, its slope or the size of its noise.

The series is explained in two ways: by one smooth curve (a constant, a line or a parabola), or by a break at some
position. The noise is autoregressive in both, so that wandering is not taken for a change. The two are compared by
Schwarz's (1978) criterion, and a gain is the difference in deviance.
"""

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm._jit.scratch import scratch
from streamssm.core.types import Array
from streamssm.monitoring.incidents import LEVEL, SLOPE

SHORTEST = 5  # values before a break
CORRELATIONS = np.array([0.0, 0.4, 0.75, 1.0])
# What would not show in a plot of the window is no change, however smooth the series. As parts of its range:
FAINT, SLIGHT = 0.003, 0.025  # for a jump, and for a bend
CLOSE_CALL = 4.0  # between a jump and a bend, in units of deviance


@inline
def _whiten(x: Array, rho: float, w: Array) -> tuple[float, float, float, float]:
    """Fills w[1:] with x[i] - rho x[i - 1], measured from x[0].

    Returns its mean and slope, its sum of squares about the mean, and the part of that which a parabola's bow explains.
    """
    n = float(len(x) - 1)
    mid, tt = 0.5 * (n + 1), n * (n * n - 1) / 12
    total = trend = curve = squares = 0.0
    for i in range(1, len(x)):
        w[i] = value = x[i] - x[0] - rho * (x[i - 1] - x[0])
        total += value
        trend += value * (i - mid)
        curve += value * ((i - mid) ** 2 - tt / n)
        squares += value * value
    return total / n, trend / tt, squares - total * total / n, curve * curve / (tt * (n * n - 4) / 15)


@inline
def _break_fits(
    n: float, m: float, rest: float, step_w: float, ramp_w: float, flat: float, trend: float
) -> tuple[float, float, float, float]:
    """The sums of squares that remain after a break which m of the n whitened values follow.

    They are those of a step alone, a step on a line, and a ramp on a line; and then how much less remains if that ramp
    has a step too. Once whitened, a step is 1 and then `rest`, and a ramp is its running sum. A name such as step_w is
    a sum of products, where w stands for the values less their mean, t for the time from the middle, and 1 for ones.
    """
    tt, late, pyramid = n * (n * n - 1) / 12, 0.5 * (n - 1), m * (2 * m + 1) * (1 / 6)
    per_n, per_tt, line = 1 / n, 1 / tt, flat - trend * trend * tt
    step_1, step_t = 1 + rest * m, late - m + 0.5 * rest * m * (n - m)
    ramp_1, ramp_t = (m + 1) * (1 + 0.5 * rest * m), (m + 1) * (late - 0.5 * m + rest * (0.25 * n * m - 0.5 * pyramid))
    centred = 1 + rest * rest * m - step_1 * step_1 * per_n
    # The step s and the ramp r, each less its own line.
    ss = centred - step_t * step_t * per_tt
    rr = (m + 1) * (step_1 + rest * rest * pyramid) - ramp_1 * ramp_1 * per_n - ramp_t * ramp_t * per_tt
    rs = 1 + rest * m * (1 + 0.5 * rest * (m + 1)) - ramp_1 * step_1 * per_n - ramp_t * step_t * per_tt
    sw, rw = step_w - trend * step_t, ramp_w - trend * ramp_t
    added = (sw * rr - rs * rw) ** 2 / (rr * (ss * rr - rs * rs))
    return flat - step_w * step_w / centred, line - sw * sw / ss, line - rw * rw / rr, added


@routine
def _search(
    w: Array, rest: float, mean: float, trend: float, flat: float, price: float, faint: float, cost: float
) -> tuple[float, int, bool, float, int]:
    """The best jump and the best bend in the whitened values.

    Returns the jump's sum of squares times its price, its index and whether it has slopes; and the bend's plain sum of
    squares and its index. There are three loops so that the slow one in the middle runs in vectors.
    """
    n = len(w) - 1
    count = n - SHORTEST + 1
    step_w, ramp_w = scratch(count), scratch(count)
    after = ramp = 0.0
    for m in range(count):
        step_w[m] = step = w[n - m] - mean + rest * after
        ramp_w[m] = ramp = ramp + step
        after += w[n - m] - mean

    level_fit, sloped_fit, bend_fit = scratch(count), scratch(count), scratch(count)
    for m in range(count):
        alone, on_line, bent, added = _break_fits(float(n), float(m), rest, step_w[m], ramp_w[m], flat, trend)
        with_ramp = cost * price**3 * (bent - added + faint)
        needs_step = (m >= 2) & (added > 12 * with_ramp / n)
        level_fit[m], bend_fit[m] = cost * price * (alone + faint), bent if m >= 2 else np.inf
        sloped_fit[m] = min(cost * price**2 * (on_line + faint), with_ramp if needs_step else np.inf)

    jump, bend, jump_m, bend_m = np.inf, np.inf, 0, 0
    for m in range(count):
        fit = min(level_fit[m], sloped_fit[m])
        if fit < jump:
            jump, jump_m = fit, m
        if bend_fit[m] < bend:
            bend, bend_m = bend_fit[m], m
    return jump, n - jump_m, jump < level_fit[jump_m], bend, n - bend_m


@routine
def best_break(x: Array, errors: Array, swing: float, floor: float, degree: int) -> tuple[int, int, bool, float]:
    """The kind and index of the best break in the mean, whether it has slopes, and by how much it beats no break.

    The smooth curve is a polynomial of at most this `degree`, and its one-step errors are left in `errors`.
    """
    n = len(x) - 1
    low, high = x[0], x[0]
    for i in range(len(x)):
        low, high = min(low, x[i]), max(high, x[i])
    faint = n * (FAINT * (high - low) + SLIGHT * swing + floor) ** 2
    slight = n * (SLIGHT * (high - low + swing) + floor) ** 2
    price = float(n) ** (1.0 / n)  # of one parameter, as a factor on the sum of squares
    w = scratch(n + 1)
    smooth = smooth_bent = jump = bend = np.inf
    jump_at = bend_at = 0
    jump_sloped = False
    for k in range(len(CORRELATIONS)):
        rho = CORRELATIONS[k]
        cost = price if rho else 1.0
        mean, trend, flat, bow = _whiten(x, rho, w)
        line = flat - trend * trend * (n * (n * n - 1.0) / 12) if degree else np.inf
        parabola = line - bow if degree == 2 else np.inf
        least = cost * min(flat + faint, price * (line + faint), price**2 * (parabola + faint))
        smooth_bent = min(
            smooth_bent, cost * min(flat + slight, price * (line + slight), price**2 * (parabola + slight))
        )
        if least < smooth:
            smooth = least
            for i in range(1, n + 1):
                errors[i] = w[i] - mean - trend * (i - 0.5 * (n + 1))
        fit, at, sloped, bent, bent_at = _search(w, 1 - rho, mean, trend, flat, price, faint, cost)
        if fit < jump:
            jump, jump_at, jump_sloped = fit, at, sloped or rho == 1
        if cost * price * (bent + slight) < bend:
            bend, bend_at = cost * price * (bent + slight), bent_at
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
