"""What one scalar observation says to each of many Gaussian beliefs about its signal.

A belief is N(signal, signal_var). Each kernel fills its log predictive density, and the `score` and `shrink` that give
the posterior's moments: signal + signal_var × score, and signal_var × shrink.
"""

import math

import numpy as np

from streamssm._jit.decorators import borrowing
from streamssm.core.types import Array
from streamssm.filters.gaussian.laplace.correction import correct_signal
from streamssm.models.families.compiled import LogDensity
from streamssm.particles._maths import LOG_2PI, exp, log, log_gamma

# The rows of `scratch`. From LOADS on stands the covariance of each state with the signal.
SIGNAL, SIGNAL_VAR, LOGP, SCORE, SHRINK, _TOTAL, _SECOND, LOADS = range(8)
_MOST_SCALES = 400


@borrowing
def gaussian(y: float, var: float, scales: Array, n: int, scratch: Array) -> None:
    """With H = var × scales[i] and F = signal_var + H: y ~ N(signal, F), score = (y - signal) / F, shrink = H / F."""
    signal, signal_var = scratch[SIGNAL], scratch[SIGNAL_VAR]
    logp, score, shrink = scratch[LOGP], scratch[SCORE], scratch[SHRINK]
    for i in range(n):
        total = signal_var[i] + var * scales[i]
        score[i] = (y - signal[i]) / total if total > 0.0 else 0.0
        shrink[i] = var * scales[i] / total if total > 0.0 else 1.0
    for i in range(n):
        total = signal_var[i] + var * scales[i]
        value = -0.5 * (LOG_2PI + log(total) + (y - signal[i]) * score[i])
        logp[i] = value if total > 0.0 else -np.inf


@borrowing
def student_t(y: float, df: float, var: float, scales: Array, n: int, scratch: Array) -> None:
    """The noise is Gaussian given a gamma precision λ, which the trapezoid rule integrates out in log λ."""
    signal, signal_var = scratch[SIGNAL], scratch[SIGNAL_VAR]
    logp, score, shrink = scratch[LOGP], scratch[SCORE], scratch[SHRINK]
    total, second = scratch[_TOTAL], scratch[_SECOND]
    half, square = 0.5 * df, var * (df - 2.0) / df
    worst = 0.0
    for i in range(n):
        worst = max(worst, (y - signal[i]) ** 2 / (signal_var[i] + square * scales[i]))
    for i in range(n):
        # Near the answer, so that the sums neither overflow nor vanish.
        logp[i] = -(half + 0.5) * log(1.0 + (y - signal[i]) ** 2 / (df * (signal_var[i] + square * scales[i])))
    for i in range(n):
        total[i] = second[i] = score[i] = shrink[i] = 0.0
    width = 1.0 / math.sqrt(half + 0.5)
    high = math.log(1.0 + 6.0 * width + 8.0 * width**2)
    low = -math.log1p(min(worst, 1e300) / df) - 4.0 * width - 8.0 * width**2
    count = min(int((high - low) / (0.8 * width)) + 1, _MOST_SCALES)
    step = (high - low) / count
    for j in range(count + 1):
        u = high - j * step
        log_weight, noise = half * (u - math.expm1(u)), square * math.exp(-u)
        for i in range(n):
            precision = 1.0 / (signal_var[i] + noise * scales[i])
            slope = (y - signal[i]) * precision
            weight = exp(log_weight - 0.5 * (y - signal[i]) * slope - logp[i]) * math.sqrt(precision)
            total[i] += weight
            score[i] += weight * slope
            second[i] += weight * slope * slope
            shrink[i] += weight * noise * scales[i] * precision
    constant = math.log(step) + half * (math.log(half) - 1.0) - log_gamma(half) - 0.5 * LOG_2PI
    for i in range(n):
        inverse = 1.0 / total[i] if total[i] > 0.0 else 0.0
        score[i] *= inverse
        shrink[i] = shrink[i] * inverse + signal_var[i] * max(second[i] * inverse - score[i] ** 2, 0.0)
    for i in range(n):
        logp[i] += log(total[i]) + constant


@borrowing
def other(density: LogDensity, y: float, arguments: Array, n: int, scratch: Array) -> None:
    """Any other built-in family, by the quadrature of `LaplaceFilter`."""
    for i in range(n):
        signal, signal_var = scratch[SIGNAL, i], scratch[SIGNAL_VAR, i]
        logp, mean, var = correct_signal(density, y, arguments, signal, signal_var)
        moved = signal_var > 0.0 and logp > -np.inf
        scratch[LOGP, i] = logp if logp > -np.inf else -np.inf
        scratch[SCORE, i] = (mean - signal) / signal_var if moved else 0.0
        scratch[SHRINK, i] = var / signal_var if moved else 1.0
