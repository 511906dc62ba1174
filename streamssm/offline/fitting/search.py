"""The search for a maximum: BFGS in product form (Brodlie, Gourlay and Greenstadt 1973), checked by Newton's method.

BFGS can stall, or rest on a saddle, while it believes that it is done. So the search has converged only when the
measured Hessian promises a gain below the tolerance, and no direction that curves upwards leads higher.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.offline.fitting.function import ObjectiveFunction

TOLERANCE, MAX_ITERATIONS = 1e-8, 500
_ROUNDING = 1e-14  # of the log-likelihood: no smaller gain can be seen
_STALLED_GAIN = 1e-4  # a search that can go no further has converged if the Hessian promises less than this
_FLAT, _ROUGH = 1e-6, 0.02
_ARMIJO, _STILL_STEEP, _TRIALS = 1e-4, 0.7, 25


class Maximum(NamedTuple):
    """Where a search ended. `failure` says why that is no maximum, and is empty if it is one."""

    z: Array
    loglik: float
    iterations: int
    failure: str


class Search:
    """One search. `gradient` is taken along `basis`, and basis @ basis.T stands for minus the inverse Hessian."""

    def __init__(
        self, function: ObjectiveFunction, z: Array, loglik: float, nearest_limits: Callable[[Array], Array]
    ) -> None:
        self.function, self.z, self.loglik, self.nearest_limits = function, z, loglik, nearest_limits
        self.iterations = 0
        self._rescale()

    def _rescale(self) -> None:
        self.basis = self.function.axes(self.z, self.loglik)
        self.gradient = self.function.gradient(self.z, self.loglik, self.basis)

    def ascend(self, tol: float, max_iter: int) -> int:
        """Takes BFGS steps until they promise less than `tol`, fail, or grow stale. Returns how many it took."""
        first = self.iterations
        last = min(max_iter, first + 30 + 5 * len(self.z))
        while self.iterations < last and self.gradient @ self.gradient > 2 * tol and self._step():
            self.iterations += 1
        return self.iterations - first

    def finish(self, tol: float, max_iter: int) -> Maximum:
        """Ascends to a checked maximum. With `tol` 0 it takes all `max_iter` steps, as far as any leads higher."""
        aim = max(tol, _ROUNDING * abs(self.loglik)) if tol else 0.0
        checked, promised, failure = False, math.inf, ""
        while True:
            if not self.ascend(aim / 4, max_iter) and checked and self.iterations < max_iter:
                if not (promised < max(aim, _STALLED_GAIN) and self._is_smooth()):
                    failure = "no step leads higher, yet the likelihood is not level: it may be unbounded or at an edge"
                break
            self._snap_to_limits(aim)
            promised, ascent = self._measure()
            if self.iterations < max_iter and ascent is not None and self._escape(ascent, max(aim, TOLERANCE)):
                checked = False
                continue
            if promised < aim or self.iterations >= max_iter:
                if not promised < (aim or TOLERANCE):
                    failure = f"it was still climbing at max_iter={max_iter}"
                break
            checked = True
        return Maximum(self.z, self.loglik, self.iterations if tol else max_iter, failure)

    def _is_smooth(self) -> bool:
        """Whether tiny steps leave the log-likelihood as it is; if not, rounding has made the Hessian meaningless."""
        return bool(
            (abs(self.function.around(self.z, 1e-3 * self.function.limited(self.basis)) - self.loglik) < _ROUGH).all()
        )

    def _trial(self, z: Array) -> tuple[float, Array | None]:
        return self.function.with_gradient(z) if self.function.with_gradient else (self.function.loglik(z), None)

    def _step(self) -> bool:
        gradient, function = self.gradient, self.function
        direction, rise = self.basis @ gradient, float(gradient @ gradient)
        longest = 1 / max((abs(direction) / function.max_step).max(), 1e-300)
        length = min(1.0, longest)
        for _ in range(_TRIALS):
            loglik, raw_gradient = self._trial(self.z + length * direction)
            gain = loglik - self.loglik
            if gain > _ARMIJO * length * rise:
                break
            if not length * rise > _ROUNDING * abs(self.loglik):
                return False
            length *= max(0.1, 0.5 / (1 - gain / (length * rise))) if gain > -math.inf else 0.25
        else:
            return False
        while length >= 1 and gain > _STILL_STEEP * length * rise and 3 * length <= min(longest, 1e12):
            further, further_gradient = self._trial(self.z + 3 * length * direction)
            if not further > loglik:
                break
            length, loglik, raw_gradient, gain = 3 * length, further, further_gradient, further - self.loglik
        self.z, self.loglik = self.z + length * direction, loglik
        self.gradient = (
            function.gradient(self.z, loglik, self.basis) if raw_gradient is None else raw_gradient @ self.basis
        )
        change = gradient - self.gradient
        curvature = float(gradient @ change)
        if curvature > 1e-8 * rise:
            rotation = gradient * math.sqrt(length / (rise * curvature)) - change / curvature
            self.basis = self.basis + direction[:, None] * rotation
            self.gradient = self.gradient + rotation * (gradient @ self.gradient)
        return True

    def _snap_to_limits(self, tol: float) -> None:
        """Puts a coordinate that has all but reached a limit on it, so that a variance of 0 is exactly 0."""
        nearest_limits = self.nearest_limits(self.z)
        near = (abs(self.z - nearest_limits) < 0.05 * np.sqrt((self.basis**2).sum(axis=1))) & (self.z != nearest_limits)
        before = self.z
        for i in near.nonzero()[0]:
            z = self.z.copy()
            z[i] = nearest_limits[i]
            if (loglik := self.function.loglik(z)) >= self.loglik - max(tol / 10, _ROUNDING * abs(self.loglik)):
                self.z, self.loglik = z, loglik
        if self.z is not before:
            self.gradient = self.function.gradient(self.z, self.loglik, self.basis)

    def _measure(self) -> tuple[float, Array | None]:
        """Sets the basis by the Hessian. Returns the gain of a Newton step, and any direction that curves upwards."""
        curvature = self.function.curvature(self.z, self.loglik, self.gradient, self.basis)
        sizes = abs(curvature.diagonal())
        if not (
            sizes.min() > 1e-3 and sizes.max() < 1e2 and (abs(self.basis).max(axis=1) <= self.function.max_step).all()
        ):
            self._rescale()
            curvature = self.function.curvature(self.z, self.loglik, self.gradient, self.basis)
        if not np.isfinite(curvature).all():
            return float(self.gradient @ self.gradient) / 2, None
        eigenvalues, rotation = np.linalg.eigh(curvature)
        rotation = rotation / np.sqrt(np.maximum(abs(eigenvalues), _FLAT))
        self.basis, self.gradient = self.basis @ rotation, self.gradient @ rotation
        ascent = self.function.limited(self.basis[:, :1]) if eigenvalues[0] < -_FLAT else None
        return float(self.gradient @ self.gradient) / 2, ascent

    def _escape(self, direction: Array, tol: float) -> bool:
        scales = 4.0 ** -np.arange(5)
        points = self.z[:, None] + direction * np.concatenate([scales, -scales])
        logliks = self.function.evaluate(points)
        if not logliks.max() > self.loglik + tol:
            return False
        self.z, self.loglik = points[:, logliks.argmax()], float(logliks.max())
        self.iterations += 1
        self._rescale()
        return True


def maximise(
    function: ObjectiveFunction,
    starts: list[Array],
    nearest_limits: Callable[[Array], Array],
    tol: float,
    max_iter: int,
) -> Maximum | None:
    """Ascends roughly from each start, and finishes from the highest. None if the function is -inf at all of them."""
    searches = []
    for z, loglik in zip(starts, function.evaluate(np.array(starts).T).tolist(), strict=True):
        if loglik > -math.inf:
            searches.append(Search(function, z, loglik, nearest_limits))
            if len(starts) > 1:
                searches[-1].ascend(max(tol, 1e-3), max_iter)
    return max(searches, key=lambda search: search.loglik).finish(tol, max_iter) if searches else None
