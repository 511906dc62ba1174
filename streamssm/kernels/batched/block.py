"""A block of Kalman filters, one in each lane of the processor's vectors, and the setting of streams' matrices.

Every quantity is a run of `WIDTH` numbers, one a filter, and of a covariance only the lower triangle is held.
"""

from typing import NamedTuple

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm._jit.lanes import LANES, address, shifted
from streamssm._jit.vectors import SPAN, as_integers, read, write
from streamssm._jit.views import to_cache_line
from streamssm.core.types import Array
from streamssm.kernels.kalman.algebra import Pointer, copy
from streamssm.kernels.kalman.predict import entry
from streamssm.kernels.kalman.tables import STILL, Tables

WIDTH = 4 * SPAN
PITCH = WIDTH + LANES  # runs that were a power of two apart would contend for the same places in the cache
_SCALARS = 9


class Block(NamedTuple):
    """The filters have m states: a' = T a + c + N(0, Q), and y = z'a + d + N(0, H)."""

    m: int
    y: Pointer
    offset: Pointer  # d
    noise: Pointer  # H
    signal: Pointer  # z'a + d, before the update
    signal_var: Pointer  # z'P z
    precision: Pointer  # 1 / (z'P z + H), or 0 where there was no update
    check: Pointer  # finite where the new state is
    logp: Pointer
    move: Pointer  # the number of the move whose matrices a lane holds
    mean: Pointer  # a
    cov: Pointer  # P; it follows the mean, as in a stream's column
    intercept: Pointer  # c
    state_cov: Pointer  # Q
    cov_z: Pointer  # P z, if it is asked for
    transition: Pointer  # T
    design: Pointer  # z; it follows T as one more row
    work: Pointer  # for the step's temporaries
    used: Pointer  # for `used_columns`


def new_block(m: int) -> Array:
    """The memory of a block."""
    half = m * (m + 1) // 2
    return np.zeros(LANES + PITCH * (_SCALARS + 4 * m + 2 * half + m * m) + SPAN * (2 * m + half) + (m + 1) ** 2)


@inline
def aligned_block(memory: Array) -> Pointer:
    """Where a block begins in its memory, so that no vector straddles two cache lines."""
    return shifted(address(memory), to_cache_line(address(memory)))


@inline
def triangle(i: int, j: int) -> int:
    """The place of a symmetric matrix's entry in its packed lower triangle."""
    high, low = max(i, j), min(i, j)
    return (high * (high + 1) >> 1) + low


@inline
def at(field: Pointer, i: int) -> Pointer:
    return shifted(field, i * PITCH)


@inline
def block_at(base: Pointer, m: int) -> Block:
    half, mean = triangle(m, 0), at(base, _SCALARS)
    intercept, cov_z = at(mean, m + half), at(mean, 2 * (m + half))
    design = at(cov_z, m + m * m)
    return Block(
        m, base, at(base, 1), at(base, 2), at(base, 3), at(base, 4), at(base, 5), at(base, 6), at(base, 7), at(base, 8),
        mean, at(mean, m), intercept, at(intercept, m), cov_z, at(cov_z, m), design,
        at(design, m), shifted(at(design, m), SPAN * (2 * m + half)),
    )  # fmt: skip


@inline
def copy_run(source: Pointer, target: Pointer, count: int) -> None:
    """Exactly `count` numbers, for arrays that are not padded."""
    if count == WIDTH:  # without a loop, whose overhead would outweigh so few moves
        write(target, 0, read(source, 0))
        write(target, SPAN, read(source, SPAN))
        write(target, 2 * SPAN, read(source, 2 * SPAN))
        write(target, 3 * SPAN, read(source, 3 * SPAN))
        return
    whole = count & -LANES
    copy(source, target, whole)
    for lane in range(whole, count):
        target[lane] = source[lane]


@inline
def used_columns(b: Block, row: int) -> Pointer:
    """Of a row of T, or for row m of z: how many columns are not 0 in some lane, and then those in rising order."""
    return as_integers(shifted(b.used, row * (b.m + 1)))


@routine
def use_column(used: Pointer, column: int) -> None:
    """Adds a column to those of `used_columns`."""
    place = used[0]
    while place > 0 and used[place] > column:
        place -= 1
    if place == 0 or used[place] != column:
        for later in range(used[0], place, -1):
            used[later + 1] = used[later]
        used[0], used[place + 1] = used[0] + 1, column


@routine
def set_lane_move(base: Pointer, m: int, lane: int, move: int, transition: Pointer, cov: Pointer, c: Pointer) -> None:
    """Gives one lane T, Q and c of a move; where no time passes, T = I, Q = 0 and c = 0."""
    b, moves = block_at(base, m), move != STILL
    for i in range(m):
        at(b.intercept, i)[lane] = c[i] if moves else 0.0
        for j in range(m):
            at(b.transition, i * m + j)[lane] = weight = transition[i * m + j] if moves else 1.0 * (i == j)
            if weight != 0.0:
                use_column(used_columns(b, i), j)
            if j <= i:
                at(b.state_cov, triangle(i, j))[lane] = cov[i * m + j] if moves else 0.0
    b.move[lane] = move


@inline
def set_lanes(b: Block, tables: Tables, y: Array, first: int, count: int, filled: int) -> None:
    """Sets the rows from `first` on. Matrices that all rows share stay in the lanes that have been `filled` before."""
    m = b.m
    copy_run(shifted(address(y), first), b.y, count)
    for lane in range(0 if tables.moves.shape[0] > 1 else filled, count):
        move = entry(tables.moves, first + lane, 1)[0]
        if lane >= filled or move != b.move[lane]:
            index = max(move, 0)
            transition, cov = entry(tables.transition, index, m * m), entry(tables.cov, index, m * m)
            set_lane_move(b.y, m, lane, move, transition, cov, entry(tables.intercept, index, m))
    for lane in range(0 if tables.design.shape[0] > 1 else filled, count):
        for i in range(m):
            at(b.design, i)[lane] = weight = entry(tables.design, first + lane, m)[i]
            if weight != 0.0:
                use_column(used_columns(b, m), i)
    for lane in range(0 if tables.offset.shape[0] > 1 else filled, count):
        b.offset[lane] = entry(tables.offset, first + lane, 1)[0]
    for lane in range(0 if tables.noise.shape[0] > 1 else filled, count):
        b.noise[lane] = entry(tables.noise, first + lane, 1)[0]
