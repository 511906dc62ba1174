"""The ensemble transform (Bishop, Etherton and Majumdar 2001), whole and local (Hunt, Kostelich and Szunyogh 2007).

For n members, `loads` Y (k, n) are the predicted observations' deviations from their mean, divided by sqrt(n - 1), and
`scores` d (k,) is the innovation; both are whitened by the noise. With Y'Y = V diag(λ) V', the deviations X (m, n) of
the states become X T, and their mean moves by X w / sqrt(n - 1), where

    T = I + V diag((1 + λ)^(-1/2) - 1) V'    and    w = V diag(1 / (1 + λ)) V' Y' d.
"""

import math
from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.filters.gaussian.ensemble.localisation import Neighbours
from streamssm.kernels.kalman.correct import LOG_2PI

_NUMBERS = 2**19  # in each temporary array of the local analyses


class Spectrum(NamedTuple):
    """λ (..., r) and V (..., n, r), and V' Y' d (..., r)."""

    values: Array
    axes: Array
    pull: Array


def spectrum(loads: Array, scores: Array) -> Spectrum:
    """Of one analysis, or of several along the first axis."""
    k, n = loads.shape[-2:]
    if loads.ndim > 2 and n <= 2 * k:  # the quicker way for many small matrices
        values, axes = np.linalg.eigh(loads.mT @ loads)
        return Spectrum(np.maximum(values, 0), axes, (scores[..., None, :] @ loads @ axes)[..., 0, :])
    left, sizes, right = np.linalg.svd(loads, full_matrices=False)
    return Spectrum(sizes**2, right.mT, sizes * (scores[..., None, :] @ left)[..., 0, :])


def log_density(whole: Spectrum, loads: Array, scores: Array) -> float:
    """log N(d; 0, I + Y Y'), in which d' (I + Y Y')⁻¹ d = |d - Y w|² + |w|²."""
    weights = whole.pull / (1 + whole.values)
    left = scores - loads @ (whole.axes @ weights)
    return -0.5 * float(len(scores) * LOG_2PI + np.log1p(whole.values).sum() + left @ left + weights @ weights)


def transformed(deviations: Array, found: Spectrum) -> Array:
    """X T + X w / sqrt(n - 1): the members' new deviations (..., m, n) from their old mean."""
    along, values = deviations @ found.axes, found.values[..., None, :]
    shift = along @ (found.pull / (1 + found.values))[..., None] / math.sqrt(deviations.shape[-1] - 1)
    return deviations + shift + (along * ((1 + values) ** -0.5 - 1)) @ found.axes.mT


def locally_transformed(deviations: Array, loads: Array, scores: Array, near: Neighbours) -> Array:
    """Gives each state its own analysis, in which a neighbour's precision is multiplied by its weight.

    `loads` and `scores` have a row for every entry of y, which is 0 where that is missing.
    """
    new, n, is_heard = deviations.copy(), deviations.shape[1], np.count_nonzero(loads, axis=1) > 0
    states = np.flatnonzero((is_heard[near.entries] & (near.weights > 0)).any(axis=1))
    size = max(_NUMBERS // (n * max(near.entries.shape[1], 1)), 1)
    for start in range(0, len(states), size):
        own = states[start : start + size]
        entries, scale = near.entries[own], np.sqrt(near.weights[own])
        found = spectrum(loads[entries] * scale[..., None], scores[entries] * scale)
        new[own] = transformed(deviations[own, None], found)[:, 0]
    return new
