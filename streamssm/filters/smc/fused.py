"""The bootstrap step of a built-in family in one kernel, which takes each block through all of it in cache."""

import numpy as np

from streamssm._jit.decorators import borrowing, inline, long_kernel
from streamssm.core.types import Array
from streamssm.models.families.compiled import LogDensity
from streamssm.models.families.multinomial import add_multinomial
from streamssm.particles._linear import affine_block, aligned, scratch_rows
from streamssm.particles._random import normal_pair_at, open_stream
from streamssm.particles._threads import BLOCK
from streamssm.particles._weights import join_blocks, sum_block


@inline
def _signal_row(design: Array, offset: Array) -> int:
    """The state that is the signal itself, or -1."""
    row, terms = -1, 0
    for k in range(design.shape[1]):
        terms += design[0, k, 0] != 0.0
        row = k if design[0, k, 0] == 1.0 else row
    return row if terms == 1 and design.shape[2] == 1 and offset.size == 1 and offset[0, 0] == 0.0 else -1


def new_room(dim: int) -> Array:
    """Scratch space for `bootstrap_step`, which takes its arrays three times faster because it allocates none."""
    return aligned(1 + max(dim, 1), BLOCK)


@borrowing
def _move_one_state(
    coef: float, shift: float, sd: float, key: int, first: int, old: Array, new: Array, carried: Array, peak: float,
    block: Array,
) -> None:  # fmt: skip
    """What `affine_block` draws, in one loop with the weights' copy: the normals then hide the wait for memory."""
    stream = open_stream(key, 0)
    for i in range(block.size >> 1):
        even, odd = normal_pair_at(stream, first + 2 * i)
        new[2 * i], new[2 * i + 1] = shift + coef * old[2 * i] + sd * even, shift + coef * old[2 * i + 1] + sd * odd
        block[2 * i], block[2 * i + 1] = carried[2 * i] - peak, carried[2 * i + 1] - peak


@borrowing
def bootstrap_step(
    transition: Array,
    intercept: Array,
    factor: Array,
    design: Array,
    offset: Array,
    density: LogDensity,
    arguments: Array,
    y: float,
    key: int,
    state: Array,
    parents: Array,
    log_weights: Array,
    peak: float,
    next_state: Array,
    next_log_weights: Array,
    sums: Array,
    start: int,
    stop: int,
    room: Array,
) -> tuple[float, float, float]:
    """Moves, weighs and sums the particles from `start` to `stop`. Resampled particles carry no earlier weight.

    If they are the whole cloud, it returns what `join_blocks` does. `room` is from `new_room`, one for each thread.
    """
    curve = density.prepare(y, arguments)
    signal, scratch, row = room[:1], room[1:], _signal_row(design, offset)
    no_noise, zero = factor[:0].reshape((1, 0, 1)), np.int64(0)
    simple = transition.size == intercept.size == factor.size == 1 and not parents.size
    for first in range(start, stop, BLOCK):
        size = min(BLOCK, stop - first)
        block, carried = next_log_weights[first : first + size], log_weights[first:]
        if simple and not size & 1:
            old, new = state[0][first:], next_state[0][first:]
            _move_one_state(
                transition[0, 0, 0], intercept[0, 0], factor[0, 0, 0], key, first, old, new, carried, peak, block
            )
        else:
            affine_block(transition, intercept, factor, state, parents, key, next_state, first, first, size, scratch)
            for i in range(size):
                block[i] = 0.0 if parents.size else carried[i] - peak
        if row < 0:
            affine_block(design, offset, no_noise, next_state, parents[:0], key, signal, first, zero, size, scratch)
        seen = signal[0] if row < 0 else next_state[row][first:]
        largest = density.add_log_density(curve, seen, arguments, block, scratch[0])
        sum_block(block, largest, next_state, sums, first, signal[0])
    return join_blocks(sums) if stop - start == log_weights.size else (0.0, 0.0, 0.0)


@long_kernel
def multinomial_step(
    transition: Array,
    intercept: Array,
    factor: Array,
    design: Array,
    offset: Array,
    counts: Array,
    key: int,
    state: Array,
    parents: Array,
    log_weights: Array,
    peak: float,
    next_state: Array,
    next_log_weights: Array,
    sums: Array,
    start: int,
    stop: int,
) -> None:
    """The same for counts in categories. It is a kernel of its own, so that other models need not compile it."""
    signal, scratch = scratch_rows(len(design), BLOCK), scratch_rows(max(len(state), 1), BLOCK)
    no_noise, zero = np.empty((len(design), 0, 1)), np.int64(0)
    for first in range(start, stop, BLOCK):
        size = min(BLOCK, stop - first)
        block, carried = next_log_weights[first : first + size], log_weights[first:]
        affine_block(transition, intercept, factor, state, parents, key, next_state, first, first, size, scratch)
        affine_block(design, offset, no_noise, next_state, parents[:0], key, signal, first, zero, size, scratch)
        for i in range(size):
            block[i] = 0.0 if parents.size else carried[i] - peak
        sum_block(block, add_multinomial(block, signal, counts, scratch[0]), next_state, sums, first, scratch[0])
