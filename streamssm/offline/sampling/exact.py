"""Metropolis on the exact likelihood of a linear Gaussian or an observation-driven model."""

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.batched import BatchedKalman
from streamssm.models.systems.glarma import GlarmaSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.sampling.chain import STILL_DIFFUSE, Chain, Settings, concrete, singly
from streamssm.offline.smoothing.glarma import filtered

_TRIES, _FEW_TRIES = 16, 4


class KalmanChain(Chain[LinearSystem]):
    """A chain on a model that is linear and Gaussian, at least given each observation's variance."""

    variances: Array | None = None

    def __init__(self, system: LinearSystem, series: Series, rng: np.random.Generator, settings: Settings) -> None:
        super().__init__(system, series, rng, settings)
        self._side_by_side = not system.is_built

    def _tries(self) -> int:
        """Filters run side by side cost little more than one, unless they cannot share a diffuse start."""
        if self._side_by_side:
            try:
                self._logliks(self.unknowns.known | self.unknowns.draw(2, self.rng), 2)
            except ModelError:
                self._side_by_side = False
        return _TRIES if self._side_by_side else 1

    def _logliks(self, values: Batch, n: int) -> Array:
        if n > 1 and not self._side_by_side:
            return self._target(values, n)
        filters = BatchedKalman(self.system, values, n, self.variances)
        return filters.run(filters.start(self.rows), self.y, self.rows)[1]

    def _target(self, values: Batch, n: int) -> Array:
        return (
            self._logliks(values, n) if self._side_by_side else singly(lambda one: self._logliks(one, 1)[0])(values, n)
        )

    def _draw_path(self) -> Array:
        """Forward filtering and backward sampling: (rows + 1, m, 1)."""
        filters = BatchedKalman(self.system, self.values, 1, self.variances)
        return next(filters.paths(filters.start(self.rows), self.y, self.rows, self._key()))[1]

    def require_proper(self) -> None:
        filters = BatchedKalman(self.system, self.values, 1, self.variances)
        if filters.run(filters.start(self.rows), self.y, self.rows)[0].directions is not None:
            raise DataError(STILL_DIFFUSE)


class ExactMetropolis(KalmanChain):
    def begin(self, values: Batch | None = None, path: Array | None = None) -> None:
        self._stepper = self._walk(None, self._tries())
        self.values = values or self._likely_values(self._target)

    def sweep(self) -> None:
        assert self._stepper is not None
        self.values = self._stepper.step(self.values, self._target)[0]

    def path(self) -> Array:
        return self._draw_path()[..., 0]


class ObservationDriven(Chain[GlarmaSystem]):
    """For a `GLARMA` model, whose past fixes its states."""

    def _loglik(self, values: Batch) -> float:
        try:
            return filtered(*concrete(self.system, values), self.series)[:, 0].sum()
        except DataError:  # the recursion diverges at these values
            return -np.inf

    def begin(self, values: Batch | None = None, path: Array | None = None) -> None:
        self._stepper = self._walk(None, _FEW_TRIES)
        self.values = values or self._likely_values(singly(self._loglik))

    def sweep(self) -> None:
        assert self._stepper is not None
        self.values = self._stepper.step(self.values, singly(self._loglik))[0]

    def path(self) -> Array:
        return np.pad(filtered(*concrete(self.system, self.values), self.series)[:, 1:], ((1, 0), (0, 0)))
