"""A draw of the whole path of the states under each of n sets of parameter values, side by side.

A draw is the smoothed mean of a model whose start, intercepts and observations have been perturbed by their own noise.
That is the simulation smoother of Durbin and Koopman (2002), with one pass of the filter.
"""

import math

import numpy as np

from streamssm._jit.decorators import borrowing, long_kernel
from streamssm.core.types import Array
from streamssm.kernels.batched.parameter_sets import (
    ERROR,
    NOISE_SD,
    PRECISION,
    SPARE,
    VAR,
    Block,
    Systems,
    correct,
    is_diffuse,
    load,
    meet,
    new_block,
    predict,
    row_of,
)
from streamssm.kernels.batched.sideways import (
    ZERO,
    add_image,
    add_product,
    add_scaled,
    add_term,
    assign,
    fill,
    put,
    scale,
)
from streamssm.kernels.kalman.tables import STILL
from streamssm.particles._random import fill_normal


@borrowing
def _fill_normals(out: Array, key: int, at: int, size: int) -> int:
    """From position `at` of the stream. Returns the next position."""
    fill_normal(out[:size], key, at)
    return at + size + (size & 1)


@borrowing
def _add_noise(out: Array, factor: Array, used: Array, spare: Array, key: int, at: int, first: int, size: int) -> int:
    """out += factor @ normals"""
    for k in range(factor.shape[1]):
        at = _fill_normals(spare, key, at, size)
        for j in range(len(factor)):
            if used[j, k]:
                add_term(out[j], 1.0, factor[j, k], first, spare, size)
    return at


@borrowing
def _filter_perturbed(b: Block, s: Systems, y: Array, roots: tuple, key: int, first: int, out: tuple) -> None:
    """Leaves the perturbed start and intercepts in `path`, and in `kept` each entry's gain and its error over F."""
    (start_root, everywhere, factors, used), (path, kept, wide) = roots, out
    (_, m, size), error, spare, precision = path.shape, b.scalars[ERROR], b.scalars[SPARE], b.scalars[PRECISION]
    sd, rooted = b.scalars[NOISE_SD], (-1, -1)
    at = _add_noise(b.mean, start_root, everywhere, spare, key, ZERO, first, size)
    for j in range(m):
        put(path[0, j], ZERO, b.mean[j], size)
    for t in range(len(y)):
        k = s.moves[t]
        if k != STILL:
            for j in range(m):
                assign(path[t + 1, j], s.intercept[row_of(s.intercept, k), j], first, size)
            at = _add_noise(path[t + 1], factors[row_of(factors, k)], used, spare, key, at, first, size)
            predict(b, s, k, path[t + 1], ZERO, first, size)
        for j in range(y.shape[1]):
            if math.isnan(y[t, j]):
                continue
            meet(b, s, y[t, j], t, j, first, size)
            scaled = kept[t, j, m]
            at = _fill_normals(spare, key, at, size)
            if rooted != (row_of(s.noise, t), j):
                rooted = row_of(s.noise, t), j
                assign(sd, s.noise[row_of(s.noise, t), j], first, size)
                for i in range(size):
                    sd[i] = np.sqrt(sd[i])
            add_product(error, 1.0, sd, spare, size)
            if correct(b, s, t, j, size):  # the terms of the next order in 1 / (the diffuse variance)
                for i in range(m + 1):
                    fill(wide[t, j, i], 0.0, size)
                    add_scaled(wide[t, j, i], 1.0 / s.flat_var[t, j], b.column[i] if i < m else error, ZERO, size)
                for i in range(m):
                    add_product(wide[t, j, i], -1.0 / s.flat_var[t, j], b.gain[i], b.scalars[VAR], size)
            for i in range(size):
                scaled[i] = error[i] * precision[i]
            for i in range(m):
                put(kept[t, j, i], ZERO, b.gain[i], size)


@borrowing
def _step_back(r: Array, spare: Array, s: Systems, move: int, first: int, size: int) -> None:
    """r = T' r"""
    transition = s.transition[row_of(s.transition, move)]
    for j in range(len(r)):
        if s.diagonal:
            scale(r[j], transition[j, j], first, size)
        else:
            put(spare[j], ZERO, r[j], size)
            fill(r[j], 0.0, size)
    for k in range(0 if s.diagonal else len(r)):
        for j in range(len(r)):
            if s.moved[k, j]:
                add_term(r[j], 1.0, transition[k, j], first, spare[k], size)


@borrowing
def _smooth_noise(b: Block, s: Systems, y: Array, first: int, out: tuple) -> None:
    """Adds the smoothed disturbances to the intercepts, and leaves the start's two cumulants in the block."""
    (path, kept, wide), r, flat_r = out, b.mean, b.gain
    _, m, size = path.shape
    for j in range(m):
        fill(r[j], 0.0, size)
        fill(flat_r[j], 0.0, size)
    for t in range(len(y) - 1, -1, -1):
        for j in range(y.shape[1] - 1, -1, -1):
            if math.isnan(y[t, j]):
                continue
            design = s.design[row_of(s.design, t), j]
            if is_diffuse(s, t, j):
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
            add_image(path[t + 1], s.cov[row_of(s.cov, k)], s.noisy, first, r, size)
            _step_back(r, b.column, s, k, first, size)
            if t < len(s.flat_var):
                _step_back(flat_r, b.column, s, k, first, size)


@borrowing
def _accumulate(s: Systems, path: Array, first: int) -> None:
    _, m, size = path.shape
    for t in range(len(path) - 1):
        k = s.moves[t]
        if k != STILL:
            add_image(path[t + 1], s.transition[row_of(s.transition, k)], s.moved, first, path[t], size)
        for j in range(m if k == STILL else 0):
            put(path[t + 1, j], ZERO, path[t, j], size)


@long_kernel
def draw_paths(systems: tuple, y: Array, factors: tuple, start: tuple, key: int, first: int, out: tuple) -> None:
    """Fills `path` (r + 1, m, size) with the states given y, for the filters from `first` on; slot 0 is the start.

    `factors` are roots (k, m, q, n) of the moves' covariances, and where any is not 0. `start` is the mean, covariance,
    its root, and the diffuse covariance (m, m, 1).
    `out` is `path`, then scratch for all r rows and for the diffuse ones, each
    (rows, p, m + 1, size).
    """
    s, (mean, cov, root, flat_cov), (_, m, size) = Systems(*systems), start, out[0].shape
    b, everywhere = new_block(m, size + 8), np.ones((m, m), np.bool_)
    load(b, mean, cov, first, size)
    _filter_perturbed(b, s, y, (root, everywhere, factors[0], factors[1]), key, first, out)
    _smooth_noise(b, s, y, first, out)
    add_image(out[0][0], cov, everywhere, first, b.mean, size)
    add_image(out[0][0], flat_cov, everywhere, first, b.gain, size)
    _accumulate(s, out[0], first)
