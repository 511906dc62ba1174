"""Conditioning on an observation, one scalar at a time (Koopman and Durbin 2000): no inverse, and any part missing."""

import math

from streamssm._jit.as_written import inline, routine
from streamssm._jit.lanes import shifted
from streamssm.kernels.kalman.algebra import Pointer, absolute_dot, add, add_outer, clear, combine, copy, dot, scale
from streamssm.kernels.kalman.factor import correct_factor, find_loads, flushed
from streamssm.kernels.kalman.workspace import CORRELATED, ROWS, SEEN, view

LOG_2PI = math.log(2 * math.pi)
ROUNDING = 1e-14  # a variance this small beside what it was subtracted from is 0
PRECISE = 1e-3  # below this share of noise in an observation's variance, the plain update would lose digits
AGREEMENT = 1e-9  # how closely, beside its own size, an observation must repeat what is known exactly


@inline
def design_row(base: Pointer, i: int) -> Pointer:
    """The design z of the i-th scalar observation."""
    k = view(base)
    return shifted(k.whitened, i * k.stride) if k.flags[CORRELATED] else shifted(k.design, k.seen[i] * k.stride)


@routine
def _decorrelate(base: Pointer) -> None:
    """Factors the noise of the entries seen as L D L', with L in `mixing`, and applies L's inverse to the design."""
    k = view(base)
    p, s = k.p, k.stride
    for i in range(k.flags[SEEN]):
        row, whole = shifted(k.whitened, i * s), k.noise[k.seen[i]]
        copy(shifted(k.design, k.seen[i] * s), row, s)
        left = whole
        for j in range(i):
            shared = k.noise_cov[k.seen[i] * p + k.seen[j]]
            for earlier in range(j):
                shared -= k.mixing[i * p + earlier] * k.mixing[j * p + earlier] * k.variances[earlier]
            k.mixing[i * p + j] = weight = shared / k.variances[j] if k.variances[j] > 0.0 else 0.0
            left -= weight * shared
            for column in range(k.m):
                row[column] = flushed(row[column] - weight * k.whitened[j * s + column], abs(row[column]), 0.0)
        k.variances[i] = 0.0 if left <= ROUNDING * whole else left


@routine
def _correct_precisely(base: Pointer, z: Pointer, noise: float, variance: float, gain: Pointer) -> float:
    """Joseph's form (I - K z') P (I - K z')' + K h K' in O(m²), for a noise h that is small or 0."""
    k = view(base)
    m, s, size = k.m, k.stride, 0.0
    for j in range(m):
        k.column[j] = k.cov[j * s + j]
        size += z[j] * z[j] * abs(k.column[j])
    if noise == 0.0 and variance <= ROUNDING * size:
        clear(gain, s)
        return 0.0
    variance = max(variance, noise)
    for j in range(m):
        gain[j] = k.cov_z[j] / variance
    add_outer(-1.0, k.cov_z, gain, k.cov, m, s)
    combine(z, k.cov, k.leak, m, s)
    add(-noise, gain, k.leak, s)
    add_outer(-1.0, gain, k.leak, k.cov, m, s)
    for j in range(m if noise == 0.0 else 0):
        if k.cov[j * s + j] <= ROUNDING * k.column[j]:
            for other in range(m):
                k.cov[j * s + other] = k.cov[other * s + j] = 0.0
    return variance


@inline
def select_entries(base: Pointer) -> int:
    """Turns the entries of y that are present into independent scalar observations, and counts them."""
    k, count = view(base), 0
    for i in range(k.p):
        if not math.isnan(k.y[i]):
            k.seen[count], k.variances[count] = i, k.noise[i]
            count += 1
    k.flags[SEEN] = count
    if k.flags[CORRELATED]:
        _decorrelate(base)
    return count


@inline
def correct_cov(base: Pointer) -> None:
    """For each scalar observation: F = z'P z + h, K = P z / F and P -= K z'P. Keeps K and the terms of the density."""
    k = view(base)
    m, s, count = k.m, k.stride, select_entries(base)
    wide = k.flags[ROWS] > 0
    for i in range(count):
        z, noise, gain = design_row(base, i), k.variances[i], shifted(k.inner_gain if wide else k.gain, i * s)
        combine(z, k.cov, k.cov_z, m, s)
        variance, unbounded = dot(z, k.cov_z, m) + noise, 0.0
        if noise > PRECISE * variance and variance >= noise:
            scale(1.0 / variance, k.cov_z, gain, s)
            add_outer(-1.0, k.cov_z, gain, k.cov, m, s)
        else:
            variance = _correct_precisely(base, z, noise, variance, gain)
        k.inner_var[i] = variance
        if wide:
            unbounded, variance = correct_factor(base, i, z)
        k.precision[i] = 0.0 if unbounded > 0.0 else 1.0 / variance
        k.constant[i] = -0.5 * (LOG_2PI + math.log(unbounded if unbounded > 0.0 else variance))


@inline
def correct_mean(base: Pointer) -> float:
    """For each scalar observation: v = y - d - z'next_mean and next_mean += K v.

    Returns log p(y), the sum of -(log 2πF + v² / F) / 2; or NaN if y contradicts what is known exactly.
    """
    k = view(base)
    logp = 0.0
    for i in range(k.flags[SEEN]):
        z, entry = design_row(base, i), k.seen[i]
        value = k.y[entry] - k.offset[entry]
        for j in range(i if k.flags[CORRELATED] else 0):
            value -= k.mixing[i * k.p + j] * k.whitened_y[j]
        k.whitened_y[i] = value
        k.innovation[i] = innovation = value - dot(z, k.next_mean, k.m)
        if k.precision[i] == math.inf:
            size = abs(k.y[entry]) + abs(k.offset[entry]) + absolute_dot(z, k.next_mean, k.m)
            if not abs(innovation) <= AGREEMENT * size < math.inf:
                return math.nan
        else:
            logp += k.constant[i] - 0.5 * k.precision[i] * innovation * innovation
            for j in range(k.m):
                k.next_mean[j] += k.gain[i * k.stride + j] * innovation
    return logp


@routine
def forecast_variances(base: Pointer) -> None:
    """forecast_var = diag(Z P Z' + H), which is infinite where the signal is diffuse."""
    k = view(base)
    for i in range(k.p):
        z = shifted(k.design, i * k.stride)
        combine(z, k.cov, k.cov_z, k.m, k.stride)
        diffuse, finite, _ = find_loads(base, z)
        variance = max(dot(z, k.cov_z, k.m), 0.0) + finite + k.noise[i]
        k.forecast_var[i] = math.inf if diffuse > 0.0 else variance


@routine
def forecast_means(base: Pointer) -> None:
    """forecast_mean = Z next_mean + d."""
    k = view(base)
    for i in range(k.p):
        k.forecast_mean[i] = k.offset[i] + dot(shifted(k.design, i * k.stride), k.next_mean, k.m)
