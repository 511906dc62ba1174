"""A whole input in memory, for the commands that look back over it."""

import argparse
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

import numpy as np

from streamssm.cli import inputs, output
from streamssm.cli.console import note, show_status
from streamssm.cli.errors import CommandError
from streamssm.cli.wording import in_flags
from streamssm.core.errors import DataError
from streamssm.core.frequency import Frequency
from streamssm.core.series import Series
from streamssm.core.times import Times, read_times
from streamssm.core.types import Array
from streamssm.filters.series import whole_series
from streamssm.io import writers
from streamssm.io.errors import RowError
from streamssm.io.messages import counted, quoted
from streamssm.io.table import Chunk, Table
from streamssm.io.table.keys import places_by_key, split_key
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind
from streamssm.offline.forecasting.streams import NO_TOTALS, Stream, crowds_its_steps, tidied
from streamssm.runtime import Batch, TableSource
from streamssm.runtime.spacing import Spacing, find_spacing

_LEAST_BLOCK = 256
_TAKEN = {"key", "time", "origin", "start", "end", "row", "length", "order"}  # the commands' other columns of text

Key = str | None  # None stands for the one stream of a table without keys


class Recorded:
    """The `rows` that the model can take, their `spacing`, and the `table` that they came from, which is closed.

    Rows that may come `in_any_order` are sorted. With `keeps_faults`, a key's rows stay in though the model refuses
    them, unless bad rows are to be skipped. A state gives its own `source` of rows, and its `spacing`.
    """

    model: BaseModel

    def __init__(
        self,
        args: argparse.Namespace,
        model: BaseModel | None,
        dim: int = 1,
        *,
        in_any_order: bool = False,
        keeps_faults: bool = False,
        source: TableSource | None = None,
        spacing: Spacing | None = None,
    ) -> None:
        self.spacing = Spacing()
        with inputs.open_table(args, model, dim) if source is None else nullcontext(source.table) as table:
            self.table, self.rows = table, all_rows(table) if source is None else _new_rows(source)
            note(f"read {counted(len(self.rows), 'row')} of {table.describe()}")
            if not (in_any_order and "duplicates" in args):  # sorting then warns of repeated times
                inputs.note_likely_keys(table)
            if model is None:
                return
            if in_any_order:
                self._sort(getattr(args, "duplicates", "keep"))
            self.model, freq = _named(model, table), inputs.given_frequency(args, table)
            if spacing is not None:
                inputs.check_spacing(args, freq, spacing)
            time, keys, may_jitter = self.rows.time, self.rows.keys, source is not None
            if (found := spacing or find_spacing(time, keys, table.core_zone, freq, args.snap, may_jitter)) is None:
                raise CommandError("the dates never move on, so they show no step; give it with --freq")
            self.spacing = found
            self._check_totals(getattr(args, "duplicates", None))
            if not len(self.rows) or (keeps_faults and keys is not None and args.errors != "skip"):
                return
            self.rows = self.rows[np.sort(np.concatenate([self._good(own) for own in self.streams().values()]))]
            if not len(self.rows) and spacing is None:
                raise CommandError("no row is left that the model can take")

    def streams(self) -> dict[Key, Array]:
        """The places of each key's rows; without keys, all of them under None."""
        return rows_by_key(self.rows)

    def stream(self, places: Array) -> Stream:
        rows = self.rows[places]
        return Stream(rows.y, rows.inputs, self.times(rows))

    def key_texts(self, keys: Sequence[Key], counts: Sequence[int]) -> dict[str, list[str]]:
        """The columns that name each key so many times: `key`, and each of its parts if it has several."""
        if self.rows.keys is None:
            return {}
        columns, names = [list(map(str, keys))], self.table.key_names
        if len(names) > 1 and all(len(split_key(key)) == len(names) for key in columns[0]):
            columns += map(list, zip(*map(split_key, columns[0]), strict=True))
        headings = ["key", *(f"key.{name}" if name in _TAKEN else name for name in writers.distinct(list(names)))]
        texts = (np.array(writers.csv_texts(column), object).repeat(counts).tolist() for column in columns)
        return dict(zip(headings, texts, strict=False))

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

    def stream_time_texts(self, places: Sequence[Array]) -> list[str]:
        """The times of the streams at these places, one after another. Without times, each counts its own rows."""
        time = self.rows.time
        return self.time_texts(np.concatenate([np.arange(len(own)) if time is None else time[own] for own in places]))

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

    def _sort(self, duplicates: str | None) -> None:
        rows, places = self.rows, self.streams().values()
        if rows.time is None:
            return
        codes = np.empty(len(rows), int)
        for code, own in enumerate(places):
            codes[own] = code
        tidy = tidied(codes, rows.time, rows.y, duplicates)
        self.rows = dataclasses.replace(rows[tidy.rows], y=tidy.y)
        if not tidy.was_sorted:
            note("the rows are not in order of time, so they are sorted")
        if len(tidy.repeats) and duplicates is None:
            what = "time" if rows.keys is None else "key and time"
            note(
                f"warning: the {what} of an earlier row came again in {counted(len(tidy.repeats), 'row')}, first on "
                f"line {rows.lines[tidy.repeats].min()}. These are taken as further readings of one value; if no --key "
                "is missing, say what they mean with --duplicates sum, mean, last or keep"
            )

    def _check_totals(self, duplicates: str | None) -> None:
        if duplicates == "sum" and len(self.rows):
            longest = self.stream(max(self.streams().values(), key=len))
            if crowds_its_steps(longest, self.spacing.freq):
                note(f"warning: {NO_TOTALS}")

    def _good(self, places: Array) -> Array:
        """One stream's places, without those of the rows that are rejected."""
        good: list[Array] = []
        anchors, size = places[:0], len(places)  # the first good row fixes the grid, and the last one the order
        while len(places):
            fault = _first_fault(self.series, self.rows[np.append(anchors, places[:size])])
            count = min(size, len(places)) if fault is None else fault[0] - len(anchors)
            if count:
                good.append(places[:count])
                anchors = np.array([good[0][0], good[-1][-1]])
            if fault is not None:
                self.table.reject(int(self.rows.lines[places[count]]), in_flags(fault[1]))
            places, size = places[count + (fault is not None) :], max(2 * count, _LEAST_BLOCK)
        return np.concatenate([places, *good])


def _named(model: BaseModel, table: Table) -> BaseModel:
    """The model, with the names of the table's columns for its series."""
    return bind(model).for_columns(inputs.series_in(table)).model


def all_rows(table: Table) -> Chunk:
    chunks, count = [], 0
    for chunk in filter(None, table):
        chunks.append(chunk)
        count += len(chunk)
        show_status(f"reading: {counted(count, 'row')}")
    if not chunks:
        raise CommandError("the input has no row that can be read")
    return Chunk.join(chunks)


def _new_rows(source: TableSource) -> Chunk:
    """The rows that the source's position had not passed, which may be none."""
    table, chunks = source.table, []
    for batch in source:
        if isinstance(batch, Batch):
            source.advance(dataclasses.replace(batch, provisional=False))
            chunks.append(batch.rows)
    if chunks:
        return Chunk.join(chunks)
    if table.time_name or source.position() is None:
        raise CommandError("the input has no row that can be read")
    return Chunk(np.empty(0, int), np.empty(0), None, np.empty(0, object) if table.key_name else None, {})


def rows_by_key(rows: Chunk) -> dict[Key, Array]:
    return {None: np.arange(len(rows))} if rows.keys is None else dict(places_by_key(rows.keys).items())


def _first_fault(check: Callable[[Chunk], object], rows: Chunk) -> tuple[int, str] | None:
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
