"""Storvik's filter."""

from functools import cached_property
from typing import Any

import numpy as np

from streamssm._types import Array
from streamssm.filters.cloud.algebra import plain
from streamssm.filters.cloud.filter import RESAMPLE
from streamssm.filters.cloud.linear import LinearDynamics
from streamssm.filters.learning.base import RENEW, Learner
from streamssm.filters.learning.carriers import blind_step, is_observed
from streamssm.filters.learning.conjugate import Conjugacy, noise_scales, with_y
from streamssm.filters.learning.population import Population
from streamssm.filters.learning.proposal import guided_step
from streamssm.filters.learning.statistics import NO_SCALES, Features, Statistics
from streamssm.models.rows import UNIT_ROW, Step
from streamssm.particles._random import PURPOSES, root_key

LONGEST_SPLIT = 256  # a longer gap is crossed in one move, which adds nothing to the statistics of whole-step parts
_MOST_WAITED = 32
_MISSING = np.full(1, np.nan)


class ConjugateLearner(Learner):
    """A learner whose particles carry sufficient statistics, and the steps that it takes with sampled states."""

    def __init__(self, model: Any, **options: Any) -> None:
        super().__init__(model, **options)
        with np.errstate(all="ignore"):
            self._conjugacy = Conjugacy(model)
        self._conjugacy.require_all(type(self).__name__)

    def _equip(self, population: Population) -> None:
        self._keep(population, self._conjugacy.empty(self._n))
        population.note(waited=0)

    @staticmethod
    def _statistics(population: Population) -> Statistics:
        return Statistics(population.each["sums"], population.shared["counts"])

    @staticmethod
    def _keep(population: Population, statistics: Statistics) -> None:
        population.carry(sums=statistics.sums)
        population.note(counts=statistics.counts)

    def _redraw(self, population: Population, statistics: Statistics, key: int) -> None:
        """Renews the parameters given the statistics."""
        values = self._unknowns.known | population.values
        population.set_values(self._conjugacy.draw(values, statistics, self._rng._rekey(key)))
        population.note(waited=0)

    def _is_stale(self, population: Population, step: Step) -> bool:
        """Whether the statistics have changed enough to draw from them again."""
        return population.shared["waited"] > min(min(step.count, self._memory) / 16, _MOST_WAITED)

    def _propagate(self, population: Population, y: Array, step: Step, key: int) -> Array:
        """Draws the next states and adds them to the statistics. Returns the log weights."""
        dynamics, conjugacy = self._carrier(population).dynamics, self._conjugacy
        state, flat = population.state, population.flat
        statistics = self._statistics(population).faded(self._forgetting**step.dt)
        if not population.started:
            still = Step(step.index - step.dt, 0.0, step.inputs, step.count, step._timeline)
            state, flat, _ = blind_step(dynamics, state, None, _MISSING, still, key + 2, True)
            statistics.add(conjugacy.start(conjugacy.values, step.rows()), state[None], state[None])
        if self._model._whole_steps and 1 < step.dt <= LONGEST_SPLIT:
            *unseen, step = step.split()
            for i, part in enumerate(unseen):
                state, flat, _ = self._move(
                    dynamics, statistics, state, flat, _MISSING, part, root_key(key) + i * PURPOSES
                )
        state, flat, increments = self._move(dynamics, statistics, state, flat, y, step, key)
        if is_observed(y) and (
            lacking := self._regular_observation or conjugacy.observe(conjugacy.values, step.rows())
        ):
            scales = NO_SCALES
            if conjugacy.heavy:
                errors = y.item() - dynamics.signal(state, step)
                scales = noise_scales(errors, dynamics.observing(step).p, self._rng._rekey(key + 3))
            statistics.add(with_y(lacking, y[None]), state[None], state[None], 0, scales)
        population.state, population.flat, population.started = state, flat, True
        self._keep(population, statistics)
        population.note(waited=population.shared["waited"] + 1)
        return increments

    def _move(
        self, dynamics: Any, statistics: Statistics, old: Array, flat: Array | None, y: Array, step: Step, key: int
    ) -> tuple[Array, Array | None, Array]:
        """One move, with y in view if it is Gaussian."""
        if flat is None and self._model._is_gaussian and is_observed(y):
            new, increments = _guided(dynamics, old, y, step, key)
        elif flat is None:
            new, _, increments = blind_step(dynamics, old, None, y, step, key, False)
        else:  # a diffuse state slides to meet y, and that is no part of the move's noise
            new, flat, increments = blind_step(dynamics, old, flat, _MISSING, step, key, False)
            if is_observed(y) and self._model._is_gaussian and (flat is None or not dynamics.sees(flat, step)):
                new, increments = _guided(dynamics, old, y, step, key)
            elif is_observed(y):
                statistics.add(self._move_features(step), new[None], old[None])
                still = Step(step.index, 0.0, step.inputs, step.count, step._timeline)
                return blind_step(dynamics, new, flat, y, still, key + 4, False)
        statistics.add(self._move_features(step), new[None], old[None])
        return new, flat, increments

    def _move_features(self, step: Step) -> list[Features]:
        if step.dt == 1 and not self._model._move_varies:
            return self._regular_move
        if step.dt == 0 or (step.dt > 1 and self._model._whole_steps):
            return []
        return self._conjugacy.move(self._conjugacy.values, step.rows())

    @cached_property
    def _regular_move(self) -> list[Features]:
        return self._conjugacy.move(self._conjugacy.values, UNIT_ROW)

    @cached_property
    def _regular_observation(self) -> Any:
        varies = self._model._measure_varies or self._model._obs_varies
        return None if varies else self._conjugacy.observe(self._conjugacy.values, UNIT_ROW)


def _guided(dynamics: LinearDynamics, state: Array, y: Array, step: Step, key: int) -> tuple[Array, Array]:
    if len(y) > 1:
        new, log_weights = dynamics.propose(y, state, step, key)
        return plain(new), np.zeros(state.shape[1]) + log_weights
    move, measure, noise = dynamics.transition(step), dynamics.measure(step), dynamics.observing(step).p["var"]
    matrices = move.matrix, move.shift, move.factor, measure.matrix, measure.shift, plain(noise.reshape(-1))
    new, log_weights = np.empty(state.shape), np.empty(state.shape[1])
    guided_step(matrices, y.item(), key, state, new, log_weights)
    return new, log_weights


class StorvikFilter(ConjugateLearner):
    """Learns conjugate parameters from sufficient statistics of each particle's path (Storvik 2002).

    It takes `invgamma` priors on the variances of any component and of the noise, and `norm` on the coefficients and
    mean of `AR` and the coefficients of `FixedEffects`. The family may be any, as for stochastic volatility; Gaussian
    observations guide the particles. With `forgetting` below 1, an observation k steps old counts `forgetting ** k`.
    `exp(loglik)` estimates the evidence. Paths coalesce on a long stream, and the filter then warns.

    >>> import streamssm as ssm
    >>> from scipy import stats
    >>> state = ssm.AR(1, coef=stats.norm(0.9, 0.1), var=stats.invgamma(3, scale=0.2), mean=stats.norm(-9, 2))
    >>> f = ssm.StorvikFilter(ssm.Model(state, ssm.Volatility()), seed=1)
    >>> out = f.run(ssm.datasets.nyse().y[:200])
    >>> round(f.params["ar.mean"].mean)
    -10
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
            model, exact=False, n_particles=n_particles, seed=seed, forgetting=forgetting, resampling=resampling,
            ess_threshold=ess_threshold, history=history, freq=freq, snap=snap,
        )  # fmt: skip

    def _step(self, population: Population, y: Array, step: Step, key: int) -> float:
        if population.is_uneven(self._ess_threshold):
            population.resample(self._resampling, key + RESAMPLE)
        if self._is_stale(population, step):
            self._redraw(population, self._statistics(population), key + RENEW)
        return population.weigh(self._propagate(population, y, step, key))
