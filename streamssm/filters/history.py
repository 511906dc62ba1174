"""The most recent observations of a stream, in a ring that grows to its limit."""

from collections.abc import Mapping

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.timeline import Timeline
from streamssm.core.types import Array
from streamssm.core.values import whole_number
from streamssm.models.systems.base import System

_ALL = 2**62


def history_limit(history: object) -> int:
    if isinstance(history, str) and history == "all":
        return _ALL
    return whole_number(history, "history, unless it is 'all',", 0, ValueError)


class History:
    """Columns by name: "index", "y", and "input <name>". Where a row lacks an input the column has NaN."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.clear()

    def clear(self) -> None:
        self._columns: dict[str, Array] = {}
        self._capacity = self._size = self._next = 0

    def append(self, index: float, y: float | Array, inputs: Mapping[str, float | Array]) -> None:
        columns, at = self._columns, self._next
        if at < self._capacity and not inputs and len(columns) == 2 and (isinstance(y, float) or y.size == self._width):
            columns["index"][at], columns["y"][at] = index, y
            self._next = (at + 1) % self.limit
            self._size += self._size < self.limit
        else:
            named = {f"input {name}": np.asarray(value)[None] for name, value in inputs.items()}
            self.add({"index": np.array([index], float), "y": np.reshape(y, (1, -1)), **named})

    def extend(self, y: Array, rows: Rows) -> None:
        named = {f"input {name}": np.moveaxis(values, -1, 0) for name, values in rows.inputs.items()}
        self.add({"index": rows.index, "y": y, **named})

    def add(self, new: dict[str, Array]) -> None:
        n = min(len(new["index"]), self.limit)
        if self._size + n > self._capacity < self.limit:
            self._grow(min(self.limit, max(2 * self._capacity, self._size + n, 16)))
        for name, values in new.items():
            if name not in self._columns or self._columns[name].shape[1:] != values.shape[1:]:
                self._reshape(name, values)
        self._width = self._columns["y"].shape[1]
        places = slice(self._next, self._next + n)
        wrapped = places if places.stop <= self.limit else np.arange(places.start, places.stop) % self.limit
        for name, column in self._columns.items():
            column[wrapped] = new[name][len(new[name]) - n :] if name in new else np.nan
        self._next, self._size = places.stop % self.limit, min(self._size + n, self.limit)

    def restore(self, saved: dict[str, Array], system: System) -> None:
        n, shapes = len(saved["index"]), {f"input {name}": spec.shape for name, spec in system.inputs.items()}
        shapes |= {"index": (), "y": (system.obs_dim or saved["y"].shape[1],)}
        is_ragged = any(len(column) != n for column in saved.values())
        if is_ragged or any(saved[name].shape[1:] != shape for name, shape in shapes.items()):
            raise ValueError("the history's columns do not fit together")
        self.add(saved)

    def _grow(self, capacity: int) -> None:
        for name, column in self._columns.items():
            self._columns[name] = np.full((capacity, *column.shape[1:]), np.nan)
            self._columns[name][: len(column)] = column
        self._capacity = capacity

    def _reshape(self, name: str, values: Array) -> None:
        """Starts a column, or widens one that has held only missing values so far."""
        self._columns[name] = np.full((self._capacity, *values.shape[1:]), np.nan)

    def shape_clash(self, inputs: Mapping[str, float | Array], last_axis: bool) -> str | None:
        """The name of an undeclared input whose shape has changed, which no column could hold."""
        for name, value in inputs.items():
            column = self._columns.get(f"input {name}")
            if column is not None and column.shape[1:] != np.shape(value)[: -1 if last_axis else None]:
                return name
        return None

    def export(self) -> dict[str, Array]:
        """Copies of the columns, oldest row first."""
        order = (np.arange(self._size) + self._next - self._size) % max(self._capacity, 1)
        return {name: column[order] for name, column in self._columns.items()}

    def without_last(self, n: int) -> "History":
        """A copy that lacks the latest n rows."""
        earlier = History(self.limit)
        if self._size > n:
            earlier.add({name: column[: self._size - n] for name, column in self.export().items()})
        return earlier

    def series(self, system: System, timeline: Timeline, steps: int) -> Series:
        columns = {"index": np.empty(0), "y": np.empty((0, system.obs_dim or 1))} | self.export()
        index, y = columns.pop("index"), columns.pop("y")
        inputs = {name.removeprefix("input "): np.moveaxis(values, 0, -1) for name, values in columns.items()}
        inputs = {name: np.empty((*spec.shape, 0)) for name, spec in system.inputs.items()} | inputs
        dt = np.diff(index, prepend=-system.initial_lag)
        return Series(y, Rows(index, dt, inputs, steps - len(y), timeline))
