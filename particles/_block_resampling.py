"""Systematic resampling from log weights and their table of sums, block by block, so that threads can share it."""

import numpy as np

from streamssm._jit.decorators import borrowing
from streamssm._jit.scratch import scratch

from ._random import open_stream, uniform_at
from ._resampling import systematic_from
from ._threads import BLOCK
from ._types import Ancestors, Floats
from ._weights import PEAK, TOTAL, scaled_weight


@borrowing
def systematic_blocks(
    values: Floats, are_logs: bool, sums: Floats, peak: float, total: float, key: int, ancestors: Ancestors,
    start: int, stop: int,
) -> None:  # fmt: skip
    """Parent i's offspring end at floor(u + n (w[0] + ... + w[i])), for one uniform u and start <= i < stop.

    The `values` are the log weights, or the weights that `sum_blocks` has kept.
    """
    n, last = ancestors.size, len(sums) - 2
    while last > 0 and not np.exp(sums[last, PEAK] - peak) > 0.0:
        last -= 1
    position, weights = uniform_at(open_stream(key, 0), 0), scratch(BLOCK)
    for row in range(min(last + 1, (stop + BLOCK - 1) // BLOCK)):
        first, unit = row * BLOCK, np.exp(sums[row, PEAK] - peak) * n / total
        following = position + unit * sums[row, TOTAL]
        begin, end = int(position), n if row == last else min(int(following), n)
        if first >= start and end > begin:
            block, offspring = values[first : first + BLOCK], ancestors[begin:end]
            scale, shift = unit / offspring.size, sums[row, PEAK]
            if are_logs:
                for i in range(block.size):
                    weights[i] = scale * scaled_weight(block[i], shift)
            else:
                for i in range(block.size):
                    weights[i] = scale * block[i]
            systematic_from(weights[: block.size], position - begin, offspring)
            for j in range(offspring.size):
                offspring[j] += first
        position = following
