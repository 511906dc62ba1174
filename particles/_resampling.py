"""Resampling schemes (Douc, Cappé and Moulines 2005).

Each takes weights that sum to 1 up to rounding, a stream's key, and an int32 array that it fills with ancestors in
ascending order. None searches: where parent i's offspring end, it writes i + 1, and a running maximum fills the rest.
The last parent with any weight takes whatever rounding leaves over, so a zero weight is never chosen.
"""

import numpy as np

from streamssm._jit.decorators import inline, long_kernel
from streamssm._jit.scan import SCAN_WIDTH, running_maximum

from ._maths import log_in_range
from ._random import open_stream, uniform_at
from ._types import Ancestors, Floats


@inline
def _begin(weights: Floats, ancestors: Ancestors) -> int:
    """Clears the marks, and returns the last parent that has any weight."""
    for j in range(ancestors.size):
        ancestors[j] = 0
    last = weights.size - 1
    while last > 0 and not weights[last] > 0.0:
        last -= 1
    return last


@inline
def _mark(ancestors: Ancestors, end: int, parent: int) -> None:
    if end < ancestors.size:
        ancestors[np.uint64(end)] = parent + 1


@inline
def _fill_between_marks(ancestors: Ancestors) -> None:
    # In a plain loop LLVM turns the maximum into a branch, which no CPU can predict.
    parent, whole = np.int32(0), ancestors.size & -SCAN_WIDTH
    for j in range(0, whole, SCAN_WIDTH):
        parent = running_maximum(ancestors, j, parent)
    for j in range(whole, ancestors.size):
        parent = max(parent, ancestors[j])
        ancestors[j] = parent


@inline
def systematic_at_rate(weights: Floats, rate: float, offset: float, ancestors: Ancestors) -> None:
    """Parent i's offspring end at floor(offset + rate (w[0] + ... + w[i])), the last of which is about n.

    The sum is kept in fixed point, because an addition of integers waits a quarter as long for the one before.
    """
    digits = 62
    while ancestors.size >> (62 - digits):
        digits -= 1
    unit = float(1 << digits)
    position, scale = int(offset * unit), unit * rate
    for i in range(_begin(weights, ancestors)):
        position += int(weights[i] * scale)
        _mark(ancestors, position >> digits, i)
    _fill_between_marks(ancestors)


@inline
def systematic_from(weights: Floats, offset: float, ancestors: Ancestors) -> None:
    """The same for weights that sum to 1."""
    systematic_at_rate(weights, float(ancestors.size), offset, ancestors)


@long_kernel
def systematic(weights: Floats, key: int, ancestors: Ancestors) -> None:
    """The ancestors of the points (j + u) / n under the cumulative weights, for one uniform u."""
    systematic_from(weights, uniform_at(open_stream(key, 0), 0), ancestors)


@long_kernel
def stratified(weights: Floats, key: int, ancestors: Ancestors) -> None:
    """The ancestors of the points (j + u[j]) / n, for independent uniforms u[j]."""
    stream, position = open_stream(key, 0), 0.0
    for i in range(_begin(weights, ancestors)):
        position += weights[i] * ancestors.size
        stratum = int(position)
        _mark(ancestors, stratum + (uniform_at(stream, stratum) < position - stratum), i)
    _fill_between_marks(ancestors)


@long_kernel
def _sorted_uniforms(count: int, key: int) -> tuple[Floats, float]:
    """Ordered uniforms on (0, length) as sums of exponentials, then four infinities; and that length."""
    stream, points = open_stream(key, 0), np.empty(count + 4)
    for j in range(count + 1):
        points[j] = -log_in_range(uniform_at(stream, j))
    length = 0.0
    for j in range(count + 1):
        length += points[j]
        points[j] = length
    for j in range(count, count + 4):
        points[j] = np.inf
    return points, length


@inline
def _passed(points: Floats, count: int, position: float) -> int:
    """How many points lie below `position`, given that `count` do. Four at a time, the branch is predictable."""
    while True:
        ahead = 0
        for j in range(4):
            ahead += points[np.uint64(count + j)] < position
        count += ahead
        if ahead < 4:
            return count


@long_kernel
def multinomial(weights: Floats, key: int, ancestors: Ancestors) -> None:
    """The ancestors of n independent uniform points."""
    points, length = _sorted_uniforms(ancestors.size, key)
    position, drawn = 0.0, 0
    for i in range(_begin(weights, ancestors)):
        position += weights[i] * length
        drawn = _passed(points, drawn, position)
        _mark(ancestors, drawn, i)
    _fill_between_marks(ancestors)


@inline
def _whole_offspring(expected: float) -> int:
    """Rounds down, but not a count that is whole up to rounding: equal weights must give one offspring each."""
    return int(expected * (1.0 + 2.0**-48))


@long_kernel
def residual(weights: Floats, key: int, ancestors: Ancestors) -> None:
    """Parent i gets floor(n w[i]) offspring, and the rest are multinomial in the remainders."""
    left = ancestors.size
    for i in range(weights.size):
        left -= _whole_offspring(weights[i] * ancestors.size)
    points, length = _sorted_uniforms(max(left, 0), key)
    scale = length / max(left, 1)
    position, kept, drawn = 0.0, 0, 0
    for i in range(_begin(weights, ancestors)):
        expected = weights[i] * ancestors.size
        whole = _whole_offspring(expected)
        kept += whole
        position += (expected - whole) * scale
        drawn = _passed(points, drawn, position)
        _mark(ancestors, kept + drawn, i)
    _fill_between_marks(ancestors)


SCHEMES = {"systematic": systematic, "stratified": stratified, "residual": residual, "multinomial": multinomial}


@inline
def pick(source: Floats, ancestors: Ancestors, out: Floats) -> None:
    for j in range(ancestors.size):
        out[j] = source[np.uint32(ancestors[j])]


@long_kernel
def gather(state: Floats, ancestors: Ancestors, out: Floats) -> None:
    """out[:, j] = state[:, ancestors[j]]"""
    for k in range(state.shape[0]):
        pick(state[k], ancestors, out[k])
