"""Particle learning."""

from typing import Any

import numpy as np

from streamssm.core.rows import Step
from streamssm.core.types import Array
from streamssm.filters.learning.base import RENEW
from streamssm.filters.learning.blocks import BLOCK, BlockLearner
from streamssm.filters.learning.carriers import Exact, is_observed
from streamssm.filters.learning.population import Population
from streamssm.filters.smc.algebra import Affine
from streamssm.particles import exp, log


class ParticleLearningFilter(BlockLearner, tag="ParticleLearningFilter"):
    """Resamples by the next observation, then propagates (Carvalho, Johannes, Lopes and Polson 2010).

    It takes the priors that `StorvikFilter` does. For a linear Gaussian model a particle carries Kalman moments in
    place of a state, and its statistics grow by blocks of 128 observations, each drawn whole given its data, where the
    paper draws one step at a time. So its weights vary only with the parameters, and it degenerates far more slowly.
    For other families it carries a state. With `forgetting` below 1, an observation k steps old counts
    `forgetting ** k`. `exp(loglik)` estimates the evidence.

    >>> import streamssm as ssm
    >>> from scipy import stats
    >>> model = ssm.Model(ssm.Level(var=stats.invgamma(2, scale=2000)), ssm.Gaussian(var=stats.invgamma(2, scale=2e4)))
    >>> f = ssm.ParticleLearningFilter(model, seed=1)
    >>> out = f.run(ssm.datasets.nile().y)
    >>> round(f.params["obs.var"].mean, -3)
    15000.0
    """

    def __init__(
        self,
        model: Any,
        *,
        n_particles: int = 5_000,
        seed: Any = None,
        forgetting: float = 1.0,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        history: int | str = 0,
        freq: Any = None,
        snap: bool = False,
    ) -> None:
        super().__init__(
            model, n_particles=n_particles, seed=seed, forgetting=forgetting, resampling=resampling,
            ess_threshold=ess_threshold, history=history, freq=freq, snap=snap,
        )  # fmt: skip
        self._block = int(min(BLOCK, max(self._memory / 8, 1)))

    def _step(self, population: Population, y: Array, step: Step, key: int) -> float:
        return (self._step_moments if self._kind is Exact else self._step_states)(population, y, step, key)

    def _step_states(self, population: Population, y: Array, step: Step, key: int) -> float:
        if self._is_stale(population, step):
            self._redraw(population, self._statistics(population), key + RENEW)
        if not population.is_uneven(self._ess_threshold):
            return population.weigh(self._propagate(population, y, step, key))
        ahead = self._lookahead(population, y, step)
        logp = population.weigh(ahead.copy())
        parents = self._resample(population, key)
        return logp + population.weigh(self._propagate(population, y, step, key) - ahead[parents])

    def _lookahead(self, population: Population, y: Array, step: Step) -> Array:
        """y's density at the expected state, averaged with its mean over the cloud to bound the later weights."""
        if population.flat is not None or not is_observed(y):
            return np.zeros(self._n)
        dynamics = self._carrier(population).dynamics
        move = dynamics.transition(step)
        expected = Affine(move.matrix, move.shift)(population.state)
        logs = np.nan_to_num(dynamics.log_density(y, expected, step), nan=-np.inf, neginf=-np.inf)
        likelihood = exp(logs - logs.max())
        return log(likelihood + likelihood.mean()) if logs.max() > -np.inf else np.zeros(self._n)
