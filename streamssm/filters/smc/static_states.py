"""States that no noise reaches. Resampling thins out their values, and no move brings new ones."""

import numpy as np

from streamssm.core.types import Array
from streamssm.filters.smc.algebra import Affine
from streamssm.models.matrices import Start

_ROUNDING = 1e-9
# A direction that has shrunk to this share of its start is as good as known.
_FORGOTTEN = 0.01


class StaticStates:
    """The part of x′ = T x + R e that lies outside the controllable subspace, the span of R, T R, T² R, ..."""

    def __init__(self, move: Affine, start: Start) -> None:
        transition, reached = move.matrix[..., 0], _basis(move.factor[..., 0])
        while (wider := _basis(np.hstack([reached, transition @ reached]))).shape != reached.shape:
            reached = wider
        self.basis = np.linalg.svd(reached)[0][:, reached.shape[1] :]
        self.transition = self.basis.T @ transition @ self.basis
        uncertain = self.basis.T @ _basis(np.hstack([start.cov[..., 0], np.diag(start.diffuse)]))
        self.uncertain = _basis(np.where(abs(uncertain) > _ROUNDING, uncertain, 0))

    def direction(self, steps: int) -> Array | None:
        """The direction (dim,) in which most of the start's uncertainty is left after these steps, if any is."""
        with np.errstate(all="ignore"):
            left = np.linalg.matrix_power(self.transition, steps) @ self.uncertain
        if not (left.size and np.isfinite(left).all()):
            return None
        directions, sizes, _ = np.linalg.svd(left)
        return self.basis @ directions[:, 0] if sizes[0] > _FORGOTTEN else None


def distinct_values(direction: Array, state: Array, weights: Array) -> float:
    """The effective number of distinct values of direction′x."""
    with np.errstate(all="ignore"):
        order = (values := direction @ state).argsort()
        same = np.diff(values[order]) <= 1e-12 * abs(state).max(axis=0)[order[1:]]
    return float(1 / np.square(np.bincount(np.append(0, np.cumsum(~same)), weights[order])).sum())


def _basis(columns: Array) -> Array:
    """An orthonormal basis of the columns' span, whatever their lengths."""
    columns = np.nan_to_num(columns[:, columns.any(axis=0)])
    vectors, sizes, _ = np.linalg.svd(columns / abs(columns).max(axis=0, initial=1e-300), full_matrices=False)
    return vectors[:, sizes > _ROUNDING]
