"""The log posterior, for MAP estimates."""

import math

import numpy as np

from streamssm._types import Array
from streamssm.offline.fitting.space import Space
from streamssm.offline.fitting.surface import Surface, small_steps, stencil


def posterior_surface(likelihood: Surface, space: Space) -> Surface:
    """The density is that of the parameters themselves, with no Jacobian, so its mode does not depend on the charts."""

    def log_prior(z: Array) -> Array:
        try:
            heights = np.zeros(z.shape[1]) + space.log_prior(space.batch(z))
        except (np.linalg.LinAlgError, ValueError):  # scipy refuses all for one singular covariance
            if z.shape[1] == 1:
                return np.full(1, -np.inf)
            return np.concatenate([log_prior(point[:, None]) for point in z.T])
        return np.where(np.isfinite(heights), heights, -np.inf)

    def heights(z: Array) -> Array:
        return likelihood.heights(z) + log_prior(z)

    def exact(z: Array) -> tuple[float, Array]:
        assert likelihood.exact is not None
        height, gradient = likelihood.exact(z)
        steps = small_steps(z, likelihood.lengths)
        prior = log_prior(stencil(z, steps))
        up, down = prior[1:].reshape(2, -1)
        slopes = (up - down) / (2 * steps)
        return (height + prior[0] if np.isfinite(slopes).all() else -math.inf), gradient + slopes

    return Surface(heights, exact if likelihood.exact else None, space.reach, likelihood.lengths)
