"""Kalman filters of one series at n sets of parameter values, side by side.

Entries of y are taken one at a time, with the exact diffuse start of Koopman and Durbin (2000). The diffuse part of the
covariance must be the same for all n, so the caller gives its gains.
"""

import math
from typing import NamedTuple

import numpy as np

from streamssm._jit.decorators import borrowing, inline, long_kernel
from streamssm.core.types import Array
from streamssm.kernels.batched.sideways import (
    PADDED,
    WIDTH,
    ZERO,
    add_coef,
    add_image,
    add_product,
    add_scaled,
    add_term,
    assign,
    fill,
    matters,
    put,
    scale,
)
from streamssm.kernels.kalman.tables import STILL
from streamssm.particles._linear import scratch_rows
from streamssm.particles._maths import LOG_2PI, log

# Rows of the scalars of a block.
ERROR, VAR, PRECISION, TOTAL, SPARE, NOISE_SD, _SCALARS = range(7)


class Systems(NamedTuple):
    """The matrices of r rows. Each last axis has length 1 or n; a first axis of length 1 serves all rows or moves."""

    transition: Array  # (k, m, m, n)
    cov: Array  # (k, m, m, n)
    intercept: Array  # (k, m, n)
    moves: Array  # (r,): which of the k each row makes, or STILL
    design: Array  # (r, p, m, n)
    offset: Array  # (r, p, n)
    noise: Array  # (r, p, n): the variances of independent entries
    moved: Array  # (m, m): where any transition is not 0
    noisy: Array  # the same for `cov`
    diagonal: bool  # whether every transition is
    flat_gain: Array  # (d, p, m), for the first d rows
    flat_var: Array  # (d, p): 0 where the entry sees nothing diffuse


class Block(NamedTuple):
    mean: Array
    cov: Array  # its lower triangle
    column: Array  # cov @ design
    gain: Array
    product: Array
    scalars: Array


@inline
def block_width(m: int) -> int:
    """Narrower for a large state, whose block would leave the cache."""
    return WIDTH if m <= 8 else WIDTH // 2


@inline
def new_block(m: int, width: int) -> Block:
    vectors = scratch_rows(3 * m, width).reshape((3, m, width))
    matrices = scratch_rows(2 * m * m, width).reshape((2, m, m, width))
    return Block(vectors[0], matrices[0], vectors[1], vectors[2], matrices[1], scratch_rows(_SCALARS, width))


@inline
def row_of(table: Array, t: int) -> int:
    return min(t, table.shape[0] - 1)


@borrowing
def load(b: Block, mean: Array, cov: Array, first: int, size: int) -> None:
    for j in range(len(mean)):
        assign(b.mean[j], mean[j], first, size)
        for k in range(j + 1):
            assign(b.cov[j, k], cov[j, k], first, size)


@borrowing
def predict(b: Block, s: Systems, move: int, shift: Array, at: int, first: int, size: int) -> None:
    """mean = T mean + shift, cov = T cov T' + Q. The block begins `at` this place of the shift."""
    transition, cov, m = s.transition[row_of(s.transition, move)], s.cov[row_of(s.cov, move)], len(b.mean)
    if not s.diagonal:
        _mix(b, transition, s.moved, first, size)
    for j in range(m):
        if s.diagonal:
            scale(b.mean[j], transition[j, j], first, size)
        add_coef(b.mean[j], shift[j], at, size)
        for k in range(j + 1):
            if s.diagonal:
                scale(b.cov[j, k], transition[j, j], first, size)
                scale(b.cov[j, k], transition[k, k], first, size)
            if s.noisy[j, k]:
                add_coef(b.cov[j, k], cov[j, k], first, size)


@borrowing
def _mix(b: Block, transition: Array, used: Array, first: int, size: int) -> None:
    """mean = T mean, cov = T cov T'"""
    m = len(transition)
    for j in range(m):
        fill(b.column[j], 0.0, size)
        for i in range(m):
            fill(b.product[j, i], 0.0, size)
        for k in range(m):
            for i in range(m if used[j, k] else 0):
                add_term(b.product[j, i], 1.0, transition[j, k], first, b.cov[max(i, k), min(i, k)], size)
    add_image(b.column, transition, used, first, b.mean, size)
    for j in range(m):
        put(b.mean[j], ZERO, b.column[j], size)
        for i in range(j + 1):
            fill(b.cov[j, i], 0.0, size)
        for k in range(m):
            for i in range(j + 1 if used[j, k] else 0):
                add_term(b.cov[j, i], 1.0, transition[j, k], first, b.product[i, k], size)


@borrowing
def meet(b: Block, s: Systems, y: float, t: int, entry: int, first: int, size: int) -> None:
    """The error of the forecast of one entry, and its variance."""
    error, var, design, m = b.scalars[ERROR], b.scalars[VAR], s.design[row_of(s.design, t), entry], len(b.mean)
    offset = s.offset[row_of(s.offset, t), entry]
    fill(error, y if offset.size > 1 else y - offset[0], size)
    if offset.size > 1:
        add_scaled(error, -1.0, offset, first, size)
    assign(var, s.noise[row_of(s.noise, t), entry], first, size)
    for j in range(m):
        fill(b.column[j], 0.0, size)
    for k in range(m):
        if matters(design[k], first, size):
            add_term(error, -1.0, design[k], first, b.mean[k], size)
            for j in range(m):
                add_term(b.column[j], 1.0, design[k], first, b.cov[max(j, k), min(j, k)], size)
    for k in range(m):
        add_term(var, 1.0, design[k], first, b.column[k], size)


@inline
def is_diffuse(s: Systems, t: int, entry: int) -> bool:
    return t < len(s.flat_var) and s.flat_var[t, entry] > 0.0


@borrowing
def correct(b: Block, s: Systems, t: int, entry: int, size: int) -> bool:
    """Takes in the entry's error. Returns whether it saw something diffuse."""
    error, var, precision = b.scalars[ERROR], b.scalars[VAR], b.scalars[PRECISION]
    diffuse = is_diffuse(s, t, entry)
    for i in range(size):
        precision[i] = 1.0 / var[i] if var[i] > 0.0 and not diffuse else 0.0
    for j in range(len(b.mean)):
        gain, column, mean, flat = b.gain[j], b.column[j], b.mean[j], s.flat_gain[t, entry, j] if diffuse else 0.0
        for i in range(size):
            gain[i] = flat + column[i] * precision[i]
            mean[i] += gain[i] * error[i]
        for k in range(j + 1):
            add_product(b.cov[j, k], -1.0, gain, b.column[k], size)
            if diffuse:
                add_scaled(b.cov[j, k], -s.flat_gain[t, entry, k], column, ZERO, size)
                add_scaled(b.cov[j, k], flat * s.flat_gain[t, entry, k], var, ZERO, size)
    return diffuse


@inline
def _log_density(error: float, var: float, precision: float) -> float:
    """A value that is known exactly has 0, or is impossible."""
    value = -0.5 * (LOG_2PI + log(var) + error * error * precision)
    return value if var > 0.0 else (0.0 if error == 0.0 else -np.inf)


@borrowing
def _step_one_state(b: Block, s: Systems, y: float, t: int, first: int, size: int) -> bool:
    """The whole of row t in one loop, if only the two variances differ between filters. Returns whether they do."""
    k = s.moves[t]
    coefs, shifts = s.transition[row_of(s.transition, k), 0, 0], s.intercept[row_of(s.intercept, k), 0]
    loads, offsets = s.design[row_of(s.design, t), 0, 0], s.offset[row_of(s.offset, t), 0]
    if max(coefs.size, shifts.size, loads.size, offsets.size) > 1:
        return False
    coef, shift, z, seen = coefs[0], shifts[0], loads[0], y - offsets[0]
    mean, cov, total, state_var, noise = b.mean[0], b.cov[0, 0], b.scalars[TOTAL], b.scalars[SPARE], b.scalars[VAR]
    assign(state_var, s.cov[row_of(s.cov, k), 0, 0], first, size)
    assign(noise, s.noise[row_of(s.noise, t), 0], first, size)
    for i in range(size):
        ahead, spread = coef * mean[i] + shift, coef * cov[i] * coef + state_var[i]
        error, var = seen - z * ahead, noise[i] + z * (z * spread)
        precision = 1.0 / var if var > 0.0 else 0.0
        gain = z * spread * precision
        mean[i], cov[i] = ahead + gain * error, spread - gain * (z * spread)
        total[i] += _log_density(error, var, precision)
    return True


@borrowing
def _score(b: Block, size: int) -> None:
    error, var, precision, total = b.scalars[ERROR], b.scalars[VAR], b.scalars[PRECISION], b.scalars[TOTAL]
    for i in range(size):
        total[i] += _log_density(error[i], var[i], precision[i])


@borrowing
def _run_block(b: Block, s: Systems, y: Array, fading: Array, first: int, size: int) -> None:
    total = b.scalars[TOTAL]
    fill(total, 0.0, size)
    for t in range(len(y)):
        k = s.moves[t]
        for i in range(size if fading.size else 0):
            total[i] *= fading[t]
        plain = len(b.mean) == y.shape[1] == 1 and k != STILL and t >= len(s.flat_var) and not math.isnan(y[t, 0])
        if plain and _step_one_state(b, s, y[t, 0], t, first, size):
            continue
        if k != STILL:
            predict(b, s, k, s.intercept[row_of(s.intercept, k)], first, first, size)
        for j in range(y.shape[1]):
            if not math.isnan(y[t, j]):
                meet(b, s, y[t, j], t, j, first, size)
                if correct(b, s, t, j, size):
                    for i in range(size):
                        total[i] -= 0.5 * (LOG_2PI + math.log(s.flat_var[t, j]))
                else:
                    _score(b, size)
    for j in range(len(b.mean)):
        mean, var = b.mean[j], b.cov[j, j]
        for i in range(size):
            total[i] = total[i] if total[i] + 0.0 * (mean[i] + var[i]) < np.inf else -np.inf


@borrowing
def _store(b: Block, mean: Array, cov: Array, first: int, size: int) -> None:
    for j in range(len(mean)):
        put(mean[j], first, b.mean[j], size)
        for k in range(len(mean)):
            put(cov[j, k], first, b.cov[max(j, k), min(j, k)], size)


@long_kernel
def run(
    systems: tuple, y: Array, fading: Array, mean: Array, cov: Array, new_mean: Array, new_cov: Array, loglik: Array
) -> None:
    """Takes the rows y (r, p) from `mean` (m, 1 or n) and `cov` (m, m, 1 or n), and fills the last three.

    `systems` is `tuple(Systems)`. Before row t the log-likelihood so far is multiplied by `fading[t]`, unless that is
    empty. It is -inf for a filter that has failed.
    """
    s, (m, n) = Systems(*systems), new_mean.shape
    width = block_width(m)
    b = new_block(m, min(width + PADDED - WIDTH, n))
    for first in range(0, n, width):
        size = min(width, n - first)
        load(b, mean, cov, first, size)
        _run_block(b, s, y, fading, first, size)
        _store(b, new_mean, new_cov, first, size)
        put(loglik, first, b.scalars[TOTAL], size)
