"""Learns how rare a value of a view is from the view's own past peaks.

The largest peaks of the recent past are kept. Their excesses over the smallest are taken as exponential with an
unknown mean, which gives the predictive tail (1 + excess / sum of excesses) ** -k (peaks over a threshold: Davison
and Smith 1990). Each excess is capped, so that a past incident does not hide the next one.
"""

from typing import Any

import numpy as np

from streamssm._jit.as_written import inline, routine

USED = 15  # excesses
KEPT = 32  # more than are used, to replace those that grow old
CAP = 5.0  # on an excess, in medians
LEAST_EXCESS = 0.03  # relative to the height of the tail's base: a bounded view has ties there
FEWEST_BLOCKS = 6

TAIL = np.dtype(
    [
        ("blocks", "i8"),
        ("start", "i8"),  # the observation at which learning began
        ("count", "i8"),
        ("peak", "f8"),  # of the current block
        ("held", "f8"),  # of the last block: held back, so that a slow rise is not measured against itself
        ("base", "f8"),  # the tail begins here
        ("spread", "f8"),
        ("power", "f8"),  # 0 until there is a tail
        ("log_wait", "f8"),  # of the mean number of observations between peaks above the base
        ("peaks", "f8", (KEPT,)),  # falling
        ("born", "i8", (KEPT,)),
    ]
)


@routine
def restart(tail: Any, now: int) -> None:
    tail.blocks = tail.count = 0
    tail.start = now
    tail.power = 0.0
    tail.peak = tail.held = -np.inf


@inline
def log_wait(tail: Any, x: float, centre: float) -> float:
    """The log of the mean number of observations between peaks as high as x; `centre` is an ordinary value."""
    if tail.power == 0.0 or x <= centre:
        return 0.0
    if x <= tail.base:
        return tail.log_wait * ((x - centre) / (tail.base - centre)) ** 2
    return tail.log_wait + tail.power * np.log1p((x - tail.base) / tail.spread)


@inline
def limit(tail: Any, wait: float) -> float:
    """The value that `log_wait` maps to `wait`."""
    if tail.power == 0.0:
        return np.inf
    return tail.base + tail.spread * np.expm1(max(wait - tail.log_wait, 0.0) / tail.power)


@routine
def end_block(tail: Any, now: int, horizon: float, centre: float, least: float, quantum: float) -> None:
    """Files the last block's peak, forgets those older than `horizon`, and fits the tail again.

    Peaks within `least` of `centre` are no peaks. `quantum` is the step of a view that takes only some values.
    """
    peaks, born = tail.peaks, tail.born
    peak, tail.held, tail.peak = tail.held, tail.peak, -np.inf
    tail.blocks += 1
    count = 0
    for i in range(tail.count):
        if now - born[i] < horizon:
            peaks[count], born[count] = peaks[i], born[i]
            count += 1
    if peak > -np.inf and (count < KEPT or peak > peaks[KEPT - 1]):
        count = min(count + 1, KEPT)
        i = count - 1
        while i > 0 and peaks[i - 1] < peak:
            peaks[i], born[i] = peaks[i - 1], born[i - 1]
            i -= 1
        peaks[i], born[i] = peak, now
    tail.count = count
    if tail.blocks < FEWEST_BLOCKS or count < 2:
        return

    k = min(USED, count - 1, tail.blocks * 2 // 3)
    if abs(peaks[k] - centre) <= least and abs(peaks[count - 1] - centre) <= 2 * least:
        while k >= 0 and peaks[k] <= centre + least:
            k -= 1
    span = min(now - tail.start, horizon)
    if k < 1:  # the view has hardly ever left its centre, and the longer that lasts, the stranger any move
        tail.base, tail.spread, tail.power = centre + least, least * 64, min(tail.blocks / 4, USED)
        tail.log_wait = np.log(span / (k + 2))
        return
    base = peaks[k]
    height = max(base - centre, least)
    cap = CAP * max(peaks[k // 2] - base, LEAST_EXCESS * height, quantum / 2)
    spread, oldest = 0.0, born[k]
    for i in range(k):
        spread += min(peaks[i] - base, cap)
        oldest = min(oldest, born[i])
    tail.base, tail.spread, tail.power = base, max(spread, k * LEAST_EXCESS * height) + k * quantum / 4, k
    # When all the peaks are recent, the stream has changed, and they come at their recent rate.
    tail.log_wait = np.log(min(span, 2 * (now - oldest + 16)) / (k + 1))
