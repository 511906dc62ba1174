"""Particle learning."""

from typing import Any

import numpy as np

from streamssm._types import Array
from streamssm.filters.cloud.algebra import Affine
from streamssm.filters.cloud.filter import LOOKAHEAD, RESAMPLE
from streamssm.filters.history import History
from streamssm.filters.learning.base import RENEW
from streamssm.filters.learning.carriers import Exact, is_observed
from streamssm.filters.learning.conjugate import PathFeatures, one_by_one
from streamssm.filters.learning.kalmans import Moments
from streamssm.filters.learning.population import Population
from streamssm.filters.learning.storvik import LONGEST_SPLIT, ConjugateLearner
from streamssm.models.rows import Step
from streamssm.particles import exp, log
from streamssm.particles._random import PURPOSES, root_key

_BLOCK = 128
# While the block is the whole stream a sweep is exact, and cheap: several then part the copies of a particle.
_EARLY_ROWS, _MOST_SWEEPS = 32, 8


class ParticleLearningFilter(ConjugateLearner):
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
        self._block = int(min(_BLOCK, max(self._memory / 8, 1)))
        if self._kind is Exact:
            self._record = History(self._block + 1)

    def _equip(self, population: Population) -> None:
        super()._equip(population)
        if self._kind is Exact:
            population.carry(anchor_mean=population.state, anchor_cov=population.each["cov"])
            population.note(anchored=False, anchor_flat=None, open=0)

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

    # With Kalman moments, the statistics cover the stream up to an anchor, whose moments each particle keeps. The
    # observations since then are the open block.

    def _step_moments(self, population: Population, y: Array, step: Step, key: int) -> float:
        uneven, full = population.is_uneven(self._ess_threshold), population.shared["open"] >= self._block
        if uneven:
            population.resample(self._resampling, key + RESAMPLE)
        early = not population.shared["anchored"] and population.shared["open"] > 0
        if population.values and (full or (uneven and early)):
            self._renew(population, step, key, closes=full)
        population.note(open=min(population.shared["open"] + 1, self._block))
        return population.weigh(self._carrier(population).advance(population, y, step, key))

    def _renew(self, population: Population, step: Step, key: int, closes: bool) -> None:
        """Draws the open block's states, then the parameters. The first block is filtered again under them."""
        y, rows = self._recorded(step, population.shared["open"])
        if self._model._whole_steps:
            y, rows = one_by_one(y, rows, LONGEST_SPLIT)
        whole, key = not population.shared["anchored"], root_key(key + LOOKAHEAD)
        features = PathFeatures(self._conjugacy, self._conjugacy.values, y, rows, whole)
        for sweep in range(min(max(_EARLY_ROWS // len(rows), 1), _MOST_SWEEPS) if whole else 1):
            kalmans = self._carrier(population).kalmans
            statistics = self._statistics(population).faded(self._forgetting ** rows.dt.sum())
            start = kalmans.start(rows) if whole else self._anchor(population)
            for first, path in kalmans.paths(start, y, rows, root_key(key + sweep * PURPOSES)):
                features.add(statistics, path, first)
            self._redraw(population, statistics, key + sweep * PURPOSES + RENEW)
        if whole:
            self._carrier(population).replay(population, y, rows, key)
            self._unrelate(population, step.count)
        if closes:
            self._keep(population, statistics)
            self._drop_anchor(population)

    @staticmethod
    def _anchor(population: Population) -> Moments:
        return Moments(population.each["anchor_mean"], population.each["anchor_cov"], population.shared["anchor_flat"])

    @staticmethod
    def _drop_anchor(population: Population) -> None:
        population.carry(anchor_mean=population.state, anchor_cov=population.each["cov"])
        population.note(anchored=True, anchor_flat=population.flat, open=0)
