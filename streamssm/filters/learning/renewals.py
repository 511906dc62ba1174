"""When a learner with `refit="auto"` renews its cloud, and what it asks of the sampler that does so."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from streamssm.core.rows import Step
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.filters.history import History
from streamssm.filters.learning.conjugate import Conjugacy
from streamssm.filters.learning.population import Population
from streamssm.filters.learning.statistics import Statistics
from streamssm.filters.series import whole_series
from streamssm.models.systems.base import System

_FIRST = 16  # observations
_LEAST_DIVERSITY = 120  # with fewer independent particles, a posterior mean is a tenth of its sd off
_MOST_REPLAYS = 32  # renewals before their time may together go through the stream this many times
_CHECK_EVERY = 8


class Request(NamedTuple):
    """The `population` has taken the `series` and is worth `diversity` particles. `conjugacy` asks for statistics."""

    system: System
    series: Series
    population: Population
    diversity: float
    conjugacy: Conjugacy | None
    guided: bool
    key: int


class Renewal(NamedTuple):
    """Posterior draws for a whole population, in which equal `ancestors` (n,) mark the copies of one draw.

    A linear Gaussian model has no `states` (dim, n). `centre` and `spread` are the moments on the unconstrained scale.
    """

    values: Batch
    states: Array | None
    statistics: Sequence[Statistics]
    ancestors: Array
    log_evidence: float
    centre: Array
    spread: Array


class Renewals:
    """The schedule, and the observations that a renewal rests on. All that changes with a step is in the population."""

    def __init__(self, limit: int) -> None:
        self.past = History(limit)

    def plan(self, population: Population, count: int, diversity: float) -> None:
        """For a population that is new after `count` observations, and worth `diversity` independent particles."""
        population.note(
            renew_at=max(count + min(count, self.past.limit), _FIRST),
            renew_below=min(_LEAST_DIVERSITY, diversity / 4),
        )

    def postpone(self, population: Population, count: int) -> None:
        """After a renewal that has failed."""
        population.note(renew_at=count + math.ceil(min(count, self.past.limit) / 4), renew_below=0.0)

    def may_be_due(self, population: Population, count: int) -> bool:
        """Whether the diversity is worth measuring after `count` observations."""
        if count >= population.shared["renew_at"]:
            return True
        affordable = population.shared["replayed"] + min(count, self.past.limit) <= _MOST_REPLAYS * count
        return affordable and (count % _CHECK_EVERY == 0 or population.is_uneven(0.5))

    def is_due(self, population: Population, count: int, diversity: float) -> bool:
        return count >= population.shared["renew_at"] or diversity < population.shared["renew_below"]

    def series_with(self, system: System, y: Array, step: Step) -> Series:
        """The observations that are kept, and one more that is not yet."""
        history = History(self.past.limit)
        if kept := self.past.export():
            history.add(kept)
        history.append(step.index, y, step.inputs)
        return whole_series(system, history.series(system, step.timeline, step.count + 1))
