"""What one scalar observation says to each of many Gaussian beliefs about its signal.

A belief is N(signal, spread). Each kernel fills its log predictive density, and the `pull` and `shrink` that give the
posterior's moments: signal + spread × pull, and spread × shrink.
"""

import math

import numpy as np

from streamssm._jit.decorators import borrowing
from streamssm.core.types import Array
from streamssm.filters.gaussian.laplace.correction import correct_signal
from streamssm.models.families.compiled import LogDensity
from streamssm.particles._maths import LOG_2PI, exp, log, log_gamma

# The rows of `scratch`. From LOADS on stands the covariance of each state with the signal.
SIGNAL, SPREAD, LOGP, PULL, SHRINK, _TOTAL, _SECOND, LOADS = range(8)
_MOST_SCALES = 400


@borrowing
def gaussian(y: float, var: float, scales: Array, n: int, scratch: Array) -> None:
    """Belief i has noise of variance `var × scales[i]`."""
    signal, spread, logp, pull, shrink = scratch[SIGNAL], scratch[SPREAD], scratch[LOGP], scratch[PULL], scratch[SHRINK]
    for i in range(n):
        total = spread[i] + var * scales[i]
        pull[i] = (y - signal[i]) / total if total > 0.0 else 0.0
        shrink[i] = var * scales[i] / total if total > 0.0 else 1.0
    for i in range(n):
        total = spread[i] + var * scales[i]
        value = -0.5 * (LOG_2PI + log(total) + (y - signal[i]) * pull[i])
        logp[i] = value if total > 0.0 else -np.inf


@borrowing
def student_t(y: float, df: float, var: float, scales: Array, n: int, scratch: Array) -> None:
    """The noise is Gaussian given a gamma precision λ, which the trapezoid rule integrates out in log λ."""
    signal, spread, logp, pull, shrink = scratch[SIGNAL], scratch[SPREAD], scratch[LOGP], scratch[PULL], scratch[SHRINK]
    total, second = scratch[_TOTAL], scratch[_SECOND]
    half, square = 0.5 * df, var * (df - 2.0) / df
    worst = 0.0
    for i in range(n):
        worst = max(worst, (y - signal[i]) ** 2 / (spread[i] + square * scales[i]))
    for i in range(n):
        # Near the answer, so that the sums neither overflow nor vanish.
        logp[i] = -(half + 0.5) * log(1.0 + (y - signal[i]) ** 2 / (df * (spread[i] + square * scales[i])))
    for i in range(n):
        total[i] = second[i] = pull[i] = shrink[i] = 0.0
    width = 1.0 / math.sqrt(half + 0.5)
    high = math.log(1.0 + 6.0 * width + 8.0 * width**2)
    low = -math.log1p(min(worst, 1e300) / df) - 4.0 * width - 8.0 * width**2
    count = min(int((high - low) / (0.8 * width)) + 1, _MOST_SCALES)
    step = (high - low) / count
    for j in range(count + 1):
        u = high - j * step
        log_weight, noise = half * (u - math.expm1(u)), square * math.exp(-u)
        for i in range(n):
            precision = 1.0 / (spread[i] + noise * scales[i])
            slope = (y - signal[i]) * precision
            weight = exp(log_weight - 0.5 * (y - signal[i]) * slope - logp[i]) * math.sqrt(precision)
            total[i] += weight
            pull[i] += weight * slope
            second[i] += weight * slope * slope
            shrink[i] += weight * noise * scales[i] * precision
    constant = math.log(step) + half * (math.log(half) - 1.0) - log_gamma(half) - 0.5 * LOG_2PI
    for i in range(n):
        inverse = 1.0 / total[i] if total[i] > 0.0 else 0.0
        pull[i] *= inverse
        shrink[i] = shrink[i] * inverse + spread[i] * max(second[i] * inverse - pull[i] ** 2, 0.0)
    for i in range(n):
        logp[i] += log(total[i]) + constant


@borrowing
def other(density: LogDensity, y: float, arguments: Array, n: int, scratch: Array) -> None:
    """Any other built-in family, by the quadrature of `LaplaceFilter`."""
    for i in range(n):
        signal, spread = scratch[SIGNAL, i], scratch[SPREAD, i]
        logp, mean, var = correct_signal(density, y, arguments, signal, spread)
        moved = spread > 0.0 and logp > -np.inf
        scratch[LOGP, i] = logp if logp > -np.inf else -np.inf
        scratch[PULL, i] = (mean - signal) / spread if moved else 0.0
        scratch[SHRINK, i] = var / spread if moved else 1.0
