"""The bootstrap step of a built-in scalar family in one kernel, which takes each block through all of it in cache."""

import numpy as np

from streamssm._types import Array
from streamssm.models.families.compiled import add_log_density, prepare
from streamssm.particles._jit import inline, long_kernel
from streamssm.particles._linear import affine_block
from streamssm.particles._threads import BLOCK
from streamssm.particles._weights import sum_block


@inline
def _signal_row(design: Array, offset: Array) -> int:
    """The state that is the signal itself, or -1."""
    row, terms = -1, 0
    for k in range(design.shape[1]):
        terms += design[0, k, 0] != 0.0
        row = k if design[0, k, 0] == 1.0 else row
    return row if terms == 1 and design.shape[2] == 1 and offset.size == 1 and offset[0, 0] == 0.0 else -1


@long_kernel
def bootstrap_step(
    transition: Array,
    intercept: Array,
    factor: Array,
    design: Array,
    offset: Array,
    code: int,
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
) -> None:
    """Moves, weighs and sums the particles from `start` to `stop`. Resampled particles carry no earlier weight."""
    curve = prepare(code, y, arguments)
    scratch, signal = np.empty((max(len(state), 1) if parents.size else 1, BLOCK)), np.empty((1, BLOCK))
    own, no_noise, zero = parents[:0], np.empty((1, 0, 1)), np.int64(0)
    row = _signal_row(design, offset)
    for first in range(start, stop, BLOCK):
        size = min(BLOCK, stop - first)
        affine_block(transition, intercept, factor, state, parents, key, next_state, first, first, size, scratch)
        if row < 0:
            affine_block(design, offset, no_noise, next_state, own, key, signal, first, zero, size, scratch)
        seen = signal[0] if row < 0 else next_state[row][first:]
        block, carried = next_log_weights[first : first + size], log_weights[first:]
        for i in range(size):
            block[i] = 0.0 if parents.size else carried[i] - peak
        sum_block(block, add_log_density(code, curve, seen, arguments, block), next_state, sums, first, signal[0])
