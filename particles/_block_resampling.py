"""Systematic resampling from log weights and their table of sums, block by block, so that threads can share it."""

import numpy as np

from streamssm._jit.decorators import borrowing
from streamssm._jit.scratch import scratch

from ._random import open_stream, uniform_at
from ._resampling import systematic_at_rate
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
    position, spare = uniform_at(open_stream(key, 0), 0), scratch(BLOCK)
    for row in range(min(last + 1, (stop + BLOCK - 1) // BLOCK)):
        first, unit = row * BLOCK, np.exp(sums[row, PEAK] - peak) * n / total
        following = position + unit * sums[row, TOTAL]
        begin, end = int(position), n if row == last else min(int(following), n)
        if first >= start and end > begin:
            block, offspring = values[first : first + BLOCK], ancestors[begin:end]
            weights, shift = spare[: block.size] if are_logs else block, sums[row, PEAK]
            for i in range(block.size if are_logs else 0):
                spare[i] = scaled_weight(block[i], shift)
            systematic_at_rate(weights, unit, position - begin, offspring)
            for j in range(offspring.size):
                offspring[j] += first
        position = following
