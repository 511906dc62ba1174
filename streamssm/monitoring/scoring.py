"""From the detectors' statistics to how strange a step is, its score, its band, and the metric that is to blame.

A depth is the log of a return period: of the mean number of steps between two that are as strange.
"""

import math

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.core.types import Array
from streamssm.monitoring import calibration, metrics, thresholds
from streamssm.monitoring.detectors import errors, joint, pooling, records
from streamssm.monitoring.detectors.errors import DETECTORS, DRIFT, OUTLIER, SPREAD
from streamssm.monitoring.forecasters.baseline import RANGE, STEP
from streamssm.monitoring.robust import clip
from streamssm.monitoring.settings import Record
from streamssm.monitoring.thresholds import FIRST_MEAN, SCORE, TAILS

BURST_FADE = 0.7  # an outlier counts towards a burst for a few steps, by this much less at each
SCORE_BOUND = 30.0  # on an error inside the score's mean, so that a huge one fades as soon as a large one
RANGE_WEIGHT = 0.1  # in that mean, of the error without seasons, which serves where a season is wrong
SPREAD_WEIGHT = 0.3  # and, for a vector, of the spread detector

SCORING = np.dtype(
    [
        ("tail", "i8"),  # that finds the present step strangest
        ("recent", "f8"),  # the greatest outlier statistic of the last few steps, discounted
        ("mean_square", "f8"),  # of the recent errors
        ("slow_square", "f8"),  # the same, of bounded errors and with the drift detector's memory
        ("fading_for", "f8"),  # steps for which the score may still be above the threshold, after a strange one
        ("statistics", "f8", (TAILS,)),
    ]
)


@inline
def _burst_depth(scoring: Record, tail: Record, now: float, width: int, settings: Record) -> float:
    """The depth of two outliers close together, if both are far out and a pair of them would be rare by chance.

    Heavy-tailed noise brings its outliers singly, so a burst stays strange however often bursts have come.
    """
    second = max(min(now, scoring.recent) - tail.prior.quantum, 0.0)
    scoring.recent, usual = max(now, BURST_FADE * scoring.recent), 1 - 1 / width
    pooled = width**0.3 if width > 1 else 1.0
    size = (second - usual) / (1 + (settings.burst_size - 1) / pooled - usual)
    by_size = calibration.FAR * (size if size < 1 else 1 + math.log(size))
    return min(by_size, 2 * calibration.log_return_period(tail, second) + settings.burst_margin) + tail.bonus


@inline
def split_sides(statistics: Array, errors: Record) -> None:
    """Gives each statistic of a single metric to its detector's upper or lower tail, and 0 to the other."""
    for k in range(DETECTORS):
        statistics[2 * k], statistics[2 * k + 1] = max(errors.z[k], 0.0), max(-errors.z[k], 0.0)


@routine
def strangeness(scoring: Record, limits: Record, own: Array, every_tail: bool, settings: Record) -> float:
    """The depth of the present step, by the detector that is furthest beyond its share of the budget.

    Unless `every_tail` is asked, those well within their limits are passed over, so an ordinary step may get less.
    """
    width, statistics = len(own), scoring.statistics
    scoring.tail = 2 * OUTLIER + (statistics[2 * OUTLIER] == 0 and width == 1)
    worst = _burst_depth(scoring, limits.tails[scoring.tail], statistics[scoring.tail], width, settings)
    for i in range(SCORE):
        if statistics[i] > (0.0 if every_tail else max(0.99 * limits.tails[i].limit, 0.0)):
            depth = calibration.log_return_period(limits.tails[i], statistics[i]) + limits.tails[i].bonus
            if i >= FIRST_MEAN and depth > limits.depth:  # a mean of bounded errors does not tell how much is wrong
                depth = limits.depth + math.log1p(depth - limits.depth) / 4
            if depth > worst:
                worst, scoring.tail = depth, i
    if width == 1:
        m, side = own[0], int(own[0].errors.error[RANGE] < 0)
        distance, count = abs(m.errors.error[RANGE]), min(limits.count + 1, settings.memory)
        depth = records.depth(limits.records[side], distance, count, m.quantum) + limits.record_bonus
        if depth > worst and statistics[2 * OUTLIER + side] > records.LEAST_OUTLIER:
            worst, scoring.tail = depth, 2 * OUTLIER + side
        records.note(limits.records[side], distance, float(m.seen), settings.memory)
    for j in range(width):
        if own[j].novelty and own[j].novelty / math.sqrt(width) > worst:
            worst, scoring.tail = own[j].novelty / math.sqrt(width), 2 * STEP + (width == 1 and own[j].x < 0)
    return worst


@inline
def _square(z: float, width: int, settings: Record) -> float:
    return (clip(z, SCORE_BOUND) if width == 1 else pooling.softened(z, settings.pooling_knee)) ** 2


@inline
def _mean_square(own: Array, settings: Record) -> float:
    """Of the present errors, with equal weights for the shortest memory and the longest: one step, and the anchor."""
    total, present, width = 0.0, 0, len(own)
    for j in range(width):
        if own[j].present:
            e, present = own[j].errors, present + 1
            ends = _square(e.z[STEP], width, settings) + _square(own[j].anchor.z, width, settings)
            total += (1 - RANGE_WEIGHT) * ends / 2
            total += RANGE_WEIGHT * _square(e.error[RANGE] / e.sd[RANGE], width, settings)
    return total / present


@routine
def score(scoring: Record, limits: Record, depth: float, own: Array, settings: Record) -> float:
    """The log10 of the return period of the recent errors' root mean square.

    One smooth statistic ranks steps better than the greatest of many does, and it stays high through an incident. So
    the detectors' own `depth` only lifts the score to the threshold when the step is strange.
    """
    statistics, beyond, width = scoring.statistics, depth - limits.depth, len(own)
    now = max(statistics[2 * OUTLIER], statistics[2 * OUTLIER + 1] if width == 1 else 0.0)
    square = _mean_square(own, settings)
    scoring.slow_square += (min(square, settings.mean_bound**2) - scoring.slow_square) / settings.drift_memory
    if width > 1:
        square += settings.score_drift * statistics[2 * DRIFT] ** 2 + SPREAD_WEIGHT * statistics[2 * SPREAD] ** 2
    scoring.mean_square += (square - scoring.mean_square) / settings.score_memory
    statistics[SCORE] = math.sqrt(scoring.mean_square + (scoring.slow_square if width > 1 else 0.0))
    rarity = calibration.log_return_period(limits.tails[SCORE], statistics[SCORE])
    lifted = math.log1p(math.exp(limits.depth + math.log1p(beyond) / 5)) if beyond > 0 else 0.0
    scoring.fading_for = 4 * settings.score_memory if beyond > 0 else max(scoring.fading_for - 1, 0.0)
    if scoring.fading_for:
        return (max(lifted, rarity) + math.log(max(now / SCORE_BOUND, 1.0))) / math.log(10.0)
    over = max(rarity - limits.depth + 1, 0.0)  # without an alarm, the score stays below the threshold
    return max(rarity - over + over / (over + 1), 0.0) / math.log(10.0)


@routine
def attribute(scoring: Record, own: Array, covariances: Array) -> int:
    """Sets each metric's contribution to a vector's strangest statistic, and returns the metric with the greatest."""
    k, leader, total = scoring.tail // 2, 0, 0.0
    is_joint = thresholds.is_joint(scoring.tail, len(own))
    for j in range(len(own)):
        m = own[j]
        term = joint.contribution(covariances[k], j) if is_joint else m.errors.z[k] ** 2
        m.contribution = max(term, 0.0) + 1e-300 if m.present else 0.0
        total += m.contribution
        leader = j if m.contribution > own[leader].contribution else leader
    for j in range(len(own)):
        own[j].contribution /= total
    return leader


@inline
def limit_for_one(pooled: float, width: int) -> float:
    """The size at which one metric takes a pooled statistic to its limit, with every other at its usual size."""
    return math.sqrt(max(width * (pooled**2 - 1), 0.0) + 1)


@routine
def set_band(limits: Record, metric: Record, cell: Record, width: int, settings: Record) -> None:
    """Sets the cell's forecast, and the range outside which its value alone would be strange."""
    m, tails, expected = metric, limits.tails, metric.baseline.expected[STEP]
    cell.expected = metrics.outside(m, cell, expected)
    for side in range(2):
        step, outlier = tails[2 * STEP + side].limit, tails[2 * OUTLIER + side].limit
        if width > 1:
            step, outlier = limit_for_one(tails[2 * STEP].limit, width), limit_for_one(tails[2 * OUTLIER].limit, width)
        sign = 1 - 2 * side
        first, second = errors.value_at(m.errors, m.baseline, sign * step, sign * outlier, settings)
        if width == 1 and outlier > records.LEAST_OUTLIER:
            count, wanted = min(limits.count + 1, settings.memory), limits.depth - limits.record_bonus
            record = sign * m.baseline.expected[RANGE] + records.level(limits.records[side], wanted, count, m.quantum)
            least = errors.value_at(m.errors, m.baseline, 0.0, sign * records.LEAST_OUTLIER, settings)[1]
            second = sign * min(sign * second, max(record, sign * least))
        reach = clip(max(min(sign * (first - expected), sign * (second - expected)), 0.0), 1e200)
        if side:
            cell.lower = metrics.outside(m, cell, expected - reach + m.excused_below)
        else:
            cell.upper = metrics.outside(m, cell, expected + reach + m.excused_above)
