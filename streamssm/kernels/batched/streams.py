"""Kalman steps for the rows of many streams.

Rows of different streams go through `block` side by side. A row that needs more care (a diffuse or wide state, a
precise or vector observation, a large state) goes through the step of a single filter. Which way a row goes depends on
its own stream alone, so no bit of a result depends on the other rows.
"""

import math
from typing import NamedTuple

import numpy as np

from streamssm._jit.as_written import inline, long_kernel
from streamssm._jit.decorators import vectorised
from streamssm._jit.lanes import address, shifted
from streamssm._jit.vectors import SPAN
from streamssm.core.types import Array
from streamssm.kernels.batched.block import WIDTH, Block, aligned_block, at, block_at, copy_run, new_block, set_lanes
from streamssm.kernels.batched.columns import (
    DIFFUSE,
    NO_ROOM,
    States,
    gather,
    is_augmented,
    load_augmented,
    load_cov,
    load_mean,
    save_augmented,
    save_state,
    scatter,
    swap_cov,
    write_marginals,
)
from streamssm.kernels.batched.step import step_block
from streamssm.kernels.kalman.algebra import Pointer
from streamssm.kernels.kalman.correct import LOG_2PI, PRECISE
from streamssm.kernels.kalman.filtering import exact_step, set_row
from streamssm.kernels.kalman.tables import STILL, Tables
from streamssm.kernels.kalman.workspace import AUGMENTED, FORECASTING, ILL_CONDITIONED, ROWS, STEADY, Workspace, view
from streamssm.particles._maths import log_in_range

MAX_BLOCK_STATES = 24  # beyond it a block leaves the cache, and a state fills vectors by itself
_STAMPS = 2_048
_TINY = 2.0**-1022  # below it a float is subnormal
_UNSET = -3  # in place of a move: the workspace holds no gains that another stream could use


class Outputs(NamedTuple):
    """What each row gave. An array with no rows is not filled."""

    logp: Array  # (n,)
    mean: Array  # (n, state_dim)
    var: Array
    forecast_mean: Array  # (n, p)
    forecast_var: Array


def scratch(m: int, p: int, side_by_side: bool = True) -> tuple[Array, Array, Array, Array]:
    """Working memory for one call: a workspace, a block, room for `swap_cov`, and stamps for `next_block`.

    Unless the rows go `side_by_side`, those after a row that fails are left as they were.
    """
    block = new_block(m) if side_by_side and p == 1 and 0 < m <= MAX_BLOCK_STATES else np.empty(0)
    return Workspace(m, p).buffer, block, np.zeros(DIFFUSE + 2 * m * (m + 1)), np.zeros(_STAMPS, np.int32)


@vectorised
def _are_adjacent(slots: Pointer, count: int) -> bool:
    """Whether slots[i] = slots[0] + i."""
    strays = 0
    for lane in range(count):
        strays |= slots[lane] - slots[0] - lane
    return strays == 0


@vectorised
def _are_plain(check: Pointer, rows: Pointer, count: int) -> bool:
    """Whether every lane's result is finite, and no stream has a factor."""
    others = 0
    for lane in range(count):
        others |= rows[lane] | (not abs(check[lane]) < math.inf)
    return others == 0


@inline
def log_density(b: Block, lane: int) -> float:
    """-(log 2πF + v² / F) / 2, or 0 for a missing y; NaN where the plain update would have lost digits."""
    y, noise = b.y[lane], b.noise[lane]
    innovation, variance = y - b.signal[lane], b.signal_var[lane] + noise
    logp = -0.5 * (LOG_2PI + log_in_range(variance) + b.precision[lane] * innovation * innovation)
    logp = logp if (noise > PRECISE * variance) & (variance >= max(noise, _TINY)) else math.nan
    return 0.0 if math.isnan(y) else logp


@vectorised
def _log_densities(base: Pointer, size: int) -> None:
    """Fills the block's `logp`, which joins its `check`."""
    b = block_at(base, 0)
    for i in range((size + SPAN - 1) & -SPAN):
        b.logp[i] = logp = log_density(b, i)
        b.check[i] += logp


@inline
def next_block(slots: Pointer, most: int, stamps: Array, stamp: int) -> tuple[int, bool]:
    """How many of the next rows are surely of different streams, and whether their columns are adjacent."""
    if slots[most - 1] - slots[0] == most - 1 and _are_adjacent(slots, most):
        return most, True
    count = 0
    while count < most and stamps[slots[count] & (_STAMPS - 1)] != stamp:
        stamps[slots[count] & (_STAMPS - 1)] = stamp
        count += 1
    return count, False


@inline
def keep_block(b: Block, states: States, slots: Pointer, count: int, adjacent: bool) -> bool:
    """Saves the lanes that can be trusted, and returns whether all can. The others get a `logp` of NaN."""
    rows = shifted(address(states.marks), ROWS * states.marks.shape[1])
    plain = adjacent and _are_plain(b.check, shifted(rows, slots[0]), count)
    if not plain:
        plain = True
        for lane in range(count):
            if rows[slots[lane]] or not math.isfinite(b.check[lane]):
                b.logp[lane], plain = math.nan, False
                for field in range(states.moments.shape[0]):
                    at(b.mean, field)[lane] = states.moments[field, slots[lane]]
    scatter(b, states.moments, slots, count, adjacent)
    return plain


@inline
def _step_alone(
    base: Pointer, states: States, augmented: Array, slot: int, kept: Pointer, moves: bool, alike: bool
) -> float:
    """Streams that started together have equal covariances, so the last one's gains serve if the rows are `alike`."""
    k = view(base)
    same = swap_cov(states, slot, k.m, kept) and alike
    same = same and not (k.flags[AUGMENTED] or k.flags[ILL_CONDITIONED] or is_augmented(augmented, slot))
    if not same:
        load_cov(base, states, slot)
        load_augmented(base, augmented, slot)
    load_mean(base, states, slot)
    k.flags[STEADY] = same
    logp = exact_step(base, moves, same)
    if not math.isnan(logp):
        save_state(base, states, slot)
    return logp


@long_kernel
def run_streams(
    columns: tuple, augmented: Array, slots: Array, matrices: tuple, y: Array, outputs: tuple, memory: tuple
) -> int:
    """Row t of y (n, p) goes to the stream in column `slots[t]`. Returns the first row that failed, n or NO_ROOM.

    The tuples are those of `States`, `Tables`, `Outputs` and `scratch`. After a failure the columns must be restored.
    """
    states, tables, out = States(*columns), Tables(*matrices), Outputs(*outputs)
    buffer, block, kept, stamps = memory
    base, n = address(buffer), y.shape[0]
    k = view(base)
    k.flags[FORECASTING] = forecasting = out.forecast_mean.shape[0] > 0
    shared = tables.design.shape[0] == 1 and tables.noise.shape[0] == 1
    b = block_at(aligned_block(block), k.m)
    first, filled, before, gains, fresh = 0, 0, STILL, _UNSET, True
    while first < n:
        own = shifted(address(slots), first)
        count, adjacent = next_block(own, min(WIDTH, n - first), stamps, first + 1)
        plain = False
        if block.size:
            set_lanes(b, tables, y, first, count, filled)
            filled = max(filled, count)
            gather(b, states.moments, own, count, adjacent)
            step_block(b.y, k.m, count, True, False)
            _log_densities(b.y, count)
            plain = keep_block(b, states, own, count, adjacent)
            copy_run(b.logp, shifted(address(out.logp), first), count)
        for lane in range(0 if plain and not forecasting else count):
            t, logp = first + lane, b.logp[lane] if block.size else math.nan
            if math.isnan(logp):
                move, before = set_row(base, tables, y, t, fresh, before)
                whole, fresh = shared, False
                for i in range(k.p):
                    whole &= not math.isnan(y[t, i])
                logp = _step_alone(
                    base, states, augmented, own[lane], address(kept), move != STILL, whole and move == gains
                )
                if math.isnan(logp):
                    return t
                if not save_augmented(base, augmented, own[lane]):
                    return NO_ROOM
                gains = move if whole else _UNSET
                for i in range(k.p if forecasting else 0):
                    out.forecast_mean[t, i], out.forecast_var[t, i] = k.forecast_mean[i], k.forecast_var[i]
            elif forecasting:
                out.forecast_mean[t, 0] = b.signal[lane]
                out.forecast_var[t, 0] = max(b.signal_var[lane], 0.0) + b.noise[lane]
            out.logp[t] = logp
        for lane in range(count if out.mean.shape[0] else 0):
            write_marginals(states, own[lane], k.m, out.mean, out.var, first + lane)
        first += count
    return n
