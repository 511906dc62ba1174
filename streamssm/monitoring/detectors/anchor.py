"""The distance of a value, less its seasons, from the mean of all that the stream remembers.

The forecaster starts again from a level that has been accepted, so that the next incident is seen. The anchor does not:
a new level stays rare, and keeps the score raised, until it makes up a fair part of the stream's past.
"""

import math

import numpy as np

from streamssm._jit.as_written import inline
from streamssm.monitoring.forecasters.baseline import SEASONAL, STEP
from streamssm.monitoring.robust import clip
from streamssm.monitoring.settings import Record

ANCHOR = np.dtype([(name, "f8") for name in ("count", "mean", "variance", "sd", "z")])


@inline
def measure(anchor: Record, errors: Record, baseline: Record, x: float) -> None:
    """Sets z for the value x. An empty anchor starts from the long-run level."""
    if not anchor.count:
        anchor.count, anchor.variance = errors.age[SEASONAL], errors.variance[SEASONAL]
        anchor.mean = baseline.expected[SEASONAL] - baseline.effect
    anchor.sd = max(math.sqrt(anchor.variance), errors.sd[STEP] / 2)
    anchor.z = (x - baseline.effect - anchor.mean) / anchor.sd


@inline
def learn(anchor: Record, settings: Record) -> None:
    anchor.count += 1
    error, gain = anchor.sd * clip(anchor.z, settings.error_bound), 1 / min(anchor.count, settings.memory)
    anchor.mean += gain * error
    anchor.variance += gain * (error * error - anchor.variance)
