"""The kernels of the Laplace guide for one signal of a built-in family, which take a block at a time in cache.

The signal is `expected + scale * u`, for a standard normal u. `seen` is (a LogDensity, its arguments, y, scale).
"""

import numpy as np

from streamssm._jit.decorators import borrowing, long_kernel
from streamssm.core.types import Array
from streamssm.particles._linear import scratch_rows
from streamssm.particles._maths import exp, log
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
    for i in range(size):
        u[i] = 0.0
    for _ in range(NEWTON_STEPS):
        for i in range(size):
            signal[i] = expected[i] + scale * u[i]
        density.fill_derivatives(density.prepare(y, arguments), signal[:size], arguments, step, far, precision)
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
def look_ahead(seen: tuple, expected: Array, out: Array) -> None:
    """Laplace's approximation log p(y | parent) ≈ log p(y | mode) - (mode² + log h) / 2, with h the precision."""
    work = scratch_rows(_ROWS, BLOCK)
    mode, precision = work[_MODE], work[_PRECISION]
    for first in range(0, expected.size, BLOCK):
        block, result = expected[first : first + BLOCK], out[first:]
        _find_modes(seen, block, work)
        _fill_density(seen, block, mode, work[_SIGNAL], result)
        for i in range(block.size):
            value = result[i] - 0.5 * (mode[i] * mode[i] + log(precision[i]))
            result[i] = value if value > -np.inf else -np.inf


@long_kernel
def draw_guided(seen: tuple, expected: Array, uniforms: Array, normals: Array, log_weights: Array) -> None:
    """Turns the normals into draws u from q = DEFENSIVE N(0, 1) + (1 - DEFENSIVE) N(mode, 1 / h).

    Their weights are p(y | u) N(u; 0, 1) / q(u).
    """
    work = scratch_rows(_ROWS, BLOCK)
    mode, precision, excess = work[_MODE], work[_PRECISION], work[_HERE]
    for first in range(0, expected.size, BLOCK):
        block, coins, u, result = (
            expected[first : first + BLOCK],
            uniforms[first:],
            normals[first:],
            log_weights[first:],
        )
        _find_modes(seen, block, work)
        for i in range(block.size):
            root = np.sqrt(precision[i])
            usable = (abs(mode[i]) < np.inf) & (root < np.inf)
            u[i] = mode[i] + u[i] / root if usable & (coins[i] > DEFENSIVE) else u[i]
            ratio = root * exp(0.5 * (u[i] * u[i] - precision[i] * (u[i] - mode[i]) ** 2))
            excess[i] = DEFENSIVE + (1 - DEFENSIVE) * ratio if usable else 1.0
        _fill_density(seen, block, u, work[_SIGNAL], result)
        for i in range(block.size):
            result[i] -= log(excess[i])
