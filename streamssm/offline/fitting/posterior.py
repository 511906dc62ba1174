"""The log posterior, for MAP estimates."""

import math

import numpy as np

from streamssm.core.priors import is_joint
from streamssm.core.types import Array
from streamssm.offline.fitting.function import ObjectiveFunction, small_steps, stencil
from streamssm.offline.fitting.space import Space

_THERE = 1e-4  # in log-likelihood


def log_posterior(likelihood: ObjectiveFunction, space: Space) -> ObjectiveFunction:
    """The density is that of the parameters, with no Jacobian, so its mode does not depend on the coordinates."""

    def log_prior(z: Array) -> Array:
        try:
            logliks = np.zeros(z.shape[1]) + space.log_prior(space.batch(z))
        except (np.linalg.LinAlgError, ValueError):  # scipy refuses all for one singular covariance
            if z.shape[1] == 1:
                return np.full(1, -np.inf)
            return np.concatenate([log_prior(point[:, None]) for point in z.T])
        return np.where(np.isfinite(logliks), logliks, -np.inf)

    def evaluate(z: Array) -> Array:
        return likelihood.evaluate(z) + log_prior(z)

    def with_gradient(z: Array) -> tuple[float, Array]:
        assert likelihood.with_gradient is not None
        loglik, gradient = likelihood.with_gradient(z)
        steps = small_steps(z, likelihood.scales)
        prior = log_prior(stencil(z, steps))
        up, down = prior[1:].reshape(2, -1)
        prior_gradient = (up - down) / (2 * steps)
        return (loglik + prior[0] if np.isfinite(prior_gradient).all() else -math.inf), gradient + prior_gradient

    return ObjectiveFunction(
        evaluate, with_gradient if likelihood.with_gradient else None, space.max_step, likelihood.scales
    )


def pole_reached(likelihood: ObjectiveFunction, space: Space, z: Array) -> str:
    """Why z is no mode, if it has all but reached a limit at which a prior's density is infinite."""
    for i, edge in enumerate(space.nearest_limits(z)):
        moved = np.where(np.arange(len(z)) == i, edge, z)
        name, p = next((name, p) for name, p in space.parameters.items() if i < space.spans[name].stop)
        if math.isnan(edge) or p.prior is None or is_joint(p.prior):
            continue
        infinite = p.log_prior(space.batch(moved[:, None])[name])[0] == math.inf
        if infinite and abs(likelihood.loglik(moved) - likelihood.loglik(z)) < _THERE:
            return f"the posterior has no mode, because the prior of {name} is infinite at its limit"
    return ""
