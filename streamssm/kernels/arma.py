"""The exact likelihood of a stationary ARMA series, and a quick search for its nearest maximum.

With the variance concentrated out, the exact likelihood is a sum of squares (Ansley 1979). Its innovations come from
Mélard's (1984) recursions, and Marquardt's (1963) method maximises it. A missing value counts as its own
forecast, which is good enough for a start.

The unknowns are partial autocorrelations: of the AR, seasonal AR, MA and seasonal MA polynomials in turn.
"""

import math

from streamssm._jit.as_written import long_kernel, routine
from streamssm.core.types import Array

LIMIT, _STEP = 0.9999, 1e-7
_STEPS = 40


@routine
def _polynomial(x: Array, first: int, plain: int, seasonal: int, period: int, out: Array, coef: Array) -> None:
    """out = (1 - a[0] B - ...)(1 - b[0] B^period - ...), from the partial autocorrelations of a and b."""
    for i in range(out.size):
        out[i] = 1.0 * (i == 0)
    for count, gap in ((plain, 1), (seasonal, period)):
        for k in range(count):
            coef[k] = x[first + k]
            for j in range((k + 1) // 2):
                coef[j], coef[k - 1 - j] = coef[j] - coef[k] * coef[k - 1 - j], coef[k - 1 - j] - coef[k] * coef[j]
        for i in range(plain + seasonal * period, 0, -1):
            for k in range(min(count, i // gap)):
                out[i] -= coef[k] * out[i - (k + 1) * gap]
        first += count


@routine
def _autocovariances(ar: Array, p: int, ma: Array, q: int, pure: Array, steps: Array, out: Array) -> None:
    """At lags 0 to max(p, q): those of the AR part, by Levinson's recursion run down and up, under the MA filter."""
    pure[0] = 1.0
    for j in range(p):
        steps[p, j] = -ar[j + 1]
    for k in range(p, 0, -1):
        last = steps[k, k - 1]
        pure[0] /= 1 - last * last
        for j in range(k - 1):
            steps[k - 1, j] = (steps[k, j] + last * steps[k, k - 2 - j]) / (1 - last * last)
    for lag in range(1, max(p, q) + q + 1):
        pure[lag] = 0.0
        for j in range(min(lag, p)):
            pure[lag] += steps[min(lag, p), j] * pure[lag - 1 - j]
    for lag in range(max(p, q) + 1):
        out[lag] = 0.0
    for shift in range(-q, q + 1):
        weight = 0.0
        for j in range(q + 1 - abs(shift)):
            weight += ma[j] * ma[j + abs(shift)]
        for lag in range(max(p, q) + 1):
            out[lag] += weight * pure[abs(lag + shift)]


@routine
def arma_residuals(x: Array, orders: Array, y: Array, work: Array, out: Array) -> float:
    """As `whiten`, for the ARMA process with the partial autocorrelations x and innovations of variance 1."""
    period, ar, ma, gain, change = orders[4], work[0], work[1], work[2], work[3]
    p, q = orders[0] + orders[1] * period, orders[2] + orders[3] * period
    _polynomial(x, 0, orders[0], orders[1], period, ar, change)
    _polynomial(x, orders[0] + orders[1], orders[2], orders[3], period, ma, change)
    _autocovariances(ar, p, ma, q, change, work[5:], gain)
    return whiten(p, max(p, q), y, work, out)


@routine
def whiten(p: int, size: int, y: Array, work: Array, out: Array) -> float:
    """Fills `out` with g v[t] / sqrt(F[t]), where v are y's innovations, F their variances and g² F's geometric mean.

    Their sum of squares S, which it returns, makes the concentrated log-likelihood -n/2 (log(2π S / n) + 1). work[0]
    holds the AR polynomial, of degree p, and work[2] the autocovariances up to the lag `size`. work[2, 0] gets g².
    """
    ar, gain, change, state = work[0], work[2], work[3], work[4]
    precision = 1 / gain[0]
    for i in range(size):
        gain[i], change[i], state[i] = gain[i + 1], gain[i + 1], 0.0
    root, logs, product, total, moving = math.sqrt(precision), 0.0, 1.0, 0.0, True
    for t in range(y.size):
        error = 0.0 if math.isnan(y[t]) else y[t] - state[0]
        out[t], product = error * root, product * root
        total += out[t] * out[t]
        if not 1e-100 < product < 1e100:
            logs, product = logs + math.log(product), 1.0
        state[size] = change[size] = 0.0
        for j in range(1, p + 1):
            state[size] -= ar[j] * state[size - j]
        for i in range(size):
            state[i] = state[i + 1] + gain[i] * precision * error
        if moving:
            share, left = change[0] * precision, 0.0
            for j in range(1, p + 1):
                change[size] -= ar[j] * change[size - j]
            for i in range(size):
                gain[i], change[i] = gain[i] - share * change[i + 1], change[i + 1] - share * gain[i]
                left += abs(change[i])
            precision /= 1 - share * share
            root, moving = math.sqrt(precision), left > 1e-9
    scale = math.exp(-(logs + math.log(product)) / y.size)
    for t in range(y.size):
        out[t] *= scale
    gain[0] = scale * scale
    return total * scale * scale


@routine
def _damped_step(normal: Array, damping: float, x: Array, work: Array, trial: Array) -> None:
    """trial = x - (J'J + damping I)⁻¹ J'r, where `normal` is [J'J, J'r]. One that presses on its limit stays."""
    k = x.size
    for i in range(k):
        for j in range(k + 1):
            work[i, j] = normal[i, j]
        work[i, i] += math.inf if abs(x[i]) >= LIMIT and x[i] * normal[i, k] < 0 else damping
    for i in range(k):
        for row in range(i + 1, k):
            for j in range(k, i, -1):
                work[row, j] -= work[row, i] / work[i, i] * work[i, j]
    for i in range(k - 1, -1, -1):
        for j in range(i + 1, k):
            work[i, k] -= work[i, j] * work[j, k]
        work[i, k] /= work[i, i]
        trial[i] = min(max(x[i] - work[i, k], -LIMIT), LIMIT)


@long_kernel
def marquardt(x: Array, orders: Array, y: Array, tol: float, work: Array, terms: Array, normal: Array) -> float:
    """Moves x uphill, and returns its log-likelihood but for a constant. The last three arrays are scratch."""
    k, n, damping = x.size, y.size, 0.01
    trial, squares = normal[k], arma_residuals(x, orders, y, work, terms[k])
    for _ in range(_STEPS):
        for i in range(k):
            x[i] += _STEP
            arma_residuals(x, orders, y, work, terms[i])
            x[i] -= _STEP
            for t in range(n):
                terms[i, t] = (terms[i, t] - terms[k, t]) * (1 / _STEP)
        for i in range(k):
            for j in range(i, k + 1):
                total = 0.0
                for t in range(n):
                    total += terms[i, t] * terms[j, t]
                normal[i, j] = normal[j, i] = total
        lower = math.inf
        while not lower < squares and damping < 1e6:
            _damped_step(normal, damping * squares, x, work, trial)
            lower = arma_residuals(trial, orders, y, work, terms[k])
            damping = damping / 4 if lower < squares else max(8 * damping, 1e-3)
        if not lower < squares:
            break
        for i in range(k):
            x[i] = trial[i]
        gain, squares = n / 2 * math.log(squares / lower), lower
        if gain < tol:
            break
    return -n / 2 * math.log(squares)
