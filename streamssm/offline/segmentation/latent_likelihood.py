"""Laplace's likelihood, and its maximum, for a signal that is a line plus a stationary AR process x.

An observation's log density is a d − b (exp(d) − 1) plus a constant, where d = signal − centre: counts have this form,
and so have returns in minus their log variance. x has a banded precision G. With K the densities' curvatures at the
mode, loglik = log p(y | x) − x'Gx / 2 + (log det G − log det (G + K)) / 2 (Davis and Rodriguez-Yam).
"""

import math

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm._jit.decorators import borrowing, kernel, long_kernel
from streamssm.core.types import Array
from streamssm.models.families.shapes import rising
from streamssm.offline.segmentation.costs import COEF, COST, DEGREE, LEVEL, ORDER, SLOPE, VAR, fill_polynomial
from streamssm.particles._maths import log

# The rows of `data`; TIME runs from −1/2 to 1/2.
A, B, CENTRE, TIME = range(4)
# The rows of `work`. From _FACTOR on stand the bands of L, in G + K = L diag(1 / _INVERSE) L', then of (G + K)⁻¹.
_SIGNAL, _SCORE, _CURVATURE, _X, _PULL, _INVERSE, _FACTOR = range(7)
# theta is the line, the log variance of x, and the inverse tanh of each partial autocorrelation.
_LOG_VAR, _PARTIALS = 2, 3
# Above a variance of 10, Laplace overrates sparse counts so much that the search would go there.
_LEAST_LOG_VAR, _MOST_LOG_VAR, _MOST_PARTIAL = -20.0, math.log(10.0), 4.0
_SETTLED = 1e-4  # nats, and units of the signal


@inline
def _precision(beta: Array, order: int, t: int, lag: int, m: int) -> float:
    """G[t, t + lag], for innovations of variance 1."""
    total = 0.0
    for i in range(min(order - lag, t, m - 1 - lag - t) + 1):
        total += beta[i] * beta[i + lag]
    return total


@routine
def _factorise(beta: Array, order: int, var: float, work: Array) -> None:
    m, curvature, inverse, scale = work.shape[1], work[_CURVATURE], work[_INVERSE], 1.0 / var
    if order == 1:  # the usual case, with its recursion in registers
        beside, inner, factor, last = beta[1] * scale, (1.0 + beta[1] ** 2) * scale, work[_FACTOR], 0.0
        for t in range(m):
            last = inverse[t] = 1.0 / (curvature[t] + (inner if 0 < t < m - 1 else scale) - beside * beside * last)
            factor[t] = beside * last
        return
    for t in range(m):
        for lag in range(min(order, m - 1 - t) + 1):
            value = _precision(beta, order, t, lag, m) * scale
            for k in range(1, min(order - lag, t) + 1):
                value -= work[_FACTOR + k - 1, t - k] * work[_FACTOR + k + lag - 1, t - k] / inverse[t - k]
            if lag:
                work[_FACTOR + lag - 1, t] = value * inverse[t]
            else:
                inverse[t] = 1.0 / (value + curvature[t])


@routine
def _solve(order: int, work: Array, x: Array) -> None:
    """Replaces x by (G + K)⁻¹ x."""
    m, inverse = x.size, work[_INVERSE]
    if order == 1:
        factor, last = work[_FACTOR], x[0]
        for t in range(1, m):
            last = x[t] = x[t] - factor[t - 1] * last
        last = 0.0
        for t in range(m - 1, -1, -1):
            last = x[t] = x[t] * inverse[t] - factor[t] * last
        return
    for t in range(m):
        for k in range(1, min(order, t) + 1):
            x[t] -= work[_FACTOR + k - 1, t - k] * x[t - k]
    for t in range(m - 1, -1, -1):
        x[t] *= inverse[t]
        for k in range(1, min(order, m - 1 - t) + 1):
            x[t] -= work[_FACTOR + k - 1, t] * x[t + k]


@routine
def _fill_covariance(order: int, work: Array, cov: Array) -> None:
    """cov[lag, t] = (G + K)⁻¹[t, t + lag], by Takahashi's recursion."""
    m = work.shape[1]
    if order == 1:
        factor, inverse, last = work[_FACTOR], work[_INVERSE], 0.0
        for t in range(m - 1, -1, -1):
            cov[1, t] = -factor[t] * last
            last = cov[0, t] = inverse[t] + factor[t] ** 2 * last
        return
    for t in range(m - 1, -1, -1):
        width = min(order, m - 1 - t)
        for lag in range(width, -1, -1):
            value = 0.0 if lag else work[_INVERSE, t]
            for k in range(1, width + 1):
                value -= work[_FACTOR + k - 1, t] * cov[abs(k - lag), t + min(k, lag)]
            cov[lag, t] = value


@borrowing
def _find_mode(data: Array, theta: Array, beta: Array, order: int, var: float, work: Array) -> float:
    """Newton steps from the last signal. Returns the densities' sum less half of log det (G + K)."""
    a, b, centre, time = data[A], data[B], data[CENTRE], data[TIME]
    signal, score, curvature, x = work[_SIGNAL], work[_SCORE], work[_CURVATURE], work[_X]
    level, slope = theta[0], theta[1]
    for _ in range(200):
        for t in range(x.size):
            _, score[t], _, curvature[t] = rising((0.0, centre[t], a[t], b[t]), signal[t])
        for t in range(x.size):
            x[t] = score[t] + curvature[t] * (signal[t] - level - slope * time[t])
        _factorise(beta, order, var, work)
        _solve(order, work, x)
        unsettled = 0
        for t in range(x.size):
            step = level + slope * time[t] + x[t] - signal[t]
            signal[t] += min(step, 2.0)  # only a step up the exponential can overshoot badly
            unsettled += abs(step) > _SETTLED
        if not unsettled:
            break
    terms, inverse = work[_PULL], work[_INVERSE]
    for t in range(x.size):
        terms[t] = rising((0.0, centre[t], a[t], b[t]), signal[t])[0] + 0.5 * log(inverse[t])
    total = 0.0
    for t in range(x.size):
        total += terms[t]
    return total


@routine
def _unpack(theta: Array, order: int, partials: Array, beta: Array) -> float:
    """Fills the partials and the polynomial, and returns the innovation variance."""
    var = math.exp(min(max(theta[_LOG_VAR], _LEAST_LOG_VAR), _MOST_LOG_VAR))
    for k in range(order):
        partials[k] = math.tanh(min(max(theta[_PARTIALS + k], -_MOST_PARTIAL), _MOST_PARTIAL))
        var *= 1.0 - partials[k] ** 2
    fill_polynomial(partials, order, beta)
    return var


@kernel
def laplace(data: Array, theta: Array, order: int, work: Array, gradient: Array) -> float:
    """The log-likelihood less its constants. Its exact gradient counts the move of the mode, which `pull` carries."""
    m = work.shape[1]
    small = np.zeros((order + 5, order + 1))
    partials, beta, at_0, at_1, moments = small[0], small[1], small[2], small[3], small[4:]
    var = _unpack(theta, order, partials, beta)
    loglik = _find_mode(data, theta, beta, order, var, work) - 0.5 * m * math.log(var)

    x, pull, curvature, cov = work[_X], work[_PULL], work[_CURVATURE], work[_FACTOR + order :]
    _fill_covariance(order, work, cov)
    for t in range(m):
        pull[t] = -0.5 * cov[0, t] * curvature[t]
    _solve(order, work, pull)
    by_level = by_slope = 0.0
    for t in range(m):
        moved = work[_SIGNAL, t] - data[CENTRE, t]
        term = rising((0.0, 0.0, data[A, t], data[B, t]), moved)[1] - curvature[t] * (0.5 * cov[0, t] + pull[t])
        by_level += term
        by_slope += term * data[TIME, t]
    squares = expected = 0.0
    for j in range(order + 1):
        for i in range(j + 1):
            plain = extra = 0.0
            lag = j - i
            for t in range(i, m - j):
                plain += x[t] * x[t + lag]
                extra += cov[lag, t] + pull[t] * x[t + lag] + x[t] * pull[t + lag]
            moments[i, j] = moments[j, i] = (plain + extra) / var
            weight = beta[i] * beta[j] * (2.0 if lag else 1.0)
            squares += weight * plain / var
            expected += weight * moments[i, j]
    by_var = 0.5 * (expected - m)
    gradient[0], gradient[1] = by_level, by_slope
    gradient[_LOG_VAR] = by_var if _LEAST_LOG_VAR < theta[_LOG_VAR] < _MOST_LOG_VAR else 0.0
    for k in range(order):
        kappa = partials[k]
        loglik += 0.5 * (k + 1) * math.log(1.0 - kappa**2)
        partials[k] = 0.0
        fill_polynomial(partials, order, at_0)
        partials[k] = 1.0
        fill_polynomial(partials, order, at_1)
        partials[k] = kappa
        total = 0.0
        for i in range(order + 1):
            for j in range(order + 1):
                total += beta[i] * (at_1[j] - at_0[j]) * moments[i, j]
        by_partial = -(k + 1 + 2.0 * by_var) * kappa - total * (1.0 - kappa**2)
        gradient[_PARTIALS + k] = by_partial if abs(theta[_PARTIALS + k]) < _MOST_PARTIAL else 0.0
    return loglik - 0.5 * squares


@kernel
def _maximise(data: Array, theta: Array, order: int, sloped: bool, work: Array) -> float:
    """BFGS from theta, in place, with a first inverse Hessian from the size and persistence of the segment."""
    m, size = work.shape[1], _PARTIALS + order
    small = np.zeros((size + 5, size))
    gradient, next_gradient, trial, step, bent, inverse = small[0], small[1], small[2], small[3], small[4], small[5:]
    loglik = laplace(data, theta, order, work, gradient)
    information = 1.0
    for t in range(m):
        information += work[_CURVATURE, t]
    persistence = math.exp(2.0 * theta[_PARTIALS]) if order else 1.0
    inverse[0, 0] = math.exp(min(theta[_LOG_VAR], _MOST_LOG_VAR)) * persistence / (m + persistence) + 1.0 / information
    inverse[1, 1] = 12.0 * inverse[0, 0] * sloped
    for i in range(_LOG_VAR, size):
        inverse[i, i] = (10.0 + persistence) / m if i == _LOG_VAR else 10.0 / m
    for _ in range(100):
        promise = longest = 0.0
        for i in range(size):
            step[i] = 0.0
            for j in range(size):
                step[i] += inverse[i, j] * gradient[j]
            promise += step[i] * gradient[i]
            longest = max(longest, abs(step[i]))
        if not promise > _SETTLED:
            break
        length, reached = min(1.0, 1.0 / longest), -np.inf
        for _ in range(12):
            for i in range(size):
                trial[i] = theta[i] + length * step[i]
            reached = laplace(data, trial, order, work, next_gradient)
            if reached > loglik:
                break
            length *= 0.3
        if not reached > loglik:
            break
        along = across = 0.0
        for i in range(size):
            step[i] *= length
            bent[i] = 0.0
            for j in range(size):
                bent[i] += inverse[i, j] * (gradient[j] - next_gradient[j])
            along += step[i] * (gradient[i] - next_gradient[i])
            across += bent[i] * (gradient[i] - next_gradient[i])
        for i in range(size):
            for j in range(size):
                if along > 0.0:
                    outer = (1.0 + across / along) * step[i] * step[j] - step[i] * bent[j] - bent[i] * step[j]
                    inverse[i, j] += outer / along
                else:  # not concave here: stride out
                    inverse[i, j] *= 2.0
            theta[i], gradient[i] = trial[i], next_gradient[i]
        loglik = reached
    return loglik


@routine
def _likely_partial(x: Array) -> float:
    """The AR(1) coefficient, of a few, against which the score test most strongly rejects independence."""
    best, strongest = 0.0, -np.inf
    for kappa in (-0.6, 0.4, 0.85, 0.97):
        memory = total = 0.0
        for t in range(x.size):
            total += memory * x[t]
            memory = kappa * memory + x[t]
        strength = total * math.copysign(math.sqrt(1.0 - kappa**2), kappa)
        if strength > strongest:
            best, strongest = kappa, strength
    return best


@long_kernel
def fill_fit(data: Array, penalties: Array, best: Array) -> None:
    """Writes the order and degree of least code length, less the densities' constants, with their estimates.

    `penalties[degree, order]` is the code length of the parameters.
    """
    m, max_order = data.shape[1], penalties.shape[1] - 1
    work = np.zeros((_FACTOR + 2 * max_order + 1, m))
    small = np.zeros((3, _PARTIALS + max_order))
    theta, partials, beta = small[0], small[1], small[2]
    best[COST] = level_only = np.inf
    for degree in range(len(penalties)):
        mean = square = 0.0
        for t in range(m):
            work[_SIGNAL, t] = data[CENTRE, t]
            mean += data[CENTRE, t] / m
        for t in range(m):
            square += (data[CENTRE, t] - mean) ** 2 / m
        theta[0], theta[1], theta[_LOG_VAR] = mean, 0.0, math.log(min(0.5 * square + 1e-6, 1.0))
        least_start = theta[_LOG_VAR] - 1.5
        for order in range(max_order + 1):
            if order:
                theta[_LOG_VAR] = max(theta[_LOG_VAR], least_start)
                theta[_PARTIALS + order - 1] = math.atanh(_likely_partial(work[_X])) if order == 1 else 0.0
            cost = penalties[degree, order] - _maximise(data, theta, order, degree == 1, work)
            if cost < best[COST]:
                best[COST], best[ORDER], best[DEGREE] = cost, order, degree
                best[VAR], best[LEVEL], best[SLOPE] = _unpack(theta, order, partials, beta), theta[0], theta[1]
                for i in range(best.size - COEF):
                    best[COEF + i] = -beta[i + 1] if i < order else 0.0
            if order == 0:
                if cost > level_only:  # a slope that does not pay beside white noise will not beside AR noise
                    break
                level_only = cost
