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

# The share of draws from the plain move (Hesterberg 1995). It bounds the weights where the guide's tails are thin.
DEFENSIVE = 0.1
NEWTON_STEPS = HALVINGS = 30
# A Newton step of half a standard deviation or less is taken on trust, and is the last.
NEAR = 0.25
_MODE, _PRECISION, _SIGNAL, _STEP, _FAR, _TRIED, _HERE, _THERE, _ROWS = range(9)


@borrowing
def _fill_density(seen: tuple, expected: Array, u: Array, signal: Array, out: Array) -> None:
    """out = log p(y | expected + scale u)."""
    density, arguments, y, scale = seen
    for i in range(expected.size):
        signal[i] = expected[i] + scale * u[i]
    density.fill_log_density(density.prepare(y, arguments), signal, arguments, out[: expected.size])


@borrowing
def _shorten_steps(seen: tuple, expected: Array, work: Array) -> None:
    """u += step / 4^k, for the least k at which log p(y | signal) - u² / 2 does not fall."""
    u, step, far, tried, here, there = work[_MODE], work[_STEP], work[_FAR], work[_TRIED], work[_HERE], work[_THERE]
    _fill_density(seen, expected, u, work[_SIGNAL], here)
    for _ in range(HALVINGS):
        for i in range(expected.size):
            tried[i] = u[i] + step[i]
        _fill_density(seen, expected, tried, work[_SIGNAL], there)
        left = False
        for i in range(expected.size):
            falls = (far[i] > 0.0) & (not there[i] - 0.5 * tried[i] ** 2 >= here[i] - 0.5 * u[i] ** 2)
            far[i], step[i] = 1.0 if falls else 0.0, 0.25 * step[i] if falls else step[i]
            left |= falls
        if not left:
            break
    for i in range(expected.size):
        u[i] = u[i] if far[i] > 0.0 else tried[i]


@borrowing
def _find_modes(seen: tuple, expected: Array, work: Array) -> None:
    """Newton's steps u += (scale l′ - u) / h to the mode of l - u² / 2, where h = 1 + scale² curvature."""
    (density, arguments, y, scale), size = seen, expected.size
    u, precision, signal, step, far = work[_MODE], work[_PRECISION], work[_SIGNAL], work[_STEP], work[_FAR]
    curve, n_far = density.prepare(y, arguments), 0
    for i in range(size):  # mostly the first step is the last, and this one loop does all
        _, slope, _, curvature = density.expand(curve, expected[i], arguments)
        precision[i] = h = 1.0 + scale * curvature * scale
        u[i] = mode = scale * slope / h
        n_far += mode * mode * h > NEAR
    if not n_far:
        return
    for i in range(size):
        u[i] = 0.0
    for _round in range(NEWTON_STEPS):
        for i in range(size):
            signal[i] = expected[i] + scale * u[i]
        density.fill_derivatives(curve, signal[:size], arguments, step, far, precision)
        any_far = False
        for i in range(size):
            precision[i] = 1.0 + scale * precision[i] * scale
            step[i] = (scale * step[i] - u[i]) / precision[i]
            is_far = step[i] * step[i] * precision[i] > NEAR
            far[i], any_far = 1.0 if is_far else 0.0, any_far | is_far
        if not any_far:
            for i in range(size):
                u[i] += step[i]
            return
        _shorten_steps(seen, expected, work)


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
    (density, arguments, y, scale), mode, precision, ratios = seen, work[_MODE], work[_PRECISION], work[_HERE]
    _find_modes(seen, expected, work)
    for i in range(expected.size):
        root, centre = np.sqrt(precision[i]), mode[i]
        usable = (abs(centre) < np.inf) & (root < np.inf)
        u[i] = drawn = centre + u[i] / root if usable & (coins[i] > DEFENSIVE) else u[i]
        ratios[i] = root * exp(0.5 * (drawn * drawn - precision[i] * (drawn - centre) ** 2)) if usable else 1.0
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
    seen: tuple, measure: tuple, rest: tuple, gain: Array, key: int,
    state: Array, parents: Array, new: Array, log_weights: Array, carries: bool, start: int, stop: int,
) -> None:  # fmt: skip
    """x′ = rest(x[parents]) + gain u for u from `_draw_block`, whose weights are added to those that x′ `carries`.

    Each map is a matrix, a shift and a factor. `rest` is the move with only the noise that leaves the signal alone,
    so that `measure` takes its result to the expected signal.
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
        result = log_weights[first:]
        for i in range(size):
            result[i] = result[i] + gained[i] if carries else gained[i]
