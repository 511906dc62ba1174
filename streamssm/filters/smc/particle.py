"""The particle filter."""

from functools import partial
from typing import Any

import numpy as np

from streamssm.core.rows import Step
from streamssm.core.types import Array
from streamssm.filters.smc.filter import RESAMPLE, CloudFilter
from streamssm.filters.smc.weighted import Cloud
from streamssm.models.families import Family
from streamssm.particles._linear import NO_PARENTS
from streamssm.particles._random import PURPOSES


class ParticleFilter(CloudFilter, tag="ParticleFilter"):
    """Sequential importance sampling with resampling (Gordon, Salmond and Smith 1993), for any model.

    It resamples when the effective sample size falls below `ess_threshold * n_particles`: always at 1 (SIR), never at 0
    (SIS). `resampling` is "systematic", "stratified", "residual" or "multinomial". The "bootstrap" `proposal` moves
    particles blindly; "guided" looks at y, and is optimal for Gaussian and mixture noise. `lag=k` keeps a fixed-lag
    smoother, read as `lagged`. From a proper start, `exp(loglik)` is an unbiased estimate of the likelihood.

    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0), initial=(0.0, 1.0))
    >>> f = ssm.ParticleFilter(model, n_particles=100_000, seed=1)
    >>> out = f.run([1, 2, 3])
    >>> f.mean.round(1), round(f.loglik, 1)
    (array([2.4]), -5.2)
    """

    def __init__(
        self,
        model: Any,
        *,
        n_particles: int = 1_000,
        seed: Any = None,
        proposal: str = "bootstrap",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        lag: int | None = None,
        history: int | str = 0,
        freq: Any = None,
        snap: bool = False,
    ) -> None:
        super().__init__(
            model, n_particles=n_particles, seed=seed, resampling=resampling, ess_threshold=ess_threshold, lag=lag,
            history=history, freq=freq, snap=snap,
        )  # fmt: skip
        self._guided = self._is_guided(proposal)
        self._admits_all = hasattr(model, "obs") and type(model.obs).invalid is Family.invalid

    def _accept(self, values: Array, step: Step) -> float:
        logp = super()._accept(values, step)
        if self._lineage is None and self._state.flat is None and not self._bound.inputs:
            regular = self._dynamics.regular_step()
            self._shortcut = partial(self._regular_update, regular) if regular else None
        return logp

    def _regular_update(self, regular: Any, y: float) -> float:
        """The commonest step, without the general machinery, which costs as much as moving a thousand particles."""
        if not (-1e300 < y < 1e300 and (self._admits_all or self._model._admits(y))):
            return np.nan
        with self._lock:
            cloud, key, parents = self._state, self._root + self._steps * PURPOSES, NO_PARENTS
            if cloud.is_uneven(self._ess_threshold):
                parents = cloud.resample(self._resampling, key + RESAMPLE)
            return cloud.propagate_regular(regular, float(y), key, parents)

    def _prepare(self, cloud: Cloud, y: Array | None, step: Step, key: int) -> tuple[float, Array]:
        parents = NO_PARENTS
        if cloud.is_uneven(self._ess_threshold):
            parents = cloud.resample(self._resampling, key + RESAMPLE)
        return cloud.propagate(self._dynamics, y, step, key, parents, self._guided), parents
