"""Importance sampling of one state around a Gaussian approximation to its posterior, in compiled loops.

The approximation is the prior times a Gaussian site for each row. Drawing from it forwards, with resampling by the
ratios of the true densities to the sites, is the twisted particle filter (Vihola, Helske and Franks 2020).
"""

import math

import numpy as np

from streamssm._jit.decorators import long_kernel
from streamssm.core.types import Array
from streamssm.filters.learning.nested import normalise
from streamssm.kernels.batched.parameter_sets import row_of
from streamssm.kernels.kalman.tables import STILL
from streamssm.particles._random import fill_normal
from streamssm.particles._resampling import systematic

MEAN, VAR, COEF, SD = range(4)
_SPAN = 64  # rows between two resamplings


@long_kernel
def markov_form(moving: tuple, design: Array, mean: float, var: float, dual: Array, weight: Array) -> Array:
    """The approximation as (4, n + 1), from the start on: its means and variances, and e[t] = coef e[t - 1] + sd ε.

    Backwards, Ω[t] = w z² + T² Ω[t + 1] / F and r[t] = z dual + T r[t + 1], where F = 1 + Q Ω. Then coef = T / F,
    sd² = Q / F and mean[t] = c + T mean[t - 1] + Q r[t].
    """
    transition, cov, intercept, moves = moving
    law, precision, r = np.empty((4, len(moves) + 1)), 0.0, 0.0
    for t in range(len(moves) - 1, -1, -1):
        k, z = moves[t], design[row_of(design, t), 0, 0]
        coef = 1.0 if k == STILL else transition[row_of(transition, k), 0, 0]
        noise = 0.0 if k == STILL else cov[row_of(cov, k), 0, 0]
        precision, r = precision + weight[t, 0] * z * z, r + z * dual[t, 0]
        shrink = 1.0 / (1.0 + noise * precision)
        law[MEAN, t + 1], law[VAR, t + 1], law[COEF, t + 1] = noise * r, noise * shrink, coef * shrink
        precision, r = coef * coef * precision * shrink, coef * r
    law[MEAN, 0], law[VAR, 0], law[COEF, 0] = mean + var * r, var / (1.0 + var * precision), 0.0
    law[SD, 0] = math.sqrt(law[VAR, 0])
    for t in range(len(moves)):
        k, level = moves[t], law[MEAN, t]
        if k != STILL:
            level = intercept[row_of(intercept, k), 0] + transition[row_of(transition, k), 0, 0] * level
        law[MEAN, t + 1] += level
        law[SD, t + 1] = math.sqrt(law[VAR, t + 1])
        law[VAR, t + 1] += law[COEF, t + 1] ** 2 * law[VAR, t]
    return law


@long_kernel
def filter_twisted(
    law: Array, design: Array, sites: tuple, packed: tuple, key: int, errors: Array, parents: Array, weights: Array
) -> float:
    """log w += log p(y | signal + d) - dual d + weight d² / 2, where d = z e. Returns the log of the mean weight.

    `errors` (n + 1, 1, k) and `parents` (n, k) are filled; with first axes of 2 and 1 they keep only the newest. The
    final `weights` (k,) sum to 1. The noise comes in antithetic pairs, so k is even.
    """
    (signal, dual, weight), (density, curves, arguments), (slots, _, size) = sites, packed, errors.shape
    log_weights, signals, densities, total = np.zeros(size), np.empty(size), np.empty(size), 0.0
    pairs = size // 2
    normals, spare = np.empty(_SPAN * pairs), np.empty(size)
    fill_normal(spare, key, 0)
    for i in range(pairs):
        errors[0, 0, i], errors[0, 0, pairs + i] = law[SD, 0] * spare[i], -law[SD, 0] * spare[i]
    for t in range(len(signal)):
        now, then, row, at = t % slots, (t + 1) % slots, t % len(parents), t % _SPAN * pairs
        for i in range(size):
            parents[row, i], spare[i] = i, errors[now, 0, i]
        if at == 0:
            fill_normal(normals[: min(_SPAN, len(signal) - t) * pairs], key, (t + 1) * size)
            total += normalise(log_weights, weights)
            systematic(weights, key + 1 + t, parents[row])
            for i in range(size):
                spare[i], log_weights[i] = errors[now, 0, parents[row, i]], 0.0
        coef, sd, z, noise = law[COEF, t + 1], law[SD, t + 1], design[row_of(design, t), 0, 0], normals[at:]
        centre, slope, half = signal[t, 0], dual[t, 0], 0.5 * weight[t, 0]
        for i in range(pairs):
            spare[i], spare[pairs + i] = coef * spare[i] + sd * noise[i], coef * spare[pairs + i] - sd * noise[i]
        for i in range(size):
            errors[then, 0, i], signals[i] = spare[i], centre + z * spare[i]
        if not math.isnan(curves[1, t]):
            curve = curves[0, t], curves[1, t], curves[2, t], curves[3, t]
            density.fill_log_density(curve, signals, arguments[row_of(arguments, t)], densities)
            for i in range(size):
                log_weights[i] += densities[i] + z * spare[i] * (half * z * spare[i] - slope)
    return total + normalise(log_weights, weights)
