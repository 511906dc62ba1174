"""Vector autoregressions, x[t] = A1 x[t-1] + ... + Ap x[t-p] + noise, whose coefficients are [A1 ... Ap] (k, k p)."""

import numpy as np

from streamssm.core.types import Array
from streamssm.models.transforms import Transform

_BEND = 0.9  # up to this spectral radius, coefficients are their own coordinates


def companion(coef: Array, size: int | None = None) -> Array:
    """The transition (size, size, n) of x and its lags, from coefficients (k, k p, n). By default `size` is k p."""
    k, width, n = coef.shape
    transition = np.eye(size or width, k=-k)[..., None].repeat(n, axis=-1)
    transition[:k, :width] = coef
    return transition


def spectral_radius(coef: Array) -> Array:
    """The largest root's size for each of the coefficients (k, k p, n). The process is stationary below 1."""
    finite = np.isfinite(coef).all(axis=(0, 1))
    roots = np.linalg.eigvals(companion(np.where(finite, coef, 0.0)).transpose(2, 0, 1))
    return np.where(finite, abs(roots).max(axis=1), np.nan)


def _lags(coef: Array) -> Array:
    """The lag of each column."""
    return np.arange(coef.shape[1]) // len(coef) + 1


def with_roots_scaled(coef: Array, factor: Array) -> Array:
    """The coefficients (k, k p, n) whose roots are `factor` (n,) times as large."""
    return coef * factor ** _lags(coef)[:, None]


def in_new_basis(coef: Array, basis: Array) -> Array:
    """The coefficients (k, k p) of g, where x = basis @ g."""
    k = len(coef)
    return np.linalg.solve(basis, (coef.reshape(k, -1, k) @ basis).reshape(k, -1))


class StationaryVector(Transform):
    """Any coefficients, with all roots shrunk by the one factor that bends the spectral radius to below 1.

    Coefficients that are fixed at 0 stay 0, which a map through partial autocorrelations would not allow.
    """

    def _spread(self, z: Array) -> Array:
        coef = self.filled(z.shape[-1])
        coef[self.entries] = z
        return coef

    @staticmethod
    def _bent(radius: Array) -> tuple[Array, Array]:
        """The factor on the roots, and the slope of the new radius in the old."""
        excess = np.maximum(radius - _BEND, 0) / (1 - _BEND)
        root = np.hypot(1, excess)
        return (_BEND + (1 - _BEND) * excess / root) / np.maximum(radius, _BEND), root**-3

    def constrain(self, z: Array) -> Array:
        coef = self._spread(z)
        return with_roots_scaled(coef, self._bent(spectral_radius(coef))[0])

    def unconstrain(self, values: Array) -> Array:
        radius = np.maximum(spectral_radius(values), _BEND)
        share = (radius - _BEND) / (1 - _BEND)
        with np.errstate(divide="ignore", invalid="ignore"):
            return with_roots_scaled(values, (_BEND + (1 - _BEND) * share / np.sqrt(1 - share**2)) / radius)[
                self.entries
            ]

    def log_jacobian(self, z: Array) -> Array:
        factor, slope = self._bent(spectral_radius(self._spread(z)))
        return ((self.entries * _lags(self.base)).sum() - 1) * np.log(factor) + np.log(slope)
