"""Learners whose particles carry sufficient statistics: the steps with Kalman moments in place of states.

The statistics cover the stream up to an anchor, whose moments each particle keeps. The observations since then are the
open block. Its states are drawn all at once, given its data, whenever the parameters are to be renewed.
"""

from typing import cast

import numpy as np

from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Json
from streamssm.filters.gaps import one_by_one
from streamssm.filters.history import History
from streamssm.filters.learning.base import RENEW
from streamssm.filters.learning.batched import Moments
from streamssm.filters.learning.conjugate import PathFeatures
from streamssm.filters.learning.inner import RaoBlackwellised
from streamssm.filters.learning.population import Population
from streamssm.filters.learning.statistics import Statistics
from streamssm.filters.learning.sufficient import LONGEST_SPLIT, ConjugateLearner
from streamssm.filters.smc.filter import LOOKAHEAD, RESAMPLE
from streamssm.models.base import BaseModel
from streamssm.particles._random import PURPOSES, root_key

BLOCK = 128
# While the block is the whole stream a sweep is exact, and cheap: several then part the copies of a particle.
_EARLY_ROWS, _MOST_SWEEPS = 32, 8


class BlockLearner(ConjugateLearner, tag="BlockLearner"):
    def __init__(self, model: BaseModel, **options: Json) -> None:
        super().__init__(model, **options)
        self._block = int(min(BLOCK, max(self._memory / 8, 1)))
        if self._kind.integrates:
            self._record = History(BLOCK + 1)

    def _equip(self, population: Population) -> None:
        super()._equip(population)
        if self._kind.integrates:
            self._anchor(population)
            population.note(anchored=False, anchor_flat=None, open=0)

    def _anchor(self, population: Population) -> None:
        population.carry(anchor_mean=population.state, anchor_cov=population.each["cov"])

    def _step_moments(self, population: Population, y: Array, step: Step, key: int) -> float:
        uneven, full = population.is_uneven(self._ess_threshold), population.shared["open"] >= self._block
        if uneven:
            population.resample(self._resampling, key + RESAMPLE)
        # A regime may first be seen at any time, and then its parameters have as much to learn as all had at the start.
        learning = population.shared["open"] > 0 and (self._has_regimes or not population.shared["anchored"])
        if population.values and (full or (uneven and learning)):
            self._renew(population, step, root_key(key + LOOKAHEAD), closes=full)
        population.note(open=min(population.shared["open"] + 1, self._block))
        return population.weigh(self._inner(population).advance(population, y, step, key))

    def _open_block(self, population: Population, step: Step) -> tuple[Array, Rows]:
        y, rows = self._recorded(step, population.shared["open"])
        return one_by_one(y, rows, LONGEST_SPLIT) if self._bound.whole_steps else (y, rows)

    def _draw_block(self, population: Population, y: Array, rows: Rows, key: int) -> tuple[Statistics, Array]:
        """The statistics with a draw of these rows' states added, and the last of those states."""
        filters = cast(RaoBlackwellised, self._inner(population)).filters
        whole, each = not population.shared["anchored"], population.each
        anchor = Moments(each["anchor_mean"], each["anchor_cov"], population.shared["anchor_flat"])
        features = PathFeatures(self._conjugacy, self._conjugacy.values, y, rows, whole)
        statistics = self._statistics(population).faded(self._forgetting ** rows.dt.sum())
        last = np.empty(population.state.shape)
        for first, path in filters.paths(filters.start(rows) if whole else anchor, y, rows, root_key(key)):
            features.add(statistics, path, first)
            last[:, first : first + path.shape[2]] = path[-1]
        return statistics, last

    def _renew(self, population: Population, step: Step, key: int, closes: bool) -> None:
        """Draws the open block's states, then the parameters."""
        (y, rows), whole = self._open_block(population, step), not population.shared["anchored"]
        for sweep in range(min(max(_EARLY_ROWS // len(rows), 1), _MOST_SWEEPS) if whole else 1):
            statistics = self._draw_block(population, y, rows, key + sweep * PURPOSES)[0]
            self._redraw(population, statistics, key + sweep * PURPOSES + RENEW)
        self._filter_again(population, y, rows, key)
        if whole:
            self._unrelate(population, step.count)
        if closes:
            self._close(population, statistics, population.state)

    def _filter_again(self, population: Population, y: Array, rows: Rows, key: int) -> None:
        """Takes the first block again, under new values. Later ones change the values too little to need it."""
        if not population.shared["anchored"]:
            self._inner(population).replay(population, y, rows, key)

    def _close(self, population: Population, statistics: Statistics, last: Array) -> None:
        """Keeps the statistics of all rows so far, and anchors the next block here. `last` goes with them."""
        self._keep(population, statistics)
        self._anchor(population)
        population.note(anchored=True, anchor_flat=population.directions, open=0)

    def _from_moments(self, source: Population, y: Array, rows: Rows, key: int) -> Population:
        population = super()._from_moments(source, y, rows, key)
        if self._kind.integrates:
            self._close(population, *self._draw_block(population, y, rows, key))
        return population

    def _verify(self) -> None:
        super()._verify()
        state, held = self._state, len(self._record.export().get("index", ())) if self._record else 0
        if state and self._kind_of(state).integrates and not 0 <= state.shared["open"] <= min(held, BLOCK):
            raise ValueError("the recorded observations do not fit the filter")
