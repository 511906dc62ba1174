"""The bootstrap step of a built-in scalar family in one kernel, which takes each block through all of it in cache."""

import numpy as np

from streamssm._types import Array
from streamssm.models.families.compiled import fill_log_density, prepare
from streamssm.particles._jit import long_kernel
from streamssm.particles._linear import affine_block
from streamssm.particles._threads import BLOCK
from streamssm.particles._weights import sum_block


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
    carried = log_weights[:0] if parents.size else log_weights
    for first in range(start, stop, BLOCK):
        size = min(BLOCK, stop - first)
        affine_block(transition, intercept, factor, state, parents, key, next_state, first, first, size, scratch)
        affine_block(design, offset, no_noise, next_state, own, key, signal, first, zero, size, scratch)
        fill_log_density(code, curve, signal[0], arguments, next_log_weights[first : first + size])
        sum_block(next_log_weights, carried, peak, next_state, sums, first, size, signal[0])
