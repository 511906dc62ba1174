"""The log posterior, for MAP estimates."""

import math

import numpy as np

from streamssm._types import Array
from streamssm.models.priors import prior_arguments
from streamssm.offline.fitting.space import Space
from streamssm.offline.fitting.surface import Surface


def posterior_surface(likelihood: Surface, space: Space) -> Surface:
    """The density is that of the parameters themselves, with no Jacobian, so its mode does not depend on the charts."""
    widths = _widths(space)

    def log_prior(z: Array) -> Array:
        try:
            heights = np.zeros(z.shape[1]) + space.log_prior(space.batch(z))
        except (np.linalg.LinAlgError, ValueError):  # scipy refuses a singular covariance
            return (
                np.concatenate([log_prior(point[:, None]) for point in z.T]) if z.shape[1] > 1 else -np.full(1, np.inf)
            )
        return np.where(np.isfinite(heights), heights, -np.inf)

    def exact(z: Array) -> tuple[float, Array]:
        assert likelihood.exact is not None
        height, gradient = likelihood.exact(z)
        steps = 1e-5 * np.where(np.isinf(space.reach), np.maximum(abs(z), widths), 1.0)
        prior = log_prior(z[:, None] + np.concatenate([np.zeros((len(z), 1)), np.diag(steps), -np.diag(steps)], axis=1))
        up, down = prior[1:].reshape(2, -1)
        slopes = np.where(steps > 0, (up - down) / (2 * steps), 0.0)
        return (height + prior[0] if np.isfinite(slopes).all() else -math.inf), gradient + slopes

    return Surface(lambda z: likelihood.heights(z) + log_prior(z), exact if likelihood.exact else None, space.reach)


def _widths(space: Space) -> Array:
    """For an unbounded entry near 0, its prior's scale stands in for its size."""
    widths = np.zeros(space.size)
    for name, p in space.parameters.items():
        if p.prior is not None and p.constraint.kind == "box" and np.isinf(getattr(p.transform, "low", 0.0)).all():
            arguments = prior_arguments(p.prior)[1]
            widths[space.spans[name]] = np.min(
                arguments["scale"] if "scale" in arguments else np.sqrt(np.diag(p.prior.cov))
            )
    return widths
