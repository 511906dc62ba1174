"""The augmented filter of de Jong (1991) in information form, for a diffuse phase that is ill conditioned.

The first rows of a long season are nearly collinear. They leave the state with huge means and variances, whose rounding
errors would outlast them. So while that lasts the state is also kept as a + e + A'δ, where neither a nor A has seen the
estimate of δ, and the data enter a least squares problem R δ = q by rotations, which lose nothing. After each step the
usual mean and factor are written anew from it. Once the factor has stayed narrow for m rows, this form is dropped.
"""

import math
from typing import NamedTuple

from streamssm._jit.as_written import inline, routine
from streamssm._jit.lanes import shifted
from streamssm.kernels.kalman.algebra import Pointer, absolute_dot, add, add_outer, clear, combine, copy, dot, scale
from streamssm.kernels.kalman.correct import LOG_2PI, design_row
from streamssm.kernels.kalman.factor import DIFFUSE_ROUNDING, flushed, predict_direction
from streamssm.kernels.kalman.predict import predict_vector
from streamssm.kernels.kalman.workspace import AUGMENTED, AUGMENTED_STEPS, NARROW_RUN, ROWS, SEEN, view

STIFF = 1e7  # beside rows that weigh this much more, a row's digits are lost, so the covariance form takes over


class Augmented(NamedTuple):
    """The fields of a workspace's `augmented` block: four vectors, then two matrices of m rows."""

    integral: Pointer  # (c, s): exp(-|R δ - q|² / 2) integrates to exp(c - s / 2) over the determined directions
    a: Pointer
    q: Pointer
    sizes: Pointer  # the sum of the squared terms that went into each column of R, against which rounding is judged
    A: Pointer
    R: Pointer


@inline
def _fields(base: Pointer) -> Augmented:
    k = view(base)
    at, s = k.augmented, k.stride
    return Augmented(
        at, shifted(at, s), shifted(at, 2 * s), shifted(at, 3 * s), shifted(at, 4 * s), shifted(at, (4 + k.m) * s)
    )


@routine
def augment(base: Pointer, mean: Pointer, factor: Pointer, diffuse: Pointer) -> None:
    """Begins the information form at a state: a = mean, A = factor, q = 0, and R = I but for the diffuse rows."""
    k, g = view(base), _fields(base)
    s = k.stride
    clear(k.augmented, (4 + 2 * k.m) * s)
    copy(mean, g.a, s)
    copy(factor, g.A, k.flags[ROWS] * s)
    for j in range(k.flags[ROWS]):
        g.R[j * s + j] = g.sizes[j] = 1.0 - diffuse[j]
    k.flags[AUGMENTED] = 1


@routine
def predict_augmented(base: Pointer) -> None:
    """a = T a + c and A = A T'."""
    k, g = view(base), _fields(base)
    copy(g.a, k.column, k.stride)
    predict_vector(base, k.column, g.a)
    for j in range(k.flags[ROWS]):
        predict_direction(base, shifted(g.A, j * k.stride), 0.0)


@routine
def _add_row(base: Pointer, i: int, value: float) -> tuple[float, float]:
    """Takes scalar observation i, with the innovation v - V'δ and the variance F given δ, by rotating (V, v) / √F into
    (R, q). Returns -(log 2πF) / 2 and the square of the residual that is left; NaN if this form cannot take the row.
    """
    k, g = view(base), _fields(base)
    m, s, count, z = k.m, k.stride, k.flags[ROWS], design_row(base, i)
    gain, weight, row = shifted(k.inner_gain, i * s), 1.0 / math.sqrt(k.inner_var[i]), k.loads
    innovation, least, most = value - dot(z, g.a, m), math.inf, 0.0
    add(innovation, gain, g.a, s)
    clear(row, s)
    for j in range(count):
        direction = shifted(g.A, j * s)
        load, size = dot(z, direction, m), (weight * absolute_dot(z, direction, m)) ** 2
        if size > 0.0:
            least, most = min(least, size / g.sizes[j] if g.sizes[j] else least), max(most, size / g.sizes[j])
        row[j], g.sizes[j] = weight * load, g.sizes[j] + size
        add(-load, gain, direction, s)
    if STIFF**2 < least < math.inf or 0.0 < most < 1 / STIFF**2:
        return math.nan, math.nan
    residual = weight * innovation
    for j in range(count):
        if row[j] != 0.0:
            upper, length = shifted(g.R, j * s), math.hypot(g.R[j * s + j], row[j])
            cosine, sine = upper[j] / length, row[j] / length
            for e in range(j, count):
                upper[e], row[e] = cosine * upper[e] + sine * row[e], cosine * row[e] - sine * upper[e]
            g.q[j], residual = cosine * g.q[j] + sine * residual, cosine * residual - sine * g.q[j]
    return math.log(weight) - 0.5 * LOG_2PI, residual * residual


@routine
def _squared_column(matrix: Pointer, j: int, rows: int, s: int) -> float:
    total = 0.0
    for i in range(rows):
        total += matrix[i * s + j] * matrix[i * s + j]
    return total


@routine
def _solve(base: Pointer, mean: Pointer) -> tuple[float, float]:
    """Writes the mean and the factor's finite rows, by Gram-Schmidt on the columns of R with pivoting.

    A column that is left with nothing but rounding is marked diffuse, and its row of `coordinates` is then a δ with
    R δ = 0. Returns the two parts of `integral`, without those rows' volume.
    """
    k, g = view(base), _fields(base)
    s, count = k.stride, k.flags[ROWS]
    columns, unit, shares, rest, squares, checked = k.scratch, k.column, k.loads, k.leak, k.reflector, k.cov_z
    copy(g.R, columns, count * s)
    copy(g.A, k.factor, count * s)
    copy(g.a, mean, s)
    copy(g.q, rest, s)
    clear(k.coordinates, (count + 1) * s)
    estimate, log_integral = shifted(k.coordinates, count * s), 0.0
    for j in range(count):
        k.coordinates[j * s + j], k.diffuse[j], squares[j], checked[j] = 1.0, 1.0, 0.0, 1.0
    while True:
        pivot, best = -1, DIFFUSE_ROUNDING**2
        for j in range(count):
            if k.diffuse[j] and squares[j] < 1e-6 * checked[j]:  # subtraction has worn its digits away
                squares[j] = checked[j] = _squared_column(columns, j, count, s)
            if k.diffuse[j] and squares[j] > best * g.sizes[j]:
                pivot, best = j, squares[j] / g.sizes[j]
        if pivot < 0:
            return log_integral, dot(rest, rest, count)
        length = math.sqrt(_squared_column(columns, pivot, count, s))
        log_integral, k.diffuse[pivot] = log_integral - math.log(length), 0.0
        clear(unit, s)
        for i in range(count):
            unit[i] = columns[i * s + pivot] / length
        combine(unit, columns, shares, count, s)
        for j in range(count):
            shares[j] *= k.diffuse[j]
            squares[j] -= shares[j] * shares[j]
        add_outer(-1.0, unit, shares, columns, count, s)
        score = dot(unit, rest, count)
        add(-score, unit, rest, s)
        for rows, total in ((k.factor, mean), (k.coordinates, estimate)):
            own = shifted(rows, pivot * s)
            scale(1.0 / length, own, own, s)
            add(score, own, total, s)
            add_outer(-1.0, shares, own, rows, count, s)


@routine
def _write_diffuse(base: Pointer, mean: Pointer) -> float:
    """After `_solve`: writes the diffuse rows from orthonormal coordinates, and takes their share out of the mean.

    Returns the log of the volume that the coordinates spanned.
    """
    k, g = view(base), _fields(base)
    s, count, log_volume = k.stride, k.flags[ROWS], 0.0
    for j in range(count):
        if not k.diffuse[j]:
            continue
        own, direction = shifted(k.coordinates, j * s), shifted(k.factor, j * s)
        for e in range(count):  # states that the data determine must get exact zeros
            if own[e] * own[e] * g.sizes[e] < DIFFUSE_ROUNDING**2 * g.sizes[j] and not k.diffuse[e]:
                own[e] = 0.0
        for e in range(j):
            if k.diffuse[e]:
                add(-dot(own, shifted(k.coordinates, e * s), count), shifted(k.coordinates, e * s), own, s)
        length = math.sqrt(dot(own, own, count))
        log_volume += math.log(length)
        scale(1.0 / length, own, own, s)
        combine(own, g.A, direction, count, s)
        for i in range(k.m):
            size = 0.0
            for e in range(count):
                size += abs(own[e] * g.A[e * s + i])
            direction[i] = flushed(direction[i], size, 1.0)
        add(-dot(own, shifted(k.coordinates, count * s), count), direction, mean, s)
    return log_volume


@routine
def take_augmented(base: Pointer, values: Pointer, mean: Pointer) -> tuple[float, float]:
    """Follows `correct_cov`: takes its scalar observations, and replaces `mean` and the factor.

    Their log density is constant - squares / 2, and it returns those two. An observation that this form cannot take,
    such as one without noise, ends it; the mean and the factor then stay as they are, and both results are NaN.
    """
    k, g = view(base), _fields(base)
    constant, squares = -g.integral[0], -g.integral[1]
    for i in range(k.flags[SEEN]):
        if k.precision[i] < math.inf:
            term, square = _add_row(base, i, values[i])
            constant, squares = constant + term, squares + square
    size = dot(g.q, g.q, k.m) + dot(g.a, g.a, k.m) + absolute_dot(g.sizes, g.sizes, k.m)
    if not math.isfinite(constant + squares + size):
        k.flags[AUGMENTED] = 0
        return math.nan, math.nan
    log_integral, unexplained = _solve(base, mean)
    g.integral[0], g.integral[1] = log_integral - _write_diffuse(base, mean), unexplained
    k.flags[AUGMENTED] = k.flags[NARROW_RUN] < k.m * k.p
    k.flags[AUGMENTED_STEPS] += 1
    return constant + g.integral[0], squares + unexplained


@inline
def correct_augmented(base: Pointer, values: Pointer, mean: Pointer, logp: float) -> float:
    """The log density from `take_augmented`, or `logp` where that form takes nothing."""
    if view(base).flags[SEEN] == 0:
        return logp
    constant, squares = take_augmented(base, values, mean)
    return logp if math.isnan(constant) else constant - 0.5 * squares
