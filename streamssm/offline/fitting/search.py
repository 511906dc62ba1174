"""The search for a maximum: BFGS in product form (Brodlie, Gourlay and Greenstadt 1973), checked by Newton's method.

BFGS can stall, or rest on a saddle, while it believes that it is done. So the search has converged only when the
measured Hessian promises a gain below the tolerance, and no direction that curves upwards leads higher.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.offline.fitting.surface import Surface

TOLERANCE, MAX_ITERATIONS = 1e-8, 500
_ROUNDING = 1e-14  # of the height: no smaller gain can be seen
_STALLED_GAIN = 1e-4  # a search that can go no further has converged if the Hessian promises less than this
_FLAT, _ROUGH = 1e-6, 0.02
_ARMIJO, _STILL_STEEP, _TRIALS = 1e-4, 0.7, 25


class Peak(NamedTuple):
    """Where a search ended. `failure` says why that is no maximum, and is empty if it is one."""

    z: Array
    height: float
    iterations: int
    failure: str


class Search:
    """`slopes` is the gradient along `basis`, and basis @ basis.T stands for minus the inverse Hessian."""

    def __init__(self, surface: Surface, z: Array, height: float, edges: Callable[[Array], Array]) -> None:
        self.surface, self.z, self.height, self.edges = surface, z, height, edges
        self.iterations = 0
        self._rescale()

    def _rescale(self) -> None:
        self.basis = self.surface.axes(self.z, self.height)
        self.slopes = self.surface.slopes(self.z, self.height, self.basis)

    def climb(self, tol: float, max_iter: int) -> int:
        """Takes BFGS steps until they promise less than `tol`, fail, or grow stale. Returns how many it took."""
        first = self.iterations
        last = min(max_iter, first + 30 + 5 * len(self.z))
        while self.iterations < last and self.slopes @ self.slopes > 2 * tol and self._step():
            self.iterations += 1
        return self.iterations - first

    def finish(self, tol: float, max_iter: int) -> Peak:
        """Climbs to a checked maximum. With `tol` 0 it takes all `max_iter` steps, as far as any leads higher."""
        aim = max(tol, _ROUNDING * abs(self.height)) if tol else 0.0
        checked, promised, failure = False, math.inf, ""
        while True:
            if not self.climb(aim / 4, max_iter) and checked and self.iterations < max_iter:
                if not (promised < max(aim, _STALLED_GAIN) and self._is_smooth()):
                    failure = "no step leads higher, yet the likelihood is not level: it may be unbounded or at an edge"
                break
            self._settle_on_edges(aim)
            promised, upwards = self._measure()
            if self.iterations < max_iter and upwards is not None and self._escape(upwards, max(aim, TOLERANCE)):
                checked = False
                continue
            if promised < aim or self.iterations >= max_iter:
                if not promised < (aim or TOLERANCE):
                    failure = f"it was still climbing at max_iter={max_iter}"
                break
            checked = True
        return Peak(self.z, self.height, self.iterations if tol else max_iter, failure)

    def _is_smooth(self) -> bool:
        """Whether tiny steps leave the height as it is; if not, rounding has made the Hessian meaningless."""
        return bool(
            (
                abs(self.surface.around(self.z, 1e-3 * self.surface.within_reach(self.basis)) - self.height) < _ROUGH
            ).all()
        )

    def _trial(self, z: Array) -> tuple[float, Array | None]:
        return self.surface.exact(z) if self.surface.exact else (self.surface.height(z), None)

    def _step(self) -> bool:
        slopes, surface = self.slopes, self.surface
        direction, rise = self.basis @ slopes, float(slopes @ slopes)
        longest = 1 / max((abs(direction) / surface.reach).max(), 1e-300)
        length = min(1.0, longest)
        for _ in range(_TRIALS):
            height, gradient = self._trial(self.z + length * direction)
            gain = height - self.height
            if gain > _ARMIJO * length * rise:
                break
            if not length * rise > _ROUNDING * abs(self.height):
                return False
            length *= max(0.1, 0.5 / (1 - gain / (length * rise))) if gain > -math.inf else 0.25
        else:
            return False
        while length >= 1 and gain > _STILL_STEEP * length * rise and 3 * length <= min(longest, 1e12):
            further, further_gradient = self._trial(self.z + 3 * length * direction)
            if not further > height:
                break
            length, height, gradient, gain = 3 * length, further, further_gradient, further - self.height
        self.z, self.height = self.z + length * direction, height
        self.slopes = surface.slopes(self.z, height, self.basis) if gradient is None else gradient @ self.basis
        change = slopes - self.slopes
        bend = float(slopes @ change)
        if bend > 1e-8 * rise:
            turn = slopes * math.sqrt(length / (rise * bend)) - change / bend
            self.basis = self.basis + direction[:, None] * turn
            self.slopes = self.slopes + turn * (slopes @ self.slopes)
        return True

    def _settle_on_edges(self, tol: float) -> None:
        """Puts a coordinate that has all but reached a limit on it, so that a variance of 0 is exactly 0."""
        edges = self.edges(self.z)
        near = (abs(self.z - edges) < 0.05 * np.sqrt((self.basis**2).sum(axis=1))) & (self.z != edges)
        before = self.z
        for i in near.nonzero()[0]:
            z = self.z.copy()
            z[i] = edges[i]
            if (height := self.surface.height(z)) >= self.height - max(tol / 10, _ROUNDING * abs(self.height)):
                self.z, self.height = z, height
        if self.z is not before:
            self.slopes = self.surface.slopes(self.z, self.height, self.basis)

    def _measure(self) -> tuple[float, Array | None]:
        """Sets the basis by the Hessian. Returns the gain of a Newton step, and any direction that curves upwards."""
        curvature = self.surface.curvature(self.z, self.height, self.slopes, self.basis)
        sizes = abs(curvature.diagonal())
        if not (sizes.min() > 1e-3 and sizes.max() < 1e2 and (abs(self.basis).max(axis=1) <= self.surface.reach).all()):
            self._rescale()
            curvature = self.surface.curvature(self.z, self.height, self.slopes, self.basis)
        if not np.isfinite(curvature).all():
            return float(self.slopes @ self.slopes) / 2, None
        bends, turn = np.linalg.eigh(curvature)
        turn = turn / np.sqrt(np.maximum(abs(bends), _FLAT))
        self.basis, self.slopes = self.basis @ turn, self.slopes @ turn
        upwards = self.surface.within_reach(self.basis[:, :1]) if bends[0] < -_FLAT else None
        return float(self.slopes @ self.slopes) / 2, upwards

    def _escape(self, direction: Array, tol: float) -> bool:
        lengths = 4.0 ** -np.arange(5)
        points = self.z[:, None] + direction * np.concatenate([lengths, -lengths])
        heights = self.surface.heights(points)
        if not heights.max() > self.height + tol:
            return False
        self.z, self.height = points[:, heights.argmax()], float(heights.max())
        self.iterations += 1
        self._rescale()
        return True


def maximise(
    surface: Surface, starts: list[Array], edges: Callable[[Array], Array], tol: float, max_iter: int
) -> Peak | None:
    """Climbs roughly from each start, and finishes from the highest. None if the surface has no height at any."""
    searches = []
    for z, height in zip(starts, surface.heights(np.array(starts).T).tolist(), strict=True):
        if height > -math.inf:
            searches.append(Search(surface, z, height, edges))
            if len(starts) > 1:
                searches[-1].climb(max(tol, 1e-3), max_iter)
    return max(searches, key=lambda search: search.height).finish(tol, max_iter) if searches else None
