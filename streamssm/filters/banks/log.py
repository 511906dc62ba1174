"""The recent observations of every stream, in one log that is appended to and now and then tidied."""

import numpy as np

from streamssm.core.types import Array

_SLACK = 4_096  # rows that a log may gain before it is first tidied
_SCANS = 20  # sorting costs about as much as this many searches through the whole log


class Log:
    """Columns by name, as in a `History`, and "slot". `held[slot]` says how many of a stream's last rows still count.

    The first `_sorted` rows are in order of their slots, and all of a stream's rows are in order of arrival.
    """

    def __init__(self, limit: int, shapes: dict[str, tuple[int, ...]]) -> None:
        self.limit = limit
        self._columns: dict[str, Array] = {name: np.empty((0, *shape)) for name, shape in shapes.items()}
        self._columns["slot"] = np.empty(0, np.int64)
        self._size = self._sorted = self._scanned = 0

    def append(self, slots: Array, new: dict[str, Array], held: Array) -> None:
        end = self._size + len(slots)
        for name, values in (new | {"slot": slots}).items():
            if end > len(column := self._columns[name]):
                self._columns[name] = np.empty((end + end // 2, *column.shape[1:]), column.dtype)
                self._columns[name][: self._size] = column[: self._size]
            self._columns[name][self._size : end] = values
        self._size = end
        np.add.at(held, slots, 1)
        held[slots] = np.minimum(held[slots], self.limit)
        if end > 2 * self._sorted + max(_SLACK, len(held)):
            self.tidy(held)

    def tidy(self, held: Array) -> None:
        """Sorts by slot, and drops the rows that no longer count."""
        slots = self._columns["slot"][: self._size]
        order = np.argsort(slots, kind="stable")
        ends = np.cumsum(np.bincount(slots, minlength=len(held)))
        order = order[np.arange(self._size) >= (ends - held)[slots[order]]]
        self._columns = {name: column[order] for name, column in self._columns.items()}
        self._size = self._sorted = len(order)
        self._scanned = 0

    def rows_of(self, slot: int, held: Array) -> dict[str, Array]:
        self._scanned += self._size - self._sorted
        if self._scanned > _SCANS * self._size:
            self.tidy(held)
        slots = self._columns["slot"]
        early = np.arange(*np.searchsorted(slots[: self._sorted], [slot, slot + 1]))
        rows = np.append(early, self._sorted + np.flatnonzero(slots[self._sorted : self._size] == slot))
        rows = rows[len(rows) - held[slot] :]
        return {name: column[rows] for name, column in self._columns.items() if name != "slot"}

    def keep(self, slots: Array, held: Array) -> None:
        """Numbers these slots from 0. No other slot may hold a row."""
        self.tidy(held)
        self._columns["slot"] = np.searchsorted(slots, self._columns["slot"])

    def export(self, held: Array) -> dict[str, Array]:
        self.tidy(held)
        return {name: column for name, column in self._columns.items() if name != "slot"}

    def restore(self, saved: dict[str, Array], held: Array) -> None:
        size = len(saved["index"])
        shapes = {name: (size, *column.shape[1:]) for name, column in self._columns.items() if name != "slot"}
        fits = ((held >= 0) & (held <= min(self.limit, size))).all() and held.sum() == size
        if not fits or shapes != {name: column.shape for name, column in saved.items()}:
            raise ValueError("the histories do not fit the model")
        self._columns = saved | {"slot": np.repeat(np.arange(len(held)), held)}
        self._size = self._sorted = size
