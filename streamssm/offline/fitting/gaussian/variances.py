"""The quick path for a model whose unknowns are all variances: its matrices are linear in them, and are built once."""

import numpy as np

from streamssm.core.types import Array
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.kernels.smoothing.record import Record
from streamssm.kernels.smoothing.smoother import smooth_back
from streamssm.offline.fitting.gaussian.matrices import Matrices, SeriesFilter
from streamssm.offline.fitting.space import Space

_MOST_NUMBERS = 20_000_000


class LinearVariances:
    """The tables `cov`, `noise` and `start_cov`, laid end to end, are `base + entries @ slopes`."""

    def __init__(self, kalman: SeriesFilter, space: Space, stack: Matrices, flat: Array) -> None:
        self.kalman, self.space = kalman, space
        self.base, self.derivatives = flat[0], flat[1:-1] - flat[0]
        self._flat, self._score = np.empty((2, len(self.base)))
        at = stack.pick(0)
        self._at = at._replace(**_views(self._flat, at))
        self._scores = list(_views(self._score, at).values())
        start_varies = self.derivatives[:, len(self.base) - at.start_cov.size :].any()
        self._work: Workspace | None = None if start_varies else kalman.workspace(at)
        self._squares = all(mapping.is_square for mapping in space.mappings.values())

    @classmethod
    def of(cls, kalman: SeriesFilter, space: Space) -> "LinearVariances | None":
        """None if a trial shows that the unknowns act in another way, as they may in a user's component."""
        size, system = space.size, kalman.system
        if system.move_varies and size * len(kalman.y) * system.size**2 > _MOST_NUMBERS:
            return None
        trial = 1 + 1 / np.arange(2.0, size + 2)
        entries = np.concatenate([np.zeros((size, 1)), np.eye(size), trial[:, None]], axis=1)
        stack = kalman.stack(space.from_entries(entries), size + 2)
        if any(len(table) > 1 for table in (stack.transition, stack.intercept, stack.design, stack.offset)):
            return None
        tables = [table.reshape(len(table), -1) for table in (stack.cov, stack.noise, stack.start_cov)]
        flat = np.concatenate([table.repeat((size + 2) // len(table), axis=0) for table in tables], axis=1)
        sums = trial @ (flat[1:-1] - flat[0])
        exact = abs(flat[-1] - flat[0] - sums) <= 1e-12 * abs(sums)
        return cls(kalman, space, stack, flat) if exact.all() else None

    def _entries(self, z: Array) -> Array:
        return z * z if self._squares else self.space.entries(self.space.values(z))

    def at(self, z: Array) -> Matrices:
        """Good until the next call."""
        np.add(self.base, self._entries(z) @ self.derivatives, out=self._flat)
        return self._at

    def loglik(self, z: Array) -> float:
        return self.kalman.loglik(self.at(z), self._work and self._work.copy())

    def record(self, z: Array) -> Record:
        return self.kalman.record(self.at(z), False, self._work)

    def with_gradient(self, z: Array) -> tuple[float, Array]:
        filtered = self.record(z)
        smoothed = smooth_back(filtered, scores="tables")
        cov, noise, start_cov = self._scores
        cov[:], noise[:], start_cov[:] = smoothed.scores.cov, smoothed.scores.noise, smoothed.start_cov
        gradient = self.derivatives @ self._score
        if self._squares:
            return filtered.loglik, 2 * z * gradient
        return filtered.loglik, gradient @ self.space.entries(self.space.jacobians(z))


def _views(flat: Array, at: Matrices) -> dict[str, Array]:
    views, end = {}, 0
    for name in ("cov", "noise", "start_cov"):
        table = getattr(at, name)
        views[name], end = flat[end : end + table.size].reshape(table.shape), end + table.size
    return views
