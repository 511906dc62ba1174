"""The statistics that a monitor watches, each in both directions, and their shares of the false-alarm budget.

| view | is | sees |
|---|---|---|
| ERROR | the forecast error | spikes, also inside the past range |
| SCALED | the error over its recent size | the same, after the stream has calmed down |
| SHIFT, DRIFT | a fast and a slow mean of bounded scaled errors | level shifts; small ones and changes of slope |
| NOISE | the mean size of bounded scaled errors | changes of variance, and a stream that freezes |
| VALUE, MEAN | the value and its moving mean | where the stream has not been before, however gently it got there |

A heavy or young tail expects to be exceeded widely, so it finds little in a new record. But n independent values
set only about log n records under any law (Rényi 1962), so VALUE and MEAN can afford to favour the clear ones.
"""

from typing import Any

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.monitoring import calibration
from streamssm.monitoring.incidents import LEVEL, SPIKE, VARIANCE
from streamssm.monitoring.robust import clip

COUNT = 7
UPPER, LOWER = range(2)
ERROR, SCALED, SHIFT, DRIFT, NOISE, VALUE, MEAN = range(COUNT)
KINDS = np.array([SPIKE, SPIKE, LEVEL, LEVEL, VARIANCE, SPIKE, LEVEL])
# For each side of a view. They add up to more than 1, because the views often see the same thing and a predictive
# tail errs on the safe side; the monitor's running count of alarms corrects the total.
LOG_SHARES = np.log([1 / 6, 1 / 16, 1 / 6, 1 / 6, 1 / 12, 2 / 5, 1 / 4])
BLOCK = 16
RELEARNING = 18 * BLOCK  # steps after which a tail holds the peaks of a new normal
NEW_NORMAL = 5.0  # until then, a value within this many standard deviations of its forecast is no record
MATURE = 100  # blocks, after which the margin for a clear record shrinks no further
LOG_FAVOUR = 3.0  # a clear record counts as twenty times rarer than the tail says
BOUND = 4.0  # on a scaled error within a mean
MEAN_SIZE = np.sqrt(2 / np.pi)  # of a standard normal

VIEWS = np.dtype(
    [
        ("centre", "f8"),  # the long-run mean of the values
        ("quantum", "f8"),  # the least step between values: in counts, ties hide how far the tail reaches
        ("now", "f8", (COUNT,)),
        ("since", "f8", (COUNT,)),  # the position at which each view last left its ordinary range
        ("away", "i8", (COUNT,)),  # for how many steps since
        ("total", "f8", (COUNT,)),  # of the errors in those steps
        ("muted", "i8"),  # steps for which the views in the data's units only learn
        ("tails", calibration.TAIL, (2 * COUNT,)),  # upper, lower, upper, ...
    ]
)


@routine
def restart(views: Any, count: int, seen: int) -> None:
    """Forgets the tails of the first `count` views."""
    for i in range(2 * count):
        calibration.restart(views.tails[i], seen)


@inline
def _past_range(views: Any, view: int) -> float:
    return views.tails[2 * view + UPPER].peaks[0] + views.tails[2 * view + LOWER].peaks[0]


@inline
def _clear_record(views: Any, view: int, side: int) -> float:
    """The height beyond which a peak is a clear record; infinite where none is favoured.

    The margin is a tenth of the values' past range, and more in a young stream, whose range has yet to fill out.
    """
    tail = views.tails[2 * view + side]
    if view < VALUE or tail.power == 0.0:
        return np.inf
    past_range = _past_range(views, VALUE)
    if 2 * _past_range(views, MEAN) > past_range:  # a stream that wanders sets records all the time
        return np.inf
    age = min(views.tails[2 * MEAN].blocks, MATURE) + 0.5  # never a square, so that no count ties with the margin
    return max(tail.peaks[0] + past_range / np.sqrt(age), tail.base)


@routine
def _limit(views: Any, view: int, side: int, threshold: float) -> float:
    """The height beyond which a view is strange."""
    tail, wait = views.tails[2 * view + side], threshold - LOG_SHARES[view]
    plain, record = calibration.limit(tail, wait), _clear_record(views, view, side)
    return plain if plain <= record else max(record, calibration.limit(tail, wait - LOG_FAVOUR))


@inline
def reach(views: Any, side: int, expected: float, scale: float, threshold: float) -> float:
    """How far above or below what is expected a single value may lie without being strange."""
    scaled = _limit(views, SCALED, side, threshold)
    if scaled == np.inf:
        scaled = np.expm1((threshold - LOG_SHARES[SCALED]) / 3)
    room = _limit(views, VALUE, side, threshold) - (1 - 2 * side) * expected
    unscaled = min(_limit(views, ERROR, side, threshold), room if room > 0 else np.inf)
    return min(scaled * scale, max(unscaled, NEW_NORMAL * scale) if views.muted else unscaled)


@routine
def observe(views: Any, x: float, error: float, scale: float, seen: int, threshold: float) -> None:
    now = views.now
    z = error / scale
    move = abs(x - now[VALUE])
    if move > 0 and (move < views.quantum or views.quantum == 0):
        views.quantum = move
    now[ERROR], now[SCALED], now[VALUE] = error, z, x
    now[SHIFT] += (clip(z, BOUND) - now[SHIFT]) / 6
    now[DRIFT] += (clip(z, BOUND) - now[DRIFT]) / 64
    ratio = np.exp(now[NOISE])
    now[NOISE] = np.log(ratio + (max(min(abs(z), BOUND) / MEAN_SIZE, 0.02) - ratio) / 24)
    # Bounded, or one spike would keep the mean strange for hundreds of steps.
    if views.muted or views.tails[2 * VALUE].power == 0.0:
        x += clip(error, 8 * scale) - error
    else:
        x = min(max(x, -_limit(views, VALUE, LOWER, threshold)), _limit(views, VALUE, UPPER, threshold))
    now[MEAN] += (x - now[MEAN]) / 16
    views.centre += (x - views.centre) / min(seen, 1024)


@routine
def strangest(views: Any, position: float, foreseen: bool) -> tuple[float, int]:
    """The log of the mean wait for a step as strange as this one, and the view that finds it so.

    A `foreseen` value may lie outside the past range without being strange.
    """
    worst, which = 0.0, 0
    muted = views.muted > 0 and abs(views.now[SCALED]) < NEW_NORMAL
    for view in range(COUNT):
        centre = views.centre if view >= VALUE else 0.0
        x = views.now[view]
        upper, lower = views.tails[2 * view], views.tails[2 * view + 1]
        upper.peak, lower.peak = max(upper.peak, x), max(lower.peak, -x)
        tail, sign = (upper, 1.0) if x >= centre else (lower, -1.0)
        wait = calibration.log_wait(tail, sign * x, sign * centre)
        if sign * x > _clear_record(views, view, UPPER if x >= centre else LOWER):
            wait += LOG_FAVOUR
        if view == SCALED and tail.power == 0.0:
            wait = 3 * np.log1p(abs(x))  # until a tail is learnt, one as heavy as Student's t(3)
        if not views.away[view]:
            views.since[view], views.total[view] = position, 0.0
        away = KINDS[view] != SPIKE and sign * (x - centre) > (tail.base - sign * centre) / 2
        views.away[view] = views.away[view] + 1 if away else 0
        views.total[view] += views.now[ERROR]
        wait += LOG_SHARES[view]
        silent = (muted or foreseen) if view >= VALUE else muted and view == ERROR
        if wait > worst and not silent:
            worst, which = wait, view
    views.muted = max(views.muted - 1, 0)
    return worst, which


@routine
def learn(views: Any, seen: int, horizon: float, floor: float, scale: float) -> None:
    """Files the peaks of a block when it ends. Single values start with short blocks, to have a tail soon."""
    if seen % (4 if seen < 4 * BLOCK else BLOCK):
        return
    for view in range(COUNT):
        if seen % BLOCK and KINDS[view] != SPIKE:
            continue
        centre = views.centre if view >= VALUE else 0.0
        least = floor if view == ERROR or view >= VALUE else 0.5 if view == SCALED else 0.05
        quantum = views.quantum * (1.0 if view in (ERROR, VALUE) else 1 / scale if view == SCALED else 0.0)
        calibration.end_block(views.tails[2 * view], seen, horizon, centre, least, quantum)
        calibration.end_block(views.tails[2 * view + 1], seen, horizon, -centre, least, quantum)
