"""Kalman filters of one series at n sets of parameter values, side by side.

Entries of y are taken one at a time, with the exact diffuse start of Koopman and Durbin (2000). The diffuse part of the
covariance must be the same for all n, so the caller gives its gains.
"""

import math
from typing import NamedTuple

from streamssm._jit.as_written import inline, long_kernel
from streamssm._jit.decorators import vectorised
from streamssm._jit.lanes import address, shifted
from streamssm._jit.vectors import SPAN, splat, write
from streamssm.core.types import Array
from streamssm.kernels.batched.block import (
    WIDTH,
    Block,
    aligned_block,
    at,
    block_at,
    copy_run,
    triangle,
    use_column,
    used_columns,
)
from streamssm.kernels.batched.step import diffuse_step_block, step_block
from streamssm.kernels.kalman.algebra import Pointer
from streamssm.kernels.kalman.tables import STILL
from streamssm.particles._maths import LOG_2PI, log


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
    diffuse_gain: Array  # (d, p, m), for the first d rows
    diffuse_var: Array  # (d, p): 0 where the entry sees nothing diffuse


@inline
def row_of(table: Array, t: int) -> int:
    return min(t, table.shape[0] - 1)


@inline
def is_diffuse(s: Systems, t: int, entry: int) -> bool:
    return t < len(s.diffuse_var) and s.diffuse_var[t, entry] > 0.0


@inline
def fill_lanes(target: Pointer, value: float, size: int) -> None:
    for lane in range(0, size, SPAN):
        write(target, lane, splat(value))


@inline
def copy_lanes(target: Pointer, table: Array, entry: int, first: int, size: int) -> None:
    """target = table.reshape(-1, n)[entry, first : first + size], where an n of 1 serves all."""
    n = table.shape[-1]
    if n > 1:
        copy_run(shifted(address(table), entry * n + first), target, size)
    else:
        fill_lanes(target, address(table)[entry], size)


@inline
def _is_stale(table: Array, row: int, held: int, other_lanes: bool) -> bool:
    """Whether a block that has the table's row `held`, perhaps for `other_lanes`, must be given `row`."""
    return row_of(table, row) != row_of(table, held) or (other_lanes and table.shape[-1] > 1)


@inline
def set_move(b: Block, s: Systems, move: int, held: int, other_lanes: bool, first: int, size: int) -> None:
    """Gives the block T, Q and c of a move."""
    m = b.m
    for i in range(m if _is_stale(s.transition, move, held, other_lanes) else 0):
        for j in range(m):
            if s.moved[i, j]:
                entry = (row_of(s.transition, move) * m + i) * m + j
                copy_lanes(at(b.transition, i * m + j), s.transition, entry, first, size)
                use_column(used_columns(b, i), j)
    for i in range(m if _is_stale(s.cov, move, held, other_lanes) else 0):
        for j in range(i + 1):
            if s.noisy[i, j]:
                copy_lanes(at(b.state_cov, triangle(i, j)), s.cov, (row_of(s.cov, move) * m + i) * m + j, first, size)
    for i in range(m if _is_stale(s.intercept, move, held, other_lanes) else 0):
        copy_lanes(at(b.intercept, i), s.intercept, row_of(s.intercept, move) * m + i, first, size)


@inline
def set_measure(b: Block, s: Systems, t: int, entry: int, held: int, other_lanes: bool, first: int, size: int) -> None:
    """Gives the block z, d and H of one entry of row t."""
    m, p = b.m, s.noise.shape[1]
    held = held if p == 1 else -1
    for i in range(m if _is_stale(s.design, t, held, other_lanes) else 0):
        copy_lanes(at(b.design, i), s.design, (row_of(s.design, t) * p + entry) * m + i, first, size)
        if s.design.shape[-1] > 1 or at(b.design, i)[0] != 0.0:
            use_column(used_columns(b, m), i)
    if _is_stale(s.offset, t, held, other_lanes):
        copy_lanes(b.offset, s.offset, row_of(s.offset, t) * p + entry, first, size)
    if _is_stale(s.noise, t, held, other_lanes):
        copy_lanes(b.noise, s.noise, row_of(s.noise, t) * p + entry, first, size)


@inline
def set_cov(b: Block, cov: Array, first: int, size: int) -> None:
    for i in range(b.m):
        for j in range(i + 1):
            copy_lanes(at(b.cov, triangle(i, j)), cov, i * b.m + j, first, size)


@inline
def take_entry(base: Pointer, s: Systems, t: int, entry: int, seen: bool, size: int, keeps_cov_z: bool) -> bool:
    """The step for one entry of row t; the first also makes the row's move. Returns whether it was a diffuse one."""
    m, moves = s.design.shape[2], entry == 0 and s.moves[t] != STILL
    diffuse = seen and is_diffuse(s, t, entry)
    if diffuse:
        diffuse_step_block(base, m, size, moves, shifted(address(s.diffuse_gain), (t * s.noise.shape[1] + entry) * m))
    else:
        step_block(base, m, size, moves, keeps_cov_z)
    return diffuse


@vectorised
def _add_log_densities(base: Pointer, size: int) -> None:
    """logp -= (log 2πF + v² / F) / 2. A value that is known exactly adds 0, or is impossible."""
    b = block_at(base, 0)
    for i in range(size):
        innovation, variance = b.y[i] - b.signal[i], b.signal_var[i] + b.noise[i]
        value = -0.5 * (LOG_2PI + log(variance) + innovation * innovation * b.precision[i])
        b.logp[i] += value if variance > 0.0 else (0.0 if innovation == 0.0 else -math.inf)


@vectorised
def _rescale(logp: Pointer, factor: float, term: float, size: int) -> None:
    """logp = factor logp + term"""
    for i in range(size):
        logp[i] = factor * logp[i] + term


@vectorised
def _fail_overflows(logp: Pointer, mean: Pointer, var: Pointer, size: int) -> None:
    """logp = -inf where it is NaN or +inf, or where a state's mean or variance is not finite."""
    for i in range(size):
        logp[i] = logp[i] if logp[i] + 0.0 * (mean[i] + var[i]) < math.inf else -math.inf


@long_kernel
def run(systems: tuple, y: Array, fading: Array, old: tuple, new: tuple, loglik: Array, memory: Array) -> None:
    """Takes the rows y (r, p) from the `old` mean (m, 1 or n) and cov (m, m, 1 or n); fills the `new` and `loglik`.

    `systems` is `tuple(Systems)`, and `memory` a `new_block`. loglik = fading[t] loglik + log p(y[t] | the past) for
    each row t, with a fading of 1 if that is empty. It is -inf for a filter that has failed.
    """
    s, (mean, cov), base = Systems(*systems), new, aligned_block(memory)
    m, n = mean.shape
    b, held_move, held_row = block_at(base, m), -1, -1
    for first in range(0, n, WIDTH):
        size, old_move, old_row = min(WIDTH, n - first), True, True  # whether those are of the last block's lanes
        whole = (size + SPAN - 1) & -SPAN
        for i in range(m):
            copy_lanes(at(b.mean, i), old[0], i, first, size)
        set_cov(b, old[1], first, size)
        fill_lanes(b.logp, 0.0, size)
        for t in range(len(y)):
            if fading.size:
                _rescale(b.logp, fading[t], 0.0, whole)
            if s.moves[t] != STILL and (old_move or s.moves[t] != held_move):
                set_move(b, s, s.moves[t], held_move, old_move, first, size)
                held_move, old_move = s.moves[t], False
            for j in range(y.shape[1]):
                seen = not math.isnan(y[t, j])
                if not seen and j > 0:
                    continue
                set_measure(b, s, t, j, held_row, old_row, first, size)
                held_row, old_row = t, False
                fill_lanes(b.y, y[t, j], size)
                if take_entry(base, s, t, j, seen, size, False):
                    _rescale(b.logp, 1.0, -0.5 * (LOG_2PI + math.log(s.diffuse_var[t, j])), whole)
                elif seen:
                    _add_log_densities(base, whole)
        for i in range(m):
            _fail_overflows(b.logp, at(b.mean, i), at(b.cov, triangle(i, i)), whole)
            copy_run(at(b.mean, i), shifted(address(mean), i * n + first), size)
            for j in range(m):
                copy_run(at(b.cov, triangle(i, j)), shifted(address(cov), (i * m + j) * n + first), size)
        copy_run(b.logp, shifted(address(loglik), first), size)
