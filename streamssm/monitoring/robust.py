"""Medians, bounds and the removal of outliers."""

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.core.types import Array

SINGLE = 1e30  # fits single precision, with room for sums


@inline
def clip(x: float, bound: float) -> float:
    return min(max(x, -bound), bound)


@routine
def ranked(values: Array, n: int, rank: int) -> float:
    """The value of that rank among the first n, which are reordered (Hoare's selection)."""
    low, high = 0, n - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < rank:
            low = i
        if rank < i:
            high = j
    return values[rank]


@routine
def median(values: Array, n: int) -> float:
    return 0.5 * (ranked(values, n, (n - 1) // 2) + ranked(values, n, n // 2))


@inline
def median_of_three(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@inline
def _is_usual_nearby(raw: Array, i: int, size: float) -> bool:
    """Whether half of the ten steps around i are about this large, as where the noise has grown."""
    first = min(max(i - 4, 1), len(raw) - 10)
    count = 0
    for j in range(first, first + 10):
        count += abs(raw[j] - raw[j - 1]) > 0.7 * size
    return count >= 5


@routine
def without_outliers(raw: Array, x: Array, quantum: float) -> None:
    """Fills x with raw, where values far from the median of the five around them give way to it (Hampel's filter).

    In counts, whose `quantum` is 1, a value that is off by one is never an outlier.
    """
    n = len(raw)
    for i in range(n):
        j = min(max(i, 2), n - 3)
        a, b, c, d = raw[j - 2], raw[j - 1], raw[j + 1], raw[j + 2]
        x[i] = median_of_three(raw[j], max(min(a, b), min(c, d)), min(max(a, b), max(c, d)))
    typical = np.inf
    for _ in range(12):
        total = 0.0
        for i in range(1, n):
            step = abs(raw[i] - raw[i - 1])
            total += step if step <= 4 * typical else typical
        typical, before = total / (n - 1), typical
        if typical >= 0.9 * before:
            break
    typical = max(typical, quantum / 2)
    for i in range(n):
        distance = abs(raw[i] - x[i]) / (2.5 if 2 <= i < n - 2 else 4.0)
        if distance <= typical or _is_usual_nearby(raw, i, distance):
            x[i] = raw[i]
