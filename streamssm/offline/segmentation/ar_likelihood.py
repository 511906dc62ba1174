"""Exact maximum likelihood for a polynomial plus stationary Gaussian AR noise, in constant time a segment.

With beta = (1, −φ_1, ..., −φ_p), the exact sum of squares of x_0, ..., x_{m−1} is Σ beta_i beta_j D_ij, where
D_ij = Σ x_t x_{t+j−i} over t = i, ..., m−1−j (Box and Jenkins). Here x is a combination w of the four columns
(y, 1, t, t²), so each D_ij is a 4 by 4 matrix, stored flat, and comes from running sums.
"""

import math

import numpy as np

from streamssm._jit.decorators import borrowing, inline
from streamssm.core.types import Array
from streamssm.offline.segmentation.costs import (
    COEF,
    COST,
    DEGREE,
    LEVEL,
    ORDER,
    VAR,
    fill_polynomial,
    highest_order,
)

_LOG_2PI = math.log(2 * math.pi)
_SETTLED = 1e-8  # nats
_MAX_SWEEPS = 100


@inline
def _fill_moments(u: Array, sums: Array, m: int, order: int, nugget: float, moments: Array) -> None:
    """D for the first m rows of u: the lagged sums, less their ends. White noise of variance `nugget` is added to y."""
    for lag in range(order + 1):
        for a in range(4):
            for b in range(4):
                value = 0.5 * (sums[lag, 4 * a + b] + sums[lag, 4 * b + a])
                for i in range(order + 1 - lag):
                    j = i + lag
                    moments[i, j, 4 * a + b] = value
                    head = u[i, a] * u[j, b] + u[i, b] * u[j, a]
                    value -= 0.5 * (head + u[m - 1 - i, a] * u[m - 1 - j, b] + u[m - 1 - i, b] * u[m - 1 - j, a])
    for i in range(order + 1):
        moments[i, i, 0] += nugget * (m - 2 * i)


@inline
def _regress(moments: Array, beta: Array, order: int, degree: int, gram: Array, w: Array) -> None:
    """Generalised least squares: w = (1, −level, −slope, −curve)."""
    for k in range(16):
        gram[k] = moments[0, 0, k]
    for j in range(1, order + 1):
        for i in range(j + 1):
            weight = beta[i] * beta[j] * (1.0 if i == j else 2.0)
            for k in range(16):
                gram[k] += weight * moments[i, j, k]
    for a in range(degree + 1, 1, -1):
        for b in range(1, a):
            ratio = gram[4 * b + a] / gram[5 * a]
            for c in range(a):
                gram[4 * b + c] -= ratio * gram[4 * a + c]
    w[0], w[2], w[3] = 1.0, 0.0, 0.0
    for a in range(1, degree + 2):
        total = 0.0
        for b in range(a):
            total += gram[4 * a + b] * w[b]
        w[a] = -total / gram[5 * a]


@inline
def _best_partial(kappa: float, b: float, c: float, weight: float) -> float:
    """The κ that minimises 2bκ + cκ² − weight log(1 − κ²), by Newton steps inside a bracket."""
    low, high = -1.0, 1.0
    for _ in range(40):
        room = 1.0 - kappa * kappa
        value = (b + c * kappa) * room + weight * kappa
        if value > 0.0:
            high = kappa
        else:
            low = kappa
        step = value / (c * room - 2.0 * kappa * (b + c * kappa) + weight)
        if abs(step) < 1e-5 * room:
            return kappa - step
        kappa = kappa - step if low < kappa - step < high else 0.5 * (low + high)
    return kappa


@borrowing
def _sweep(moments: Array, m: int, order: int, degree: int, floor: float, work: Array) -> tuple[float, float]:
    """One round of coordinate descent over the polynomial and each partial autocorrelation: −loglik and variance."""
    partials, beta, w, gram, fixed, squares = work[0], work[1], work[2], work[3], work[4], work[5:]
    fill_polynomial(partials, order, beta)
    _regress(moments, beta, order, degree, gram, w)
    for j in range(order + 1):
        for i in range(j + 1):
            total = 0.0
            for a in range(4):
                for b in range(4):
                    total += w[a] * w[b] * moments[i, j, 4 * a + b]
            squares[i, j] = squares[j, i] = total
    residual, shrinkage = squares[0, 0], 1.0
    for k in range(order - 1, -1, -1):
        # beta is linear in one partial, so the sum of squares is a + 2bκ + cκ².
        kappa = partials[k]
        partials[k] = 0.0
        fill_polynomial(partials, order, fixed)
        partials[k] = 1.0
        fill_polynomial(partials, order, beta)
        constant = linear = quadratic = 0.0
        for i in range(order + 1):
            for j in range(order + 1):
                constant += fixed[i] * fixed[j] * squares[i, j]
                linear += fixed[i] * (beta[j] - fixed[j]) * squares[i, j]
                quadratic += (beta[i] - fixed[i]) * (beta[j] - fixed[j]) * squares[i, j]
        var = max((constant + kappa * (2.0 * linear + quadratic * kappa)) / m, floor)
        kappa = partials[k] = _best_partial(kappa, linear, quadratic, (k + 1) * var)
        residual = constant + kappa * (2.0 * linear + quadratic * kappa)
        for _ in range(k + 1):
            shrinkage *= 1.0 - kappa * kappa
    residual = max(residual, 0.0)
    var = max(residual / m, floor)
    return 0.5 * (m * (_LOG_2PI + math.log(var)) + residual / var - math.log(shrinkage)), var


@borrowing
def _choose(
    moments: Array, m: int, span: float, max_order: int, max_degree: int, floor: float, work: Array, best: Array
) -> None:
    """Writes the order and degree of least code length, with their estimates, to `best`."""
    partials, beta, w = work[0], work[1], work[2]
    half_log = 0.5 * math.log(m)
    best[COST] = np.inf
    for degree in range(max_degree + 1):
        misfit = np.inf
        for order in range(max_order + 1):
            penalty = (order + 2 + 2 * degree) * half_log
            if order:
                partials[order - 1] = 0.0
            for _ in range(_MAX_SWEEPS if order else 1):
                before = misfit
                misfit, var = _sweep(moments, m, order, degree, floor, work)
                gain = before - misfit
                if not gain > _SETTLED or misfit + penalty - 50.0 * gain > best[COST]:
                    break
            # A curve may bend, but a turning point is a change.
            turns = degree == 2 and 0.2 < -w[2] / (2.0 * w[3] * span) < 0.8
            if misfit + penalty < best[COST] and not turns:
                best[COST], best[ORDER], best[DEGREE], best[VAR] = misfit + penalty, order, degree, var
                for a in range(3):
                    best[LEVEL + a] = -w[1 + a]
                fill_polynomial(partials, order, beta)
                for i in range(best.size - COEF):
                    best[COEF + i] = -beta[i + 1] if i < order else 0.0


def fill_fits(steps: Array, y: Array, lengths: Array, trend: bool, floor: float, nugget: float, out: Array) -> None:
    """Row k of `out` gets the best fit to y[:lengths[k]], with time counted from its first point."""
    lags = out.shape[1] - COEF + 1
    u, sums, moments = np.empty((lengths[-1], 4)), np.zeros((lags, 16)), np.empty((lags, lags, 16))
    _fill_fits(steps, y, lengths, trend, floor, nugget, (u, sums, moments, np.zeros((lags + 5, max(16, lags)))), out)


@borrowing
def _fill_fits(
    steps: Array, y: Array, lengths: Array, trend: bool, floor: float, nugget: float, arrays: tuple, out: Array
) -> None:
    (u, sums, moments, work), max_order, done = arrays, out.shape[1] - COEF, 0
    for k in range(lengths.size):
        m = lengths[k]
        for t in range(done, m):
            # Sums about the first point keep their digits, however far the segment lies from the rest.
            elapsed = steps[t] - steps[0]
            value, square = y[t] - y[0], elapsed * elapsed
            u[t, 0], u[t, 1], u[t, 2], u[t, 3] = value, 1.0, elapsed, square
            for lag in range(min(t, max_order) + 1):
                for a in range(4):
                    earlier = u[t - lag, a]
                    sums[lag, 4 * a] += earlier * value
                    sums[lag, 4 * a + 1] += earlier
                    sums[lag, 4 * a + 2] += earlier * elapsed
                    sums[lag, 4 * a + 3] += earlier * square
        done = m
        order = highest_order(m, max_order)
        degree = int(m >= 5) + int(m >= 20) if trend else 0
        _fill_moments(u, sums, m, order, nugget, moments)
        _choose(moments, m, u[m - 1, 2], order, degree, floor, work, out[k])
        out[k, LEVEL] += y[0]
