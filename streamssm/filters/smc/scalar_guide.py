"""The kernels of the Laplace guide for one signal of a built-in family, which take a block at a time in cache.

The signal is `expected + scale * u`, for a standard normal u. `seen` is (a LogDensity, its arguments, y, scale). With l
the log density of y, the height at u is l - u² / 2, and the precision there is h = 1 + scale² curvature.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from streamssm._jit.decorators import borrowing, entry_point, inline, interleaved, long_kernel
from streamssm.core.types import Array
from streamssm.models.families.compiled import LogDensity
from streamssm.particles._linear import NO_PARENTS, affine_block, scratch_rows
from streamssm.particles._maths import exp_in_range, log_in_range
from streamssm.particles._random import fill_normal, fill_spread_uniform
from streamssm.particles._threads import BLOCK
from streamssm.particles._weights import sum_block

# The share of draws from the plain move (Hesterberg 1995). It bounds the weights where the guide's tails are thin.
DEFENSIVE = 0.1
NEWTON_STEPS = HALVINGS = 30
# A Newton step of half a standard deviation or less is taken on trust, and is the last.
NEAR = 0.25
# Where the guide's density exceeds the move's by more than exp of this, the excess is kept as a logarithm.
LARGE_EXPONENT = 300.0
# The rows of `work`. The last Newton step went from `_TRIED`, where the height and precision were found, to `_MODE`.
_MODE, _PRECISION, _VARIANCE, _HEIGHT, _TRIED, _START, _FLOOR, _ROWS = range(8)
# Examples of the arguments' types. Every array must be `plain`.
_VECTOR, _MATRIX, _MATRICES = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))
_MAP = _MATRICES, _MATRIX, _MATRICES


@inline
def _has_fallen(height: float, floor: float) -> bool:
    return (floor != np.inf) & (not height >= floor)


@borrowing
def _try_modes(seen: tuple, expected: Array, work: Array) -> tuple[int, int]:
    """Takes a Newton step from each mode. Returns how many heights are below their floors, and how many steps far."""
    density, arguments, y, scale = seen
    mode, precision, variance, curve = work[_MODE], work[_PRECISION], work[_VARIANCE], density.prepare(y, arguments)
    tried, heights, floors, n_fallen, n_far = work[_TRIED], work[_HEIGHT], work[_FLOOR], 0, 0
    for i in range(expected.size):
        u, floor = mode[i], floors[i]
        value, slope, _, curvature = density.expand(curve, expected[i] + scale * u, arguments)
        height, pull, h = value - 0.5 * u * u, scale * slope - u, 1.0 + scale * scale * curvature
        inverse = 1.0 / h
        tried[i], heights[i], mode[i], precision[i], variance[i] = u, height, u + pull * inverse, h, inverse
        n_fallen += _has_fallen(height, floor)
        n_far += pull * inverse * pull > NEAR
    return n_fallen, n_far


@borrowing
def _find_modes(seen: tuple, expected: Array, work: Array) -> None:
    """Newton's steps u += (scale l′ - u) / h, from u = 0.

    A step that is not `NEAR` has the height at its start as its floor, and the others have +inf. It is quartered until
    it ends above that floor, or in the end is given up.
    """
    (density, arguments, y, scale), size = seen, expected.size
    mode, precision, variance, heights = work[_MODE], work[_PRECISION], work[_VARIANCE], work[_HEIGHT]
    tried, starts, floors, curve, n_far = work[_TRIED], work[_START], work[_FLOOR], density.prepare(y, arguments), 0
    for i in range(size):  # mostly the first step is the last, and this one loop does all
        heights[i], slope, _, curvature = density.expand(curve, expected[i], arguments)
        precision[i] = h = 1.0 + scale * scale * curvature
        variance[i] = inverse = 1.0 / h  # kept, which spares the draw a division
        mode[i] = move = scale * slope * inverse
        n_far += scale * slope * move > NEAR
    for i in range(size):
        tried[i] = 0.0
    for _step in range(NEWTON_STEPS):
        if not n_far:
            return
        for i in range(size):
            u, height = tried[i], heights[i]
            starts[i], floors[i] = u, height if (mode[i] - u) ** 2 * precision[i] > NEAR else np.inf
        for halving in range(1, HALVINGS + 2):
            n_fallen, n_far = _try_modes(seen, expected, work)
            if not n_fallen or halving > HALVINGS:
                break
            for i in range(size):
                start, u = starts[i], tried[i]
                shorter = start + 0.25 * (u - start) if halving < HALVINGS else start
                mode[i] = shorter if _has_fallen(heights[i], floors[i]) else u
    for i in range(size if n_far else 0):
        mode[i] = tried[i]


@interleaved
def _integrate(work: Array, out: Array) -> None:
    """The log of the integral of the Gaussian curve on which the last Newton step was based."""
    mode, precision, heights, tried = work[_MODE], work[_PRECISION], work[_HEIGHT], work[_TRIED]
    for i in range(out.size):
        h = precision[i]
        value = heights[i] + 0.5 * ((mode[i] - tried[i]) ** 2 * h - log_in_range(h))
        out[i] = value if (abs(value) < np.inf) & (h < np.inf) else -np.inf


@long_kernel
def look_ahead(seen: tuple, expected: tuple, state: Array, out: Array) -> None:
    """Laplace's approximation of log p(y | parent).

    `expected` holds the matrix, shift and empty factor that take a parent to its expected signal.
    """
    work, signals, own, zero = scratch_rows(_ROWS, BLOCK), scratch_rows(1, BLOCK), np.empty(0, np.int32), np.int64(0)
    matrix, shift, factor = expected
    for first in range(0, out.size, BLOCK):
        size = min(BLOCK, out.size - first)
        affine_block(matrix, shift, factor, state, own, zero, signals, first, zero, size, work)
        _find_modes(seen, signals[0][:size], work)
        _integrate(work, out[first : first + size])


@interleaved
def _draw_block(seen: tuple, signal: Array, coins: Array, u: Array, earlier: Array, out: Array, work: Array) -> float:
    """Turns the normals in u into draws from q = DEFENSIVE N(0, 1) + (1 - DEFENSIVE) N(mode, 1 / h).

    `signal` goes from the expected signals to the drawn ones. The log weights are
    out = earlier + log(p(y | u) N(u; 0, 1) / q(u)), and the largest is returned.
    """
    density, arguments, y, scale = seen
    _find_modes(seen, signal, work)
    mode, precision, variance = work[_MODE], work[_PRECISION], work[_VARIANCE]
    factors, exponents = work[_HEIGHT], work[_TRIED]  # q(u) / N(u; 0, 1) is built up as factor exp(exponent)
    for i in range(signal.size):  # three short loops overlap their turns better than one long one
        normal, centre, h, sd = u[i], mode[i], precision[i], np.sqrt(variance[i])
        usable = (abs(centre) < np.inf) & (h < np.inf)
        u[i] = drawn = centre + normal * sd if usable & (coins[i] > DEFENSIVE) else normal
        exponent = 0.5 * (drawn * drawn - h * (drawn - centre) ** 2)
        factors[i], exponents[i] = (h * sd if usable else 1.0), (exponent if usable else 0.0)
        signal[i] += scale * drawn
    for i in range(signal.size):
        exponent = max(exponents[i], -2 * LARGE_EXPONENT)
        bounded = min(exponent, LARGE_EXPONENT)
        factors[i] = DEFENSIVE + (1 - DEFENSIVE) * factors[i] * exp_in_range(bounded)
        exponents[i] = earlier[i] - (exponent - bounded)
    for i in range(signal.size):
        out[i] = exponents[i] - log_in_range(factors[i])
    return density.add_log_density(density.prepare(y, arguments), signal, arguments, out, factors)


@long_kernel
def draw_guided(seen: tuple, signal: Array, uniforms: Array, normals: Array, log_weights: Array) -> None:
    """`_draw_block` for a whole cloud, from the noise that it is given."""
    work, equal = scratch_rows(_ROWS, BLOCK), np.zeros(BLOCK)
    for first in range(0, signal.size, BLOCK):
        last = first + BLOCK
        _draw_block(seen, signal[first:last], uniforms[first:], normals[first:], equal, log_weights[first:last], work)


@long_kernel
def guided_move(
    seen: tuple, measure: tuple, rest: tuple, gain: Array, key: int, state: Array, parents: Array,
    carried: Array, peak: float, new: Array, log_weights: Array, sums: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """x′ = rest(x[parents]) + gain u for u from `_draw_block`. Its log weight gains `carried - peak`, if there is any.

    Each map is a matrix, a shift and a factor. `rest` is the move with only the noise that leaves the signal alone,
    so that `measure` takes its result to the expected signal. The blocks' rows of `sums` are filled too.
    """
    work, own = scratch_rows(max(_ROWS, len(state)), BLOCK), scratch_rows(4, BLOCK)
    zero, coins, u, earlier = np.int64(0), own[1], own[2], own[3]
    for first in range(start, stop, BLOCK):
        size = min(BLOCK, stop - first)
        affine_block(rest[0], rest[1], rest[2], state, parents, key, new, first, first, size, work)
        affine_block(measure[0], measure[1], measure[2], new, parents[:0], key, own[:1], first, zero, size, work)
        fill_normal(u[:size], key + 1, first)
        fill_spread_uniform(coins[:size], key + 1, first)  # which stratifies the defensive draws
        given, result = carried[first : first + size], log_weights[first : first + size]
        for i in range(size):  # `given` may be `result` itself, and a loop over both would not be vectorised
            earlier[i] = given[i] - peak if given.size else 0.0
        largest = _draw_block(seen, own[0][:size], coins, u, earlier, result, work)
        for k in range(len(new)):
            row, load = new[k][first:], gain[k]
            for i in range(size if load else 0):
                row[i] += load * u[i]
        sum_block(result, largest, new, sums, first, coins)


@cache
def unchecked_look_ahead(density: LogDensity) -> Callable[..., None]:
    """`look_ahead` without the check of its arguments' types, which costs as much as a thousand particles."""
    return entry_point(look_ahead, (density, _VECTOR, 0.0, 0.0), _MAP, _MATRIX, _VECTOR)


@cache
def unchecked_guided_move(density: LogDensity) -> Callable[..., None]:
    """The same for `guided_move`."""
    old, new = (_MATRIX, NO_PARENTS, _VECTOR, 0.0), (_MATRIX, _VECTOR, _MATRIX)
    return entry_point(guided_move, (density, _VECTOR, 0.0, 0.0), _MAP, _MAP, _VECTOR, 0, *old, *new, 0, 0)
