"""The kernels of the Laplace guide for one signal of a built-in family, which take a block at a time in cache.

The signal is `expected + scale * u`, for a standard normal u. `seen` is (a LogDensity, its arguments, y, scale).
"""

import numpy as np

from streamssm._jit.decorators import borrowing, long_kernel
from streamssm.core.types import Array
from streamssm.particles._linear import affine_block, scratch_rows
from streamssm.particles._maths import exp, log_in_range
from streamssm.particles._random import fill_normal, fill_uniform
from streamssm.particles._threads import BLOCK
from streamssm.particles._weights import LOWEST_RANK, of_rank, rank, sum_block

# The share of draws from the plain move (Hesterberg 1995). It bounds the weights where the guide's tails are thin.
DEFENSIVE = 0.1
NEWTON_STEPS = HALVINGS = 30
# A Newton step of half a standard deviation or less is taken on trust, and is the last.
NEAR = 0.25
_MODE, _PRECISION, _VARIANCE, _HERE, _U, _STEP, _FAR, _THERE, _NEXT, _ROWS = range(10)


@borrowing
def _try_steps(seen: tuple, expected: Array, work: Array, shrink: float) -> int:
    """Finds l - u² / 2, h and the next step at each u + step. Far steps at which it falls shrink, and are counted."""
    density, arguments, y, scale = seen
    u, step, far, here, curve = work[_U], work[_STEP], work[_FAR], work[_HERE], density.prepare(y, arguments)
    precision, variance, there, following, falling = work[_PRECISION], work[_VARIANCE], work[_THERE], work[_NEXT], 0
    for i in range(expected.size):
        tried = u[i] + step[i]
        value, slope, _, curvature = density.expand(curve, expected[i] + scale * tried, arguments)
        there[i] = value - 0.5 * tried * tried
        precision[i] = h = 1.0 + scale * curvature * scale
        variance[i] = inverse = 1.0 / h
        following[i] = (scale * slope - tried) * inverse
    for i in range(expected.size):
        falls, move = (far[i] > NEAR) & (not there[i] >= here[i]), step[i]
        step[i] = (shrink * move if shrink else 0.0) if falls else move
        falling += falls
    return falling


@borrowing
def _find_modes(seen: tuple, expected: Array, work: Array) -> None:
    """Newton's steps u += (scale l′ - u) / h to the mode of l - u² / 2, where h = 1 + scale² curvature.

    A step that is not `NEAR` is quartered until l - u² / 2 does not fall, or in the end is given up.
    """
    (density, arguments, y, scale), size = seen, expected.size
    mode, precision, variance, here = work[_MODE], work[_PRECISION], work[_VARIANCE], work[_HERE]
    curve, n_far = density.prepare(y, arguments), 0
    for i in range(size):  # mostly the first step is the last, and this one loop does all
        here[i], slope, _, curvature = density.expand(curve, expected[i], arguments)
        precision[i] = h = 1.0 + scale * curvature * scale
        variance[i] = inverse = 1.0 / h  # kept, which spares the draw a division
        mode[i] = move = scale * slope * inverse
        n_far += move * move * h > NEAR
    if not n_far:
        return
    u, step, far, there, following = work[_U], work[_STEP], work[_FAR], work[_THERE], work[_NEXT]
    for i in range(size):
        u[i], step[i], far[i] = 0.0, mode[i], mode[i] * mode[i] * precision[i]
    for _round in range(NEWTON_STEPS):
        for halving in range(1, HALVINGS + 2):
            if not _try_steps(seen, expected, work, 0.25 if halving < HALVINGS else 0.0):
                break
        n_far = 0
        for i in range(size):
            reached, move = u[i] + step[i], following[i]
            u[i], step[i], mode[i], here[i] = reached, move, reached + move, there[i]
            far[i] = length = move * move * precision[i]
            n_far += length > NEAR
        if not n_far:
            return
    for i in range(size):
        mode[i] = u[i]


@long_kernel
def look_ahead(seen: tuple, expected: tuple, state: Array, out: Array) -> None:
    """Laplace's approximation log p(y | parent) ≈ log p(y | mode) - (mode² + log h) / 2, with h the precision.

    `expected` holds the matrix, shift and empty factor that take a parent to its expected signal.
    """
    work, signals, own, zero = scratch_rows(_ROWS, BLOCK), scratch_rows(1, BLOCK), np.empty(0, np.int32), np.int64(0)
    mode, precision, (matrix, shift, factor) = work[_MODE], work[_PRECISION], expected
    density, arguments, y, scale = seen
    curve = density.prepare(y, arguments)
    for first in range(0, out.size, BLOCK):
        size = min(BLOCK, out.size - first)
        affine_block(matrix, shift, factor, state, own, zero, signals, first, zero, size, work)
        block, result = signals[0][:size], out[first:]
        _find_modes(seen, block, work)
        for i in range(size):
            u, h = mode[i], precision[i]
            value = density.expand(curve, block[i] + scale * u, arguments)[0] - 0.5 * (u * u + log_in_range(h))
            result[i] = value if (value > -np.inf) & (h < np.inf) else -np.inf


@borrowing
def _draw_block(seen: tuple, expected: Array, coins: Array, u: Array, log_weights: Array, work: Array) -> None:
    """Turns the normals in u into draws from q = DEFENSIVE N(0, 1) + (1 - DEFENSIVE) N(mode, 1 / h).

    Their weights are p(y | u) N(u; 0, 1) / q(u).
    """
    density, arguments, y, scale = seen
    mode, precision, variance, ratios = work[_MODE], work[_PRECISION], work[_VARIANCE], work[_HERE]
    _find_modes(seen, expected, work)
    for i in range(expected.size):
        normal, centre, h, sd = u[i], mode[i], precision[i], np.sqrt(variance[i])
        usable = (abs(centre) < np.inf) & (h < np.inf)
        u[i] = drawn = centre + normal * sd if usable & (coins[i] > DEFENSIVE) else normal
        ratio = h * sd * exp(0.5 * (drawn * drawn - h * (drawn - centre) ** 2))
        ratios[i] = ratio if usable else 1.0
    curve = density.prepare(y, arguments)
    for i in range(expected.size):
        value = density.expand(curve, expected[i] + scale * u[i], arguments)[0]
        log_weights[i] = value - (
            log_in_range(DEFENSIVE + (1 - DEFENSIVE) * ratios[i]) if ratios[i] < np.inf else np.inf
        )


@long_kernel
def draw_guided(seen: tuple, expected: Array, uniforms: Array, normals: Array, log_weights: Array) -> None:
    """`_draw_block` for a whole cloud, from the noise that it is given."""
    work = scratch_rows(_ROWS, BLOCK)
    for first in range(0, expected.size, BLOCK):
        _draw_block(seen, expected[first : first + BLOCK], uniforms[first:], normals[first:], log_weights[first:], work)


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
    n, zero, coins, u, gained = log_weights.size, np.int64(0), own[1], own[2], own[3]
    for first in range(start, stop, BLOCK):
        size = min(BLOCK, stop - first)
        affine_block(rest[0], rest[1], rest[2], state, parents, key, new, first, first, size, work)
        affine_block(measure[0], measure[1], measure[2], new, parents[:0], key, own[:1], first, zero, size, work)
        fill_normal(u[:size], key + 1, first)
        fill_uniform(coins[:size], key + 1, n + (n & 1) + first)
        _draw_block(seen, own[0][:size], coins, u, gained, work)
        for k in range(len(new)):
            row, load = new[k][first:], gain[k]
            for i in range(size if load else 0):
                row[i] += load * u[i]
        earlier, result, best = carried[first : first + size], log_weights[first : first + size], LOWEST_RANK
        for i in range(earlier.size):
            gained[i] += earlier[i] - peak
        for i in range(size):
            result[i] = value = gained[i]
            best = max(best, rank(value))
        sum_block(result, of_rank(best), new, sums, first, gained)
