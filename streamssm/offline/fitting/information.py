"""The estimates' covariance, from the observed information."""

from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.offline.fitting.surface import Surface

# A direction is not identified if the information along it is this small beside that of each parameter alone.
_UNIDENTIFIED = 1e-9
_TOUCHED, _WEAK = 1e-3, 1e-2


class Spread(NamedTuple):
    """The coordinates' covariance is factor @ factor.T, but for the unidentified directions `flat`."""

    factor: Array
    flat: Array
    lengths: Array  # each coordinate's standard error, were the others known

    def along(self, jacobian: Array) -> Array:
        """The factor of the quantities with this Jacobian (..., size); NaN for those on a limit or not identified."""
        size = abs(jacobian * self.lengths).max(axis=-1, keepdims=True)
        unknown = (abs(jacobian @ self.flat) > _TOUCHED * size).any(axis=-1, keepdims=True) | (size == 0)
        return np.where(unknown, np.nan, jacobian @ self.factor if self.factor.size else np.zeros(size.shape))


def observed_spread(surface: Surface, z: Array) -> Spread:
    """The Hessian is measured twice, the second time along the first one's axes: correlations then cost no digits."""
    height = surface.height(z)
    basis = surface.axes(z, height)
    lengths = basis.diagonal().copy()
    bends = np.ones(1)
    for _ in range(2):
        basis = surface.within_reach(basis)
        curvature = surface.precise_curvature(z, height, basis)
        coarse = curvature
        if bends[0] < _WEAK:
            curvature = 4 * surface.precise_curvature(z, height, basis / 2)
        if not np.isfinite(curvature).all():
            return Spread(np.empty((len(z), 0)), np.diag(lengths), lengths)
        bends, turn = np.linalg.eigh(curvature)
        directions = basis @ turn
        basis = directions / np.sqrt(np.maximum(abs(bends), 1e-4))
    sizes = np.linalg.norm(directions / lengths[:, None], axis=0)
    flat = bends < np.maximum(_UNIDENTIFIED * sizes**2, 1e-5)
    flat |= (
        turn.T @ coarse @ turn
    ).diagonal() > 2 * bends  # a curved ridge bends a straight step more, the longer it is
    return Spread(directions[:, ~flat] / np.sqrt(bends[~flat]), (directions / sizes)[:, flat], lengths)
