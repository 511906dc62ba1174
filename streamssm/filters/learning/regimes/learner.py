"""Learners whose particles carry sufficient statistics: the steps for a `Switching` model.

Where the states can be integrated out, the statistics grow by blocks as for any Gaussian model, and a block's regimes
are drawn along with its states. Otherwise a particle holds one draw of both, and its statistics grow at each step.
"""

from typing import cast

import numpy as np

from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.base import RENEW
from streamssm.filters.learning.blocks import BlockLearner
from streamssm.filters.learning.conjugate import Conjugacy
from streamssm.filters.learning.population import STREAMS, Population
from streamssm.filters.learning.regimes.conjugacy import SwitchingConjugacy
from streamssm.filters.learning.regimes.inner import RegimeFilter
from streamssm.filters.learning.regimes.paths import Path, summarise_paths
from streamssm.filters.learning.statistics import Statistics
from streamssm.filters.smc.filter import LOOKAHEAD
from streamssm.models.systems.switching import SwitchingSystem
from streamssm.particles._random import root_key


class RegimeLearner(BlockLearner, tag="RegimeLearner"):
    """For any other model it leaves everything to its bases."""

    def _derived(self) -> Conjugacy:
        return SwitchingConjugacy(self._bound) if isinstance(self._bound, SwitchingSystem) else super()._derived()

    def _step_regimes(self, population: Population, y: Array, step: Step, key: int) -> float:
        if self._kind.integrates:
            return self._step_moments(population, y, step, key)
        if population.is_uneven(self._ess_threshold):
            self._resample(population, key)
        if self._is_stale(population, step):
            self._redraw(population, self._statistics(population), key + RENEW)
        statistics, total = self._statistics(population).faded(self._forgetting**step.dt), np.zeros(self._n)
        before, inner = population.draft(), cast(RegimeFilter, self._inner(population))
        sums_key = root_key(key + LOOKAHEAD)
        for i, (move, logp, _) in enumerate(inner.walk(population, y, step, key, traces=True)):
            regimes = np.array([own.each["regimes"][0] for own in (before, population)], np.intp)
            states = np.array([own.each["cloud"][:, 0] for own in (before, population)])
            path = Path.of([move], regimes, states, not before.started)
            statistics.sums[:] += self._sums_of(path, inner.values, sums_key + i)
            before, total = population.draft(), total + logp
        self._keep(population, statistics)
        population.note(waited=population.shared["waited"] + 1)
        return population.weigh(total)

    def _sums_of(self, path: Path, values: Batch, key: int) -> Array:
        return cast(SwitchingConjugacy, self._conjugacy).sums_of(path, values, self._rng.rekey(key))

    def _anchor(self, population: Population) -> None:
        if not self._has_regimes:
            super()._anchor(population)
            return
        population.carry(**{f"anchor_{name}": population.each[name] for name in self._kind.shapes(0, 0)})

    def _draw_block(self, population: Population, y: Array, rows: Rows, key: int) -> tuple[Statistics, Array]:
        if not self._has_regimes:
            return super()._draw_block(population, y, rows, key)
        statistics = self._statistics(population).faded(self._forgetting ** rows.dt.sum())
        inner, anchor = cast(RegimeFilter, self._inner(population)), population.draft()
        self._rewind(anchor)
        statistics.sums[:] += summarise_paths(inner, anchor, y, rows, key, self._sums_of)
        return statistics, population.state

    def _filter_again(self, population: Population, y: Array, rows: Rows, key: int) -> None:
        if not self._has_regimes:
            super()._filter_again(population, y, rows, key)
            return
        self._rewind(population)
        inner, key = self._inner(population), root_key(key + LOOKAHEAD)
        for t, step in enumerate(rows):
            inner.advance(population, y[t], step, key + t)

    def _rewind(self, population: Population) -> None:
        """Takes the particles' parts back to the anchor."""
        population.each = {name: array for name, array in population.each.items() if name != STREAMS}
        population.carry(**{name: population.each[f"anchor_{name}"] for name in self._kind.shapes(0, 0)})
        population.started, population.directions = population.shared["anchored"], population.shared["anchor_flat"]
