"""Finds the length of a cycle from the values alone.

It is the lag at which a series differs least from itself, relative to all shorter lags (de Cheveigné and
Kawahara 2002).
"""

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm._jit.decorators import reduction
from streamssm._jit.scratch import scratch
from streamssm.core.types import Array
from streamssm.monitoring.robust import median, ranked

CYCLES = 2.25  # seen before a period is believed


@reduction
def _distance(later: Array, earlier: Array, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += abs(later[i] - earlier[i])
    return total / n


@routine
def _tame(x: Array, tamed: Array) -> None:
    """Fills `tamed` with x without its drift, and with its extremes pulled in."""
    n = len(x)
    work = scratch(n)
    half = n // 2
    for i in range(n - half):
        work[i] = x[i + half] - x[i]
    drift = median(work, n - half) / half
    for i in range(n):
        work[i] = x[i] - drift * i
    low, high = ranked(work, n, 1 + n // 50), ranked(work, n, n - 2 - n // 50)
    for i in range(n):
        tamed[i] = min(max(x[i] - drift * i, low), high) - low


@inline
def _unevenness(x: Array) -> float:
    """The coefficient of variation of the distance between unrelated values: 0.76 for noise, more for rare events."""
    sizes = squares = 0.0
    for i in range(len(x)):
        distance = abs(x[i] - x[(7919 * i * i + i // 2) % len(x)])
        sizes += distance
        squares += distance**2
    return np.sqrt(max(len(x) * squares / sizes**2 - 1, 0.5))


@routine
def best_period(x: Array, shortest: int, longest: int, current: int) -> int:
    """The period of x, or 0. Among lags that do about equally well: the current, the shortest, the roundest."""
    n = len(x)
    longest = min(longest, int(n / CYCLES))
    if longest < shortest:
        return 0
    tamed, distance, dips = scratch(n), scratch(longest + 2), scratch(longest + 2)
    _tame(x, tamed)
    chance = _unevenness(tamed) * (2 + np.log(longest) / 4)  # how deep the deepest dip of noise goes
    best, total = 0, 0.0
    for lag in range(1, longest + 2):
        distance[lag] = _distance(tamed[lag:], tamed, n - lag)
        total += distance[lag]
        dips[lag] = distance[lag] < total / lag * (0.95 - chance / np.sqrt(n - lag))
        if dips[lag] and lag >= shortest and (best == 0 or distance[lag] < distance[best]):
            best = lag
    if best == 0:
        return 0
    good = distance[best] * (1.0 + 2.5 / np.sqrt(n - best)) + 1e-4 * total / longest
    first = shortest
    while not (dips[first] and distance[first] <= good):
        first += 1
    best = last = first
    while last <= longest and distance[last + 1] <= good:
        last += 1
        if distance[last] < distance[best]:
            best = last
    if last > longest and best > longest:  # still falling where the search ends
        return 0
    for lag in range(first, min(last, longest) + 1):
        if lag % 12 == 0 and (best % 12 or lag % 48 == 0):
            best = lag
    keep = 0 < current <= longest and distance[current] <= good and (current < 1.5 * best or current % best == 0)
    return current if (keep and best % 12 != 0) or (keep and current % 12 == 0) else best
