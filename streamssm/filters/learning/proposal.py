"""The optimal proposal for one Gaussian observation, where each particle has its own matrices."""

import numpy as np

from streamssm._types import Array
from streamssm.kalman.sideways import WIDTH, add_image, add_product, add_term, assign, fill, matters, put
from streamssm.particles._jit import long_kernel
from streamssm.particles._maths import LOG_2PI, log
from streamssm.particles._random import add_normal


@long_kernel
def guided_step(matrices: tuple, y: float, key: int, state: Array, new: Array, log_weights: Array) -> None:
    """Draws `new` from p(new | state, y), and fills in log p(y | state). All matrices have a last axis of 1 or n.

    The move is T state + c + L u with standard normal u, so y has the loads g = L' Z' on u, and the variance
    F = H + g'g. Given its error v, u = e + g (v / F - g'e / (F + sqrt(F H))) for standard normal e.
    """
    transition, intercept, factor, design, offset, noise = matrices
    (m, n), q = state.shape, factor.shape[1]
    old, mean, loads, normals = np.empty((m, WIDTH)), np.empty((m, WIDTH)), np.empty((q, WIDTH)), np.empty((q, WIDTH))
    scalars = np.empty((5, WIDTH))
    error, own, var, along, spare = scalars[0], scalars[1], scalars[2], scalars[3], scalars[4]
    for first in range(0, n, WIDTH):
        size = min(WIDTH, n - first)
        for j in range(m):
            assign(old[j], state[j], first, size)
            assign(mean[j], intercept[j], first, size)
        add_image(mean, 1.0, transition, first, old, size)
        assign(error, offset[0], first, size)
        assign(own, noise, first, size)
        for i in range(size):
            error[i], var[i], along[i] = y - error[i], own[i], 0.0
        for k in range(q):
            fill(loads[k], 0.0, size)
            fill(normals[k], 0.0, size)
            add_normal(normals[k][:size], 1.0, key, k * (n + (n & 1)) + first)
        for j in range(m):
            if matters(design[0, j], first, size):
                add_term(error, -1.0, design[0, j], first, mean[j], size)
                assign(spare, design[0, j], first, size)
                for k in range(q):
                    add_term(loads[k], 1.0, factor[j, k], first, spare, size)
        for k in range(q):
            add_product(var, 1.0, loads[k], loads[k], size)
            add_product(along, 1.0, loads[k], normals[k], size)
        for i in range(size):
            precision, divisor = 1.0 / var[i], 1.0 + np.sqrt(own[i] / var[i])
            along[i] = precision * (error[i] - along[i] / divisor)
            value = -0.5 * (LOG_2PI + log(var[i]) + error[i] * error[i] * precision)
            spare[i] = value if value < np.inf else -np.inf
        put(log_weights, first, spare, size)
        for k in range(q):
            add_product(normals[k], 1.0, loads[k], along, size)
        add_image(mean, 1.0, factor, first, normals, size)
        for j in range(m):
            put(new[j], first, mean[j], size)
