"""A whole particle filter of regimes and states in one kernel. Every particle tries every regime at each step."""

import math
from functools import cache

import numpy as np

from streamssm._jit.decorators import borrowing, long_kernel
from streamssm._jit.interfaces import FLOAT, NOTHING, VECTOR, interface
from streamssm.core.types import Array
from streamssm.filters.learning.nested import normalise
from streamssm.filters.smc.linear_step import combine
from streamssm.kernels.kalman.tables import STILL
from streamssm.models.families.compiled import LogDensity
from streamssm.particles._random import fill_normal, open_stream, uniform_at
from streamssm.particles._resampling import systematic_from

_address_of, _call_density = interface(NOTHING, FLOAT, VECTOR, VECTOR, VECTOR)


@cache
def density_address(density: LogDensity) -> int:
    @borrowing
    def fill(y: float, signal: Array, arguments: Array, out: Array) -> None:
        density.fill_log_density(density.prepare(y, arguments), signal, arguments, out)

    return _address_of(fill)


@long_kernel
def filter_regimes(
    tables: tuple, families: tuple, chain: Array, first: bool, y: Array, key: int, states: Array, parents: Array
) -> float:
    """Goes on from the equally weighted `states[0]`, and returns the log-likelihood. A `first` row keeps its regimes.

    In regime j, x′ = c + T x + R noise has the weight chain[its regime, j] p(y | d + Z x′); n of these K n are kept.
    `tables` has each regime's rows of [c T R], the move of each row, and its [d Z]. `families` has each regime's
    density and number of arguments, and those arguments. `states` (r + 1, m + 1, n) and `parents` (r, n) are filled.
    """
    (moving, moves, measuring), (densities, arguments) = tables, families
    count, m, n, total = len(chain), states.shape[1] - 1, states.shape[2], 0.0
    tried, noise, signal = np.empty((count, m, n)), np.empty((moving.shape[3] - 1 - m, n)), np.empty(n)
    log_weights, weights, chosen = np.empty(count * n), np.empty(count * n), np.empty(n, np.int32)
    log_chain, stream = np.empty((2, count, count)), open_stream(key, 1)
    for i in range(count):
        for j in range(count):
            log_chain[0, j, i], log_chain[1, j, i] = math.log(chain[i, j]), 0.0 if i == j else -math.inf
    for t in range(len(y)):
        old, new = states[t], states[t + 1]
        fill_normal(noise.reshape(-1), key, t * noise.size)
        for j in range(count):
            move, own = moves[j, min(t, moves.shape[1] - 1)], log_weights[j * n : (j + 1) * n]
            for a in range(m):
                if move == STILL:
                    for i in range(n):
                        tried[j, a, i] = old[a, i]
                else:
                    combine(moving[j, min(move, moving.shape[1] - 1), a], old, 0, m, noise, tried[j, a])
            seen, logs = not math.isnan(y[t]), log_chain[1 if move == STILL or (first and t == 0) else 0, j]
            if seen:
                combine(measuring[j, min(t, measuring.shape[1] - 1)], tried[j], 0, m, noise, signal)
                given = arguments[j, min(t, arguments.shape[1] - 1), : densities[j, 1]]
                _call_density(densities[j, 0], y[t], signal, given, own)
            for i in range(n):
                own[i] = logs[np.uint32(old[m, i])] + (own[i] if seen else 0.0)
        total += normalise(log_weights, weights) + math.log(count)
        systematic_from(weights, uniform_at(stream, t), chosen)
        j = 0
        for i in range(n):
            while chosen[i] >= (j + 1) * n:
                j += 1
            parents[t, i], new[m, i] = chosen[i] - j * n, j
            for a in range(m):
                new[a, i] = tried[j, a, parents[t, i]]
    return total
