"""Turns a detector's statistic into the log of its return period, from the statistic's own past.

A histogram with a long memory gives three high quantiles. A generalised Pareto tail (Pickands 1975) runs through them
and on beyond the data. Quantiles ignore how large the few greatest values were, so past incidents do not hide the next.
"""

import math

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.monitoring.settings import Record

BINS, PER_LOG, SMALLEST = 168, 24.0, 0.125  # the bins are 4% wide, from 0.125 to about 140
LOW_RATE = 0.4  # of values above the lowest of the three quantiles
TOP_RATE = 1 / 500  # the least rate of values above the highest
SHAPE_GROWTH = 0.14  # the shape of most laws is this much greater in the far tail than between the quantiles
LIGHTEST_SHAPE = -0.12  # about the normal law's at these depths
FAR = 10.0  # the log return period at which a fitted tail that has an end is replaced by one that has none
LEAST_SHAPE = 0.05  # of that one
NORMAL_FAR = 3.8  # the normal law's quantile there, less a little for steps that come together
PER_QUANTUM = 3.0  # in counts, one more is at most e³ times as rare

# What is assumed of a statistic. It varies at least as a normal one with this `mean` and the sd `noise` does.
PRIOR = np.dtype(
    [
        ("mean", "f8"),
        ("noise", "f8"),
        ("quantum", "f8"),  # the step by which it moves, in counts
        ("shape", "f8"),
        ("heaviest", "f8"),  # shape
        ("fewest", "f8"),  # values above the highest quantile
        ("normal_until", "f8"),  # the total from which a tail that is wider than the normal one is believed in full
    ]
)
TAIL = np.dtype(
    [
        ("prior", PRIOR),
        ("low", "f8"),  # the three quantiles
        ("middle", "f8"),
        ("top", "f8"),
        ("depth", "f8"),  # the log return period of `top`
        ("scale", "f8"),
        ("shape", "f8"),
        ("bonus", "f8"),  # added to the log return period: the log of the tail's share of the budget
        ("limit", "f8"),  # the value at which a step becomes strange
        ("total", "f8"),  # steps behind the counts, including those on the other side
        ("counts", "f4", (BINS,)),
    ]
)


@inline
def count(tail: Record, x: float, weight: float) -> None:
    if x > SMALLEST:
        i = min(int(PER_LOG * math.log(x / SMALLEST)), BINS - 1)
        tail.counts[i] = max(tail.counts[i] + weight, 0.0)


@inline
def log_return_period(tail: Record, x: float) -> float:
    """The log of the mean number of steps between values as high as x."""
    if x > tail.top:
        return tail.depth + math.log1p(tail.shape * (x - tail.top) / tail.scale) / tail.shape
    low = -math.log(LOW_RATE)
    if x > tail.middle:
        return tail.depth - (tail.depth - low) / 2 * (tail.top - x) / (tail.top - tail.middle)
    if x > tail.low:
        return low + (tail.depth - low) / 2 * (x - tail.low) / (tail.middle - tail.low)
    return low * x / tail.low


@inline
def level(tail: Record, depth: float) -> float:
    """The value that has this log return period: the inverse of `log_return_period`."""
    if depth > tail.depth:
        return tail.top + tail.scale * math.expm1(tail.shape * (depth - tail.depth)) / tail.shape
    low = -math.log(LOW_RATE)
    part = 2 * (depth - low) / (tail.depth - low)
    if part > 1:
        return tail.middle + (part - 1) * (tail.top - tail.middle)
    return tail.low + part * (tail.middle - tail.low) if part > 0 else tail.low * depth / low


@inline
def _growth(shape: float, depth: float) -> float:
    return math.expm1(shape * depth) / shape if shape else depth


@routine
def _find_quantiles(tail: Record, above_top: float, half: float) -> None:
    """Sets the quantiles, each with e^half times as many values above it as the next."""
    i, above, wanted = BINS - 1, 0.0, above_top
    for _ in range(3):
        while i >= 0 and above + tail.counts[i] <= wanted:
            i, above = i - 1, above + tail.counts[i]
        place = i + 1 - (wanted - above) / tail.counts[i] if i >= 0 else 0.0
        tail.top, tail.middle, tail.low = tail.middle, tail.low, SMALLEST * math.exp(place / PER_LOG)
        wanted *= math.exp(half)


@routine
def fit(tail: Record, keep: float, prior_weight: float) -> None:
    """Fits the tail to the counts and its prior, then multiplies the counts by `keep`."""
    prior, noise = tail.prior, tail.prior.noise
    n = max(tail.total, 1.0)
    top_rate = min(max(TOP_RATE, prior.fewest / n), LOW_RATE / 3)
    half = math.log(LOW_RATE / top_rate) / 2  # from one quantile to the next, in log return period
    _find_quantiles(tail, n * top_rate, half)
    tail.total *= keep
    for i in range(BINS):
        here = np.float64(tail.counts[i])
        tail.counts[i] = here * keep if here > 1e-6 else 0.0

    tail.depth = -math.log(top_rate)
    lower, upper = max(tail.middle - tail.low, 0.1 * noise), max(tail.top - tail.middle, 0.1 * noise)
    shape = 0.0 if prior.quantum > upper else math.log(upper / lower) / half + SHAPE_GROWTH
    evidence = n * top_rate * (half**2) ** 2
    shape += (prior.shape - shape) * prior_weight / (prior_weight + evidence)
    shape = min(max(shape, LIGHTEST_SHAPE), prior.heaviest)
    # An estimate from few values is raised by its standard error, since too low a tail costs more than too high a one.
    scale = (upper + lower) / _growth(-shape, 2 * half) * (1 + 1 / math.sqrt(n * LOW_RATE))
    scale = max(scale, prior.quantum / PER_QUANTUM)
    tail.shape = max(shape, LEAST_SHAPE)
    tail.scale = scale * _growth(shape, FAR - tail.depth) / _growth(tail.shape, FAR - tail.depth)
    tail.middle = max(tail.middle, tail.low * 1.001)
    # However narrow its past, a statistic may stray as a normal one does.
    tail.top = max(tail.top, tail.middle * 1.001, prior.mean + 0.4 * tail.depth * noise)
    normal = max(prior.mean + NORMAL_FAR * noise - tail.top, 0.5 * noise) / _growth(tail.shape, FAR - tail.depth)
    trust = n / max(prior.normal_until, n)
    tail.scale = normal + trust * max(tail.scale - normal, 0.0)
