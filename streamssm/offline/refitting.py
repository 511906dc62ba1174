"""Re-estimating a live filter or monitor on its history."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar, cast

from streamssm.core.checkpoints import tags_of
from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.filters.base import Filter
from streamssm.filters.handle import AnyFilter, Handle, caught_up
from streamssm.models.methods import offered
from streamssm.offline.fitting.driver import fit
from streamssm.offline.fitting.result import FitResult

if TYPE_CHECKING:
    from streamssm.monitoring.monitor import Monitor

Live = TypeVar("Live")


def refit(live: Live, **options: object) -> Live:
    """Estimates a live filter's or monitor's parameters again, on its history.

    The search starts from the current values. The new state and `loglik` rest on the history alone, which may be
    shorter than the stream. A learning filter gets a new cloud by `mcmc`. It keeps its `loglik`, and its `forgotten`
    counts the observations that have left the history.

    Parameters
    ----------
    live : filter, bank or monitor
        It must keep a history. It is not changed.
    **options
        Those of `fit`, or for a learning filter those of `mcmc`.

    Returns
    -------
    filter, bank or monitor
        A new one of the same kind and options, caught up to the same step.

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=ssm.Free(1.0)), ssm.Gaussian(ssm.Free(1.0))), history="all")
    >>> _ = f.run(ssm.datasets.nile().y)
    >>> g = refit(f)
    >>> g.steps, round(g.model.params["level.var"])
    (100, 1469)
    """
    for tag in tags_of(type(live)):
        if method := offered("refit").get(tag):
            return method.load(type(live))(live, **options)
    raise ModelError(f"refit takes a filter or a monitor, not {live!r:.100}; for a model and a series use fit")


def kept_history(live: Filter, needs_unknowns: bool = True) -> Series:
    """The history to re-estimate on, or an error that says why there is none."""
    if not Handle(live).keeps_history:
        raise DataError(f"refit needs a history: make the {type(live).__name__} with history=n or history='all'")
    if not live.steps:
        raise DataError("the history is empty: the filter has taken no observation yet")
    if needs_unknowns and not live.model.free:
        raise ModelError("the model has no unknown parameter to re-estimate; declare one as Free(value)")
    return live.history


def refit_filter(live: AnyFilter, **options: object) -> AnyFilter:
    return caught_up(live, cast(Callable[..., FitResult], fit)(live.model, kept_history(live), **options).model)


def refit_monitor(live: "Monitor", **options: object) -> "Monitor":
    """The default monitor tunes itself as it goes, and so has nothing to re-estimate."""
    return live.copy() if live.filter is None else live.with_filter(refit(live.filter, **options))
