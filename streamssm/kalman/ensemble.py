"""Kalman filters of one series at n sets of parameter values, side by side; and a draw of the path under each.

Entries of y are taken one at a time, with the exact diffuse start of Koopman and Durbin (2000). The diffuse part of the
covariance must be the same for all n, so the caller gives its gains.
"""

import math
from typing import NamedTuple

import numpy as np

from streamssm._types import Array
from streamssm.kalman.sideways import (
    WIDTH,
    ZERO,
    add_image,
    add_product,
    add_scaled,
    add_term,
    assign,
    fill,
    matters,
    put,
)
from streamssm.kalman.tables import STILL
from streamssm.particles._jit import borrowing, inline, long_kernel
from streamssm.particles._maths import LOG_2PI, log
from streamssm.particles._random import add_normal

# Rows of the scalars of a block.
_ERROR, _VAR, _PRECISION, _TOTAL, _SPARE = range(5)


class Systems(NamedTuple):
    """The matrices of r rows. Each last axis has length 1 or n; a first axis of length 1 serves all rows or moves."""

    transition: Array  # (k, m, m, n)
    cov: Array  # (k, m, m, n)
    intercept: Array  # (k, m, n)
    moves: Array  # (r,): which of the k each row makes, or STILL
    design: Array  # (r, p, m, n)
    offset: Array  # (r, p, n)
    noise: Array  # (r, p, n): the variances of independent entries
    flat_gain: Array  # (d, p, m), for the first d rows
    flat_var: Array  # (d, p): 0 where the entry sees nothing diffuse


class _Block(NamedTuple):
    mean: Array
    cov: Array
    column: Array  # cov @ design
    gain: Array
    product: Array
    scalars: Array


@inline
def _new_block(m: int, width: int) -> _Block:
    vectors, matrices = np.empty((3, m, width)), np.empty((2, m, m, width))
    return _Block(vectors[0], matrices[0], vectors[1], vectors[2], matrices[1], np.empty((5, width)))


@inline
def _of(table: Array, t: int) -> int:
    return min(t, table.shape[0] - 1)


@borrowing
def _load(b: _Block, mean: Array, cov: Array, first: int, size: int) -> None:
    for j in range(len(mean)):
        assign(b.mean[j], mean[j], first, size)
        for k in range(len(mean)):
            assign(b.cov[j, k], cov[j, k], first, size)


@borrowing
def _predict(b: _Block, transition: Array, cov: Array, shift: Array, at: int, first: int, size: int) -> None:
    """mean = T mean + shift, cov = T cov T' + Q. The block begins `at` this place of the shift."""
    m = len(transition)
    for j in range(m):
        assign(b.column[j], shift[j], at, size)
        for k in range(m):
            fill(b.product[j, k], 0.0, size)
        for k in range(m):
            if matters(transition[j, k], first, size):
                add_term(b.column[j], 1.0, transition[j, k], first, b.mean[k], size)
                for i in range(m):
                    add_term(b.product[j, i], 1.0, transition[j, k], first, b.cov[k, i], size)
    for j in range(m):
        put(b.mean[j], ZERO, b.column[j], size)
        for i in range(j + 1):
            assign(b.cov[j, i], cov[j, i], first, size)
        for k in range(m):
            if matters(transition[j, k], first, size):
                for i in range(j + 1):
                    add_term(b.cov[j, i], 1.0, transition[j, k], first, b.product[i, k], size)
        for i in range(j):
            put(b.cov[i, j], ZERO, b.cov[j, i], size)


@borrowing
def _meet(b: _Block, y: float, design: Array, offset: Array, noise: Array, first: int, size: int) -> None:
    """The error of the forecast of one entry, and its variance."""
    error, var, m = b.scalars[_ERROR], b.scalars[_VAR], len(design)
    assign(error, offset, first, size)
    for i in range(size):
        error[i] = y - error[i]
    assign(var, noise, first, size)
    for j in range(m):
        fill(b.column[j], 0.0, size)
    for k in range(m):
        if matters(design[k], first, size):
            add_term(error, -1.0, design[k], first, b.mean[k], size)
            for j in range(m):
                add_term(b.column[j], 1.0, design[k], first, b.cov[k, j], size)
    for k in range(m):
        add_term(var, 1.0, design[k], first, b.column[k], size)


@borrowing
def _correct(b: _Block, flat_gain: Array, diffuse: bool, size: int) -> None:
    error, var, precision, m = b.scalars[_ERROR], b.scalars[_VAR], b.scalars[_PRECISION], len(b.mean)
    for i in range(size):
        precision[i] = 1.0 / var[i] if var[i] > 0.0 and not diffuse else 0.0
    for j in range(m):
        fill(b.gain[j], flat_gain[j] if diffuse else 0.0, size)
        add_product(b.gain[j], 1.0, b.column[j], precision, size)
        add_product(b.mean[j], 1.0, b.gain[j], error, size)
        for k in range(j + 1):
            add_product(b.cov[j, k], -1.0, b.gain[j], b.column[k], size)
            if diffuse:
                add_scaled(b.cov[j, k], -flat_gain[k], b.column[j], ZERO, size)
                add_scaled(b.cov[j, k], flat_gain[j] * flat_gain[k], var, ZERO, size)
            if k < j:
                put(b.cov[k, j], ZERO, b.cov[j, k], size)


@borrowing
def _score(b: _Block, size: int) -> None:
    """Adds the entry's log density to the total. A value that is known exactly adds 0, or is impossible."""
    error, var, precision, total = b.scalars[_ERROR], b.scalars[_VAR], b.scalars[_PRECISION], b.scalars[_TOTAL]
    for i in range(size):
        value = -0.5 * (LOG_2PI + log(var[i]) + error[i] * error[i] * precision[i])
        total[i] += value if var[i] > 0.0 else (0.0 if error[i] == 0.0 else -np.inf)


@long_kernel
def run(
    systems: tuple, y: Array, fading: Array, mean: Array, cov: Array, new_mean: Array, new_cov: Array, loglik: Array
) -> None:
    """Takes the rows y (r, p) from `mean` (m, 1 or n) and `cov` (m, m, 1 or n), and fills the last three.

    `systems` is `tuple(Systems)`. Before row t the log-likelihood so far is multiplied by `fading[t]`, unless that is
    empty. It is -inf for a filter that has failed.
    """
    s, (m, n) = Systems(*systems), new_mean.shape
    b, no_gain = _new_block(m, min(WIDTH, n)), np.empty(0)
    total = b.scalars[_TOTAL]
    for first in range(0, n, WIDTH):
        size = min(WIDTH, n - first)
        _load(b, mean, cov, first, size)
        fill(total, 0.0, size)
        for t in range(len(y)):
            k = s.moves[t]
            if k != STILL:
                shift = s.intercept[_of(s.intercept, k)]
                _predict(b, s.transition[_of(s.transition, k)], s.cov[_of(s.cov, k)], shift, first, first, size)
            for i in range(size if fading.size else 0):
                total[i] *= fading[t]
            for j in range(y.shape[1]):
                if not math.isnan(y[t, j]):
                    design, offset = s.design[_of(s.design, t), j], s.offset[_of(s.offset, t), j]
                    _meet(b, y[t, j], design, offset, s.noise[_of(s.noise, t), j], first, size)
                    diffuse = t < len(s.flat_var) and s.flat_var[t, j] > 0.0
                    _correct(b, s.flat_gain[t, j] if diffuse else no_gain, diffuse, size)
                    if diffuse:
                        for i in range(size):
                            total[i] -= 0.5 * (LOG_2PI + math.log(s.flat_var[t, j]))
                    else:
                        _score(b, size)
        for j in range(m):
            add_scaled(total, 0.0, b.mean[j], ZERO, size)  # NaN if the state has overflowed
            add_scaled(total, 0.0, b.cov[j, j], ZERO, size)
            put(new_mean[j], first, b.mean[j], size)
            for k in range(m):
                put(new_cov[j, k], first, b.cov[j, k], size)
        for i in range(size):
            loglik[first + i] = total[i] if total[i] < np.inf else -np.inf


@borrowing
def _add_noise(out: Array, factor: Array, spare: Array, key: int, at: int, first: int, size: int) -> int:
    """out += factor @ normals, from position `at` of the stream. Returns the next position."""
    for k in range(factor.shape[1]):
        fill(spare, 0.0, size)
        add_normal(spare[:size], 1.0, key, at)
        at += size + (size & 1)
        for j in range(len(factor)):
            add_term(out[j], 1.0, factor[j, k], first, spare, size)
    return at


@borrowing
def _step_back(r: Array, spare: Array, transition: Array, first: int, size: int) -> None:
    """r = T' r"""
    for j in range(len(r)):
        put(spare[j], ZERO, r[j], size)
        fill(r[j], 0.0, size)
    for k in range(len(r)):
        for j in range(len(r)):
            add_term(r[j], 1.0, transition[k, j], first, spare[k], size)


@long_kernel
def draw_paths(
    systems: tuple, y: Array, factors: Array, start: tuple, key: int, first: int, path: Array, kept: Array, wide: Array
) -> None:
    """Fills `path` (r + 1, m, size) with the states given y, for the filters from `first` on; slot 0 is the start.

    A draw is the smoothed mean of a model whose start, intercepts and observations have been perturbed by their own
    noise, which is the simulation smoother of Durbin and Koopman (2002) in one pass each way. `factors` (k, m, q, n)
    are roots of the moves' covariances, and `start` is the mean, covariance, its root, and the diffuse covariance
    (m, m, 1). `kept` (r, p, m + 1, size) and `wide` (d, p, m + 1, size) are scratch.
    """
    s, (mean, cov, root, flat_cov), (_, m, size) = Systems(*systems), start, path.shape
    b, no_gain, at = _new_block(m, size), np.empty(0), ZERO
    error, spare = b.scalars[_ERROR], b.scalars[_SPARE]
    _load(b, mean, cov, first, size)
    at = _add_noise(b.mean, root, spare, key, at, first, size)
    for j in range(m):
        put(path[0, j], ZERO, b.mean[j], size)
    for t in range(len(y)):
        k = s.moves[t]
        if k != STILL:
            for j in range(m):
                assign(path[t + 1, j], s.intercept[_of(s.intercept, k), j], first, size)
            at = _add_noise(path[t + 1], factors[_of(factors, k)], spare, key, at, first, size)
            _predict(b, s.transition[_of(s.transition, k)], s.cov[_of(s.cov, k)], path[t + 1], ZERO, first, size)
        for j in range(y.shape[1]):
            if math.isnan(y[t, j]):
                continue
            noise = s.noise[_of(s.noise, t), j]
            _meet(b, y[t, j], s.design[_of(s.design, t), j], s.offset[_of(s.offset, t), j], noise, first, size)
            normals = kept[t, j, m]
            fill(normals, 0.0, size)
            add_normal(normals, 1.0, key, at)
            at += size + (size & 1)
            assign(spare, noise, first, size)
            for i in range(size):
                error[i] += np.sqrt(spare[i]) * normals[i]
            diffuse = t < len(s.flat_var) and s.flat_var[t, j] > 0.0
            _correct(b, s.flat_gain[t, j] if diffuse else no_gain, diffuse, size)
            fill(kept[t, j, m], 0.0, size)
            add_product(kept[t, j, m], 1.0, error, b.scalars[_PRECISION], size)
            for i in range(m):
                put(kept[t, j, i], ZERO, b.gain[i], size)
            if diffuse:  # the terms of the next order in 1 / (the diffuse variance)
                for i in range(m + 1):
                    fill(wide[t, j, i], 0.0, size)
                    add_scaled(wide[t, j, i], 1.0 / s.flat_var[t, j], b.column[i] if i < m else error, ZERO, size)
                for i in range(m):
                    add_product(wide[t, j, i], -1.0 / s.flat_var[t, j], b.gain[i], b.scalars[_VAR], size)
    r, flat_r = b.mean, b.gain
    for j in range(m):
        fill(r[j], 0.0, size)
        fill(flat_r[j], 0.0, size)
    for t in range(len(y) - 1, -1, -1):
        for j in range(y.shape[1] - 1, -1, -1):
            if math.isnan(y[t, j]):
                continue
            design = s.design[_of(s.design, t), j]
            if t < len(s.flat_var) and s.flat_var[t, j] > 0.0:
                for i in range(m):
                    add_product(wide[t, j, m], -1.0, wide[t, j, i], r[i], size)
                    add_product(wide[t, j, m], -1.0, kept[t, j, i], flat_r[i], size)
                for i in range(m):
                    add_term(flat_r[i], 1.0, design[i], first, wide[t, j, m], size)
            for i in range(m):
                add_product(kept[t, j, m], -1.0, kept[t, j, i], r[i], size)
            for i in range(m):
                add_term(r[i], 1.0, design[i], first, kept[t, j, m], size)
        k = s.moves[t]
        if k != STILL:
            add_image(path[t + 1], 1.0, s.cov[_of(s.cov, k)], first, r, size)
            _step_back(r, b.column, s.transition[_of(s.transition, k)], first, size)
            if t < len(s.flat_var):
                _step_back(flat_r, b.column, s.transition[_of(s.transition, k)], first, size)
    add_image(path[0], 1.0, cov, first, r, size)
    add_image(path[0], 1.0, flat_cov, first, flat_r, size)
    for t in range(len(y)):
        k = s.moves[t]
        if k != STILL:
            add_image(path[t + 1], 1.0, s.transition[_of(s.transition, k)], first, path[t], size)
        for j in range(m if k == STILL else 0):
            put(path[t + 1, j], ZERO, path[t, j], size)
