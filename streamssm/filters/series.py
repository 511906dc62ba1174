"""Reading observations, inputs and times as users give them, and checking them against a system."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats, user_shape
from streamssm.core.frequency import read_frequency
from streamssm.core.labels import Labels, column_names, index_of_rows, series_names
from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.timeline import Timeline, check_moves
from streamssm.core.times import Times, is_date_index, read_times
from streamssm.core.types import Array, FrequencyLike, Inputs, Json, Observation, Observations, Time, TimesLike
from streamssm.core.unread_dates import warn_of_unread_dates
from streamssm.core.values import whole_number
from streamssm.filters.alignment import matched_inputs
from streamssm.filters.readings import read_reading_rows
from streamssm.models.inputs import Columns, read_input_rows
from streamssm.models.sensors import entry_names
from streamssm.models.systems.base import System

if TYPE_CHECKING:
    import pandas as pd

MAX_HORIZON = 10_000_000
_FLOAT = np.dtype(float)


def read_observation(y: Observation, width: int | None) -> Array:
    """One observation as a new array (width,), with NaN where it is missing."""
    if isinstance(y, float) and (width == 1 or width is None) and not math.isinf(y):
        return np.array([y])
    if type(y) is np.ndarray and y.shape == (width,) and y.dtype is _FLOAT and math.isfinite(sum(y.tolist())):
        return y.copy()
    if type(y) is list and len(y) == width and all(type(entry) is float for entry in y) and math.isfinite(sum(y)):
        return np.array(y)
    values = as_floats(y, "y")
    if width and values.ndim == 0 and np.isnan(values):
        return np.full(width, np.nan)
    if values.size != (width or max(values.size, 1)) or values.size != max(values.shape, default=1) or values.ndim > 2:
        needed = "one number" if width == 1 else f"a vector of {width}" if width else "a number or a vector"
        hint = "; for many observations use run()" * (width == 1)
        raise DataError(f"y has shape {values.shape}, but the model needs {needed}{hint}")
    if np.isinf(values).any():
        raise DataError(f"y is {values.tolist()}, which is not finite; use NaN or None for a missing value")
    return values.flatten()


def listed(rows: Json) -> Json:
    """Rows that can only be iterated over, as a list; anything else as it is."""
    ordered = hasattr(rows, "__iter__") and not isinstance(rows, set | frozenset)
    return list(rows) if ordered and not hasattr(rows, "__getitem__") else rows


def read_observations(y: Observations, width: int | None) -> Array:
    y = listed(y)
    if hasattr(y, "update") and hasattr(y, "history"):
        raise DataError("y is a filter; pass its history, as in f.history")
    values = as_floats(y, "y", many=True)
    if values.ndim == 1 and (width is None or width == 1 or np.isnan(values).all()):
        values = values[:, None] if width in (None, 1) else np.full((len(values), width), np.nan)
    if values.ndim != 2 or values.shape[1] != (width or max(values.shape[1], 1)):
        needed = "(n,)" if width == 1 else f"(n, {width or 'obs_dim'})"
        raise DataError(f"y has shape {values.shape}, but the model needs {needed}: one row for each observation")
    if np.isinf(values).any():
        i = int(np.isinf(values).any(axis=1).argmax())
        raise DataError(f"y is {user_shape(values)[i]}, which is not finite; use NaN for a missing value", i)
    return np.array(values, order="C")  # results read y later, when the caller may have reused the array


def new_timeline(system: System, freq: FrequencyLike = None, snap: bool | None = None) -> Timeline:
    """The timeline of a stream that has not begun."""
    snap = None if snap is None else bool(snap)
    names = Labels(series_names(system.series or entry_names(system.sensors)))
    return Timeline(read_frequency(freq), snap, whole_steps=bool(system.whole_steps), names=names)


def read_rows(
    system: System,
    n: int,
    inputs: Inputs,
    time: TimesLike | Times | None,
    timeline: Timeline,
    last: float | None,
    count: int,
    unobserved: bool | Array,
    labels: "pd.Index | None" = None,
    ordered: bool = True,
) -> Rows:
    """The next n rows of a stream whose `count` observations so far ended at the position `last`.

    `labels` is the pandas index that the observations came with. Unless they must be `ordered`, times may run back.
    """
    times = None if time is None else read_times(time)
    if times is not None and len(times.values) != n:
        raise DataError(f"there are {len(times.values)} times for {n} rows")
    index, dt = np.arange(n) + (0.0 if last is None else last + 1.0), np.ones(n)
    if n:
        timeline = timeline.begun(times)
        if times is not None:
            index = timeline.positions(times)
            dt = np.diff(index, prepend=index[0] if last is None else last)
            check_moves(dt if ordered else abs(dt), system.whole_steps)
        elif labels is not None:
            warn_of_unread_dates(labels)
            timeline = replace(timeline, names=timeline.names.with_index(labels, index, last is None))
        if last is None:
            dt[0] = system.initial_lag
        if inputs is not None and (system.inputs or system.takes_any_input):
            inputs = matched_inputs(inputs, timeline, index, times, labels)
    given = read_input_rows(system.inputs, inputs, n, unobserved, system.takes_any_input)
    return Rows(index, dt, given, count, timeline)


def future_rows(
    system: System,
    horizon: int,
    inputs: Inputs,
    time: Time | TimesLike | None,
    timeline: Timeline,
    last: float | None,
    count: int,
) -> Rows:
    """The rows that a forecast is for: the next `horizon` steps after the position `last`, or those at the `time`s."""
    times: Json = time
    times = [times] if times is not None and np.ndim(times) == 0 else times
    horizon = len(times) if times is not None and horizon == 1 else horizon
    if (horizon := whole_number(horizon, "horizon", 1, DataError)) > MAX_HORIZON:
        raise DataError(f"a horizon of {horizon:,} is above the limit of {MAX_HORIZON:,}")
    return read_rows(system, horizon, inputs, times, timeline, last, count, False)


def read_series(
    system: System,
    y: Observations,
    inputs: Inputs = None,
    time: TimesLike | Times | None = None,
    timeline: Timeline = Timeline(),  # noqa: B008 (immutable)
    last: float | None = None,
    count: int = 0,
    width: int | None = None,
    ordered: bool = True,
    naming: bool = False,
) -> Series:
    """Checks all rows against the system. A `DataError` about one row has its index.

    A caller that is `naming` will go on with `system.for_columns`, which matches the model's labels to the columns.
    """
    labels = index_of_rows(y)
    y, names = (y, None) if system.sensors else named_columns(y)
    if isinstance(y, Series):
        if inputs is not None or time is not None:
            raise DataError("a history carries its own inputs and times; do not give them again")
        if timeline.origin is None and timeline.freq is None:
            timeline = replace(timeline, freq=y.rows.timeline.freq)
        inputs, time, names = y.inputs, y.time, y.rows.timeline.names.columns
        y = y.observations
    timeline.names.order_of(names)  # a column too few or too many is better told by its name than by a shape
    if system.sensors:
        y, names = read_reading_rows(system.sensors, listed(y)), names or series_names(entry_names(system.sensors))
    values, timeline = by_name(read_observations(y, system.obs_dim or width), names, timeline)
    if not naming:
        system.check_columns(timeline.names.columns)
    unobserved = np.asarray(np.isnan(values).all(axis=1)) if system.inputs else False
    times = labels if time is None and is_date_index(labels) else time
    rows = read_rows(system, len(values), inputs, times, timeline, last, count, unobserved, labels, ordered)
    system.check_observations(values, rows)
    return Series(values, rows, labels if time is None else None)


def named_columns(y: Json) -> tuple[Json, tuple[str, ...] | None]:
    """Many rows, and their series' names: those of a table, of a mapping of columns, or of a mapping for each row."""
    if isinstance(y, Mapping) and len(y) > 1 and all(isinstance(name, str) for name in y):
        columns = [as_floats(column, f"the series {name!r}", many=True) for name, column in y.items()]
        if len({column.shape for column in columns}) > 1 or columns[0].ndim != 1:
            raise DataError("each series needs a column of the same length; for one observation use update()")
        return np.column_stack(columns), series_names(list(y))
    if isinstance(y, list) and y and hasattr(y[0], "keys") and (names := series_names(keys := list(y[0].keys()))):
        for i, row in enumerate(y):
            if not hasattr(row, "keys") or set(row.keys()) != set(keys):
                raise DataError(f"each row must name the series {list(names)!r:.300}, as the first does", i)
        return [[row[key] for key in keys] for row in y], names
    return y, series_names(column_names(y))


def by_name(values: Array, names: tuple[str, ...] | None, timeline: Timeline) -> tuple[Array, Timeline]:
    """The values' last axis in the order of the stream's series, and its timeline, which keeps the first names."""
    if names is None:
        return values, timeline
    order = timeline.names.order_of(names)
    if order is not None:
        return np.ascontiguousarray(values[..., order]), timeline
    return values, replace(timeline, names=timeline.names.with_columns(names))


def read_until_bad(
    read: Callable[[Observations, Inputs, TimesLike | None, Timeline], Series],
    y: Observations,
    inputs: Inputs,
    time: TimesLike | None,
    timeline: Timeline,
) -> tuple[Series, DataError | None]:
    """The rows before the first that `read` refuses, and why it does."""
    error = None
    while True:
        try:
            return read(y, inputs, time, timeline), error
        except DataError as failure:
            if not failure.index or (error and failure.index == error.index):  # the rows could not be cut
                raise
            if error is None:
                timeline, inputs = _from_all_dates(timeline, index_of_rows(y) if time is None else time, inputs)
            error, stop = failure, failure.index
            y, inputs, time = first_rows(y, stop), first_inputs(inputs, stop), first_rows(time, stop)


def _from_all_dates(timeline: Timeline, time: TimesLike | None, inputs: Inputs) -> tuple[Timeline, Inputs]:
    """The step's length and the matched inputs of a whole run, as too few of its dates may lie before a bad row."""
    if time is None or (hasattr(time, "inferred_type") and not is_date_index(time)):
        return timeline, inputs
    with contextlib.suppress(DataError):
        begun = timeline.begun(times := read_times(time))
        timeline = replace(timeline, freq=begun.freq, snap=begun.snap)
        inputs = matched_inputs(inputs, begun, np.full(len(times.values), np.nan), times)
    return timeline, inputs


def first_rows(data: Json, stop: int) -> Json:
    """The first rows of y, of times, or of one input."""
    if isinstance(data, Series):
        return data.head(stop)
    if isinstance(data, Times):
        return data._replace(values=data.values[:stop], offsets=None if data.offsets is None else data.offsets[:stop])
    if isinstance(data, Mapping):
        return {name: first_rows(column, stop) for name, column in data.items()}
    if hasattr(data, "iloc"):
        return data.iloc[:stop]
    if hasattr(data, "__array__"):
        return data[:stop] if np.ndim(data) else data
    return list(islice(data, stop)) if isinstance(data, Sequence) and not isinstance(data, str) else data


def first_inputs(inputs: Json, stop: int) -> Inputs:
    if hasattr(inputs, "keys") and not hasattr(inputs, "columns"):
        return (Columns if isinstance(inputs, Columns) else dict)((k, first_rows(v, stop)) for k, v in inputs.items())
    return first_rows(inputs, stop)


def whole_series(
    system: System,
    y: Observations,
    inputs: Inputs = None,
    time: TimesLike | Times | None = None,
    freq: FrequencyLike = None,
    snap: bool | None = None,
    naming: bool = False,
) -> Series:
    """A series from the model's start, for offline work. A history keeps its positions, also after it has wrapped."""
    if y is None:
        raise DataError("y is None; a filter has a history only if it was made with history=n or history='all'")
    if not isinstance(y, Series):
        series = read_series(system, y, inputs, time, new_timeline(system, freq, snap), naming=naming)
    elif inputs is not None or time is not None:
        raise DataError("a history carries its own inputs and times; do not give them again")
    else:
        values, named = by_name(y.observations, y.names, new_timeline(system) if system.series else Timeline())
        series = read_series(system, values, y.inputs, timeline=named, naming=naming)
        if len(y):
            old = y.rows
            timeline = replace(old.timeline, names=replace(old.timeline.names, columns=named.names.columns))
            # A stated start belongs to position 0. A stationary or diffuse one holds at any position.
            dt = np.diff(old.index, prepend=(0 if system.stated_start else old.index[0]) - system.initial_lag)
            check_moves(dt, system.whole_steps)
            series = Series(series.observations, Rows(old.index, dt, series.rows.inputs, old.count, timeline), y.labels)
    if not len(series):
        hint = "; a filter has a history only if it was made with history=n or history='all'" * isinstance(y, Series)
        raise DataError(f"the series is empty{hint}")
    return series
