"""The one-step forecast: exponential smoothers side by side, of which the one with the least recent error speaks.

Each is the steady state of a Kalman filter for a local level or a local linear trend (Harvey 1989).
"""

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.monitoring.robust import clip
from streamssm.monitoring.settings import Record

LEVEL_GAINS = np.array([1 / 256, 1 / 32, 1 / 8, 1 / 3, 0.6, 1.0, 1 / 16, 0.25, 0.8])
SLOPE_GAINS = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1 / 512, 0.03, 0.4])
COUNT = len(LEVEL_GAINS)
REACH = 2 / LEVEL_GAINS  # in steps, about the stretch from which each has learnt its slope
LOSS_MEMORY = 256

SMOOTHERS = np.dtype(
    [
        ("best", "i8"),
        ("age", "i8"),  # values behind the levels
        ("loss_age", "i8"),
        ("level", "f8", (COUNT,)),
        ("slope", "f8", (COUNT,)),  # beyond the stream's steady growth
        ("loss", "f8", (COUNT,)),
    ]
)


@inline
def forecast(smoothers: Record, i: int, ahead: float) -> float:
    """Smoother i's forecast. A slope is trusted only as far ahead as its `REACH`."""
    return smoothers.level[i] + smoothers.slope[i] * clip(ahead, REACH[i])


@inline
def widening(smoothers: Record, ahead: float) -> float:
    """The variance of a forecast h steps ahead over that of one step: 1 + (h - 1) α² for the gain α."""
    return 1 + max(abs(ahead) - 1, 0.0) * LEVEL_GAINS[smoothers.best] ** 2


@routine
def learn(smoothers: Record, x: float, ahead: float, growth: float, bound: float) -> None:
    """Takes a value `ahead` steps after the last, when the stream has grown by `growth`. Errors are cut to `bound`."""
    smoothers.age += 1
    smoothers.loss_age += 1
    per_age, skipped = 1 / smoothers.age, max(abs(ahead) - 1, 0.0)
    weight = 0.0 if skipped else 1 / min(smoothers.loss_age, LOSS_MEMORY)  # losses are those of one step
    for i in range(COUNT):
        expected = forecast(smoothers, i, ahead) + growth
        error, gain = x - expected, max(LEVEL_GAINS[i], per_age)
        if skipped:  # the Kalman gain after missing values
            gain = 1 - (1 - gain) / (1 + skipped * gain * gain)
        smoothers.loss[i] += weight * (min(abs(error), bound) ** 2 - smoothers.loss[i])
        error = clip(error, max(bound, 3 * np.sqrt(smoothers.loss[i])))
        smoothers.level[i] = expected + gain * error
        smoothers.slope[i] += SLOPE_GAINS[i] / (1 + skipped) * error
    for i in range(COUNT):
        if smoothers.loss[i] < 0.98 * smoothers.loss[smoothers.best]:
            smoothers.best = i
