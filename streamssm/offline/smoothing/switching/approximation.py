"""Gaussian regimes in place of the others, so that the Kalman smoother can run along a sequence of regimes."""

import numpy as np

from streamssm.core.types import Array
from streamssm.filters.gaussian.laplace.nodes import normal_rule
from streamssm.models.regimes import Observed, RegimeTables

_LEAST_PRECISION = 1e-6  # of a pseudo-observation, as a share of that of the smoothed signal


def gaussian_regimes(matrices: RegimeTables, y: Array, parts: Array) -> tuple[RegimeTables, Array]:
    """The tables and observations of a Gaussian model that is close to this one where the states are likely to be.

    `parts` (n, n_regimes, size) are each regime's smoothed weight, mean and covariance. Since each regime has its own
    pseudo-observations, they move into its offset, and y becomes 0.
    """
    if not matrices.observed:
        return matrices, y
    *moves, design, offset, noise = matrices.tables
    (n, p), m = y.shape, design.shape[-1]
    offsets, noises = offset - np.nan_to_num(y), np.array(np.broadcast_to(noise, (len(noise), n, p, p)))
    for j, observed in matrices.observed.items():
        mean = (design[j] @ parts[:, j, 1 : 1 + m, None])[..., 0] + offset[j]
        var = ((design[j] @ parts[:, j, 1 + m :].reshape(n, m, m)) * design[j]).sum(axis=2)
        pseudo, noise_var = _pseudo_observations(observed, y, mean, var)
        offsets[j], noises[j] = offset[j] - pseudo, noise_var[..., None] * np.eye(p)
    return matrices._replace(tables=(*moves, design, offsets, noises), observed={}), 0 * y


def _pseudo_observations(observed: Observed, y: Array, mean: Array, var: Array) -> tuple[Array, Array]:
    """The Gaussian whose log has the family's average slope and curvature over the signal (Opper and Archambeau 2009).

    A signal that is known exactly tells nothing of the states, so any Gaussian will do for it.
    """
    slope, precision, sd = np.zeros(y.shape), np.zeros(y.shape), np.sqrt(var.clip(0))
    nodes, weights = normal_rule(1)
    with np.errstate(all="ignore"):
        for node, weight in zip(nodes[0], weights, strict=True):
            found = observed.family.derivatives(y.T, (mean + sd * node).T, observed.p)
            slope, precision = slope + weight * found.slope.T, precision - weight * np.diagonal(found.hessian)
        precision = np.maximum(precision, _LEAST_PRECISION / var)
        usable = (var > 0) & np.isfinite(slope + precision)
        return np.where(usable, mean + slope / precision, mean), np.where(usable, 1 / precision, 1)
