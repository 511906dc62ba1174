"""Learners whose particles carry sufficient statistics: the steps with sampled states."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from streamssm.core.rows import Step
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch, Json
from streamssm.filters.gaps import one_by_one
from streamssm.filters.learning.base import Learner
from streamssm.filters.learning.conjugate import Conjugacy, noise_scales, with_y
from streamssm.filters.learning.inner import SampledState, blind_step, is_observed
from streamssm.filters.learning.population import Population
from streamssm.filters.learning.proposal import SparseMove
from streamssm.filters.learning.renewals import Request
from streamssm.filters.learning.statistics import NO_SCALES, Statistics
from streamssm.filters.smc.algebra import plain
from streamssm.filters.smc.filter import RESAMPLE
from streamssm.filters.smc.linear import LinearDynamics
from streamssm.models.base import BaseModel
from streamssm.models.systems.components import ComponentSystem
from streamssm.particles._random import PURPOSES, root_key

LONGEST_SPLIT = 256  # a longer gap is crossed in one move, which adds nothing to the statistics of whole-step parts
_MOST_WAITED, _MOST_RESAMPLED = 256, 16  # steps, and resamplings, between two draws of the parameters
_MISSING = np.full(1, np.nan)


class ConjugateLearner(Learner, tag="ConjugateLearner"):
    """A learner for a model whose unknowns are all conjugate."""

    _bound: ComponentSystem

    def __init__(self, model: BaseModel, **options: Json) -> None:
        super().__init__(model, **options)
        with np.errstate(all="ignore"):
            self._conjugacy = self._derived()
        self._conjugacy.require_all(type(self).__name__)

    def _derived(self) -> Conjugacy:
        return Conjugacy(self._bound)

    def _equip(self, population: Population) -> None:
        self._keep(population, self._conjugacy.empty(self._n))
        population.note(waited=0, resampled=0)

    @staticmethod
    def _statistics(population: Population) -> Statistics:
        return Statistics(population.each["sums"], population.shared["counts"])

    @staticmethod
    def _keep(population: Population, statistics: Statistics) -> None:
        population.carry(sums=statistics.sums)
        population.note(counts=statistics.counts)

    def _from_draws(self, values: Batch, states: Array, statistics: Sequence[Statistics]) -> Population:
        population = super()._from_draws(values, states, statistics)
        self._keep(population, Statistics(np.hstack([own.sums for own in statistics]), statistics[0].counts))
        return population

    def _request(self, population: Population, series: Series, diversity: float, key: int) -> Request:
        if self._bound.whole_steps and not self._has_regimes:
            series = Series(*one_by_one(series.observations, series.rows, LONGEST_SPLIT))
        return super()._request(population, series, diversity, key)._replace(conjugacy=self._conjugacy)

    def _sampling(self, population: Population) -> tuple[SampledState, LinearDynamics]:
        """The inner filter of particles that carry states, and its dynamics."""
        inner = cast(SampledState, self._inner(population))
        return inner, cast(LinearDynamics, inner.dynamics)

    def _redraw(self, population: Population, statistics: Statistics, key: int) -> None:
        """Renews the parameters given the statistics."""
        values = self._unknowns.known | population.values
        population.set_values(self._conjugacy.draw(values, statistics, self._rng.rekey(key)))
        population.note(waited=0, resampled=0)

    def _is_stale(self, population: Population, step: Step) -> bool:
        """Whether the statistics have changed enough, or the values been copied often enough, to draw them again."""
        waited, resampled = population.shared["waited"], population.shared["resampled"]
        return waited > min(step.count / 4, self._memory / 16, _MOST_WAITED) or resampled >= _MOST_RESAMPLED

    def _resample(self, population: Population, key: int) -> Array:
        regular = population.inner.regular if isinstance(population.inner, SampledState) else None
        parents = population.resample(self._resampling, key + RESAMPLE)
        population.note(resampled=population.shared["resampled"] + 1)
        if regular:
            self._sampling(population)[0].regular = regular.picked(parents)
        return parents

    def _propagate(self, population: Population, y: Array, step: Step, key: int) -> Array:
        """Draws the next states, and notes what they add to the statistics. Returns the log weights."""
        dynamics, conjugacy, population.pending = self._sampling(population)[1], self._conjugacy, []
        if not population.started:
            still = Step(step.index - step.dt, 0.0, step.inputs, step.count, step.timeline)
            state, population.directions, _ = blind_step(
                dynamics, population.state, None, _MISSING, still, key + 2, True
            )
            population.pending.append((conjugacy.start(conjugacy.values, step.rows()), state, state, NO_SCALES))
            population.state, population.started = state, True
        if self._bound.whole_steps and 1 < step.dt <= LONGEST_SPLIT:
            *unseen, step = step.split()
            for i, part in enumerate(unseen):
                self._move(population, None, part, root_key(key) + i * PURPOSES)
        observed = is_observed(y)
        increments = self._move(population, y if observed else None, step, key)
        if observed and (lacking := conjugacy.observe_at(step)):
            state, scales = population.state, NO_SCALES
            if conjugacy.heavy:
                errors = y.item() - dynamics.signal(state, step)
                scales = noise_scales(errors, dynamics.observing(step).p, self._rng.rekey(key + 3))
            population.pending.append((with_y(lacking, y[None]), state, state, scales))
        population.note(waited=population.shared["waited"] + 1)
        return increments

    def _move(self, population: Population, y: Array | None, step: Step, key: int) -> Array:
        """One move, with y in view if it is Gaussian."""
        (inner, dynamics), old, directions = self._sampling(population), population.state, population.directions
        if step.dt != 1 or self._bound.move_varies:
            move = SparseMove.of(dynamics.transition(step), self._n)
        else:
            move = inner.regular = inner.regular or SparseMove.of(dynamics.transition(step), self._n)
        directions = None if directions is None else dynamics.diffuse_after(directions, step, False)
        is_diffuse = y is not None and directions is not None and dynamics.sees(directions, step)
        if y is None or is_diffuse:
            new, increments = move(old, key)[0], np.zeros(self._n)
        elif self._guided and not self._bound.is_gaussian:
            new, increments = map(plain, dynamics.propose(y, old, step, key))
        elif len(y) == 1 and (arguments := _packed(dynamics, step, self._bound.is_gaussian)) is not None:
            measure = dynamics.measure(step)
            new, increments = move(old, key, (measure.matrix, measure.shift, arguments, y.item(), dynamics.density))
        elif self._bound.is_gaussian:
            new, increments = map(plain, dynamics.propose(y, old, step, key))
        else:
            increments = dynamics.log_density(y, new := move(old, key)[0], step)
        population.pending.append((self._conjugacy.move_at(step), new, old, NO_SCALES))
        if is_diffuse and y is not None and directions is not None:  # a slide to meet y is no part of the move's noise
            increments, directions = dynamics.diffuse_update(y, new := new.copy(), directions, step, key + 1)
        population.state, population.directions = new, directions
        return increments

    def _finish(self, population: Population, step: Step) -> None:
        if population.pending:
            statistics = self._statistics(population)
            if self._forgetting < 1:
                self._keep(population, statistics := statistics.faded(self._forgetting**step.dt))
            for features, new, old, scales in population.pending:
                statistics.add(features, new[None], old[None], 0, scales)
            population.pending = []


def _packed(dynamics: LinearDynamics, step: Step, gaussian: bool) -> Array | None:
    """The family's arguments as a `SparseMove` takes them, if it can."""
    observing = dynamics.observing(step)
    return plain(observing.p["var"].reshape(-1)) if gaussian else observing.packed
