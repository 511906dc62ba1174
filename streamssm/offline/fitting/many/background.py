"""Refitting while the stream goes on."""

import threading
from concurrent.futures import Executor, Future
from functools import partial

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.series import Series
from streamssm.core.types import Json, Tree
from streamssm.filters.banks.bank import Bank
from streamssm.filters.base import Filter
from streamssm.filters.handle import Handle, catch_up, fresh
from streamssm.filters.series import whole_series
from streamssm.models.systems.base import bind
from streamssm.monitoring.monitor import Monitor
from streamssm.offline.fitting.many.driver import check_refittable, fit_many, with_fits
from streamssm.offline.fitting.many.workers import Processes, as_executor
from streamssm.offline.refitting import kept_history, refit
from streamssm.particles._threads import get_threads


class BackgroundRefit:
    """What `refit_in_background` returns. Ask `done()` between updates, and then go on with `result()`.

    Parameters
    ----------
    live : Filter, Monitor or Bank
        The object that goes on taking the stream.
    future : concurrent.futures.Future
        The refit of its copy.

    Examples
    --------
    >>> import streamssm as ssm
    >>> job = refit_in_background(ssm.Monitor())  # which tunes itself, and so has nothing to refit
    >>> job.done(), job.result().steps
    (True, 0)
    """

    def __init__(self, live: Filter | Monitor | Bank, future: Future[Json]) -> None:
        self._live, self._future = live, future

    def done(self) -> bool:
        """Whether `result` would return, or raise, without waiting."""
        return self._future.done()

    def result(self, timeout: float | None = None) -> Filter | Monitor | Bank:
        """The refitted filter, monitor or bank, caught up with all that the live one has taken until now.

        It raises what the refit raised. The live object is not changed; call this from the thread that updates it.

        Parameters
        ----------
        timeout : float, optional
            How many seconds to wait before a `TimeoutError`; by default, until the refit ends.

        Returns
        -------
        Filter, Monitor or Bank
        """
        live, found = self._live, self._future.result(timeout)
        if isinstance(live, Bank):
            return with_fits(live, found)
        if isinstance(live, Filter):
            return _level_with(live, found)
        return live.copy() if live.filter is None else live.with_filter(_level_with(live.filter, found))

    def __repr__(self) -> str:
        return f"<BackgroundRefit, {'done' if self.done() else 'running'}>"


def refit_in_background(
    live: Filter | Monitor | Bank, *, executor: Executor | None = None, **options: Json
) -> BackgroundRefit:
    """Starts `refit` of a filter, monitor or bank on its history so far, and returns at once. Keep updating `live`.

    Parameters
    ----------
    live : Filter, Monitor or Bank
        It must keep a history. A copy is refitted, and `live` is never changed.
    executor : concurrent.futures.Executor, optional
        Where the work goes; by default, to new local processes.
    **options
        Options of `refit`.

    Returns
    -------
    BackgroundRefit

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=ssm.Free(1.0)), ssm.Gaussian(ssm.Free(1.0))), history=500)
    >>> _ = f.run(ssm.datasets.nile().y)
    >>> job = refit_in_background(f)
    >>> _ = f.update(800)
    >>> f = job.result()
    >>> f.steps, round(f.model.params["level.var"])
    (101, 1469)
    """
    if not isinstance(live, Filter | Monitor | Bank):
        raise ModelError(f"refit_in_background takes a filter, a monitor or a bank, not {live!r:.100}")
    future: Future[Json] = Future()
    subject = live.filter if isinstance(live, Monitor) else live
    if subject is None:  # the default monitor tunes itself
        future.set_result(None)
        return BackgroundRefit(live, future)
    if isinstance(subject, Bank):
        check_refittable(subject)
    else:
        kept_history(subject)
    threading.Thread(target=_refit, args=(subject.copy(), executor, options, future), daemon=True).start()
    return BackgroundRefit(live, future)


def _refit(subject: Filter | Bank, executor: Executor | None, options: Tree, future: Future[Json]) -> None:
    """In a thread that mostly waits, so that the stream's own keeps the interpreter."""
    try:
        count = (options.pop("n_jobs", None) or max(get_threads() - 1, 1)) if isinstance(subject, Bank) else 1
        with Processes(count) as own:  # which start only if they are given work
            if isinstance(subject, Bank):
                found = fit_many(subject.model, subject, executor=executor or own, **{"progress": False} | options)
            else:
                found = as_executor(executor or own).submit(partial(refit, **options), subject).result()
        future.set_result(found)
    except BaseException as error:
        future.set_exception(error)


def _level_with(live: Filter, refitted: Filter) -> Filter:
    """A copy of the refitted filter that has also taken the rows that the live one took meanwhile."""
    history = live.history
    known = refitted.steps - history.dropped
    if known < 0:  # the history has moved on beyond all that was fitted
        return catch_up(fresh(refitted, refitted.model), whole_series(bind(refitted.model), history))
    rows = history.rows.part(known, len(history))
    rows = rows.with_dt(np.diff(rows.index, prepend=float(Handle(refitted).index or 0)))
    return catch_up(refitted.copy(), Series(history.observations[known:], rows)) if len(rows) else refitted.copy()
