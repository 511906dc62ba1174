"""The log posterior, for MAP estimates."""

import math

import numpy as np

from streamssm.core.priors import is_joint
from streamssm.core.types import Array
from streamssm.offline.fitting.space import Space
from streamssm.offline.fitting.surface import Surface, small_steps, stencil

_THERE = 1e-4  # in log-likelihood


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


def pole_reached(likelihood: Surface, space: Space, z: Array) -> str:
    """Why z is no mode, if it has all but reached a limit at which a prior's density is infinite."""
    for i, edge in enumerate(space.edges(z)):
        moved = np.where(np.arange(len(z)) == i, edge, z)
        name, p = next((name, p) for name, p in space.parameters.items() if i < space.spans[name].stop)
        if math.isnan(edge) or p.prior is None or is_joint(p.prior):
            continue
        infinite = p.log_prior(space.batch(moved[:, None])[name])[0] == math.inf
        if infinite and abs(likelihood.height(moved) - likelihood.height(z)) < _THERE:
            return f"the posterior has no mode, because the prior of {name} is infinite at its limit"
    return ""
