"""The estimates' covariance, from the observed information."""

from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.offline.fitting.function import ObjectiveFunction

# A direction is not identified if the information along it is this small beside that of each parameter alone.
_UNIDENTIFIED = 1e-9
_TOUCHED, _WEAK, _CLEAR = 1e-3, 1e-2, 1e-4


class Covariance(NamedTuple):
    """The coordinates' covariance is factor @ factor.T, but for the unidentified directions `unidentified`."""

    factor: Array
    unidentified: Array
    scales: Array  # each coordinate's standard error, were the others known

    def along(self, jacobian: Array) -> Array:
        """The factor of the quantities with this Jacobian (..., size); NaN for those on a limit or not identified."""
        size = abs(jacobian * self.scales).max(axis=-1, keepdims=True)
        unknown = (abs(jacobian @ self.unidentified) > _TOUCHED * size).any(axis=-1, keepdims=True) | (size == 0)
        return np.where(unknown, np.nan, jacobian @ self.factor if self.factor.size else np.zeros(size.shape))


def observed_covariance(function: ObjectiveFunction, z: Array, scales: Array | None = None) -> Covariance:
    """The Hessian is measured twice, the second time along the first one's axes: correlations then cost no digits.

    Given `scales`, about each coordinate's standard error, it is measured again only if some direction is weak.
    """
    is_scaled = scales is not None
    # Differences of the gradient need no value, whose kernel would be compiled for this alone.
    loglik = np.nan if is_scaled and function.with_gradient else function.loglik(z)
    basis = function.axes(z, loglik) if scales is None else np.diag(scales)
    scales = basis.diagonal().copy()
    eigenvalues = np.ones(1)
    for _ in range(2):
        basis = function.limited(basis)
        curvature = function.precise_curvature(z, loglik, basis)
        coarse = curvature
        if eigenvalues[0] < _WEAK:
            curvature = 4 * function.precise_curvature(z, loglik, basis / 2)
        if not np.isfinite(curvature).all():
            return Covariance(np.empty((len(z), 0)), np.diag(scales), scales)
        eigenvalues, eigenvectors = np.linalg.eigh(curvature)
        directions = basis @ eigenvectors
        basis = directions / np.sqrt(np.maximum(abs(eigenvalues), 1e-4))
        if is_scaled and eigenvalues[0] > _CLEAR:
            break
    sizes = np.linalg.norm(directions / scales[:, None], axis=0)
    unidentified = eigenvalues < np.maximum(_UNIDENTIFIED * sizes**2, 1e-5)
    # Along a curved ridge, the measured curvature grows with the step.
    unidentified |= (eigenvectors.T @ coarse @ eigenvectors).diagonal() > 2 * eigenvalues
    return Covariance(
        directions[:, ~unidentified] / np.sqrt(eigenvalues[~unidentified]),
        (directions / sizes)[:, unidentified],
        scales,
    )
