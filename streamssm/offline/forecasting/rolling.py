"""`rolling_backtest`."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import cast

from streamssm.core.errors import ConvergenceWarning, DataError, FailedFitsWarning
from streamssm.core.labels import column_names
from streamssm.core.progress import ProgressOption
from streamssm.core.types import FrequencyLike, Json, Observations, TimesLike
from streamssm.core.values import whole_number
from streamssm.filters.series import read_observations
from streamssm.models.base import BaseModel
from streamssm.offline.automatic.driver import read_periods
from streamssm.offline.fitting.many.workers import shared_out
from streamssm.offline.forecasting.columns import Columns, Frame
from streamssm.offline.forecasting.driver import input_names, recipe_for
from streamssm.offline.forecasting.jobs import Ahead, Job, levels_of
from streamssm.offline.forecasting.long_table import LongTable, Names
from streamssm.offline.forecasting.origins import Plan, Trial, try_chunk
from streamssm.offline.forecasting.recipe import Recipe
from streamssm.offline.forecasting.scores import RollingBacktest

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


def rolling_backtest(
    data: Frame | Observations,
    *,
    key: Names = None,
    time: str | TimesLike | None = None,
    column: str | None = None,
    horizon: int = 1,
    origins: int = 5,
    step: int | None = None,
    refit_every: int = 1,
    model: BaseModel | None = None,
    period: float | Sequence[float] | None = None,
    inputs: Names = None,
    level: float = 0.95,
    quantiles: Sequence[float] = DECILES,
    duplicates: str | None = None,
    freq: FrequencyLike = None,
    snap: bool | None = None,
    executor: Executor | None = None,
    n_jobs: int | None = None,
    chunk_size: int | None = None,
    progress: ProgressOption = None,
    **options: Json,
) -> RollingBacktest:
    """Forecasts each series from several origins in its past, and scores that beside the seasonal naive.

    At each origin, everything is chosen and fitted from the values up to it alone (Tashman 2000). Only the inputs are
    taken as known in advance. The last origin is `horizon` steps before the series' last value.

    Parameters
    ----------
    data : data frame, pandas Series or array of shape (n,)
        A long table as for `forecast_many`, or one series.
    key, time, column : optional
        The table's columns, as for `forecast_many`. Beside one series, `time` is an array too.
    horizon : int, default 1
        Every step from 1 to this one is forecast from each origin.
    origins : int, default 5
        How many there are for each series. Those with fewer than two values before them are left out.
    step : int, optional
        The steps between origins; by default the horizon, so that each value is forecast once.
    refit_every : int, default 1
        The model is fitted anew at every so many origins, and with 0 only at the first. In between, its filter takes
        the new values.
    model : model, optional
        By default `auto` chooses one at each fit. Values that were fitted to the whole series would flatter it, so
        leave them unknown.
    period : float or list of float, optional
        As for `auto`. The shortest, rounded, is that of the seasonal naive, also beside a model. By default the naive
        takes the model's season, the calendar's, or one that the values before the first origin show.
    inputs : list of str, optional
        The columns that `auto` takes as regressors.
    level : float, default 0.95
        The probability of the intervals.
    quantiles : list of float, default 0.1, 0.2, ..., 0.9
        Those over which the pinball loss is averaged.
    duplicates, freq, snap, executor, n_jobs, chunk_size, progress : optional
        As for `forecast_many`.
    **options
        `holidays` for `auto` or, with a model, the options of `fit`.

    Returns
    -------
    RollingBacktest

    Examples
    --------
    >>> import streamssm as ssm
    >>> result = rolling_backtest(ssm.datasets.nile().y, horizon=3, origins=10, model=ssm.Model(ssm.Level()))
    >>> result.scores["mase"] < result.scores["naive_mase"]
    True
    """
    plan = plan_of(horizon, origins, step, refit_every, period, level, quantiles)
    is_table = isinstance(data, Mapping) or column_names(data) or hasattr(data, "collect")
    # A pandas Series is a table of its index and its values, unless the times come beside it.
    if not (is_table or (hasattr(data, "iloc") and isinstance(time, str | int | None))):
        data = {"y": read_observations(data, 1)[:, 0]} | ({} if time is None else {"time": time})
        time = None if time is None else "time"
    columns = Columns(data, "the table")
    table = LongTable(
        columns, key, cast(str | None, time), column, input_names(model, inputs, columns), freq, duplicates
    )
    recipe = recipe_for(model, options | ({"period": period} if model is None else {}), table, snap)
    jobs = [Job(stream, Ahead(horizon)) for stream in table.streams]
    trials = try_jobs(recipe, plan, jobs, table.of, executor, n_jobs, chunk_size, progress)
    for message, kind in complaints(trials, table.of):
        warnings.warn(message, kind, stacklevel=2)
    return RollingBacktest({table.key(i): trial for i, trial in enumerate(trials)}, plan, table.table)


def plan_of(
    horizon: int,
    origins: int,
    step: int | None,
    refit_every: int,
    period: float | Sequence[float] | None,
    level: float,
    quantiles: Sequence[float],
) -> Plan:
    counts = {"horizon": horizon, "origins": origins, "step": horizon if step is None else step}
    horizon, origins, step = (whole_number(value, name, 1, ValueError) for name, value in counts.items())
    if len(levels_of(level, quantiles)) == len(levels_of(level)):
        raise ValueError("the pinball loss needs at least one of quantiles")
    shortest = None if (periods := read_periods(period)) is None else min(periods, default=1.0)
    refit_every = whole_number(refit_every, "refit_every", 0, ValueError)
    return Plan(horizon, origins, step, refit_every, shortest, level, list(quantiles))


def try_jobs(
    recipe: Recipe,
    plan: Plan,
    jobs: Sequence[Job],
    of: Callable[[int], str],
    executor: Executor | None = None,
    n_jobs: int | None = None,
    chunk_size: int | None = None,
    progress: ProgressOption = None,
) -> list[Trial | str]:
    """Each job's trial, or why it has none. At least one has a trial. `of` names the key at a place."""
    found = shared_out(partial(try_chunk, recipe, plan), jobs, "Backtesting", executor, n_jobs, chunk_size, progress)
    trials = [own if isinstance(own, Trial) else str(own) for own in found]
    if all(isinstance(own, str) for own in trials):
        raise DataError(f"no series can be scored{_first_case(0, str(trials[0]), of)}")
    return trials


def complaints(trials: Sequence[Trial | str], of: Callable[[int], str]) -> list[tuple[str, type[Warning]]]:
    """A sentence each for the series without a score, the fallbacks, and the fits that did not converge."""
    done = {i: own for i, own in enumerate(trials) if isinstance(own, Trial)}
    skipped = [(i, own) for i, own in enumerate(trials) if isinstance(own, str)]
    failed = [(i, reason) for i, own in done.items() for reason in own.errors]
    unsettled = [(i, "") for i, own in done.items() for fit in own.fits if not fit.converged]
    kinds = (
        (skipped, "series without a score", FailedFitsWarning),
        (failed, "origins at which the model failed, so that the average of the past stands in", FailedFitsWarning),
        (unsettled, "fits that did not converge", ConvergenceWarning),
    )
    return [(f"{what}: {len(cases):,}{_first_case(*cases[0], of)}", kind) for cases, what, kind in kinds if cases]


def _first_case(place: int, why: str, of: Callable[[int], str]) -> str:
    """The end of a message: the key at this place if there are keys, and the reason if there is one."""
    return (f"; first{of(place)}" if of(place) else "") + (f": {why}" if why else "")
