"""A whole input in memory, for the commands that look back over it."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC
from typing import Any

import numpy as np

from streamssm.cli import options
from streamssm.cli.console import note, show_status
from streamssm.cli.errors import CommandError
from streamssm.cli.wording import in_flags
from streamssm.core.errors import DataError
from streamssm.core.series import Series
from streamssm.core.times import read_times
from streamssm.core.types import Array
from streamssm.filters.series import whole_series
from streamssm.io import writers
from streamssm.io.errors import RowError
from streamssm.io.messages import counted, quoted
from streamssm.io.table import Chunk, Table
from streamssm.runtime.batch import zone_of
from streamssm.runtime.spacing import Spacing, find_spacing

_LEAST_BLOCK = 256


class Recorded:
    """The `rows` that the model can take, their `spacing`, and the `table` that they came from, which is closed."""

    def __init__(self, args: argparse.Namespace, model: Any) -> None:
        self.model, self.spacing = model, Spacing()
        with options.open_table(args, model) as table:
            self.table, self.rows = table, all_rows(table)
            note(f"read {counted(len(self.rows), 'row')} of {table.describe()}")
            if model is None:
                return
            freq = options.given_frequency(args, table)
            if (spacing := find_spacing(self.rows.time, self.rows.keys, zone_of(table), freq, args.snap)) is None:
                raise CommandError("the dates never move on, so they show no step; give it with --freq")
            self.spacing = spacing
            self.rows = self.rows[np.sort(np.concatenate([self._good(own) for own in self.streams().values()]))]
            if not len(self.rows):
                raise CommandError("no row is left that the model can take")

    def streams(self) -> dict[Any, Array]:
        """The places of each key's rows; without keys, all of them under None."""
        return rows_by_key(self.rows)

    def given(self, rows: Chunk | None = None) -> dict[str, Any]:
        """The `inputs` and `time` of all rows, or of these."""
        rows = self.rows if rows is None else rows
        return {"inputs": rows.inputs or None, "time": self.table.core_times(rows.time)}

    def series(self, rows: Chunk | None = None) -> Series:
        rows = self.rows if rows is None else rows
        return whole_series(self.model, rows.y, **self.given(rows), **self.spacing._asdict())

    def time_texts(self, times: Array | None = None) -> list[str]:
        """The rows' times, or these that the library gave, as `filter` prints them."""
        if times is None:
            times = np.arange(len(self.rows)) if self.rows.time is None else self.rows.time
        if times.dtype.kind == "O":
            times = read_times(times).values.astype("M8[us]")
        freq, zone = self.spacing.freq, self.table.zone or (UTC if self.table.zoned else None)
        if freq is None and times.dtype.kind == "M":
            return writers.time_texts(times, zone, dates_only=bool((times == times.astype("M8[D]")).all()))
        return writers.time_texts(times, zone, dates_only=freq is None or freq.unit != "us")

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


def rows_by_key(rows: Chunk) -> dict[Any, Array]:
    if rows.keys is None:
        return {None: np.arange(len(rows))}
    codes: dict[str, int] = {}
    stream = np.array([codes.setdefault(key, len(codes)) for key in rows.keys], np.int64)
    return dict(zip(codes, np.split(np.argsort(stream, kind="stable"), np.bincount(stream).cumsum()), strict=False))


def first_fault(check: Callable[[Chunk], Any], rows: Chunk) -> tuple[int, str] | None:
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


def of_key(key: Any) -> str:
    """The end of a message about one stream."""
    return "" if key is None else f" for the key {quoted(key)}"
