"""The diffuse or wide part of the state, in square-root form.

The covariance is updated as if δ were known, and the factor carries what is not known of δ: the augmented filter of
de Jong (1991). Wide and narrow terms are never added, so a start of any width, and regressors that are nearly
collinear at first, lose no digits.
"""

import math

from streamssm._jit.as_written import inline, routine
from streamssm._jit.lanes import shifted
from streamssm.kernels.kalman.algebra import Pointer, absolute_dot, add, add_outer, clear, copy, dot, scale
from streamssm.kernels.kalman.workspace import CALM, PATIENCE, ROWS, TRACING, view

# A sum this small beside its terms is rounding, and becomes exactly 0. In a flat row any remainder would count in full.
FLAT_ROUNDING, FINITE_ROUNDING = 1e-10, 4e-15
# The factor adds little when the squared terms of its share of the signal are within this multiple of the rest.
LITTLE = 1e4


@inline
def flushed(total: float, size: float, flat: float) -> float:
    return total if abs(total) > (FLAT_ROUNDING if flat else FINITE_ROUNDING) * size or size == math.inf else 0.0


@routine
def predict_factor(base: Pointer) -> None:
    k = view(base)
    for row in range(k.flags[ROWS]):
        direction = shifted(k.factor, row * k.stride)
        copy(direction, k.column, k.stride)
        for i in range(k.m):
            total = size = 0.0
            for e in range(k.starts[i], k.starts[i + 1]):
                term = k.weights[e] * k.column[k.columns[e]]
                total, size = total + term, size + abs(term)
            direction[i] = flushed(total, size, k.flat[row])


@routine
def find_loads(base: Pointer, z: Pointer) -> tuple[float, float, float]:
    """loads = factor @ z. Returns its squared length over the flat rows and the finite ones, and the latter's terms."""
    k = view(base)
    flat = finite = terms = 0.0
    for row in range(k.flags[ROWS]):
        direction = shifted(k.factor, row * k.stride)
        size = absolute_dot(z, direction, k.m)
        k.loads[row] = load = flushed(dot(z, direction, k.m), size, k.flat[row])
        if k.flat[row]:
            flat += load * load
        else:
            finite, terms = finite + load * load, terms + size * size
    return flat, finite, terms


@routine
def _narrow(base: Pointer, rows: Pointer, width: int, pivot: int, beta: float, weight: float, out: Pointer) -> None:
    """Reflects the rows of the pivot's kind, so that the pivot alone meets the observation, with the load `beta`.

    `out` becomes that row times `weight`. A flat pivot takes up the whole observation, so finite rows lose their share.
    """
    k = view(base)
    count, s, kind = k.flags[ROWS], k.stride, k.flat[pivot]
    clear(k.column, s)
    for row in range(count):
        k.reflector[row] = k.loads[row] - beta * (row == pivot) if k.flat[row] == kind else 0.0
        if k.reflector[row] != 0.0:
            add(k.reflector[row] / (beta * (beta - k.loads[pivot])), shifted(rows, row * s), k.column, s)
    for row in range(count):
        if k.reflector[row] != 0.0:
            for i in range(width):
                before = rows[row * s + i]
                rows[row * s + i] = flushed(before - k.reflector[row] * k.column[i], abs(before), kind)
    scale(weight, shifted(rows, pivot * s), out, s)
    for row in range(count):
        if kind and not k.flat[row]:
            add(-k.loads[row], out, shifted(rows, row * s), s)


@routine
def correct_factor(base: Pointer, i: int, z: Pointer) -> tuple[float, float]:
    """Takes the i-th scalar observation, whose gain and variance given δ are in `inner_gain` and `inner_var`.

    Sets the whole gain. Returns the observation's diffuse variance and, if that is 0, its finite one.
    """
    k = view(base)
    count, s, inner = k.flags[ROWS], k.stride, k.inner_var[i]
    gain, inner_gain = shifted(k.gain, i * s), shifted(k.inner_gain, i * s)
    flat, finite, terms = find_loads(base, z)
    k.flags[CALM] = k.flags[CALM] + 1 if flat == 0.0 and terms <= LITTLE * inner else 0
    tracing, mapping, shift = k.flags[TRACING], shifted(k.trace_map, i * s * s), shifted(k.trace_shift, i * s)
    if tracing:  # δ = shift * error + mapping.T @ (the next δ)
        k.trace_pivot[i] = -1.0
        clear(shift, s)
        clear(mapping, count * s)
        for row in range(count):
            mapping[row * s + row] = 1.0
    if flat == 0.0 and finite == 0.0:
        copy(inner_gain, gain, s)
        return 0.0, inner
    pivot, largest = 0, 0.0
    for row in range(count):
        if (k.flat[row] != 0.0) == (flat > 0.0) and abs(k.loads[row]) > largest:
            pivot, largest = row, abs(k.loads[row])
    beta = -math.copysign(math.sqrt(flat if flat > 0.0 else finite), k.loads[pivot])
    variance = inner + finite
    weight = 1.0 / beta if flat > 0.0 else beta / variance
    shrink = math.sqrt(inner) / beta if flat > 0.0 else math.sqrt(inner / variance)
    _narrow(base, k.factor, k.m, pivot, beta, weight, gain)
    if flat == 0.0:
        add(inner / variance, inner_gain, gain, s)
    narrowed = shifted(k.factor, pivot * s)
    add(-beta, inner_gain, narrowed, s)
    scale(shrink, narrowed, narrowed, s)
    if tracing:
        k.trace_pivot[i], k.trace_weight[i] = pivot, beta * shrink / inner if inner > 0.0 else 0.0
        _narrow(base, mapping, count, pivot, beta, weight, shift)
        scale(shrink, shifted(mapping, pivot * s), shifted(mapping, pivot * s), s)
    k.flat[pivot] = 0.0
    return flat, variance


@routine
def is_narrow(base: Pointer) -> bool:
    """Whether the factor can join the covariance without loss."""
    k = view(base)
    if k.flags[CALM] < k.flags[PATIENCE]:
        return False
    for row in range(k.flags[ROWS]):
        for i in range(k.m if k.flat[row] else 0):
            if k.factor[row * k.stride + i] != 0.0:
                return False
    return True


@routine
def fold(base: Pointer) -> None:
    k = view(base)
    for row in range(k.flags[ROWS]):
        direction = shifted(k.factor, row * k.stride)
        add_outer(1.0, direction, direction, k.cov, k.m, k.stride)
    k.flags[ROWS] = 0
