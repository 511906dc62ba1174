"""The rows that a bank is given: read as they come, checked together, and taken around the bad ones if asked."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from streamssm._jit.decorators import kernel
from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats
from streamssm.core.labels import pandas_index
from streamssm.core.rows import Rows
from streamssm.core.times import Times, read_times
from streamssm.core.types import Array, Batch
from streamssm.filters.banks.clocks import BadRows, pick_times
from streamssm.filters.banks.keys import key_rows
from streamssm.filters.series import _read_observations
from streamssm.models.inputs import InputSpec, read_input_rows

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
    time: Any

    def pick(self, rows: Array) -> "Given":
        time = self.time
        if time is not None:
            time = pick_times(time, rows) if isinstance(time, Times) else time[rows]
        inputs = {name: values[rows] for name, values in self.inputs.items()}
        return Given(self.y[rows], None if self.keys is None else self.keys[rows], inputs, time)

    def checked(self, model: Any) -> Checked:
        y = as_floats(self.y, "y", many=True)
        if y.ndim == model._obs_dim == 1 and model._is_gaussian and not model._inputs and _is_plain(y):
            return Checked(y[:, None], {}, None if self.time is None else read_times(self.time))
        try:
            y = _read_observations(y, model._obs_dim)
        except DataError as error:
            if error.index is None:
                raise
            infinite = np.isinf(y).reshape(len(y), -1).any(axis=1)
            raise BadRows.of(error, np.flatnonzero(infinite), "y is not finite") from None
        unobserved = np.isnan(y).all(axis=1) if model._inputs else False
        inputs = {
            name: _checked_input(name, spec, self.inputs[name], unobserved) for name, spec in model._inputs.items()
        }
        try:
            model._check_observations(y, Rows(y[:, 0], y[:, 0], inputs))
        except DataError as error:
            system = model._template if hasattr(model, "_template") else model
            outside, needed = system.obs.invalid(y.T, system._known_obs(inputs))
            raise BadRows.of(error, np.flatnonzero(outside), f"y must be {needed}") from None
        return Checked(y, inputs, None if self.time is None else read_times(self.time))


def _checked_input(name: str, spec: InputSpec, given: Array, unobserved: Any) -> Array:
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
    found = False
    for i in range(y.size):
        found |= abs(y[i]) == np.inf
    return found


def _is_plain(y: Array) -> bool:
    """Whether the kernels can take the numbers as they are."""
    return y.flags.carray and not _has_infinity(y)


def _column(values: Any, what: str) -> Array:
    try:
        return as_floats(values, what, many=True)
    except DataError as error:
        if error.index is None:
            raise
        return np.fromiter(np.asarray(values) if hasattr(values, "__array__") else values, object)


def _read_time(time: Any, n: int) -> Any:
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


def _read_inputs(model: Any, inputs: Any, n: int) -> dict[str, Array]:
    read_input_rows(model._inputs, inputs if not hasattr(inputs, "keys") else _none_of(model, inputs), 0, False, False)
    columns = {}
    for name, spec in model._inputs.items():
        values = _column(inputs.get(name, spec.default) if inputs is not None else spec.default, f"the input {name!r}")
        could_be_diagonals = spec.constraint.kind == "covariance" and values.shape == (n, n) and n > 1
        if not values.ndim or (values.shape == spec.shape and not could_be_diagonals):
            values = np.broadcast_to(values, (n, *values.shape))
        if values.shape[:1] != (n,):
            raise DataError(f"the input {name!r} has shape {values.shape}, but {n} rows need {(n, *spec.shape)}")
        columns[name] = values
    return columns


def _none_of(model: Any, inputs: Any) -> dict[str, Array]:
    """The inputs without their rows, for a check that none is absent."""
    shapes = {name: spec.shape for name, spec in model._inputs.items()}
    return {name: np.empty((0, *shapes.get(name, ()))) for name in inputs.keys()}  # noqa: SIM118 (may be a frame)


def read_batch(model: Any, y: Any, keys: Any, inputs: Any, time: Any) -> Given:
    """Raises a `DataError` only about the batch as a whole."""
    if isinstance(y, Mapping):
        if keys is not None:
            raise DataError("y is a mapping, which names its own keys; do not give keys= as well")
        y, keys = list(y.values()), list(y)
    values = _column(y if hasattr(y, "__len__") or not np.iterable(y) else list(y), "y")
    keys = None if keys is None else key_rows(keys)
    if values.ndim == 0 or (keys is not None and len(keys) == 1 and values.shape == (model._obs_dim,)):
        values = values[None]
    if keys is not None and len(keys) != len(values):
        raise DataError(f"there are {len(keys)} keys for {len(values)} rows")
    inputs = _read_inputs(model, inputs, len(values)) if model._inputs else {}
    return Given(values, keys, inputs, _read_time(time, len(values)))


def check_order(values: Any, what: str, keys: Callable[[], list[Any]]) -> None:
    """Refuses a pandas object that goes by position, but is labelled by the bank's keys in other places than theirs."""
    labels = pandas_index(values)
    if labels is not None and type(labels).__name__ != "RangeIndex":
        given, own = labels.tolist(), keys()
        if given == own:
            return
        # Row numbers can meet a few numeric keys by chance; text cannot.
        shared = set(given) & set(own)
        if len(shared) == len(own) or any(isinstance(key, str | tuple) for key in shared):
            advice = "give keys=y.index" if what == "y" else "reindex it by bank.keys"
            raise DataError(f"{what} is indexed by the bank's keys, but in another order or with others; {advice}")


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
