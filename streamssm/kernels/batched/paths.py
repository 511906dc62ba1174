"""A draw of the whole path of the states under each of n sets of parameter values, side by side.

A draw is the smoothed mean of a model whose start, intercepts and observations have been perturbed by their own noise.
That is the simulation smoother of Durbin and Koopman (2002), with one pass of the filter.
"""

import math

import numpy as np

from streamssm._jit import as_written
from streamssm._jit.decorators import borrowing, long_kernel
from streamssm._jit.lanes import address, shifted
from streamssm.core.types import Array
from streamssm.kernels.batched.block import WIDTH, aligned_block, at, block_at
from streamssm.kernels.batched.parameter_sets import (
    Systems,
    copy_lanes,
    fill_lanes,
    is_diffuse,
    row_of,
    set_cov,
    set_measure,
    set_move,
    take_entry,
)
from streamssm.kernels.batched.sideways import ZERO, add_image, add_product, add_term, assign, fill, put, scale
from streamssm.kernels.kalman.algebra import Pointer
from streamssm.kernels.kalman.tables import STILL
from streamssm.particles._linear import scratch_rows
from streamssm.particles._random import fill_normal


@borrowing
def _fill_normals(out: Array, key: int, position: int, size: int) -> int:
    """Standard normals from this position of the stream. Returns the next position."""
    fill_normal(out[:size], key, position)
    return position + size + (size & 1)


@borrowing
def _add_noise(
    out: Array, factor: Array, used: Array, spare: Array, key: int, position: int, first: int, size: int
) -> int:
    """out += factor @ normals"""
    for k in range(factor.shape[1]):
        position = _fill_normals(spare, key, position, size)
        for j in range(len(factor)):
            if used[j, k]:
                add_term(out[j], 1.0, factor[j, k], first, spare, size)
    return position


@borrowing
def _perturb(s: Systems, y: Array, roots: tuple, key: int, first: int, out: tuple, work: Array) -> None:
    """Adds its own noise to the start and to each intercept, in `path`, and to each entry of y, in `kept`."""
    (mean, start_root, everywhere, factors, used), (path, kept, _) = roots, out
    (_, m, size), spare, sd, rooted = path.shape, work[0], work[1], (-1, -1)
    for j in range(m):
        assign(path[0, j], mean[j], first, size)
    position = _add_noise(path[0], start_root, everywhere, spare, key, ZERO, first, size)
    for t in range(len(y)):
        k = s.moves[t]
        if k != STILL:
            for j in range(m):
                assign(path[t + 1, j], s.intercept[row_of(s.intercept, k), j], first, size)
            position = _add_noise(path[t + 1], factors[row_of(factors, k)], used, spare, key, position, first, size)
        for j in range(y.shape[1]):
            if math.isnan(y[t, j]):
                continue
            position = _fill_normals(spare, key, position, size)
            if rooted != (row_of(s.noise, t), j):
                rooted = row_of(s.noise, t), j
                assign(sd, s.noise[row_of(s.noise, t), j], first, size)
                for i in range(size):
                    sd[i] = np.sqrt(sd[i])
            value, perturbed = y[t, j], kept[t, j, m]
            for i in range(size):
                perturbed[i] = value + sd[i] * spare[i]


@borrowing
def _keep_gains(base: Pointer, m: int, out: Pointer, pitch: int, size: int) -> None:
    """Writes K = P z / F in the first m rows of `out`, and v / F in the last."""
    b = block_at(base, m)
    for j in range(m):
        cov_z, gain = at(b.cov_z, j), shifted(out, j * pitch)
        for i in range(size):
            gain[i] = cov_z[i] * b.precision[i]
    for i in range(size):
        out[m * pitch + i] = (b.y[i] - b.signal[i]) * b.precision[i]


@as_written.routine
def _filter(base: Pointer, s: Systems, y: Array, cov: Array, first: int, start: int, size: int, out: tuple) -> None:
    """Filters the perturbed series of the lanes from `start` on, and leaves each entry's K and v / F in `kept`.

    For a diffuse entry those are its gain and 0, and `diffuse` gets the terms of the next order, (P z - K F) / F∞ and
    v / F∞.
    """
    path, kept, diffuse = out
    (_, m, width), p, held_move, held_row = path.shape, y.shape[1], -1, -1
    b, own = block_at(base, m), first + start
    set_cov(b, cov, own, size)
    for i in range(m):
        copy_lanes(at(b.mean, i), path, i, start, size)
    for t in range(len(y)):
        if s.moves[t] != STILL:
            set_move(b, s, s.moves[t], held_move, False, own, size)
            held_move = s.moves[t]
            for i in range(m):
                copy_lanes(at(b.intercept, i), path, (t + 1) * m + i, start, size)
        for j in range(p):
            seen, place = not math.isnan(y[t, j]), (t * p + j) * (m + 1)
            if not seen and j > 0:
                continue
            set_measure(b, s, t, j, held_row, False, own, size)
            held_row = t
            if seen:
                copy_lanes(b.y, kept, place + m, start, size)
            else:
                fill_lanes(b.y, math.nan, size)
            if not take_entry(base, s, t, j, seen, size, True):
                _keep_gains(base, m, shifted(address(kept), place * width + start), width, size)
                continue
            for lane in range(size):
                variance, i = b.signal_var[lane] + b.noise[lane], start + lane
                kept[t, j, m, i], diffuse[t, j, m, i] = 0.0, (b.y[lane] - b.signal[lane]) / s.diffuse_var[t, j]
                for k in range(m):
                    kept[t, j, k, i] = gain = s.diffuse_gain[t, j, k]
                    diffuse[t, j, k, i] = (at(b.cov_z, k)[lane] - gain * variance) / s.diffuse_var[t, j]


@borrowing
def _step_back(r: Array, spare: Array, s: Systems, move: int, first: int, size: int) -> None:
    """r = T' r"""
    transition = s.transition[row_of(s.transition, move)]
    for j in range(len(r)):
        if len(r) > 1:
            put(spare[j], ZERO, r[j], size)
        scale(r[j], transition[j, j], first, size)
    for k in range(len(r)):
        for j in range(len(r)):
            if j != k and s.moved[k, j]:
                add_term(r[j], 1.0, transition[k, j], first, spare[k], size)


@borrowing
def _smooth_noise(s: Systems, y: Array, first: int, out: tuple, r: Array, diffuse_r: Array, spare: Array) -> None:
    """Runs r += z (v / F - K'r) and r = T'r backwards, and adds each smoothed disturbance Q r to its intercept.

    `diffuse_r` is the cumulant of the diffuse part. Both end at their values for the start.
    """
    path, kept, diffuse = out
    _, m, size = path.shape
    for j in range(m):
        fill(r[j], 0.0, size)
        fill(diffuse_r[j], 0.0, size)
    for t in range(len(y) - 1, -1, -1):
        for j in range(y.shape[1] - 1, -1, -1):
            if math.isnan(y[t, j]):
                continue
            design = s.design[row_of(s.design, t), j]
            if is_diffuse(s, t, j):
                for i in range(m):
                    add_product(diffuse[t, j, m], -1.0, diffuse[t, j, i], r[i], size)
                    add_product(diffuse[t, j, m], -1.0, kept[t, j, i], diffuse_r[i], size)
                for i in range(m):
                    add_term(diffuse_r[i], 1.0, design[i], first, diffuse[t, j, m], size)
            for i in range(m):
                add_product(kept[t, j, m], -1.0, kept[t, j, i], r[i], size)
            for i in range(m):
                add_term(r[i], 1.0, design[i], first, kept[t, j, m], size)
        k = s.moves[t]
        if k != STILL:
            add_image(path[t + 1], s.cov[row_of(s.cov, k)], s.noisy, first, r, size)
            _step_back(r, spare, s, k, first, size)
            if t < len(s.diffuse_var):
                _step_back(diffuse_r, spare, s, k, first, size)


@borrowing
def _accumulate(s: Systems, path: Array, first: int) -> None:
    """path[t + 1] += T path[t], which turns the intercepts into states."""
    _, m, size = path.shape
    for t in range(len(path) - 1):
        k = s.moves[t]
        if k != STILL:
            add_image(path[t + 1], s.transition[row_of(s.transition, k)], s.moved, first, path[t], size)
        for j in range(m if k == STILL else 0):
            put(path[t + 1, j], ZERO, path[t, j], size)


@long_kernel
def draw_paths(
    systems: tuple, y: Array, factors: tuple, start: tuple, key: int, first: int, out: tuple, memory: Array
) -> None:
    """Fills `path` (r + 1, m, size) with the states given y, for the filters from `first` on; slot 0 is the start.

    `factors` are roots (k, m, q, n) of the moves' covariances, and where any is not 0. `start` is the mean, the
    covariance, its root, and the diffuse covariance (m, m, 1). `out` is `path`, then scratch for all r rows and for the
    diffuse ones, each (rows, p, m + 1, size). `memory` is a `new_block`.
    """
    s, (mean, cov, root, diffuse_cov), (_, m, size) = Systems(*systems), start, out[0].shape
    work, everywhere = scratch_rows(3 * m + 2, size + 8), np.ones((m, m), np.bool_)
    _perturb(s, y, (mean, root, everywhere, factors[0], factors[1]), key, first, out, work)
    for lane in range(0, size, WIDTH):
        _filter(aligned_block(memory), s, y, cov, first, lane, min(WIDTH, size - lane), out)
    r, diffuse_r = work[:m], work[m : 2 * m]
    _smooth_noise(s, y, first, out, r, diffuse_r, work[2 * m :])
    add_image(out[0][0], cov, everywhere, first, r, size)
    add_image(out[0][0], diffuse_cov, everywhere, first, diffuse_r, size)
    _accumulate(s, out[0], first)
