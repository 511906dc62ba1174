"""`forecast_many`."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Executor

import numpy as np

from streamssm.core.errors import ConvergenceWarning, DataError, FailedFitsWarning, ModelError
from streamssm.core.progress import ProgressOption
from streamssm.core.types import Array, FrequencyLike, Json
from streamssm.core.values import whole_number
from streamssm.filters.banks.clocks import pick_times
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind
from streamssm.offline.forecasting.columns import Columns, Frame
from streamssm.offline.forecasting.fallbacks import MARKS
from streamssm.offline.forecasting.jobs import Ahead, Job, Outcome, forecast_jobs, levels_of
from streamssm.offline.forecasting.long_table import LongTable, Names, as_names
from streamssm.offline.forecasting.recipe import Recipe


def forecast_many(
    frame: Frame,
    *,
    key: Names = None,
    time: str | None = None,
    column: str | None = None,
    horizon: int | None = None,
    model: BaseModel | None = None,
    future: Frame | None = None,
    inputs: Names = None,
    level: float = 0.95,
    quantiles: Sequence[float] = (),
    duplicates: str | None = None,
    freq: FrequencyLike = None,
    snap: bool | None = None,
    executor: Executor | None = None,
    n_jobs: int | None = None,
    chunk_size: int | None = None,
    progress: ProgressOption = None,
    **options: Json,
) -> Frame:
    """Forecasts each series of a long table from its own last time, and returns a long table of the same kind.

    The rows may come in any order, and a time that has no row is a missing value. A series that the model cannot serve
    gets a simpler forecast, which is marked and warned of. The numbers do not depend on where the work runs.

    Parameters
    ----------
    frame : data frame of pandas, polars or Arrow, or mapping of columns
        A row for each key and time. The named levels of a pandas index count as columns.
    key : str or list of str, optional
        The columns that tell the series apart. Without any, the table is one series.
    time : str, optional
        The column of dates or of numbered steps. By default it is the one column of dates, or rows are one step apart.
    column : str, optional
        The column to forecast. It may be left out if there is no other.
    horizon : int, optional
        The number of steps ahead. By default it is 10, or the forecast is for all later rows of `future`.
    model : model, optional
        Its unknown parameters are fitted to each series. By default `auto` chooses for each.
    future : data frame, optional
        The inputs of the steps ahead, which are matched by key and time. It may lack key columns that make no
        difference to them.
    inputs : list of str, optional
        The columns that `auto` takes as regressors; by default those that `future` has too. A model names its own.
    level : float, default 0.95
        The probability of the interval.
    quantiles : list of float, optional
        Each adds a column, such as `q0.9`.
    duplicates : {"keep", "sum", "mean", "first", "last"}, optional
        What becomes of rows with the same key and time. By default they are kept, as readings of one value, with a
        warning.
    freq, snap : optional
        The length of a step, and whether times are rounded to steps, as for a filter. One step serves all keys.
    executor, n_jobs, chunk_size, progress : optional
        Where the work runs and how it shows, as for `fit_many`. By default all cores are used where that pays.
    **options
        `period` and `holidays` for `auto` or, with a model, the options of `fit`.

    Returns
    -------
    data frame
        The key and time columns in their own types, then `forecast`, which is the mean, `lower`, `upper`, any
        quantiles, and `fallback`. That is empty for the model's own forecast, and otherwise "constant", "average",
        "borrowed" or "empty".

    Examples
    --------
    >>> import streamssm as ssm
    >>> sales = {"shop": ["a", "b", "a", "b"], "week": [2, 1, 1, 2], "sold": [4.0, 10.0, 1.0, 13.0]}
    >>> model = ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0))
    >>> table = forecast_many(sales, key="shop", time="week", horizon=1, model=model)
    >>> table["shop"].tolist(), table["week"].tolist(), table["forecast"].tolist()
    (['a', 'b'], [3, 3], [3.0, 12.0])
    """
    levels, columns = levels_of(level, quantiles), Columns(frame, "the table")
    horizon = None if horizon is None else whole_number(horizon, "horizon", 1, ValueError)
    coming = None if future is None else Columns(future, "future")
    if inputs is None and model is None and coming is not None:
        used = [*as_names(key), time, column]
        shared = [name for name in coming.names if name in columns.names and name not in used]
        inputs = [name for name in shared if time is not None or np.asarray(coming[name]).dtype.kind in "biuf"]
    names = input_names(model, inputs, columns)
    table = LongTable(columns, key, time, column, names, freq, duplicates)
    recipe = recipe_for(model, options, table, snap)
    if coming is not None:
        aheads = _futures(table, coming, names, horizon)
    elif needed := [name for name in names if model is None or bind(model).inputs[name].default is None]:
        raise DataError(f"the forecast needs future values of {needed[0]!r}; give a table of them as future=")
    else:
        aheads = [Ahead(horizon or 10)] * len(table.streams)
    jobs = [Job(*pair) for pair in zip(table.streams, aheads, strict=True)]
    outcomes = forecast_jobs(
        recipe, jobs, levels, executor=executor, n_jobs=n_jobs, chunk_size=chunk_size, progress=progress
    )
    for message, kind in complaints(outcomes, table.of):
        warnings.warn(message, kind, stacklevel=2)
    places = np.repeat(np.arange(len(jobs)), [len(own.time) for own in outcomes])
    figures = {name: np.concatenate([own.figures[name][:, 0] for own in outcomes]) for name in ("forecast", *levels)}
    figures["fallback"] = np.array([own.mark for own in outcomes])[places]
    time_name = "time" if table.time_name is None else table.time_name
    return table.table(places, {time_name: np.concatenate([own.time for own in outcomes])}, figures)


def input_names(model: BaseModel | None, inputs: Names, columns: Columns) -> list[str]:
    if model is None:
        return as_names(inputs)
    system = bind(model, "a table of series")
    if system.obs_dim not in (None, 1):
        raise ModelError(f"a table of series has one value a row, but the model observes {system.obs_dim}")
    own = [name for name, spec in system.inputs.items() if spec.default is None or name in columns.names]
    if (unused := [name for name in as_names(inputs) if name not in own]) and not system.takes_any_input:
        raise ModelError(f"the model has no input {unused[0]!r}; add Regression([{unused[0]!r}]) to it")
    return own + unused


def recipe_for(model: BaseModel | None, options: Json, table: LongTable, snap: bool | None) -> Recipe:
    is_fitted = model is not None and bool(model.free)
    if options.get("holidays") is not None and not ((times := table.streams[0].time) and times.dated):
        raise DataError("holidays need dates; name their column with time=")
    recipe = Recipe(model, options, is_fitted, table.freq, snap).checked()
    if model is not None and not is_fitted and recipe.options:
        raise TypeError(f"the model has nothing to fit, so {next(iter(recipe.options))} has no use")
    return recipe


def complaints(outcomes: Sequence[Outcome], of: Callable[[int], str]) -> list[tuple[str, type[Warning]]]:
    """A sentence for each kind of fallback, and for fits that did not converge. `of` names the key at a place."""
    found: list[tuple[str, type[Warning]]] = []
    for mark, how in MARKS.items():
        if places := [i for i, own in enumerate(outcomes) if own.mark == mark]:
            first = next((i for i in places if outcomes[i].error), places[0])
            why = f": {outcomes[first].error}" if outcomes[first].error and mark in ("average", "borrowed") else ""
            count = f"{len(places):,} of {len(outcomes):,} series"
            message = f"the column fallback says {mark!r} for {count}, each forecast {how}; first{of(first)}{why}"
            found.append((message, FailedFitsWarning))
    if places := [i for i, own in enumerate(outcomes) if own.fitted and not own.fitted.converged and not own.mark]:
        message = f"{len(places):,} of {len(outcomes):,} fits did not converge, the first{of(places[0])}"
        found.append((message, ConvergenceWarning))
    return found


def _futures(table: LongTable, future: Columns, names: Sequence[str], horizon: int | None) -> list[Ahead]:
    """Each stream's rows of the future, after its own last time."""
    if not names:
        raise DataError("future= gives a model's inputs, and there are none; give horizon= alone")
    shared = [i for i, name in enumerate(table.key_names) if name in future.names]
    keys, values = future.keys([table.key_names[i] for i in shared]), {name: future.floats(name) for name in names}
    times, rows = (None, np.arange(future.size)) if table.time_name is None else future.times(table.time_name)
    past = table.streams[0].time
    if times and past and (times.dated, times.zone is None) != (past.dated, past.zone is None):
        raise DataError("the times of future and of the table must both be numbers, or dates with or without a zone")
    groups: dict[tuple[Hashable, ...], list[int]] = {}
    for at in range(len(rows)) if times is None else np.argsort(times.values, kind="stable").tolist():
        groups.setdefault(keys[rows[at]], []).append(at)
    aheads = []
    for key, stream in zip(table.keys, table.streams, strict=True):
        own: Array = np.array(groups.get(tuple(key[i] for i in shared), []), int)
        own = own[times.values[own] > stream.time.values[-1]] if times and stream.time else own[:horizon]
        inputs = {name: column[rows[own]] for name, column in values.items()}
        if not len(own):
            aheads.append(Ahead(horizon or 0, fault="future has no row after the end of the series"))
        elif times is None:
            aheads.append(Ahead(horizon or len(own), inputs))
        else:
            steps = horizon or len(np.unique(times.values[own]))
            is_matched = horizon is not None or steps < len(own)  # matching names a time that repeats
            aheads.append(Ahead(steps, inputs, pick_times(times, own), is_matched))
    if all(ahead.fault for ahead in aheads):
        raise DataError(f"future has no row after the end of any series, such as that{table.of(0) or ' one'}")
    longest = max(ahead.horizon for ahead in aheads)
    return [ahead._replace(horizon=ahead.horizon or longest) for ahead in aheads]
