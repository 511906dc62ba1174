"""Log weights to weights, sums and moments, block by block."""

import numpy as np

from streamssm._jit.decorators import borrowing, inline, kernel, long_kernel, reduction
from streamssm._jit.scratch import scratch

from ._maths import exp, exp_in_range, from_bits, to_bits
from ._threads import BLOCK
from ._types import Floats

# The columns of a table of sums, which has a row for each block and a last row for the whole cloud.
PEAK, TOTAL, SQUARES, MEAN = 0, 1, 2, 3
# Next to a weight of 1 this adds nothing to a sum, and its square is not subnormal, which would be slow.
_NEGLIGIBLE = -300.0
_MAGNITUDE = 2**63 - 1
LOWEST_RANK = -_MAGNITUDE
NO_WEIGHTS = np.empty(0)


def new_sums(n: int, dim: int) -> Floats:
    return np.zeros((-(-n // BLOCK) + 1, MEAN + dim))


@inline
def _ordered(bits: np.int64) -> np.int64:
    """Maps a float's bits to an integer of the same rank, and back. Only an integer maximum vectorises."""
    return bits ^ ((bits >> 63) & _MAGNITUDE)


@inline
def rank(value: float) -> np.int64:
    return _ordered(to_bits(value))


@inline
def of_rank(ordered: np.int64) -> float:
    return from_bits(_ordered(ordered))


@inline
def scaled_weight(log_weight: float, shift: float) -> float:
    relative = log_weight - shift
    weight = exp_in_range(relative)
    return 0.0 if relative < _NEGLIGIBLE else weight


@reduction
def _exponentiate(log_weights: Floats, shift: float, out: Floats) -> tuple[float, float]:
    """Fills in the weights, and returns their sum and that of their squares."""
    total = squares = 0.0
    for i in range(out.size):
        out[i] = weight = scaled_weight(log_weights[i], shift)
        total += weight
        squares += weight * weight
    return total, squares


@reduction
def _weighted_sum(weights: Floats, values: Floats) -> float:
    total = 0.0
    for i in range(weights.size):
        total += weights[i] * (values[i] if weights[i] > 0.0 else 0.0)  # a dead particle may be NaN
    return total


@borrowing
def sum_block(block: Floats, peak: float, state: Floats, sums: Floats, first: int, spare: Floats) -> None:
    """Fills the row of `sums` for a block of log weights, which begins at particle `first` and has this peak."""
    last, row, weights = first + block.size, first // BLOCK, spare[: block.size]
    sums[row, PEAK] = peak
    sums[row, TOTAL], sums[row, SQUARES] = _exponentiate(block, 0.0 if peak == -np.inf else peak, weights)
    for k in range(state.shape[0]):
        sums[row, MEAN + k] = _weighted_sum(weights, state[k][first:last])


@borrowing
def sum_blocks(
    log_weights: Floats, carried: Floats, carried_peak: float, state: Floats, sums: Floats, kept: Floats,
    start: int, stop: int,
) -> None:  # fmt: skip
    """Adds `carried - carried_peak` to the log weights, unless `carried` is empty, and fills these rows of `sums`.

    Each block is scaled by its own largest weight, so one pass serves, with no meeting of threads. Unless
    `kept` is empty, it gets those scaled weights, and the log weights are left as they were.
    """
    spare = scratch(BLOCK)
    for first in range(start, stop, BLOCK):
        last, best = min(first + BLOCK, stop), LOWEST_RANK
        given, earlier = log_weights[first:last], carried[first:last]
        block, weights = (spare[: given.size], kept[first:]) if kept.size else (given, spare)
        if kept.size:
            for i in range(given.size):
                block[i] = given[i] + (earlier[i] - carried_peak if earlier.size else 0.0)
        else:
            for i in range(earlier.size):
                block[i] += earlier[i] - carried_peak
        for i in range(block.size):
            best = max(best, rank(block[i]))
        sum_block(block, of_rank(best), state, sums, first, weights)


@kernel
def join_blocks(sums: Floats) -> tuple[float, float, float]:
    """Returns the largest log weight, the sum of the weights over the largest, and the effective sample size.

    The mean goes to the last row. The sum is 0 if every weight is, and NaN if a log weight is NaN or +inf.
    """
    blocks = sums.shape[0] - 1
    peak = -np.inf
    for row in range(blocks):
        peak = max(peak, sums[row, PEAK])
    total = squares = 0.0
    for k in range(MEAN, sums.shape[1]):
        sums[blocks, k] = 0.0
    for row in range(blocks):
        scale = 1.0 if sums[row, PEAK] == peak else np.exp(sums[row, PEAK] - peak)
        total += scale * sums[row, TOTAL]
        squares += scale * scale * sums[row, SQUARES]
        for k in range(MEAN, sums.shape[1]):
            sums[blocks, k] += scale * sums[row, k]
    for k in range(MEAN, sums.shape[1]):
        sums[blocks, k] /= total
    return peak, total, total * total / squares


@long_kernel
def fill_weights(log_weights: Floats, peak: float, total: float, out: Floats) -> None:
    """out = exp(log_weights - peak) / total, which sums to 1 for what `join_blocks` returned."""
    scale = 1.0 / total
    for i in range(out.size):
        out[i] = scale * exp(log_weights[i] - peak)


@reduction
def fill_mean(state: Floats, weights: Floats, out: Floats) -> None:
    """out[k] = Σ weights[i] state[k, i]"""
    for k in range(out.size):
        out[k] = _weighted_sum(weights, state[k])


@reduction
def _centred_product(weights: Floats, first: Floats, first_mean: float, second: Floats, second_mean: float) -> float:
    total = 0.0
    for i in range(weights.size):
        total += weights[i] * (
            _deviation(first[i], first_mean) * _deviation(second[i], second_mean) if weights[i] > 0.0 else 0.0
        )
    return total


@inline
def _deviation(value: float, mean: float) -> float:
    """Compiled apart from the sum, whose licence to reorder would let it multiply out a large mean."""
    return value - mean


@long_kernel
def add_cov(state: Floats, weights: Floats, mean: Floats, diagonal: bool, out: Floats) -> None:
    """out += Σ weights[i] (x[i] - mean) (x[i] - mean)′, or its diagonal alone. The weights sum to 1."""
    for first in range(0, weights.size, BLOCK):
        last = min(first + BLOCK, weights.size)
        for j in range(mean.size):
            for k in range(j if diagonal else 0, j + 1):
                out[j, k] += _centred_product(
                    weights[first:last], state[j, first:last], mean[j], state[k, first:last], mean[k]
                )
                out[k, j] = out[j, k]
