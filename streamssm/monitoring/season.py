"""Finds a stream's cycle from its values alone, and keeps the cycle's shape.

The period is the lag at which the stream differs least from itself, relative to all shorter lags (de Cheveigné and
Kawahara 2002). Short periods are looked for in the latest values, long ones in means of `BIN` values.
"""

from typing import Any

import numpy as np

from streamssm._types import Array
from streamssm.particles._jit import inline, kernel, reduction

RECENT = 1024
BINS = 256
BIN = 24  # divides a day at any usual spacing
LONGEST = 2016  # a week of five-minute steps
CYCLES = 2.25  # seen before a period is believed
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
def clip(x: float, bound: float) -> float:
    return min(max(x, -bound), bound)


@inline
def effect(season: Any, clock: int) -> float:
    """What the cycle adds at a step."""
    return np.float64(season.shape[clock % season.period]) if season.period else 0.0


@inline
def correct(season: Any, error: float) -> None:
    """Moves the shape at the current phase: a mean over the cycles so far, then over about the last eight."""
    cycles = 3 + (season.clock - season.found_at) // season.period
    season.shape[season.clock % season.period] += clip(error, LARGEST) / min(cycles, 8)


@kernel
def remember(season: Any, x: float) -> None:
    """Keeps a value and ends the step."""
    x = clip(x - season.anchor, LARGEST)
    season.recent[season.clock % RECENT] = x
    season.bin_sum += x
    season.clock += 1
    if season.clock % BIN == 0:
        season.bins[(season.clock // BIN - 1) % BINS] = season.bin_sum / BIN
        season.bin_sum = 0.0


@kernel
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


@inline
def median(values: Array, n: int) -> float:
    return 0.5 * (ranked(values, n, (n - 1) // 2) + ranked(values, n, n // 2))


@reduction
def _distance(later: Array, earlier: Array, n: int) -> float:
    total = np.float32(0.0)
    for i in range(n):
        total += abs(later[i] - earlier[i])
    return total / n


@kernel
def _tamed(x: Array) -> Array:
    """x without its drift, and with its extremes pulled in."""
    n = len(x)
    work, tamed = np.empty(n), np.empty(n, np.float32)
    half = n // 2
    for i in range(n - half):
        work[i] = x[i + half] - x[i]
    drift = median(work, n - half) / half
    for i in range(n):
        work[i] = x[i] - drift * i
    low, high = ranked(work, n, 1 + n // 50), ranked(work, n, n - 2 - n // 50)
    for i in range(n):
        tamed[i] = min(max(x[i] - drift * i, low), high) - low
    return tamed


@kernel
def _best_period(x: Array, shortest: int, longest: int, current: int) -> int:
    """The period of x, or 0. Among lags that do about equally well: the current, the shortest, the roundest."""
    n = len(x)
    longest = min(longest, int(n / CYCLES))
    if longest < shortest:
        return 0
    tamed = _tamed(x)
    distance = np.zeros(longest + 2)
    best, total = 0, 0.0
    dips = np.zeros(longest + 2, np.bool_)
    for lag in range(1, longest + 2):
        distance[lag] = _distance(tamed[lag:], tamed, n - lag)
        total += distance[lag]
        dips[lag] = distance[lag] < total / lag * (0.95 - 2.0 / np.sqrt(n - lag))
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


@kernel
def _smoothed(shape: Array) -> Array:
    """A long cycle averaged over neighbouring phases, except where that would blur an edge or a peak."""
    n = len(shape)
    half = n // 40
    smooth = np.empty(n)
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
    return smooth


@kernel
def _decompose(season: Any, x: Array, period: int, width: int) -> None:
    """Sets the shape to the median, over cycles, of x less its moving mean. Each x is the mean of `width` steps."""
    n = len(x)
    work, trend, shape = np.empty(n), np.empty(n), np.empty(period)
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
    shape = _smoothed(shape)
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


@kernel
def _unrolled(ring: Array, count: int) -> Array:
    n = min(count, len(ring))
    x = np.empty(n)
    for i in range(n):
        x[i] = ring[(count - n + i) % len(ring)]
    return x


@kernel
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
    x, width = _unrolled(season.recent, season.clock), 1
    period = _best_period(x, 2, RECENT, season.period)
    if period == 0 and season.clock > RECENT:
        x, width = _unrolled(season.bins, season.clock // BIN), BIN
        period = _best_period(x, int(RECENT / CYCLES) // BIN + 1, LONGEST // BIN, season.period // BIN)
    if period == 0 or period * width == season.period:
        return False
    _decompose(season, x, period, width)
    return True
