"""A stream's cycle: the values from which it is found, and its shape.

Short periods are looked for in the latest values, long ones in means of `BIN` values.
"""

from typing import Any

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm._jit.scratch import CAPACITY, scratch
from streamssm.core.types import Array
from streamssm.monitoring.period import CYCLES, best_period
from streamssm.monitoring.robust import clip, median

RECENT = CAPACITY
BINS = 256
BIN = 24  # divides a day at any usual spacing
LONGEST = 2016  # a week of five-minute steps
LARGEST = 1e30  # fits single precision

SEASON = np.dtype(
    [
        ("clock", "i8"),  # steps so far, gaps included
        ("next_search", "i8"),
        ("period", "i8"),  # 0 while there is none
        ("found_at", "i8"),
        ("anchor", "f8"),  # the rings hold differences from it, so that single precision is enough
        ("bin_sum", "f8"),
        ("level", "f8"),  # under the cycle, when the period was found
        ("slope", "f8"),
        ("swing", "f8"),  # from trough to crest
        ("recent", "f4", (RECENT,)),
        ("bins", "f4", (BINS,)),
        ("shape", "f4", (LONGEST,)),
    ]
)


@inline
def effect(season: Any, clock: int) -> float:
    """What the cycle adds at a step."""
    return np.float64(season.shape[clock % season.period]) if season.period else 0.0


@inline
def correct(season: Any, error: float, bound: float) -> float:
    """Moves the shape at the current phase: a mean over the cycles so far, then over about the last eight.

    Returns the part of the error that was the shape's alone.
    """
    shape, period, clock = season.shape, season.period, season.clock
    cycles = (clock - season.found_at) // period
    if cycles < 2 and period > RECENT / CYCLES:  # a shape made from bins has blurred edges, which are taken afresh
        edge = abs(shape[(clock + BIN) % period] - shape[(clock - BIN) % period])
        if edge > bound and abs(error) > bound / 2:
            shape[clock % period] += clip(error, edge)
            return clip(error, edge)
    shape[clock % period] += clip(error, min(bound, LARGEST)) / min(3 + cycles, 8)
    return 0.0


@routine
def remember(season: Any, x: float) -> None:
    """Keeps a value and ends the step."""
    x = clip(x - season.anchor, LARGEST)
    season.recent[season.clock % RECENT] = x
    season.bin_sum += x
    season.clock += 1
    if season.clock % BIN == 0:
        season.bins[(season.clock // BIN - 1) % BINS] = season.bin_sum / BIN
        season.bin_sum = 0.0


@routine
def _smooth(shape: Array) -> None:
    """Averages a long cycle over neighbouring phases, except where that would blur an edge or a peak."""
    n = len(shape)
    half = n // 40
    smooth = scratch(n)
    for i in range(n):
        smooth[i] = abs(shape[i] - shape[i - 1])
    noise = median(smooth, n)
    for i in range(n):
        total = count = 0.0
        for j in range(half + 1):
            early, late = shape[(i - j) % n], shape[(i + j) % n]
            if abs(0.5 * (early + late) - shape[i]) > 4 * noise:
                break
            total += (early + late) * (1.0 if j else 0.5)
            count += 2.0 if j else 1.0
        smooth[i] = total / count
    for i in range(n):
        shape[i] = smooth[i]


@routine
def _decompose(season: Any, x: Array, period: int, width: int) -> None:
    """Sets the shape to the median, over cycles, of x less its moving mean. Each x is the mean of `width` steps."""
    n = len(x)
    work, trend, shape = scratch(n), scratch(n), scratch(period)
    for i in range(n - period):
        work[i] = x[i + period] - x[i]
    slope = median(work, n - period) / period
    # Medians here too: a spike must not reach the shape through the trend.
    for i in range(n):
        trend[i] = slope * i
    for _ in range(2):
        for phase in range(period):
            count = 0
            for i in range(phase, n, period):
                work[count] = x[i] - trend[i]
                count += 1
            shape[phase] = median(work, count)
        span = max(period, 6)
        for end in range(n, 0, -span):
            start = max(end - span, 0)
            for i in range(start, end):
                work[i - start] = x[i] - shape[i % period] - slope * i
            level = median(work, end - start)
            for i in range(start, end):
                trend[i] = level + slope * i
    _smooth(shape)
    centre, low, high = 0.0, np.inf, -np.inf
    for phase in range(period):
        low, high = min(low, shape[phase]), max(high, shape[phase])
        centre += shape[phase] / period
    season.period, season.found_at, season.swing = period * width, season.clock, high - low
    season.level, season.slope = season.anchor + trend[n - 1] + centre, slope / width
    first = (season.clock // width - n) * width
    for step in range(season.period):
        place = (step + 0.5) / width - 0.5 + period
        below, share = int(place), place - int(place)
        value = (1 - share) * shape[below % period] + share * shape[(below + 1) % period]
        season.shape[(first + step) % season.period] = value - centre


@routine
def search(season: Any, level: float) -> bool:
    """Looks for the period again, and says whether it found a new one."""
    season.next_search = season.clock + min(max(season.clock // 12, 2), 512)
    move = clip(level - season.anchor, LARGEST)
    season.anchor += move
    season.bin_sum -= move * (season.clock % BIN)
    for i in range(RECENT):
        season.recent[i] -= move
    for i in range(BINS):
        season.bins[i] -= move
    if season.clock < 12:
        return False
    for coarse in range(2 if season.clock > RECENT else 1):
        width = BIN if coarse else 1
        count, size = season.clock // width, BINS if coarse else RECENT
        x = scratch(min(count, size))
        for i in range(len(x)):
            j = (count - len(x) + i) % size
            x[i] = season.bins[j] if coarse else season.recent[j]
        shortest = int(RECENT / CYCLES) // BIN + 1 if coarse else 2
        period = best_period(x, shortest, LONGEST // width, season.period // width)
        if period * width == season.period != 0:
            return False
        if period:
            _decompose(season, x, period, width)
            return True
    return False
