"""A whole input in memory, for the commands that look back over it."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from streamssm.cli import options, output
from streamssm.cli.console import note, show_status
from streamssm.cli.errors import CommandError
from streamssm.cli.wording import in_flags
from streamssm.core.errors import DataError
from streamssm.core.frequency import Frequency
from streamssm.core.series import Series
from streamssm.core.times import Times, read_times
from streamssm.core.types import Array
from streamssm.filters.series import whole_series
from streamssm.io.errors import RowError
from streamssm.io.messages import counted, quoted
from streamssm.io.table import Chunk, Table
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind
from streamssm.runtime.batch import zone_of
from streamssm.runtime.spacing import Spacing, find_spacing

_LEAST_BLOCK = 256

Key = str | None  # None stands for the one stream of a table without keys


class Recorded:
    """The `rows` that the model can take, their `spacing`, and the `table` that they came from, which is closed."""

    model: BaseModel

    def __init__(self, args: argparse.Namespace, model: BaseModel | None, dim: int = 1) -> None:
        self.spacing = Spacing()
        with options.open_table(args, model, dim) as table:
            self.table, self.rows = table, all_rows(table)
            note(f"read {counted(len(self.rows), 'row')} of {table.describe()}")
            if model is None:
                return
            self.model, freq = model, options.given_frequency(args, table)
            if (spacing := find_spacing(self.rows.time, self.rows.keys, zone_of(table), freq, args.snap)) is None:
                raise CommandError("the dates never move on, so they show no step; give it with --freq")
            self.spacing = spacing
            self.rows = self.rows[np.sort(np.concatenate([self._good(own) for own in self.streams().values()]))]
            if not len(self.rows):
                raise CommandError("no row is left that the model can take")

    def streams(self) -> dict[Key, Array]:
        """The places of each key's rows; without keys, all of them under None."""
        return rows_by_key(self.rows)

    def times(self, rows: Chunk | None = None) -> Times | None:
        """The times of all rows, or of these, as `time=` takes them."""
        return self.table.core_times((self.rows if rows is None else rows).time)

    def series(self, rows: Chunk | None = None) -> Series:
        rows = self.rows if rows is None else rows
        return whole_series(bind(self.model), rows.y, rows.inputs or None, self.times(rows), **self.spacing._asdict())

    def time_texts(self, times: Array | None = None) -> list[str]:
        """The rows' times, or these that the library gave, as `filter` prints them."""
        if times is None:
            times = np.arange(len(self.rows)) if self.rows.time is None else self.rows.time
        if times.dtype.kind == "O":
            times = read_times(times).values.astype("M8[us]")
        freq = self.spacing.freq
        if freq is None and times.dtype.kind == "M" and (times != times.astype("M8[D]")).any():
            freq = Frequency("us", 1)
        return output.time_texts(times, self.table, freq)

    @contextmanager
    def naming_lines(self, rows: Chunk | None = None) -> Iterator[None]:
        """Turns the index in an error about all rows, or these, into its line."""
        try:
            yield
        except DataError as error:
            if error.index is None:
                raise
            raise RowError(
                int((self.rows if rows is None else rows).lines[error.index]), in_flags(error.reason)
            ) from None

    def _good(self, places: Array) -> Array:
        """One stream's places, without those of the rows that are rejected."""
        good: list[Array] = []
        anchors, size = places[:0], len(places)  # the first good row fixes the grid, and the last one the order
        while len(places):
            fault = first_fault(self.series, self.rows[np.append(anchors, places[:size])])
            count = min(size, len(places)) if fault is None else fault[0] - len(anchors)
            if count:
                good.append(places[:count])
                anchors = np.array([good[0][0], good[-1][-1]])
            if fault is not None:
                self.table.reject(int(self.rows.lines[places[count]]), in_flags(fault[1]))
            places, size = places[count + (fault is not None) :], max(2 * count, _LEAST_BLOCK)
        return np.concatenate([places, *good])


def all_rows(table: Table) -> Chunk:
    chunks, count = [], 0
    for chunk in filter(None, table):
        chunks.append(chunk)
        count += len(chunk)
        show_status(f"reading: {counted(count, 'row')}")
    if not chunks:
        raise CommandError("the input has no row that can be read")
    return Chunk.join(chunks)


def rows_by_key(rows: Chunk) -> dict[Key, Array]:
    if rows.keys is None:
        return {None: np.arange(len(rows))}
    codes: dict[str, int] = {}
    stream = np.array([codes.setdefault(key, len(codes)) for key in rows.keys], np.int64)
    return dict(zip(codes, np.split(np.argsort(stream, kind="stable"), np.bincount(stream).cumsum()), strict=False))


def first_fault(check: Callable[[Chunk], object], rows: Chunk) -> tuple[int, str] | None:
    """The earliest row that `check` refuses, and why. It may name a later one first."""
    fault = None
    while len(rows):
        try:
            check(rows)
            break
        except DataError as error:
            if error.index is None:
                raise
            fault, rows = (error.index, error.reason), rows[: error.index]
    return fault


def of_key(key: Key) -> str:
    """The end of a message about one stream."""
    return "" if key is None else f" for the key {quoted(key)}"
