"""A function to be maximised, and its derivatives along the columns of a basis.

Its values are called log-likelihoods throughout, though for a MAP estimate they include the log prior.
A basis has columns about one standard error long. Differences are taken along them, so no step depends on units.
"""

from collections.abc import Callable

import numpy as np

from streamssm.core.types import Array

_SLOPE_STEP, _EXACT_STEP, _CURVE_STEP = 1e-3, 1e-3, 1e-2
_PROBES, _FAR = 24, 1e6
_LEAST_DROP, _AIMED_DROP, _MOST_DROP = 1e-5, 0.01, 2.0


class ObjectiveFunction:
    """A log-likelihood as a function of unconstrained coordinates.

    `evaluate` maps points (size, n) to (n,), with -inf outside the model. `with_gradient`, if there is one, gives the
    value and the exact gradient at one point. `max_step` is the longest sensible step in each coordinate, and `scales`
    holds each one's standard error as last measured, for a `with_gradient` that takes differences of its own.
    """

    def __init__(
        self,
        evaluate: Callable[[Array], Array],
        with_gradient: Callable[[Array], tuple[float, Array]] | None,
        max_step: Array,
        scales: Array | None = None,
    ) -> None:
        self.evaluate, self.with_gradient, self.max_step = evaluate, with_gradient, max_step
        self.scales = np.zeros(len(max_step)) if scales is None else scales

    def loglik(self, z: Array) -> float:
        return float(self.evaluate(z[:, None])[0])

    def around(self, z: Array, steps: Array) -> Array:
        """The values (2, n) at z plus and minus each step."""
        return self.evaluate(z[:, None] + np.concatenate([steps, -steps], axis=1)).reshape(2, -1)

    def gradient(self, z: Array, loglik: float, basis: Array) -> Array:
        if self.with_gradient:
            return self.with_gradient(z)[1] @ basis
        up, down = self.around(z, _SLOPE_STEP * basis)
        gradient = (up - down) / 2
        if not np.isfinite(gradient).all():
            one_sided = np.where(np.isfinite(up), up - loglik, np.where(np.isfinite(down), loglik - down, 0))
            gradient = np.where(np.isfinite(gradient), gradient, one_sided)
        return gradient / _SLOPE_STEP

    def curvature(self, z: Array, loglik: float, gradient: Array, basis: Array) -> Array:
        """Minus the Hessian; not finite if z is at the edge of the model."""
        size = len(z)
        if self.with_gradient:
            moved = np.array([self.with_gradient(point)[1] for point in z + _EXACT_STEP * basis.T])
            curvature = (gradient - moved @ basis) / _EXACT_STEP
            return (curvature + curvature.T) / 2
        i, j = np.triu_indices(size, 1)
        steps = _CURVE_STEP * np.concatenate([basis, basis[:, i] + basis[:, j]], axis=1)
        drops = (2 * loglik - self.around(z, steps).sum(axis=0)) / _CURVE_STEP**2
        curvature = np.diag(drops[:size])
        curvature[i, j] = curvature[j, i] = (drops[size:] - drops[i] - drops[j]) / 2
        return curvature

    def precise_curvature(self, z: Array, loglik: float, basis: Array) -> Array:
        """The same by central differences."""
        if not self.with_gradient:
            return self.curvature(z, loglik, np.empty(0), basis)
        up, down = (
            np.array([self.with_gradient(point)[1] for point in z + h * basis.T]) for h in (_CURVE_STEP, -_CURVE_STEP)
        )
        curvature = (down - up) @ basis / (2 * _CURVE_STEP)
        return (curvature + curvature.T) / 2

    def axes(self, z: Array, loglik: float) -> Array:
        """A diagonal basis, from steps that grow or shrink until they show a measurable curvature."""
        first = np.where(np.isinf(self.max_step), np.where(z == 0, 1.0, 0.02 * abs(z)), 0.05 * self.max_step)
        steps, scales, left = first.copy(), np.minimum(50 * first, self.max_step), np.arange(len(z))
        for probe in range(_PROBES):
            drops = abs(2 * loglik - self.around(z, np.diag(steps)[:, left]).sum(axis=0))
            found = (drops <= _MOST_DROP) & ((drops >= _LEAST_DROP) | (steps[left] >= self.max_step[left]))
            scales[left[found]] = (steps[left] / np.sqrt(drops))[found]
            if found.all():
                break
            left, factors = left[~found], np.sqrt(_AIMED_DROP / drops[~found]).clip(0.03 ** (1 + probe // 3), 100)
            steps[left] = np.minimum(steps[left] * factors, self.max_step[left])
        if len(far := (steps > _FAR * first).nonzero()[0]):
            # Along a flat coordinate a huge step shows only rounding, which does not grow as a power.
            both = np.diag(steps)[:, far]
            drops = abs(2 * loglik - self.around(z, np.concatenate([both, 1.1 * both], axis=1)).sum(axis=0))
            flat = far[~(abs(drops[len(far) :] / drops[: len(far)] - 1.3) < 0.2) | (drops[: len(far)] < _LEAST_DROP)]
            scales[flat] = 50 * first[flat]
        self.scales[:] = np.minimum(scales, self.max_step)
        return np.diag(self.scales)

    def limited(self, basis: Array) -> Array:
        return basis / np.maximum((abs(basis) / self.max_step[:, None]).max(axis=0), 1)


def small_steps(z: Array, scales: Array) -> Array:
    """Steps for the central differences of a smooth function that is cheap and free of noise."""
    return np.maximum(1e-3 * scales, 1e-8 * abs(z))


def stencil(z: Array, steps: Array) -> Array:
    """The points (size, 1 + 2 size): z, then z plus each step, then z minus each."""
    return z[:, None] + np.concatenate([np.zeros((len(z), 1)), np.diag(steps), np.diag(-steps)], axis=1)
