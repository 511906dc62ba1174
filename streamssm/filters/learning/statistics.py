"""Sufficient statistics: sums of products of linear features of two consecutive states."""

import math
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from streamssm._jit.decorators import borrowing, long_kernel
from streamssm.core.types import Array
from streamssm.kernels.batched.sideways import PADDED, WIDTH, ZERO, add_product, add_scaled, fill
from streamssm.particles._linear import scratch_rows

NO_SCALES = np.empty((1, 0))


class Features(NamedTuple):
    """At row t the features are `loads[t] @ [new state, old state] + shifts[t]`; one whose shift is NaN is absent.

    Their squares add up in the statistic numbered `at`; with `gram`, each of their products has its own from there on.
    """

    loads: Array  # (1 or r, f, 2 m)
    shifts: Array  # (r, f)
    at: int
    gram: bool


class Statistics(NamedTuple):
    """The `sums` (size, n) of each particle, and how many terms they hold (size,)."""

    sums: Array
    counts: Array

    def faded(self, weight: float) -> "Statistics":
        """A copy in which all that is there counts this much."""
        return Statistics(self.sums * weight, self.counts * weight)

    def add(
        self, features: Iterable[Features], new: Array, old: Array, first: int = 0, scales: Array = NO_SCALES
    ) -> None:
        """Adds, in place, the states (r, m, size) of the particles from `first` on. `scales` is (r, size)."""
        for loads, shifts, at, gram in features:
            count = _add_products(loads, shifts, gram, new, old, scales, self.sums[at:], first)
            if first == 0:
                self.counts[at] += count

    def gram(self, at: int, size: int) -> Array:
        """The products of `size` features, as (size, size, n)."""
        return self.sums[at + _places(size)]


def gram_size(features: int) -> int:
    return features * (features + 1) // 2


@cache
def _places(size: int) -> Array:
    high, low = np.maximum(*np.indices((size, size))), np.minimum(*np.indices((size, size)))
    return high * (high + 1) // 2 + low


@borrowing
def _add_row(
    loads: Array,
    shifts: Array,
    gram: bool,
    new: Array,
    old: Array,
    scales: Array,
    sums: Array,
    place: tuple,
    work: Array,
) -> int:
    (first, start, size), m, count = place, len(new), 0
    for j in range(len(shifts)):
        if math.isnan(shifts[0 if gram else j]):
            continue
        feature, shift, empty = work[j], shifts[j], True
        for k in range(2 * m):
            load, source = loads[j, k], (new[k] if k < m else old[k - m])[start:]
            if load != 0.0 and empty:
                empty = False
                for i in range(size):
                    feature[i] = shift + load * source[i]
            elif load != 0.0:
                add_scaled(feature, load, source, ZERO, size)
        if empty:
            fill(feature, shift, size)
        for i in range(size if scales.size else ZERO):
            feature[i] *= scales[start + i]
        for k in range(0 if gram else j, j + 1):
            add_product(sums[j * (j + 1) // 2 + k if gram else 0][first + start :], 1.0, feature, work[k], size)
        count += j == 0 or not gram
    return count


@long_kernel
def _add_products(
    loads: Array, shifts: Array, gram: bool, new: Array, old: Array, scales: Array, sums: Array, first: int
) -> int:
    n, count, work = new.shape[2], 0, scratch_rows(shifts.shape[1], PADDED)
    for start in range(0, n, WIDTH):
        place, count = (first, start, min(WIDTH, n - start)), 0
        for t in range(len(new)):
            own, scale = loads[min(t, len(loads) - 1)], scales[min(t, len(scales) - 1)]
            count += _add_row(own, shifts[t], gram, new[t], old[t], scale, sums, place, work)
    return count
