"""Many small bootstrap filters of a linear state, each at its own values, taken through a series one after another."""

import math

import numpy as np

from streamssm._jit.decorators import borrowing, long_kernel, reduction
from streamssm.core.types import Array
from streamssm.filters.smc.linear_step import combine
from streamssm.kernels.batched.parameter_sets import row_of
from streamssm.models.families.compiled import LogDensity
from streamssm.particles._maths import exp
from streamssm.particles._random import fill_normal, open_stream, uniform_at
from streamssm.particles._resampling import systematic_from

_SPAN = 16  # rows whose noise is drawn at once
_UNEVEN = 1.5  # the variance of the log weights at which to resample


@long_kernel
def normalise(log_weights: Array, weights: Array) -> float:
    """weights[i] = w[i] / sum(w), with w = exp(log_weights) and NaN as 0. Returns log(mean(w))."""
    peak, total = -np.inf, 0.0
    for value in log_weights:
        peak = value if value > peak else peak
    if not abs(peak) < np.inf:
        for i in range(weights.size):
            weights[i] = 1.0 / weights.size
        return -np.inf
    for i in range(weights.size):
        weight = exp(log_weights[i] - peak)
        weights[i] = weight if weight > 0.0 else 0.0
    for weight in weights:
        total += weight
    scale = 1.0 / total
    for i in range(weights.size):
        weights[i] *= scale
    return peak + math.log(total / weights.size)


@reduction
def _add_and_spread(gained: Array, log_weights: Array) -> float:
    """log w += gained. Returns the variance of the log weights."""
    total = squares = 0.0
    for i in range(log_weights.size):
        log_weights[i] += gained[i]
        total, squares = total + log_weights[i], squares + log_weights[i] * log_weights[i]
    return squares / log_weights.size - (total / log_weights.size) ** 2


@borrowing
def _filter_one(model: tuple, density: LogDensity, y: Array, key: int, work: tuple) -> float:
    """Takes one cloud from `states[0]` to `states[len(y) % 2]`, and returns the log-likelihood."""
    (move, measure, given), (states, noise, flat, rows, parents) = model, work
    (_, m, size), total, stream = states.shape, 0.0, open_stream(key, 1)
    signal, gained, log_weights, weights, each = rows[0], rows[1], rows[2], rows[3], noise.shape[1] * size
    for t in range(len(y)):
        old, new, spread = states[t & 1], states[1 - (t & 1)], 0.0
        if t % _SPAN == 0:
            fill_normal(flat[: min(_SPAN, len(y) - t) * each], key, t * each)
        for j in range(m):
            combine(move[j], old, 0, m, noise[t % _SPAN], new[j])
        if not math.isnan(y[t]):
            combine(measure, new, 0, m, new, signal)
            density.fill_log_density(density.prepare(y[t], given), signal, given, gained)
            spread = _add_and_spread(gained, log_weights)
        if t == len(y) - 1 or not spread < _UNEVEN:
            total += normalise(log_weights, weights)
            systematic_from(weights, uniform_at(stream, t), parents)
            for j in range(m):
                for k in range(size):
                    signal[k] = new[j, np.uint32(parents[k])]
                for k in range(size):
                    new[j, k], log_weights[k] = signal[k], 0.0
    return total


@long_kernel
def filter_each(tables: tuple, density: LogDensity, y: Array, key: int, clouds: Array, totals: Array) -> None:
    """x′ = c + T x + R noise and log w += log p(y | d + Z x′), with resampling when the weights are uneven.

    `tables` has each filter's rows of [c T R], its [d Z] and its family's arguments. The `clouds` (m, n, size) have
    equal weights before and after, and each filter's log-likelihood is added to `totals` (n,).
    """
    (moves, measures, arguments), (m, n, size) = tables, clouds.shape
    states, noise = np.empty((2, m, size)), np.empty((_SPAN, moves.shape[2] - 1 - m, size))
    work = states, noise, noise.reshape(-1), np.zeros((4, size)), np.empty(size, np.int32)
    for i in range(n):
        model = moves[row_of(moves, i)], measures[row_of(measures, i), 0], arguments[row_of(arguments, i)]
        for j in range(m):
            for k in range(size):
                states[0, j, k] = clouds[j, i, k]
        totals[i] += _filter_one(model, density, y, key + i, work)
        for j in range(m):
            for k in range(size):
                clouds[j, i, k] = states[len(y) & 1, j, k]
