"""Follows a metric while it is away from its forecast, and moves the baseline if it stays there.

The baseline learns nothing during an excursion, so a score stays high for as long as the values are out of place.
"""

import math

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.monitoring.detectors import errors
from streamssm.monitoring.detectors.errors import SPREAD
from streamssm.monitoring.forecasters import baseline, jobs
from streamssm.monitoring.forecasters.baseline import RANGE, REFERENCES, SEASONAL, STEP
from streamssm.monitoring.settings import Record

LINE_MEMORY = 48
ORDINARY = 2.0  # standard deviations within which a value is back in its place
CLEAR = 5.0  # standard deviations beyond which noise does not reach
BACK = 0.3  # a value has come back when this part of its displacement is left

EXCURSION = np.dtype(
    [
        ("reference", "i8"),  # of the baseline, from which the displacement is measured
        ("sudden", "i8"),  # whether it began, or last moved, with a jump
        ("jumped", "i8"),  # at the present row
        ("is_return", "i8"),
        ("count", "i8"),  # values since the last jump
        ("level", "f8"),  # a line through the displacements since then, and its mean squared error
        ("slope", "f8"),
        ("misfit", "f8"),
        ("peak", "f8"),  # the greatest size of `level`
        ("burst", jobs.BURST),
        # Before the last accepted change:
        ("former_until", "f8"),  # the elapsed steps up to which it is remembered
        ("former_at", "f8"),
        ("former_level", "f8"),
        ("former_growth", "f8"),
        ("former_roughness", "f8"),
        ("former_variance", "f8", (REFERENCES,)),
    ]
)


@inline
def displacement(metric: Record) -> float:
    return metric.errors.error[metric.excursion.reference]


@inline
def _sd(metric: Record) -> float:
    return metric.errors.sd[metric.excursion.reference]


@routine
def begin(metric: Record, pace: Record) -> None:
    """Starts an excursion from the reference against which the value is most out of place."""
    trip, e = metric.excursion, metric.errors
    trip.reference, strangest = STEP, 1.5 * abs(e.error[STEP]) / e.sd[STEP]
    for k in range(STEP + 1, RANGE):
        if abs(e.error[k]) / e.sd[k] > strangest:
            trip.reference, strangest = k, abs(e.error[k]) / e.sd[k]
    trip.sudden, trip.jumped = abs(e.z[STEP]) > 2 * ORDINARY, 0
    trip.count, trip.level, trip.slope, trip.misfit, trip.peak = 0, 0.0, 0.0, 0.0, 0.0
    trip.is_return = metric.present and is_returning(metric, pace, False)
    if trip.is_return:  # the burst that was accepted as a new level ends here
        trip.burst.end = pace.position + pace.offset
    else:
        trip.burst.start, trip.burst.low, trip.burst.high = pace.position + pace.offset, 0.0, 0.0


@inline
def is_far(metric: Record) -> bool:
    """Whether the excursion's level is more than noise."""
    return abs(metric.excursion.level) > 1.5 * ORDINARY * _sd(metric)


@routine
def is_displaced(metric: Record) -> bool:
    """Whether the value is still away. If it has come back, the moving means are told so."""
    trip, now, sd = metric.excursion, displacement(metric), _sd(metric)
    returned = abs(trip.level) > CLEAR * sd and abs(now) < BACK * abs(trip.level)
    if returned or (trip.count > 8 and abs(trip.level) < min(BACK * trip.peak, sd) and trip.peak > ORDINARY * sd):
        errors.forget_means(metric.errors, returned and trip.count >= 8 and trip.level**2 > 4 * trip.misfit)
    return abs(now) > ORDINARY * sd and now * trip.level > 0 and is_far(metric)


@routine
def follow(metric: Record, pace: Record) -> None:
    """Adds the present displacement to the line, or starts the line again after a jump."""
    trip, now = metric.excursion, displacement(metric)
    error = now - trip.level - trip.slope
    noise = max(metric.errors.variance[STEP], metric.errors.floor**2, trip.misfit)
    trip.jumped = (trip.count >= 4 or trip.jumped) and error * error > (1.5 * CLEAR) ** 2 * noise
    if trip.jumped:  # or else far louder noise would be all jumps
        trip.misfit = 1.25 * noise
    if trip.jumped or trip.count == 0:
        trip.count, trip.level, trip.slope, trip.sudden = 1, now, 0.0, trip.sudden | trip.jumped
    else:
        trip.count += 1
        n = min(trip.count, LINE_MEMORY)
        trip.misfit += (error * error - trip.misfit) / min(n, 16)
        # A line through a few values says less than their mean.
        trip.level += trip.slope + error * ((4 * n - 2) / (n * (n + 1)) if n > 4 else 1 / n)
        trip.slope += error * 6 / (n * (n + 1)) if n > 4 else 0.0
    trip.peak = max(trip.peak, abs(trip.level))
    if abs(now) > CLEAR * _sd(metric) and not trip.is_return and trip.burst.start <= pace.position + pace.offset:
        burst = trip.burst
        burst.end, burst.low, burst.high = pace.position + pace.offset, min(burst.low, now), max(burst.high, now)


@inline
def has_recovered(metric: Record) -> bool:
    """Whether the excursion ended because the value came back, and not because the forecast grew vague."""
    return abs(displacement(metric)) < max(
        0.6 * metric.excursion.peak, 1.5 * ORDINARY * math.sqrt(metric.errors.variance[STEP])
    )


@inline
def _former_level(trip: Record, pace: Record) -> float:
    return trip.former_level + trip.former_growth * (pace.elapsed - trip.former_at)


@routine
def is_returning(metric: Record, pace: Record, by_spread: bool) -> bool:
    """Whether the metric is on its way back to where it was before the last accepted change."""
    trip, b, e = metric.excursion, metric.baseline, metric.errors
    if trip.former_until <= pace.elapsed:
        return False
    rougher = trip.former_roughness - e.usual_roughness
    if by_spread and abs(rougher) > 0.3:
        return 0 < e.raw[SPREAD] / rougher < 1.5
    level, former = metric.x - b.effect, _former_level(trip, pace)
    gap = former - baseline.long_level(b)
    reach = 2 * ORDINARY * max(math.sqrt(trip.former_variance[SEASONAL]), e.floor) + 0.1 * abs(gap)
    if trip.sudden and abs(gap) > 1.5 * reach:
        return abs(level - former) < reach
    return displacement(metric) * gap > 0 and (level - former) * np.sign(gap) < reach


@routine
def remember_level(metric: Record, pace: Record, settings: Record) -> None:
    """Keeps the baseline as the old normal. A change that comes in stages keeps the one from before the first."""
    trip, b = metric.excursion, metric.baseline
    if trip.former_until <= pace.elapsed or pace.elapsed - trip.former_at > settings.stuck_after:
        trip.former_at, trip.former_growth = pace.elapsed, b.growth
        trip.former_level = b.expected[trip.reference] - b.effect - metric.absorbed
        trip.former_roughness = metric.errors.usual_roughness
        for k in range(REFERENCES):
            trip.former_variance[k] = metric.errors.variance[k]
    trip.former_until = pace.elapsed + settings.memory


@routine
def accept(metric: Record, pace: Record, returning: bool, settings: Record) -> bool:
    """Makes the metric's present level, slope and noise its normal. Returns whether any of them had changed."""
    trip, b, e = metric.excursion, metric.baseline, metric.errors
    noise = math.sqrt(max(trip.misfit, e.floor**2))
    sloped = trip.count > LINE_MEMORY // 2 and abs(trip.slope) * trip.count > 1.5 * CLEAR * noise
    moved = sloped or returning or abs(trip.level) > 0.6 * _sd(metric)
    rescaled = abs(e.z[SPREAD]) > 1.5 * ORDINARY
    if (moved or rescaled) and not returning:
        remember_level(metric, pace, settings)
    level = b.expected[trip.reference] - b.effect + trip.level - metric.absorbed
    if moved:
        baseline.restart(b, level, b.growth + sloped * trip.slope, max(trip.count, 8))
        if sloped:
            b.line_loss, b.mean_loss = noise**2, 16 * noise**2
    if moved and not (trip.sudden or returning):  # the stream wanders more than was thought
        e.raw_age, e.age[SEASONAL] = min(e.raw_age / 2 + 2 * LINE_MEMORY, e.raw_age), e.age[SEASONAL] / 2 + LINE_MEMORY
    if rescaled:
        added = max(trip.misfit - e.variance[STEP], 0.0) if e.raw[SPREAD] > 0 else 0.0
        for k in range(REFERENCES):
            e.variance[k] += added
            e.age[k] = min(e.age[k], 2 * LINE_MEMORY if added > e.variance[STEP] / 2 else settings.level_memory)
        if added > 0.99 * e.variance[STEP]:  # it is another stream
            e.raw_age = 8.0
        if added:
            e.roughness = math.exp(e.usual_roughness)
        else:
            e.usual_roughness += e.raw[SPREAD]
    if returning:
        gap = abs(level - _former_level(trip, pace))
        if gap < 0.25 * trip.peak + ORDINARY * math.sqrt(trip.former_variance[SEASONAL]):
            trip.former_until = 0.0
            e.usual_roughness, e.roughness = trip.former_roughness, math.exp(trip.former_roughness)
            for k in range(REFERENCES):
                e.variance[k] = trip.former_variance[k]
    errors.forget_means(e, True)
    return moved or rescaled
