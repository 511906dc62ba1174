"""Reading observations, inputs and times as users give them, and checking them against a system."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats, user_shape
from streamssm.core.frequency import read_frequency
from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.timeline import Timeline, check_moves
from streamssm.core.times import Times, is_date_index, read_times
from streamssm.core.types import Array
from streamssm.core.values import whole_number
from streamssm.models.inputs import read_input_rows
from streamssm.models.systems.base import System

MAX_HORIZON = 10_000_000


def read_observation(y: Any, width: int | None) -> Array:
    """One observation as a new array (width,), with NaN where it is missing."""
    if isinstance(y, float) and (width == 1 or width is None) and not math.isinf(y):
        return np.array([y])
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


def listed(rows: Any) -> Any:
    """Rows that can only be iterated over, as a list; anything else as it is."""
    ordered = hasattr(rows, "__iter__") and not isinstance(rows, set | frozenset)
    return list(rows) if ordered and not hasattr(rows, "__getitem__") else rows


def _read_observations(y: Any, width: int | None) -> Array:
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


def read_rows(
    system: System, n: int, inputs: Any, time: Any, timeline: Timeline, last: float | None, count: int, unobserved: Any
) -> Rows:
    """The next n rows of a stream whose `count` observations so far ended at the position `last`."""
    given = read_input_rows(system.inputs, inputs, n, unobserved, system.takes_any_input)
    times = None if time is None else read_times(time)
    if times is not None and len(times.values) != n:
        raise DataError(f"there are {len(times.values)} times for {n} rows")
    if n == 0:
        return Rows(np.empty(0), np.empty(0), given, count, timeline)
    timeline = timeline.begun(times)
    if times is None:
        index, dt = np.arange(n) + (0.0 if last is None else last + 1.0), np.ones(n)
    else:
        index = timeline.positions(times)
        dt = np.diff(index, prepend=index[0] if last is None else last)
        check_moves(dt, system.whole_steps)
    if last is None:
        dt[0] = system.initial_lag
    return Rows(index, dt, given, count, timeline)


def future_rows(
    system: System, horizon: int, inputs: Any, time: Any, timeline: Timeline, last: float | None, count: int
) -> Rows:
    """The rows that a forecast is for: the next `horizon` steps after the position `last`, or those at the `time`s."""
    if time is not None:
        time = [time] if np.ndim(time) == 0 else time
        horizon = len(time) if horizon == 1 else horizon
    if (horizon := whole_number(horizon, "horizon", 1, DataError)) > MAX_HORIZON:
        raise DataError(f"a horizon of {horizon:,} is above the limit of {MAX_HORIZON:,}")
    return read_rows(system, horizon, inputs, time, timeline, last, count, False)


def read_series(
    system: System,
    y: Any,
    inputs: Any = None,
    time: Any = None,
    timeline: Timeline = Timeline(),  # noqa: B008 (immutable)
    last: float | None = None,
    count: int = 0,
    width: int | None = None,
) -> Series:
    """Checks all rows against the model. A `DataError` about one row has its index."""
    if isinstance(y, Series):
        if inputs is not None or time is not None:
            raise DataError("a history carries its own inputs and times; do not give them again")
        if timeline.origin is None and timeline.freq is None:
            timeline = Timeline(y.rows.timeline.freq, timeline.snap)
        y, inputs, time = y.observations, y.inputs, y.time
    labels = pandas_index(y)
    values = _read_observations(y, system.obs_dim or width)
    if labels is not None:
        for table in inputs.values() if isinstance(inputs, dict) else (inputs,):
            _check_alignment(labels, pandas_index(table))
    if time is None and is_date_index(labels):
        time = labels
    elif time is not None:
        labels = None
    unobserved = np.isnan(values).all(axis=1) if system.inputs else False
    rows = read_rows(system, len(values), inputs, time, timeline, last, count, unobserved)
    system.check_observations(values, rows)
    return Series(values, rows, labels)


def pandas_index(data: Any) -> Any:
    return data.index if hasattr(data, "iloc") else None


def _check_alignment(labels: Any, others: Any) -> None:
    """Rows are paired by position, so indexes that say otherwise are refused."""
    if others is None or len(labels) != len(others) or labels.equals(others):
        return
    if is_date_index(labels) and is_date_index(others):
        raise DataError("y and the inputs are indexed by different dates; align them first")
    if set(labels) == set(others):
        raise DataError("y and the inputs have the same index in different orders; align them first")


def first_rows(data: Any, stop: int) -> Any:
    """The first rows of y, of times, or of one input."""
    if isinstance(data, Series):
        return data.head(stop)
    if isinstance(data, Times):
        return data._replace(values=data.values[:stop], offsets=None if data.offsets is None else data.offsets[:stop])
    if hasattr(data, "iloc"):
        return data.iloc[:stop]
    if hasattr(data, "__array__"):
        return data[:stop] if np.ndim(data) else data
    return list(islice(data, stop)) if isinstance(data, Sequence) and not isinstance(data, str) else data


def first_inputs(inputs: Any, stop: int) -> Any:
    if hasattr(inputs, "keys") and not hasattr(inputs, "columns"):
        return {name: first_rows(values, stop) for name, values in inputs.items()}
    return first_rows(inputs, stop)


def whole_series(
    system: System, y: Any, inputs: Any = None, time: Any = None, freq: Any = None, snap: bool = False
) -> Series:
    """A series from the model's start, for offline work. A history keeps its positions, also after it has wrapped."""
    if y is None:
        raise DataError("y is None; a filter has a history only if it was made with history=n or history='all'")
    if not isinstance(y, Series):
        series = read_series(system, y, inputs, time, Timeline(read_frequency(freq), snap))
    elif inputs is not None or time is not None:
        raise DataError("a history carries its own inputs and times; do not give them again")
    else:
        series = read_series(system, y.observations, y.inputs)
        if len(y):
            old = y.rows
            # A stated start belongs to position 0. A stationary or diffuse one holds at any position.
            dt = np.diff(old.index, prepend=(0 if system.stated_start else old.index[0]) - system.initial_lag)
            check_moves(dt, system.whole_steps)
            series = Series(
                series.observations, Rows(old.index, dt, series.rows.inputs, old.count, old.timeline), y.labels
            )
    if not len(series):
        hint = "; a filter has a history only if it was made with history=n or history='all'" * isinstance(y, Series)
        raise DataError(f"the series is empty{hint}")
    return series
