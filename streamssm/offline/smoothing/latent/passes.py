"""The signal's smoother in information form.

Each entry θ of the signal is weighted by a site, exp(g (θ - c) - w (θ - c)² / 2). The weight w may be 0 beside a slope
g that is not, or negative; no Gaussian observation can say either, so the Kalman kernels cannot serve. A diffuse or
stated start is mean + A δ, and δ is solved for at the end (de Jong 1991).

Both kernels fill `signal` with the posterior mean, and `dual` with Ψ⁻¹ (signal - μ) for the prior N(μ, Ψ). They return
a status, the prior's quadratic form at that mean, and log det(I + Ψ W).
"""

import math

import numpy as np

from streamssm._jit.decorators import borrowing, long_kernel
from streamssm.core.types import Array
from streamssm.kernels.kalman.tables import STILL

FOUND, INDEFINITE, SINGULAR = range(3)
_COLLINEAR = 1e-13  # a pivot this small beside its diagonal entry is rounding
_FADED = 1e-100  # of its first size: δ no longer reaches the state


@borrowing
def one_state(
    moving: tuple, design: Array, offset: Array, mean: float, var: float, sites: tuple, out: Array
) -> tuple[int, float, float]:
    """For one state, one signal and no δ. `out` is (4, n, 1): the signal, its dual, and scratch.

    Forwards, with a and P predicted: F = 1 + w z² P, u = (g - w (z a + d - c)) / F, a ← a + P z u and P ← P / F.
    Backwards: u ← u - w P z r / F, r ← r + z u, signal = z a + d + z P r, and r ← T r.
    """
    (transition, cov, intercept, moves), (centre, slope, weight) = moving, sites
    start_var, product, log_det, negative = var, 1.0, 0.0, 0
    for t in range(len(centre)):
        move = moves[t]
        if move != STILL:
            coef = transition[min(move, len(transition) - 1), 0, 0]
            mean = coef * mean + intercept[min(move, len(intercept) - 1), 0]
            var = coef * coef * var + cov[min(move, len(cov) - 1), 0, 0]
        z, w = design[min(t, len(design) - 1), 0, 0], weight[t, 0]
        guess, spread = z * mean + offset[min(t, len(offset) - 1), 0], z * var
        pivot = 1.0 + (w * z * z) * var
        shrink = 1.0 / pivot
        u = (slope[t, 0] - w * (guess - centre[t, 0])) * shrink
        out[0, t, 0], out[1, t, 0], out[2, t, 0], out[3, t, 0] = guess, u, spread, w * shrink * spread
        mean, var, product = mean + spread * u, var * shrink, product * abs(pivot)
        if pivot < 0.0:
            negative += 1 if w < 0.0 else -1
        if not 1e-100 < product < 1e100:
            log_det, product = log_det + math.log(product), 1.0
    r = quadratic = 0.0
    for t in range(len(centre) - 1, -1, -1):
        out[1, t, 0] = u = out[1, t, 0] - out[3, t, 0] * r
        r += design[min(t, len(design) - 1), 0, 0] * u
        out[0, t, 0] += out[2, t, 0] * r
        move = moves[t]
        if move != STILL:
            quadratic += cov[min(move, len(cov) - 1), 0, 0] * r * r
            r *= transition[min(move, len(transition) - 1), 0, 0]
    return INDEFINITE if negative else FOUND, quadratic + start_var * r * r, log_det + math.log(product)


@borrowing
def multiply(transition: Array, source: Array, target: Array, width: int) -> None:
    """target = transition @ source, in the first `width` columns."""
    for i in range(len(transition)):
        for k in range(width):
            target[i, k] = 0.0
        for j in range(len(source)):
            entry = transition[i, j]
            if entry != 0.0:
                for k in range(width):
                    target[i, k] += entry * source[j, k]


@borrowing
def _form(matrix: Array, r: Array) -> float:
    """r' matrix r, over the first columns of the matrix."""
    total = 0.0
    for i in range(len(r)):
        for j in range(len(r) if matrix[i, i] != 0.0 else 0):
            total += r[i] * matrix[i, j] * r[j]
    return total


@borrowing
def _solve(information: Array, delta: Array) -> float:
    """Turns the score `delta` into δ by Cholesky's method. Returns the log determinant; NaN if there is no maximum."""
    d, log_det = len(delta), 0.0
    for i in range(d):
        size = information[i, i]
        for j in range(i + 1):
            for k in range(j):
                information[i, j] -= information[i, k] * information[j, k]
            if j < i:
                information[i, j] /= information[j, j]
                delta[i] -= information[i, j] * delta[j]
        if not information[i, i] > _COLLINEAR * abs(size):
            return math.nan
        log_det += math.log(information[i, i])
        information[i, i] = math.sqrt(information[i, i])
        delta[i] /= information[i, i]
    for i in range(d - 1, -1, -1):
        for j in range(i + 1, d):
            delta[i] -= information[j, i] * delta[j]
        delta[i] /= information[i, i]
    return log_det


@long_kernel
def many_states(
    moving: tuple, design: Array, offset: Array, start: Array, prior: float, sites: tuple, out: Array
) -> tuple[int, float, float]:
    """The same recursion for each entry of the signal in turn, on the augmented state [P, a, A].

    With F = 1 + w z'P z, the columns of A add w (z'A)'(z'A) / F to δ's information S, and (z'A)' u to its score s. Then
    δ = S⁻¹ s enters the backward pass. `start` (m, m + 1 + d) is P, a and A side by side, and `prior` is δ's precision,
    0 or 1. `out` is (4, n, p): the signal, its dual, and scratch.
    """
    (transition, cov, intercept, moves), (centre, slope, weight) = moving, sites
    (n, p), (m, width) = centre.shape, start.shape
    d, faded = width - m - 1, 0.0
    state, moved, seen = np.empty((m, width)), np.empty((m, width)), np.empty((n, p, width))
    information, delta, r, later = np.empty((d, d)), np.empty(d), np.empty(m), np.empty(m)
    for i in range(m):
        r[i] = 0.0
        for k in range(width):
            state[i, k] = start[i, k]
            faded += _FADED * abs(start[i, k]) if k > m else 0.0
    for i in range(d):
        delta[i] = 0.0
        for j in range(d):
            information[i, j] = prior if i == j else 0.0
    log_det, negative, reached = 0.0, 0, 0
    for t in range(n):
        move = moves[t]
        if move != STILL:
            matrix, noise = transition[min(move, len(transition) - 1)], cov[min(move, len(cov) - 1)]
            multiply(matrix, state, moved, width)
            size = 0.0
            for i in range(m):
                for k in range(m):
                    state[k, i] = moved[i, k]
                state[i, m] = moved[i, m] + intercept[min(move, len(intercept) - 1), i]
                for k in range(m + 1, width):
                    state[i, k] = moved[i, k]
                    size += abs(moved[i, k])
            width = width if size > faded else m + 1
            multiply(matrix, state, moved, m)
            for i in range(m):
                for k in range(i + 1):
                    state[i, k] = state[k, i] = 0.5 * (moved[i, k] + moved[k, i]) + noise[i, k]
        reached += width > m + 1
        for j in range(p):
            z, row, w, var = design[min(t, len(design) - 1), j], seen[t, j], weight[t, j], 0.0
            for k in range(width):
                row[k] = 0.0
            for i in range(m):
                for k in range(width if z[i] != 0.0 else 0):
                    row[k] += z[i] * state[i, k]
            for i in range(m):
                var += z[i] * row[i]
            guess, pivot = row[m] + offset[min(t, len(offset) - 1), j], 1.0 + w * var
            u, log_det = (slope[t, j] - w * (guess - centre[t, j])) / pivot, log_det + math.log(abs(pivot))
            if pivot < 0.0:
                negative += 1 if w < 0.0 else -1
            w /= pivot
            out[0, t, j], out[1, t, j], out[2, t, j] = guess, u, w
            for i in range(m):
                mean = state[i, m] + row[i] * u
                for k in range(width):
                    state[i, k] -= w * row[i] * row[k]
                state[i, m] = mean
            for i in range(width - m - 1):
                delta[i] += row[m + 1 + i] * u
                for k in range(i + 1):
                    information[i, k] += w * row[m + 1 + i] * row[m + 1 + k]
    log_det += _solve(information, delta)
    if negative or math.isnan(log_det):
        return INDEFINITE if negative else SINGULAR, math.nan, math.nan
    quadratic = 0.0
    for i in range(d):
        quadratic += prior * delta[i] * delta[i]
    for t in range(n - 1, -1, -1):
        for j in range(p - 1, -1, -1):
            z, row, shift = design[min(t, len(design) - 1), j], seen[t, j], 0.0
            for i in range(d if t < reached else 0):
                shift += row[m + 1 + i] * delta[i]
            for i in range(m):
                shift += row[i] * r[i]
            out[1, t, j] = u = out[1, t, j] - out[2, t, j] * shift
            for i in range(m):
                r[i] += z[i] * u
                shift += row[i] * z[i] * u
            out[0, t, j] += shift
        move = moves[t]
        if move != STILL:
            matrix = transition[min(move, len(transition) - 1)]
            quadratic += _form(cov[min(move, len(cov) - 1)], r)
            for i in range(m):
                later[i], r[i] = r[i], 0.0
            for i in range(m):
                for k in range(m):
                    r[k] += matrix[i, k] * later[i]
    return FOUND, quadratic + _form(start, r), log_det
