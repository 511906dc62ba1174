"""Gaussian conditioning on square roots of covariances, which stay semi-definite whatever the rounding."""

import math
from typing import NamedTuple

import numpy as np

from streamssm._jit.as_written import kernel
from streamssm.core.types import Array
from streamssm.kernels.kalman.correct import AGREEMENT, LOG_2PI, ROUNDING

_LEAST_SQUARE = 2.0**-1022  # a smaller one is subnormal, and its lost digits would spoil the rows after it


class Linearised(NamedTuple):
    """f(mean + root @ u) is about centre + slope @ u + rest @ v, for independent standard normal u and v."""

    centre: Array
    slope: Array
    rest: Array


@kernel
def orthogonalise(rows: Array, root: Array) -> None:
    """Modified Gram-Schmidt. A row that depends on those before it gets a diagonal of exactly 0."""
    for i in range(rows.shape[0]):
        left = taken = 0.0
        for k in range(rows.shape[1]):
            left += rows[i, k] * rows[i, k]
        for j in range(i):
            taken += root[i, j] * root[i, j]
        if left <= ROUNDING * ROUNDING * taken or left < _LEAST_SQUARE:
            continue
        root[i, i] = length = math.sqrt(left)
        for j in range(i + 1, rows.shape[0]):
            shared = 0.0
            for k in range(rows.shape[1]):
                shared += rows[j, k] * rows[i, k]
            root[j, i] = shared / length
            for k in range(rows.shape[1]):
                rows[j, k] -= shared / left * rows[i, k]


@kernel
def _substitute(root: Array, values: Array) -> None:
    """Solves root @ x = values in place. Where the diagonal is 0, what is left over stays."""
    for i in range(values.shape[0]):
        for k in range(values.shape[1]):
            for j in range(i):
                values[i, k] -= root[i, j] * values[j, k]
            if root[i, i] > 0.0:
                values[i, k] /= root[i, i]


def is_finite(*arrays: Array) -> bool:
    """Also of their squares. Quicker than NumPy's own test, for small arrays."""
    return math.isfinite(sum(np.vdot(array, array) for array in arrays))


def triangular(*blocks: Array) -> Array:
    """The lower triangular root of the sum of block @ block.T."""
    rows = np.ascontiguousarray(np.concatenate(blocks, axis=1))
    root = np.zeros((len(rows), len(rows)))
    orthogonalise(rows, root)
    return root


def whitened(root: Array, values: Array) -> Array:
    values = np.array(values, order="C")
    _substitute(np.ascontiguousarray(root), values)
    return values


def _joint_root(root: Array, slope: Array, noise: Array) -> Array:
    k, m = slope.shape
    rows, joint = np.zeros((k + m, m + noise.shape[1])), np.zeros((k + m, k + m))
    rows[:k, :m], rows[:k, m:], rows[k:, :m] = slope, noise, root
    orthogonalise(rows, joint)
    return joint


def joint_roots(root: Array, slope: Array, noise: Array) -> tuple[Array, Array, Array]:
    """For x = root @ u and y = slope @ u + noise @ v: y's root, the gain on whitened y, and x's root given y."""
    joint, k = _joint_root(root, slope, noise), len(slope)
    return joint[:k, :k], joint[k:, :k], joint[k:, k:]


@kernel
def score(joint: Array, scores: Array, size: Array, shift: Array) -> float:
    """Whitens the innovation in `scores` with the leading block of a joint root, and adds what it tells to `shift`."""
    k, logp = scores.size, 0.0
    for i in range(k):
        for j in range(i):
            scores[i] -= joint[i, j] * scores[j]
        if joint[i, i] > 0.0:
            scores[i] /= joint[i, i]
            logp -= math.log(joint[i, i]) + 0.5 * (LOG_2PI + scores[i] * scores[i])
        elif not abs(scores[i]) <= AGREEMENT * size[i]:
            return -math.inf
        for j in range(shift.size):
            shift[j] += joint[k + j, i] * scores[i]
    return logp


def condition(root: Array, slope: Array, noise: Array, innovation: Array, size: Array) -> tuple[Array, Array, float]:
    """The shift of x's mean, its new root and the log density: -inf if what must be 0 is not, beside `size`."""
    joint, shift, k = _joint_root(root, slope, noise), np.zeros(len(root)), len(slope)
    return shift, joint[k:, k:].copy(), score(joint, innovation.copy(), size, shift)


def condition_on_t(
    root: Array, slope: Array, rest: Array, noise: Array, df: float, innovation: Array
) -> tuple[Array, Array, float]:
    """The same when the noise with the triangular root `noise` is Student's t, so that outliers move x little.

    That noise is Gaussian given a gamma precision. The updates at a grid of precisions are averaged.
    """
    k, m = slope.shape
    noise = noise * math.sqrt((df - 2) / df)
    axes, sd, turn = np.linalg.svd(whitened(noise, np.hstack([slope, rest])), full_matrices=True)
    scores, sd = axes.T @ whitened(noise, innovation[:, None])[:, 0], np.append(sd, np.zeros(k - len(sd)))
    width = math.sqrt(2 / (df + k))
    lowest, highest = -math.log1p(scores @ scores / df) - 8 * width - 50 / df, math.log1p(k / df) + 8 * width
    if not math.isfinite(lowest):
        return np.zeros(m), root, -math.inf
    logs, spacing = np.linspace(lowest, highest, min(int((highest - lowest) / (0.5 * width)), 20_000), retstep=True)
    variances = sd**2 + np.exp(-logs)[:, None]
    log_weights = 0.5 * df * (logs - np.expm1(logs)) - 0.5 * (np.log(variances) + scores**2 / variances).sum(axis=1)
    weights = np.exp(log_weights - log_weights.max())
    constant = 0.5 * df * (math.log(df / 2) - 1) - math.lgamma(df / 2) - 0.5 * k * LOG_2PI
    logp = log_weights.max() + math.log(weights.sum() * spacing) + constant - np.log(noise.diagonal()).sum()
    weights /= weights.sum()
    # In the turned coordinates of (u, v), each of the first entries meets one score alone.
    met, loads = min(k, len(turn)), root @ turn.T[:m]
    shifts, left = (sd * scores / variances)[:, :met], np.ones(len(turn))
    left[:met] = weights @ (np.exp(-logs)[:, None] / variances)[:, :met]
    shift = weights @ shifts
    between = loads[:, :met] @ ((shifts - shift).T * np.sqrt(weights))
    return loads[:, :met] @ shift, triangular(loads * np.sqrt(left), between), logp
