"""The diffuse or wide part of the state, in square-root form.

The covariance is updated as if δ were known, and the factor carries what is not known of δ: the augmented filter of
de Jong (1991). Wide and narrow terms are never added, so a start of any width loses no digits. Where the first
observations are nearly collinear, `augmented.py` takes over.
"""

import math

from streamssm._jit.as_written import inline, routine
from streamssm._jit.lanes import shifted
from streamssm.kernels.kalman.algebra import Pointer, absolute_dot, add, add_outer, clear, copy, dot, scale
from streamssm.kernels.kalman.workspace import AUGMENTED, ILL_CONDITIONED, NARROW_RUN, PATIENCE, ROWS, TRACING, view

# A sum this small beside its terms is rounding, and becomes exactly 0. In a diffuse row it would count in full.
DIFFUSE_ROUNDING, FINITE_ROUNDING = 1e-10, 4e-15
# The factor adds little when the squared terms of its share of the signal are within this multiple of the rest.
LITTLE = 1e4
# A diffuse update is ill conditioned if it leaves those squared terms above this multiple of the rest.
HUGE = 1e8
# While one state stays diffuse, the other rows fade for ever. A load below this is 0, since 1 / load² would overflow.
FADED = 1e-145


@inline
def flushed(total: float, size: float, diffuse: float) -> float:
    """`total`, or 0 if it is only the rounding of terms of this size."""
    return total if abs(total) > (DIFFUSE_ROUNDING if diffuse else FINITE_ROUNDING) * size or size == math.inf else 0.0


@routine
def predict_direction(base: Pointer, direction: Pointer, diffuse: float) -> None:
    """direction = T direction."""
    k = view(base)
    copy(direction, k.column, k.stride)
    for i in range(k.m):
        total = size = 0.0
        for e in range(k.starts[i], k.starts[i + 1]):
            term = k.weights[e] * k.column[k.columns[e]]
            total, size = total + term, size + abs(term)
        direction[i] = flushed(total, size, diffuse)


@inline
def predict_factor(base: Pointer) -> None:
    """factor = factor T'."""
    k = view(base)
    for row in range(k.flags[ROWS]):
        predict_direction(base, shifted(k.factor, row * k.stride), k.diffuse[row])


@routine
def find_loads(base: Pointer, z: Pointer) -> tuple[float, float, float]:
    """loads = factor z. Returns its squared length over the diffuse rows and over the finite ones.

    The third result is the squared size of the terms of the first of these that is not 0.
    """
    k = view(base)
    diffuse = finite = diffuse_terms = finite_terms = 0.0
    for row in range(k.flags[ROWS]):
        direction = shifted(k.factor, row * k.stride)
        size = absolute_dot(z, direction, k.m)
        load = flushed(dot(z, direction, k.m), size, k.diffuse[row])
        k.loads[row] = load = 0.0 if abs(load) < FADED else load
        if k.diffuse[row]:
            diffuse, diffuse_terms = diffuse + load * load, diffuse_terms + size * size * (load != 0.0)
        else:
            finite, finite_terms = finite + load * load, finite_terms + size * size
    return diffuse, finite, diffuse_terms if diffuse > 0.0 else finite_terms


@inline
def is_ill_conditioned(diffuse: float, finite: float, terms: float, inner: float) -> bool:
    """From `find_loads` and the variance given δ: whether a diffuse update would leave the factor huge."""
    return diffuse > 0.0 and inner > 0.0 and (inner + finite) * terms > HUGE * inner * diffuse


@routine
def _reflect(base: Pointer, pivot: int, beta: float) -> float:
    """factor = (I - τ h h') factor on the rows of the pivot's kind, so that the pivot alone has a load, `beta`.

    Leaves h in `reflector`, and returns τ.
    """
    k = view(base)
    count, s, kind, tau = k.flags[ROWS], k.stride, k.diffuse[pivot], 1.0 / (beta * (beta - k.loads[pivot]))
    clear(k.column, s)
    clear(k.reflector, s)
    for row in range(count):
        k.reflector[row] = k.loads[row] - beta * (row == pivot) if k.diffuse[row] == kind else 0.0
        if k.reflector[row] != 0.0:
            add(k.reflector[row] * tau, shifted(k.factor, row * s), k.column, s)
    for row in range(count):
        if k.reflector[row] != 0.0:
            for i in range(k.m):
                before = k.factor[row * s + i]
                k.factor[row * s + i] = flushed(before - k.reflector[row] * k.column[i], abs(before), kind)
    return tau


@routine
def correct_factor(base: Pointer, i: int, z: Pointer) -> tuple[float, float]:
    """Takes the i-th scalar observation, whose gain and variance given δ are in `inner_gain` and `inner_var`.

    Sets the whole gain. Returns the observation's diffuse variance and, if that is 0, its finite one. The trace records
    δ = shift v + (I - τ h h') δ*, where δ* is the next δ with its pivot entry replaced by mix'δ.
    """
    k = view(base)
    count, s, inner = k.flags[ROWS], k.stride, k.inner_var[i]
    gain, inner_gain = shifted(k.gain, i * s), shifted(k.inner_gain, i * s)
    diffuse, finite, terms = find_loads(base, z)
    k.flags[NARROW_RUN] = k.flags[NARROW_RUN] + 1 if diffuse == 0.0 and terms <= LITTLE * inner else 0
    k.flags[ILL_CONDITIONED] |= is_ill_conditioned(diffuse, finite, terms, inner)
    if diffuse == 0.0 and finite == 0.0:
        k.trace_pivot[i] = -1.0
        copy(inner_gain, gain, s)
        return 0.0, inner
    pivot, largest = 0, 0.0
    for row in range(count):
        if (k.diffuse[row] != 0.0) == (diffuse > 0.0) and abs(k.loads[row]) > largest:
            pivot, largest = row, abs(k.loads[row])
    beta = -math.copysign(math.sqrt(diffuse if diffuse > 0.0 else finite), k.loads[pivot])
    variance = inner + finite
    weight = 1.0 / beta if diffuse > 0.0 else beta / variance
    shrink = math.sqrt(inner) / beta if diffuse > 0.0 else math.sqrt(inner / variance)
    tau, narrowed, mix = _reflect(base, pivot, beta), shifted(k.factor, pivot * s), shifted(k.trace_mix, i * s)
    scale(weight, narrowed, gain, s)
    for row in range(count):  # a diffuse pivot takes up the whole observation, so the finite rows lose their share
        share = k.loads[row] if diffuse > 0.0 and not k.diffuse[row] else 0.0
        mix[row] = shrink if row == pivot else -weight * share
        if share != 0.0:
            add(-share, gain, shifted(k.factor, row * s), s)
    if diffuse == 0.0:
        add(inner / variance, inner_gain, gain, s)
    add(-beta, inner_gain, narrowed, s)
    scale(shrink, narrowed, narrowed, s)
    if k.flags[TRACING]:
        k.trace_pivot[i], k.trace_scale[i] = pivot, tau
        k.trace_weight[i] = beta * shrink / inner if inner > 0.0 else 0.0
        copy(k.reflector, shifted(k.trace_reflector, i * s), s)
        scale(-weight * tau * k.reflector[pivot], k.reflector, shifted(k.trace_shift, i * s), s)
        k.trace_shift[i * s + pivot] = weight * k.loads[pivot] / beta
    k.diffuse[pivot] = 0.0
    return diffuse, variance


@routine
def is_narrow(base: Pointer) -> bool:
    """Whether the factor can join the covariance without loss."""
    k = view(base)
    if k.flags[NARROW_RUN] < k.flags[PATIENCE] or k.flags[AUGMENTED] or k.flags[ILL_CONDITIONED]:
        return False
    for row in range(k.flags[ROWS]):
        for i in range(k.m if k.diffuse[row] else 0):
            if k.factor[row * k.stride + i] != 0.0:
                return False
    return True


@routine
def collapse(base: Pointer) -> None:
    """cov += factor' factor, which ends the factor."""
    k = view(base)
    for row in range(k.flags[ROWS]):
        direction = shifted(k.factor, row * k.stride)
        add_outer(1.0, direction, direction, k.cov, k.m, k.stride)
    k.flags[ROWS] = 0
