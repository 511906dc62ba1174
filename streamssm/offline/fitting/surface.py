"""A function to be maximised, and its derivatives along the columns of a basis.

A basis has columns about one standard error long. Differences are taken along them, so no step depends on units.
"""

from collections.abc import Callable

import numpy as np

from streamssm.core.types import Array

_SLOPE_STEP, _EXACT_STEP, _CURVE_STEP = 1e-3, 1e-3, 1e-2
_PROBES, _FAR = 24, 1e6
_LEAST_DROP, _AIMED_DROP, _MOST_DROP = 1e-5, 0.01, 2.0


class Surface:
    """`heights` maps points (size, n) to (n,), with -inf outside the model. `exact` gives one's height and gradient.

    `lengths` holds each coordinate's scale as last measured, for an `exact` that takes differences of its own.
    """

    def __init__(
        self,
        heights: Callable[[Array], Array],
        exact: Callable[[Array], tuple[float, Array]] | None,
        reach: Array,
        lengths: Array | None = None,
    ) -> None:
        self.heights, self.exact, self.reach = heights, exact, reach
        self.lengths = np.zeros(len(reach)) if lengths is None else lengths

    def height(self, z: Array) -> float:
        return float(self.heights(z[:, None])[0])

    def around(self, z: Array, steps: Array) -> Array:
        """The heights (2, n) at z plus and minus each step."""
        return self.heights(z[:, None] + np.concatenate([steps, -steps], axis=1)).reshape(2, -1)

    def slopes(self, z: Array, height: float, basis: Array) -> Array:
        if self.exact:
            return self.exact(z)[1] @ basis
        up, down = self.around(z, _SLOPE_STEP * basis)
        slopes = (up - down) / 2
        if not np.isfinite(slopes).all():
            one_sided = np.where(np.isfinite(up), up - height, np.where(np.isfinite(down), height - down, 0))
            slopes = np.where(np.isfinite(slopes), slopes, one_sided)
        return slopes / _SLOPE_STEP

    def curvature(self, z: Array, height: float, slopes: Array, basis: Array) -> Array:
        """Minus the Hessian; not finite if z is at the edge of the model."""
        size = len(z)
        if self.exact:
            moved = np.array([self.exact(point)[1] for point in z + _EXACT_STEP * basis.T])
            curvature = (slopes - moved @ basis) / _EXACT_STEP
            return (curvature + curvature.T) / 2
        i, j = np.triu_indices(size, 1)
        steps = _CURVE_STEP * np.concatenate([basis, basis[:, i] + basis[:, j]], axis=1)
        drops = (2 * height - self.around(z, steps).sum(axis=0)) / _CURVE_STEP**2
        curvature = np.diag(drops[:size])
        curvature[i, j] = curvature[j, i] = (drops[size:] - drops[i] - drops[j]) / 2
        return curvature

    def precise_curvature(self, z: Array, height: float, basis: Array) -> Array:
        """The same by central differences."""
        if not self.exact:
            return self.curvature(z, height, np.empty(0), basis)
        up, down = (np.array([self.exact(point)[1] for point in z + h * basis.T]) for h in (_CURVE_STEP, -_CURVE_STEP))
        curvature = (down - up) @ basis / (2 * _CURVE_STEP)
        return (curvature + curvature.T) / 2

    def axes(self, z: Array, height: float) -> Array:
        """A diagonal basis, from steps that grow or shrink until they bend the surface measurably."""
        first = np.where(np.isinf(self.reach), np.where(z == 0, 1.0, 0.02 * abs(z)), 0.05 * self.reach)
        steps, lengths, left = first.copy(), np.minimum(50 * first, self.reach), np.arange(len(z))
        for probe in range(_PROBES):
            drops = abs(2 * height - self.around(z, np.diag(steps)[:, left]).sum(axis=0))
            found = (drops <= _MOST_DROP) & ((drops >= _LEAST_DROP) | (steps[left] >= self.reach[left]))
            lengths[left[found]] = (steps[left] / np.sqrt(drops))[found]
            if found.all():
                break
            left, factors = left[~found], np.sqrt(_AIMED_DROP / drops[~found]).clip(0.03 ** (1 + probe // 3), 100)
            steps[left] = np.minimum(steps[left] * factors, self.reach[left])
        if len(far := (steps > _FAR * first).nonzero()[0]):
            # Along a flat coordinate a huge step bends the surface by rounding, which does not grow as a power.
            both = np.diag(steps)[:, far]
            drops = abs(2 * height - self.around(z, np.concatenate([both, 1.1 * both], axis=1)).sum(axis=0))
            flat = far[~(abs(drops[len(far) :] / drops[: len(far)] - 1.3) < 0.2) | (drops[: len(far)] < _LEAST_DROP)]
            lengths[flat] = 50 * first[flat]
        self.lengths[:] = np.minimum(lengths, self.reach)
        return np.diag(self.lengths)

    def within_reach(self, basis: Array) -> Array:
        return basis / np.maximum((abs(basis) / self.reach[:, None]).max(axis=0), 1)


def small_steps(z: Array, lengths: Array) -> Array:
    """Steps for the central differences of a smooth function that is cheap and free of noise."""
    return np.maximum(1e-3 * lengths, 1e-8 * abs(z))


def stencil(z: Array, steps: Array) -> Array:
    """The points (size, 1 + 2 size): z, then z plus each step, then z minus each."""
    return z[:, None] + np.concatenate([np.zeros((len(z), 1)), np.diag(steps), np.diag(-steps)], axis=1)
