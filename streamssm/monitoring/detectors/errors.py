"""The detectors of one metric. Each is a statistic of the forecast errors, divided by its own long-run size.

STEP     the one-step error: sudden moves, however the stream wanders
OUTLIER  a weighted sum of the errors against all four references: values that are out of place at every time scale
SHIFT    a fast mean of the bounded error against the local level: changes of level
DRIFT    a slow mean of the bounded error against the long-run level and seasons: small changes, and slow sags
SPREAD   the log of the mean size of the moves from one value to the next: changes of variance, and a stuck stream
"""

import math

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.monitoring.forecasters.baseline import LOCAL, REFERENCES, SEASONAL, STEP
from streamssm.monitoring.robust import clip
from streamssm.monitoring.settings import Record

DETECTORS = 5
OUTLIER, SHIFT, DRIFT, SPREAD = range(1, DETECTORS)  # and STEP, which is 0 here too
LEAST_MOVE = 0.02  # in standard deviations: keeps the log finite for a stuck stream

ERRORS = np.dtype(
    [
        ("floor", "f8"),  # no reference's errors count as smaller than this
        ("error", "f8", (REFERENCES,)),
        ("variance", "f8", (REFERENCES,)),
        ("sd", "f8", (REFERENCES,)),  # for the present row
        ("bound", "f8", (REFERENCES,)),
        ("age", "f8", (REFERENCES,)),
        ("last", "f8"),  # the last value less its seasons
        ("roughness", "f8"),  # the recent mean size of a move, in standard deviations
        ("usual_roughness", "f8"),  # the long-run mean of its log
        ("raw", "f8", (DETECTORS,)),
        ("raw_variance", "f8", (DETECTORS,)),
        ("raw_age", "f8"),
        ("unit", "f8", (DETECTORS,)),  # what `raw` is divided by
        ("z", "f8", (DETECTORS,)),
        ("since", "f8", (DETECTORS,)),  # the position at which each last left its ordinary range
    ]
)


@inline
def gain_at(age: float, memory: float) -> float:
    """Weighs values by their age at first, so that the errors of the first forecasts are soon forgotten."""
    return 1 / min(age / 2 + 0.5, memory)


@inline
def weight(settings: Record, reference: int) -> float:
    if reference < SEASONAL:
        return settings.step_weight if reference == STEP else settings.local_weight
    return settings.seasonal_weight if reference == SEASONAL else settings.range_weight


@inline
def memory_of(settings: Record, detector: int) -> float:
    if detector == SHIFT:
        return settings.shift_memory
    return settings.drift_memory if detector == DRIFT else settings.spread_memory


@routine
def set_scales(errors: Record, widening: float, settings: Record) -> None:
    """Sets the scales for the present row, whose one-step variance is `widening` times the usual one."""
    e = errors
    for k in range(REFERENCES):
        e.sd[k] = max(math.sqrt(e.variance[k]), e.floor)
    e.sd[STEP] = max(min(e.sd[STEP] * math.sqrt(widening), math.sqrt(2) * e.sd[SEASONAL]), e.sd[STEP])
    for k in range(REFERENCES):
        e.bound[k] = settings.error_bound * e.sd[k]
    # A mean of gain g varies at least as that of white noise does, and more cannot be ruled out while it is young.
    e.unit[STEP], e.unit[OUTLIER] = 1.0, max(math.sqrt(e.raw_variance[OUTLIER]), 2.0)
    for k in range(SHIFT, DETECTORS):
        memory = memory_of(settings, k)
        e.unit[k] = math.sqrt(max(e.raw_variance[k], 0.3 / memory) + (memory / (e.raw_age + 1)) ** 2)


@routine
def measure(errors: Record, baseline: Record, x: float, position: float, tie_rate: float, settings: Record) -> None:
    """Finds each detector's statistic for the value x."""
    e, total = errors, 0.0
    for k in range(REFERENCES):
        e.error[k] = x - baseline.expected[k]
        total += weight(settings, k) * e.error[k] / e.sd[k]
    e.raw[STEP], e.raw[OUTLIER] = e.error[STEP] / e.sd[STEP], total
    e.raw[SHIFT] += (clip(e.error[LOCAL] / e.sd[LOCAL], settings.mean_bound) - e.raw[SHIFT]) / settings.shift_memory
    slow = clip(e.error[SEASONAL] / e.sd[SEASONAL], settings.mean_bound)
    e.raw[DRIFT] += (slow - e.raw[DRIFT]) / settings.drift_memory
    move = abs(x - baseline.effect - baseline.growth - e.last) / max(math.sqrt(e.variance[STEP]), e.floor)
    e.last = x - baseline.effect
    e.roughness += (
        min(max(move, LEAST_MOVE, tie_rate**2), settings.error_bound) - e.roughness
    ) / settings.spread_memory
    e.raw[SPREAD] = math.log(e.roughness) - e.usual_roughness
    for k in range(DETECTORS):
        if k < SHIFT or abs(e.z[k]) < 1.5:
            e.since[k] = position
        e.z[k] = e.raw[k] / e.unit[k]


@routine
def learn(errors: Record, strange: bool, settings: Record) -> None:
    """Adds the present row to the long-run sizes."""
    e = errors
    for k in range(REFERENCES):
        e.age[k] += 1
        square = min(abs(e.error[k]), e.bound[k] / (1 + strange)) ** 2
        e.variance[k] += (square - e.variance[k]) * gain_at(e.age[k], settings.memory)
    e.raw_age += 1
    gain = gain_at(e.raw_age, settings.memory)
    e.usual_roughness += gain * clip(e.raw[SPREAD], settings.mean_bound * e.unit[SPREAD])
    for k in range(OUTLIER, DETECTORS):
        bound = settings.error_bound if k == OUTLIER and not strange else settings.mean_bound
        e.raw_variance[k] += (clip(e.raw[k], bound * e.unit[k]) ** 2 - e.raw_variance[k]) * gain


@routine
def forget_means(errors: Record, also_spread: bool) -> None:
    """Empties the moving means, which would otherwise go on telling of an excursion that is over."""
    for k in range(SHIFT, SPREAD + also_spread):
        errors.raw[k] = errors.z[k] = 0.0
    if also_spread:
        errors.roughness = math.exp(errors.usual_roughness)


@inline
def quantum_of(errors: Record, quantum: float, detector: int, settings: Record) -> float:
    """How much a step of `quantum` in the value moves the STEP or the OUTLIER statistic."""
    total = 0.0
    for k in range(REFERENCES):
        total += weight(settings, k) / errors.sd[k]
    return quantum * (1 / errors.sd[STEP] if detector == STEP else total / errors.unit[OUTLIER])


@inline
def value_at(errors: Record, baseline: Record, step: float, outlier: float, settings: Record) -> tuple[float, float]:
    """The values at which the STEP and the OUTLIER statistic would be `step` and `outlier`."""
    precision = centre = 0.0
    for k in range(REFERENCES):
        part = weight(settings, k) / errors.sd[k]
        precision, centre = precision + part, centre + part * baseline.expected[k]
    return baseline.expected[STEP] + step * errors.sd[STEP], (centre + outlier * errors.unit[OUTLIER]) / precision
