"""A whole bootstrap filter in one kernel, for a linear state and a built-in family; plain, or conditional on a path."""

import math

import numpy as np

from streamssm._jit.decorators import long_kernel
from streamssm.core.types import Array
from streamssm.filters.learning.nested import normalise
from streamssm.kernels.batched.parameter_sets import row_of
from streamssm.kernels.kalman.tables import STILL
from streamssm.models.families.compiled import LogDensity
from streamssm.particles._linear import affine
from streamssm.particles._random import open_stream, uniform_at
from streamssm.particles._resampling import multinomial, systematic


@long_kernel
def pick_one(weights: Array, key: int) -> int:
    """Draws the index i with probability weights[i]. The weights sum to 1."""
    left, last = uniform_at(open_stream(key, 0), 0), 0
    for i in range(weights.size):
        if weights[i] > 0.0:
            left, last = left - weights[i], i
            if left < 0.0:
                break
    return last


@long_kernel
def filter_rows(
    tables: tuple,
    density: LogDensity,
    y: Array,
    key: int,
    reference: Array,
    states: Array,
    parents: Array,
    log_weights: Array,
) -> float:
    """x[t] = c + T x[t - 1][parents] + R noise and log w[t] = log p(y[t] | d + Z x[t]), resampling at every move.

    It goes on from `states[0]` and `log_weights`, leaves the final weights there, and returns the log-likelihood.

    `states` (r + 1, m, n) and `parents` (r, n) are filled; with first axes of 2 and 1 they keep only the newest. With a
    `reference` (r + 1, m), the last particle follows it and draws its ancestors (Lindsten, Jordan and Schön 2014).
    """
    transition, intercept, factor, inverse, moves, design, offset, arguments = tables
    (slots, m, n), total = states.shape, 0.0
    weights, densities, signal, expected = np.empty(n), np.empty(n), np.empty((1, n)), np.empty((m, n))
    own, silent, zero = np.empty(0, np.int32), np.empty((m, 0, 1)), np.int64(0)
    for t in range(len(y)):
        old, new, chosen, k = states[t % slots], states[(t + 1) % slots], parents[t % len(parents)], moves[t]
        key += 4
        if k == STILL:
            for i in range(n):
                chosen[i] = i
                for j in range(m):
                    new[j, i] = old[j, i]
        else:
            matrix, shift = transition[row_of(transition, k)], intercept[row_of(intercept, k)]
            total += normalise(log_weights, weights)
            if reference.size:
                multinomial(weights, key, chosen[: n - 1])
                affine(matrix, shift, silent, old, own, key, expected, zero, n)
                for j in range(m):
                    for i in range(n):
                        densities[i] = 0.0
                    for other in range(j + 1):
                        load, target = inverse[row_of(inverse, k), j, other, 0], reference[t + 1, other]
                        for i in range(n):
                            densities[i] += load * (target - expected[other, i])
                    for i in range(n):
                        log_weights[i] -= 0.5 * densities[i] * densities[i]
                normalise(log_weights, weights)
                chosen[n - 1] = pick_one(weights, key + 1)
            else:
                systematic(weights, key, chosen)
            affine(matrix, shift, factor[row_of(factor, k)], old, chosen, key + 2, new, zero, n)
            for j in range(m if reference.size else 0):
                new[j, n - 1] = reference[t + 1, j]
            for i in range(n):
                log_weights[i] = 0.0
        if not math.isnan(y[t]):
            given = arguments[row_of(arguments, t)]
            affine(design[row_of(design, t)], offset[row_of(offset, t)], silent[:1], new, own, key, signal, zero, n)
            density.fill_log_density(density.prepare(y[t], given), signal[0], given, densities)
            for i in range(n):
                log_weights[i] += densities[i]
    return total + normalise(log_weights, weights)


@long_kernel
def trace(states: Array, parents: Array, last: int, path: Array) -> int:
    """Fills `path` (r + 1, m) with the ancestry of one final particle, and returns its first ancestor."""
    for t in range(len(states) - 1, -1, -1):
        for j in range(states.shape[1]):
            path[t, j] = states[t, j, last]
        if t:
            last = parents[t - 1, last]
    return last
