"""The rows that a bank is given: read as they come, checked together, and taken around the bad ones if asked."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamssm._jit.decorators import kernel
from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats
from streamssm.core.labels import column_names, pandas_index, series_names
from streamssm.core.rows import Rows
from streamssm.core.timeline import Timeline
from streamssm.core.times import Times, is_date_index, read_times
from streamssm.core.types import Array, Batch, Json
from streamssm.filters.banks.clocks import BadRows, pick_times
from streamssm.filters.banks.keys import Keys, key_rows
from streamssm.filters.banks.labels import KeyList, are_keys, are_row_numbers, by_key, input_columns
from streamssm.filters.series import by_name, read_observations
from streamssm.models.inputs import InputSpec, read_input_rows
from streamssm.models.systems.linear import LinearSystem

if TYPE_CHECKING:
    import pandas as pd

_WINDOW = 32_768


class Checked(NamedTuple):
    """Rows that the model can take, if their times allow it. One time may stand for all."""

    y: Array  # (n, obs_dim)
    inputs: Batch
    times: Times | None

    def part(self, rows: slice | Array) -> "Checked":
        inputs = {name: values[..., rows] for name, values in self.inputs.items()}
        return Checked(self.y[rows], inputs, self.times and pick_times(self.times, rows))


class Given(NamedTuple):
    """Rows whose shapes are right. A column that holds something unreadable is left as objects."""

    y: Array
    keys: Array | None
    inputs: dict[str, Array]
    time: Times | Array | None
    names: tuple[str, ...] | None = None  # of y's columns

    def pick(self, rows: Array) -> "Given":
        time = self.time
        if time is not None:
            time = pick_times(time, rows) if isinstance(time, Times) else time[rows]
        inputs = {name: values[rows] for name, values in self.inputs.items()}
        return Given(self.y[rows], None if self.keys is None else self.keys[rows], inputs, time, self.names)

    def checked(self, system: LinearSystem) -> Checked:
        y = as_floats(self.y, "y", many=True)
        if y.ndim == system.obs_dim == 1 and system.is_gaussian and not system.inputs and _is_plain(y):
            return Checked(y[:, None], {}, None if self.time is None else read_times(self.time))
        try:
            y = read_observations(y, system.obs_dim)
        except DataError as error:
            if error.index is None:
                raise
            infinite = np.isinf(y).reshape(len(y), -1).any(axis=1)
            raise BadRows.of(error, np.flatnonzero(infinite), "y is not finite") from None
        unobserved = np.isnan(y).all(axis=1) if system.inputs else False
        inputs = {
            name: _checked_input(name, spec, self.inputs[name], unobserved) for name, spec in system.inputs.items()
        }
        try:
            system.check_observations(y, Rows(y[:, 0], y[:, 0], inputs))
        except DataError as error:
            found = system.obs.invalid(y.T, system.template.known_obs(inputs))
            assert found is not None
            outside, needed = found
            raise BadRows.of(error, np.flatnonzero(outside), f"y must be {needed}") from None
        return Checked(y, inputs, None if self.time is None else read_times(self.time))


def _checked_input(name: str, spec: InputSpec, given: Array, unobserved: Array | np.bool_ | bool) -> Array:
    try:
        return read_input_rows({name: spec}, {name: given}, len(given), unobserved, False)[name]
    except DataError as error:
        if error.index is None or given.dtype == object or spec.shape:
            raise
        values = given.ravel()
        bad = ~spec.constraint.allows(values) & ~(np.isnan(values) & unobserved & (not spec.moves))
        raise BadRows.of(
            error, np.flatnonzero(bad), f"the input {name!r} is missing or not {spec.constraint}"
        ) from None


@kernel
def _has_infinity(y: Array) -> bool:
    """any(abs(y) == inf)"""
    found = False
    for i in range(y.size):
        found |= abs(y[i]) == np.inf
    return found


def _is_plain(y: Array) -> bool:
    """Whether the kernels can take the numbers as they are."""
    return y.flags.carray and not _has_infinity(y)


def _column(values: Json, what: str) -> Array:
    try:
        return as_floats(values, what, many=True)
    except DataError as error:
        if error.index is None:
            raise
        return np.fromiter(np.asarray(values) if hasattr(values, "__array__") else values, object)


def _read_time(time: Json, n: int) -> Times | Array | None:
    if time is None:
        return None
    if not isinstance(time, Times) and (isinstance(time, str) or not np.iterable(time)):
        try:
            return read_times([time])
        except DataError as error:
            raise error.at(None) from None
    try:
        time = read_times(time)
    except DataError as error:
        if error.index is None:
            raise
        time = np.fromiter(time, object)
    if (count := len(time.values if isinstance(time, Times) else time)) != n:
        raise DataError(f"there are {count} times for {n} rows")
    return time


def _read_inputs(system: LinearSystem, given: dict[str, Json], n: int) -> dict[str, Array]:
    shapes = {name: spec.shape for name, spec in system.inputs.items()}
    read_input_rows(system.inputs, {name: np.empty((0, *shapes.get(name, ()))) for name in given}, 0, False, False)
    columns = {}
    for name, spec in system.inputs.items():
        values = _column(given.get(name, spec.default), f"the input {name!r}")
        could_be_diagonals = spec.constraint.kind == "covariance" and values.shape == (n, n) and n > 1
        if not values.ndim or (values.shape == spec.shape and not could_be_diagonals):
            values = np.broadcast_to(values, (n, *values.shape))
        if values.shape[:1] != (n,):
            raise DataError(f"the input {name!r} has shape {values.shape}, but {n} rows need {(n, *spec.shape)}")
        columns[name] = values
    return columns


def _in_row_order(y: Json, keys: Json, own: KeyList) -> tuple[Json, "pd.Index | None"]:
    """y with a row for each of the rows' keys, and the pandas index that the rows have."""
    index = pandas_index(keys)
    if keys is not None:
        ordered = by_key(y, "y", own, index, strict=False)
        return ordered, pandas_index(y) if index is None and ordered is y else index
    labels = pandas_index(y)
    # The results are in the order of y's rows, so to reorder those would mislead.
    given = [] if labels is None or are_row_numbers(labels) else labels.tolist()
    if given and given != own() and are_keys(given, own(), strict=True):
        raise DataError("y is indexed by the bank's keys, but in another order or with others; give keys=y.index")
    return y, labels


def read_batch(
    system: LinearSystem, timeline: Timeline, held: Keys, y: Json, keys: Json, inputs: Json, time: Json
) -> Given:
    """The rows for a bank that has the keys `held`. Raises a `DataError` only about the batch as a whole."""
    index, names = None, None
    if type(y) is not np.ndarray and isinstance(y, Mapping):
        if keys is not None:
            raise DataError("y is a mapping, which names its own keys; do not give keys= as well")
        y, keys = list(y.values()), list(y)
    rows = None if keys is None else key_rows(keys)
    own = held.listed if rows is None else rows.tolist
    if type(y) is not np.ndarray or keys is not None:
        names = series_names(column_names(y))
        if rows is not None and len(rows) == 1 < system.obs_dim and np.ndim(y) == 1 and hasattr(y, "iloc"):
            names, y = series_names(y.index), y.to_numpy()  # one row, labelled by its series
        y, index = _in_row_order(y, keys, own)
    values = _column(y if hasattr(y, "__len__") or not np.iterable(y) else list(y), "y")
    if values.ndim == 0 or (rows is not None and len(rows) == 1 and values.shape == (system.obs_dim,)):
        values = values[None]
    n = len(values)
    if rows is None and n != len(held):
        raise DataError(f"y has {n} rows, but the bank has {len(held)} keys; give one each, or name them with keys=")
    if rows is not None and len(rows) != n:
        raise DataError(f"there are {len(rows)} keys for {n} rows")
    if names and values.shape[1:] == (len(names),):
        system.check_columns(timeline.names.columns or names)
        values = by_name(values, names, timeline)[0]
    if time is not None:
        time = _read_time(by_key(time, "time", own, index, rows is None), n)
    elif index is not None and is_date_index(index) and timeline.freq and (timeline.dated or timeline.origin is None):
        time = _read_time(index, n)
    if not system.inputs:
        return Given(values, rows, {}, time, names)
    columns = input_columns(inputs, system.inputs, own, index, rows is None, time)
    return Given(values, rows, _read_inputs(system, columns, n), time, names)


def take_skipping(take: Callable[[Array], None], n: int) -> dict[int, str]:
    """Takes all rows but the bad ones, and returns why each of those is bad. `take(rows)` is all or nothing."""
    skipped: dict[int, str] = {}
    start, size = 0, _WINDOW
    while start < n:
        rows, dropped = np.arange(start, min(start + size, n)), dict[int, str]()
        try:
            while len(rows):
                try:
                    take(rows)
                    break
                except BadRows as error:
                    dropped |= dict.fromkeys(rows[error.rows].tolist(), error.shared)
                    rows = np.delete(rows, error.rows)
        except DataError as error:
            if error.index is None:
                raise
            # Only once all earlier rows are settled is it sure that this one is bad.
            size = int(rows[error.index]) - start
            if size == 0:
                skipped[start], start, size = error.reason, start + 1, 16
        else:
            skipped |= dict(sorted(dropped.items()))
            start, size = start + size, min(2 * size + 16, _WINDOW)
    return skipped
