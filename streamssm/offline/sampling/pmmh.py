"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010)."""

import numpy as np

from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.models.systems.base import System
from streamssm.offline.sampling.chain import Chain, Settings, singly
from streamssm.offline.sampling.sweeps import Sweep, Sweeper

_PILOT_PARTICLES, _MOST_PARTICLES = 256, 20_000
_PILOTS = 16
_WANTED_VARIANCE = 0.8  # of the estimated log-likelihood (Doucet, Pitt, Deligiannidis and Kohn 2015)


class ParticleMarginal(Chain[System]):
    """Without `n_particles`, the warm-up finds how many make the likelihood's estimate precise enough."""

    n_particles: int
    _steps_a_sweep = 1

    def __init__(self, system: System, series: Series, rng: np.random.Generator, settings: Settings) -> None:
        super().__init__(system, series, rng, settings)
        self.n_particles, self._tunes = settings.n_particles or _PILOT_PARTICLES, settings.n_particles is None
        self._sweeper, self._traces = Sweeper(system, self.y, self.rows, settings.guided), settings.traces
        self._is_compiled, self._latest = self._sweeper.compiled, Sweep(-np.inf)
        self._kept: Sweep | None = None

    def _filtered(self, values: Batch) -> Sweep:
        dynamics = self._sweeper.dynamics(values)
        start = self._sweeper.start(dynamics, self.n_particles, self._key())
        return self._sweeper.run(dynamics, start, self._key(), self._traces)

    def _loglik(self, values: Batch) -> float:
        self._latest = self._filtered(values)
        return self._latest.loglik

    def _first_values(self) -> Batch:
        return self._likely_values(singly(self._loglik))

    def begin(self, values: Batch | None = None, path: Array | None = None) -> None:
        self._stepper = self._walk(None, 1, noisy=True, repeats=self._steps_a_sweep)
        self.values = values or self._first_values()

    def sweep(self) -> None:
        for _ in range(self._steps_a_sweep):
            self._step()

    def _step(self) -> None:
        walk = self._stepper
        assert walk is not None
        warmup = self.warmup * self._steps_a_sweep
        if self._tunes and walk.steps in (warmup // 8, warmup // 2):
            self._choose_size()
        if walk.is_rough or self._kept is None:  # early on, a lucky estimate must not hold the chain
            walk.settle(self._loglik(self.values))
            self._kept = self._latest
        self.values, moved = walk.step(self.values, singly(self._loglik))
        if moved:
            self._kept = self._latest

    def _choose_size(self) -> None:
        variance = np.nan_to_num(np.var([self._loglik(self.values) for _ in range(_PILOTS)], ddof=1), nan=np.inf)
        least = 64 if self._is_compiled else _PILOT_PARTICLES  # below this, a step costs no less
        self.n_particles = int(np.clip(self.n_particles * min(variance / _WANTED_VARIANCE, 16), least, _MOST_PARTICLES))
        self._kept = None

    def path(self) -> Array:
        assert self._kept is not None
        return self._kept.path
