"""The filter that runs a model when none is named."""

from streamssm.core.errors import ModelError
from streamssm.core.series import Series
from streamssm.filters.base import Filter
from streamssm.filters.handle import catch_up
from streamssm.models.methods import Method, choose, offered
from streamssm.models.systems.base import Kind, System

_LEAST_HISTORY = 1_000


def default_filter(system: System, **options: object) -> Filter:
    """A particle filter gets a fixed seed unless one is given, so that the same model gives the same numbers."""
    method = choose("filter", system)
    return method.load(Filter)(system.model, **({"seed": 0} if method.name == "particle" else {}) | options)


def default_learner(system: System) -> Method:
    """The registry's first learner that can take the model's priors: one for conjugate priors, or else for any."""
    for method in offered("learn").values():
        if Kind.MARKOV not in method.kinds:
            try:
                method.load(object)(system.model, n_particles=2, seed=0)
            except ModelError:
                continue
            return method
    return next(iter(offered("learn", Kind.MARKOV).values()))


def filter_after(system: System, series: Series, **options: object) -> Filter:
    """The default filter, once it has taken a `whole_series`."""
    return catch_up(default_filter(system, **options), series)


def history_for(series: Series, history: int | str | None) -> int | str:
    """By default, room for the series and as much again."""
    return max(2 * len(series), _LEAST_HISTORY) if history is None else history
