"""A Kalman filter in each particle, in place, with the particles innermost so that the loops take vector instructions.

`moments` is (m + m (m + 1) / 2, n): the mean, then the covariance's lower triangle row by row. Matrices have a last
axis of length 1, or n where each particle has its own; the zeros of a shared one cost nothing.
"""

import numpy as np

from streamssm._jit.decorators import borrowing, inline, long_kernel

from ._maths import LOG_2PI, log
from ._types import Floats

_WIDTH = 256  # particles at a time


@inline
def _row(m: int, i: int, j: int) -> int:
    """Where entry (i, j) of the covariance lies."""
    return m + max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@borrowing
def _assign(values: Floats, first: int, out: Floats) -> None:
    own = values[first:] if values.size > 1 else values
    for i in range(out.size):
        out[i] = own[i] if values.size > 1 else own[0]


@borrowing
def _add_product(coefficients: Floats, first: int, values: Floats, out: Floats) -> None:
    shared = coefficients[0]
    if coefficients.size > 1:
        own = coefficients[first:]
        for i in range(out.size):
            out[i] += own[i] * values[i]
    elif shared != 0.0:
        for i in range(out.size):
            out[i] += shared * values[i]


@long_kernel
def predict_each(transition: Floats, cov: Floats, intercept: Floats, moments: Floats) -> None:
    """a = T a + c and P = T P T′ + Q."""
    m, n = len(transition), moments.shape[1]
    moved, zero = np.empty((m, m + 1, _WIDTH)), np.zeros(1)
    for first in range(0, n, _WIDTH):
        size = min(_WIDTH, n - first)
        for i in range(m):  # moved = [T P, T a + c]
            for j in range(m + 1):
                target = moved[i, j][:size]
                _assign(zero if j < m else intercept[i], first, target)
                for k in range(m):
                    if transition.shape[2] > 1 or transition[i, k, 0] != 0.0:
                        _add_product(transition[i, k], first, moments[_row(m, k, j) if j < m else k][first:], target)
        for i in range(m):
            for k in range(size):
                moments[i, np.uint64(first + k)] = moved[i, m, k]
            for j in range(i + 1):
                target = moments[_row(m, i, j)][first : first + size]
                _assign(cov[i, j], first, target)
                for k in range(m):
                    if transition.shape[2] > 1 or transition[j, k, 0] != 0.0:
                        _add_product(transition[j, k], first, moved[i, k], target)


@long_kernel
def update_each(design: Floats, miss: Floats, noise: Floats, gain: Floats, moments: Floats, loglik: Floats) -> None:
    """Takes one number y = z′a + d + N(0, h), given `design` z and `miss` d - y.

    With v = y - z′a - d and F = z′P z + h: a += K v, and P += F K K′ - K z′P - P z K′. If `gain` (m,) is empty, then
    K = P z / F and loglik += log N(v; 0, F). Otherwise it is the gain of a diffuse update, and loglik is left alone.
    """
    m, n = len(design), moments.shape[1]
    cov_z, gains, work = np.empty((m, _WIDTH)), np.empty((m, _WIDTH)), np.empty((2, _WIDTH))
    zero = np.zeros(1)
    for first in range(0, n, _WIDTH):
        size = min(_WIDTH, n - first)
        error, var, total = work[0][:size], work[1][:size], loglik[first:]
        _assign(miss, first, error)
        _assign(noise, first, var)
        for i in range(m):
            _assign(zero, first, cov_z[i][:size])
            for j in range(m):
                _add_product(design[j], first, moments[_row(m, i, j)][first:], cov_z[i][:size])
            _add_product(design[i], first, moments[i][first:], error)
            _add_product(design[i], first, cov_z[i], var)
        for k in range(0 if gain.size else size):
            # An entry with no variance says nothing if it is as expected, and is impossible if not.
            exact = 0.0 if error[k] == 0.0 else -np.inf
            total[k] += exact if var[k] <= 0.0 else -0.5 * (LOG_2PI + log(var[k]) + error[k] * error[k] / var[k])
        for i in range(m):
            mean, own, left, fixed = moments[i][first:], gains[i], cov_z[i], gain[i] if gain.size else 0.0
            for k in range(size):
                own[k] = fixed if gain.size or var[k] <= 0.0 else left[k] / var[k]
                mean[k] -= own[k] * error[k]
                left[k] -= 0.5 * var[k] * own[k]
            for j in range(i + 1):
                cov, other, right = moments[_row(m, i, j)][first:], gains[j], cov_z[j]
                for k in range(size):
                    cov[k] -= own[k] * right[k] + left[k] * other[k]
