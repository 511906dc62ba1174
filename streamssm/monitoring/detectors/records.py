"""New records: values further from the long-run level than any that is remembered.

A tail that is fitted to quantiles must allow for far larger values than have come, which wastes the budget in a stream
whose spikes all reach about the same height. Under any law, one of n values is a record once in n (Rényi 1962). The
excesses of the k greatest peaks over the next, with the sum S, then say that a record is broken by y with the chance
(1 + y / S)^-k (Davison and Smith 1990).
"""

import math

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.monitoring.settings import Record

PEAKS = 6
APART = 16  # steps between two values that count as two peaks
LEAST_OUTLIER = 4.5  # a record must also be this much of an outlier, since a stream that wanders sets them all the time

RECORDS = np.dtype([("peaks", "f8", (PEAKS,)), ("steps", "f8", (PEAKS,))])  # falling, and when each came


@routine
def note(records: Record, x: float, step: float, memory: float) -> None:
    """Keeps x if it is among the greatest peaks. It takes the place of one that is its neighbour, or too old."""
    peaks, steps, i = records.peaks, records.steps, PEAKS - 1
    for j in range(PEAKS):
        if step - steps[j] < APART or step - steps[j] > memory:
            i = j
    if x > peaks[i] or step - steps[i] > memory:
        while i < PEAKS - 1 and peaks[i + 1] > x:
            peaks[i], steps[i], i = peaks[i + 1], steps[i + 1], i + 1
        while i > 0 and peaks[i - 1] < x:
            peaks[i], steps[i], i = peaks[i - 1], steps[i - 1], i - 1
        peaks[i], steps[i] = x, step


@routine
def drop_since(records: Record, step: float) -> None:
    """Forgets the peaks from this step on. Those of a level that has been accepted would hide every later record."""
    kept = 0
    for j in range(PEAKS):
        if records.steps[j] < step:
            records.peaks[kept], records.steps[kept] = records.peaks[j], records.steps[j]
            kept += 1
    for j in range(kept, PEAKS):
        records.peaks[j] = 0.0


@inline
def _spread(records: Record, quantum: float) -> float:
    total = 0.0
    for j in range(PEAKS - 1):
        total += records.peaks[j] - records.peaks[PEAKS - 1]
    return max(total, 0.25 * records.peaks[0], 2 * quantum)


@inline
def depth(records: Record, x: float, count: float, quantum: float) -> float:
    """The log return period of x if it is a record among `count` values, and else -inf."""
    if not 0 < records.peaks[PEAKS - 1] <= records.peaks[0] < x - quantum / 2:
        return -np.inf
    return math.log(count) + (PEAKS - 1) * math.log1p((x - records.peaks[0]) / _spread(records, quantum))


@inline
def level(records: Record, wanted: float, count: float, quantum: float) -> float:
    """The least value whose `depth` is the `wanted` one."""
    if records.peaks[PEAKS - 1] <= 0:
        return np.inf
    excess = _spread(records, quantum) * math.expm1((wanted - math.log(count)) / (PEAKS - 1))
    return records.peaks[0] + max(excess, quantum / 2)
