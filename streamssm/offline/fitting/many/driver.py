"""`fit_many`, and the refit of a bank."""

import inspect
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial

import numpy as np

from streamssm.core.errors import ConvergenceWarning, DataError, FailedFitsWarning, ModelError
from streamssm.core.frequency import read_frequency
from streamssm.core.progress import ProgressOption
from streamssm.core.series import Series
from streamssm.core.types import FrequencyLike, Inputs, Json, Observations, TimesLike, Tree
from streamssm.filters.banks.bank import Bank
from streamssm.filters.banks.keys import Key, KeysLike
from streamssm.filters.banks.transfer import restart
from streamssm.filters.handle import streams_of
from streamssm.filters.series import whole_series
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import System, bind
from streamssm.offline.fitting.driver import fit
from streamssm.offline.fitting.many.collection import Task, read_tasks, shared_columns
from streamssm.offline.fitting.many.result import Fits
from streamssm.offline.fitting.many.workers import shared_out
from streamssm.offline.fitting.registry import check_options, find_objective, takes_seed
from streamssm.offline.fitting.result import FitResult


def fit_many(
    model: BaseModel,
    y: Observations | Mapping[Key, Observations] | Bank,
    *,
    keys: KeysLike | None = None,
    inputs: Inputs | Mapping[Key, Inputs] = None,
    time: TimesLike | Mapping[Key, TimesLike] | None = None,
    executor: Executor | None = None,
    n_jobs: int | None = None,
    chunk_size: int | None = None,
    progress: ProgressOption = None,
    **options: Json,
) -> Fits:
    """Fits the model to each of many series. One that fails is recorded in `failed`, and the others go on.

    Parameters
    ----------
    model : model
        A model with unknown parameters.
    y : mapping, data frame, Bank or array
        A mapping from key to series, a data frame with a column for each key, or a bank with histories. With `keys`,
        it is one column of a long table, of shape (n,) or (n, obs_dim).
    keys : sequence of length n, optional
        The key of each row of a long table.
    inputs : mapping or data frame, optional
        The same for all series, or labelled by key. With `keys`, further columns of the long table.
    time : array or mapping, optional
        The same for all series, or labelled by key. With `keys`, a further column of the long table.
    executor : concurrent.futures.Executor, optional
        Where the work goes, such as Dask's `client.get_executor()`.
    n_jobs : int, optional
        The number of local processes. By default there is one a core, once the work has proved long enough.
    chunk_size : int, optional
        How many series travel to a worker together; by default up to 64.
    progress : bool or function, optional
        True shows a bar on standard error, as at a terminal by default. A function is called with (done, total).
    **options
        Options of `fit`. One `seed` serves every series, so that no result depends on the workers.

    Returns
    -------
    Fits

    Examples
    --------
    >>> import streamssm as ssm
    >>> nile = ssm.datasets.nile().y
    >>> fits = fit_many(ssm.Model(ssm.Level()), {"flow": nile, "doubled": 2 * nile})
    >>> fits.params["level.var"].round(), fits.bank().steps
    (array([1469., 5877.]), array([100, 100]))
    """
    system = bind(model, "fit_many")
    tasks = read_tasks(system, y, keys, inputs, time)
    system = system.for_columns(shared_columns([task.y for task in tasks] if keys is None else [y]))
    model = system.model
    work = partial(_fit_chunk, model, settled_options(model, options))
    found = shared_out(work, tasks, "Fitting", executor, n_jobs, chunk_size, progress)
    outcomes = {
        task.key: _reason(one) if isinstance(one, Exception) else one for task, one in zip(tasks, found, strict=True)
    }
    clock = next((one.series.rows.timeline for one in outcomes.values() if not isinstance(one, str)), None)
    spacing = (clock.freq, clock.snap) if clock else (options.get("freq"), options.get("snap"))
    unfitted = {task.key: _series(system, task, *spacing) for task in tasks if isinstance(outcomes[task.key], str)}
    fitted = {key: one for key, one in outcomes.items() if not isinstance(one, str)}
    failed = {key: one for key, one in outcomes.items() if isinstance(one, str)}
    fits = Fits(model, fitted, failed, _keys=list(outcomes), _unfitted=unfitted)
    _warn(fits, options.get("tol"))
    return fits


def settled_options(model: BaseModel, options: Tree) -> Tree:
    """The options, checked once for all series, with a seed if the likelihood is drawn: a lost chunk runs again."""
    likelihood, kind = find_objective(bind(model), options.get("likelihood", "auto"), options.get("method", "mle"))
    check_options(kind, likelihood, {k: v for k, v in options.items() if k not in inspect.signature(fit).parameters})
    read_frequency(options.get("freq"))
    if not takes_seed(kind):
        return options
    seed = options.get("seed")
    return options | {
        "seed": seed if isinstance(seed, int | np.integer) else int(np.random.default_rng(seed).integers(2**62))
    }


def _series(system: System, task: Task, freq: FrequencyLike, snap: bool | None) -> Series | None:
    """A series that has no fit, on the clock of those that have; None if it cannot be read."""
    try:
        return whole_series(system, task.y, task.inputs, task.time, freq, snap)
    except DataError:
        return None


def _reason(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _fit_chunk(model: BaseModel, options: Tree, tasks: list[Task]) -> list[FitResult | str]:
    """Each task's result, or why it has none."""
    # Only for the call below, whose results are summed up in one warning. `catch_warnings` is not safe in threads.
    warnings.filterwarnings("ignore", "the fit did not converge", ConvergenceWarning, __name__)
    outcomes: list[FitResult | str] = []
    for task in tasks:
        try:
            own = model.with_params(task.start) if task.start else model
            outcomes.append(fit(own, task.y, inputs=task.inputs, time=task.time, **options))
        except Exception as error:
            outcomes.append(_reason(error))
    return outcomes


def _warn(fits: Fits, tol: float | None) -> None:
    unsettled = {key: one.message for key, one in fits.items() if not one.converged and tol != 0}
    for what, reasons, kind in (
        ("failed", fits.failed, FailedFitsWarning),
        ("did not converge", unsettled, ConvergenceWarning),
    ):
        if reasons:
            key, reason = next(iter(reasons.items()))
            count = f"{len(reasons)} of {len(fits) + len(fits.failed)}"
            warnings.warn(f"{count} fits {what}, the first for {key!r:.60}: {reason}", kind, stacklevel=3)


def check_refittable(bank: Bank) -> None:
    if not bank.model.free:
        raise ModelError("the model has no unknown parameter to re-estimate; declare one as Free(value)")


def refit_bank(live: Bank, **options: Json) -> Bank:
    check_refittable(live)
    return with_fits(live, fit_many(live.model, live, **options))


def with_fits(live: Bank, fits: Fits) -> Bank:
    """A copy in which each fitted key has its estimates and has taken its history anew. Other keys stay as they are."""
    bank = live.copy()
    keyed = streams_of(bank)
    histories = {key: keyed.series(keyed.slot(key)) for key in fits if key in bank}
    kept = np.array([bool(len(histories.get(key, ()))) for key in fits], bool)
    keys = [key for key, history in histories.items() if len(history)]
    values = {name: np.moveaxis(estimates[kept], 0, -1) for name, estimates in fits.params.items()}
    restart(bank, keys, values, [whole_series(keyed.system, histories[key]) for key in keys])
    return bank
