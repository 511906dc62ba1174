"""The table as chunks of numbers, oldest row first."""

import os
import pickle
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, timezone
from typing import IO, Self

import numpy as np

from streamssm.core import times as core
from streamssm.core.types import Array, Path
from streamssm.io.errors import InputError, RowError
from streamssm.io.messages import listed, log, option, quoted
from streamssm.io.table import date_parts
from streamssm.io.table.chunk import ABSENT, Chunk, Faults, Rows
from streamssm.io.table.codes import CodeWatch, MissingCodes
from streamssm.io.table.columns import choose_columns
from streamssm.io.table.grid import Grid
from streamssm.io.table.keys import gaps_within_keys, read_keys
from streamssm.io.table.layout import best_matches
from streamssm.io.table.numbers import Numbers, Undecided
from streamssm.io.table.settings import Settings, as_texts, given_mark
from streamssm.io.table.source import Source
from streamssm.io.table.tally import Tally
from streamssm.io.table.times import Times
from streamssm.io.table.zones import ClockChangeWatch, LocalClock, find_zone

# While a chunk is inside the reader, its rows' offsets from UTC travel among the inputs under this name.
_OFFSET = ""


class Table:
    """A path, "-" for standard input, or a binary file, opened for reading in constant memory. Use it in `with`.

    Iterating gives chunks as they arrive, and None whenever a pipe pauses. Dates come as `datetime64[us]`, and are in
    UTC if `zoned`.

    Parameters
    ----------
    inputs, optional
        The columns that the model needs, and those that it takes if they are there.
    dim
        The size of one observation. None takes every column of numbers. 0 takes the one column that must be meant if
        there is one, and otherwise every column of numbers.
    one_stream
        Line protocol and Prometheus' replies give their rows keys unasked. With this they give none, and must hold a
        single series.
    series
        The names of the model's series. Columns of these names are read by default, and always in this order.
    """

    def __init__(
        self,
        source: Path | IO[bytes],
        settings: Settings,
        inputs: Iterable[str] = (),
        optional: Iterable[str] = (),
        dim: int | None = 1,
        *,
        one_stream: bool = False,
        series: Sequence[str] = (),
    ) -> None:
        self.path = os.fspath(source) if isinstance(source, str | os.PathLike) else None
        self.settings = settings
        self.late_rows = 0  # the steps back in time that are allowed before a file is taken to be newest first
        self.zone = None if settings.timezone is None else find_zone(settings.timezone)
        self._series = list(series)
        self._one_stream, self._only_key = one_stream, None
        self._is_backwards, self._last_record = False, (0, 0)
        self._clock_changes = ClockChangeWatch()
        self._codes = MissingCodes(as_texts(settings.na))
        self._source = Source(source, settings.encoding)
        try:
            self._choose_columns(list(inputs), list(optional), dim)
            self._times = self._time_reader() if self.time_name else None
        except BaseException:
            self._source.close()
            raise
        self.has_dates = self._times is not None and self._times.are_dates
        self.zoned: bool | None = True if self.zone else None
        for name, is_used in (("time_format", self._times), ("timezone", self.has_dates)):
            if getattr(settings, name) and not is_used:
                log.warning(f"{option(name)} has no effect, since no column is read as dates")

    def _choose_columns(self, inputs: list[str], optional: list[str], dim: int | None) -> None:
        self._grid = grid = Grid(self._source, self.settings, inputs)
        self.live = self._source.live
        self.names = names = grid.layout.names
        self.has_header = grid.layout.header is not None or not grid.layout.kinds
        self.tally = Tally(self.live, grid.layout)
        inputs += [name for name in optional if best_matches(names, name)]
        top = list(map(self._codes.blanked, grid.top(1000)))
        self._columns = columns = choose_columns(names, top, grid.roles, self.settings, inputs, dim, self._series)
        self.value_names = [names[index] for index in columns.values]
        self.time_names = tuple(names[index] for index in columns.time)
        self.key_names = tuple(names[index] for index in columns.keys if not self._one_stream)
        self.likely_keys = [names[index] for index in columns.likely_keys]
        self.time_name, self.key_name = " ".join(self.time_names) or None, "|".join(self.key_names) or None
        self._numbers = {index: self._number_reader(index) for index in (*columns.values, *columns.inputs.values())}
        self._code_watches = {index: CodeWatch(names[index]) for index in self._numbers}

    def _time_reader(self) -> Times:
        first, form = self._columns.time[0], self.settings.time_format
        if parquet := self._grid.parquet:
            form = form or ("steps" if self.time_name in parquet.durations else None)
            if self.zone is None and parquet.zones.get(self.names[first], "UTC") not in ("UTC", "+00:00"):
                self.zone = find_zone(parquet.zones[self.names[first]])
        try:
            return Times(
                str(self.time_name), form, self._number_reader(first), lambda: map(self._time_cells, self._grid.ahead())
            )
        except Undecided as undecided:
            raise InputError(undecided.reason) from None

    def __enter__(self) -> Self:
        return self

    def close(self) -> None:
        self._source.close()

    def __exit__(self, *_: object) -> None:
        self.close()
        self.tally.report()

    @property
    def unfinished_line(self) -> int | None:
        """The line of a last row that has no line end, so may be half written. It is set before that row is given."""
        line = self._source.unfinished_line if self._grid.has_lines and not self._is_backwards else None
        first, last = self._last_record
        return first if line == last else line

    def settled(self) -> Settings:
        """The settings, with what has been worked out so far filled in, for reading more rows of the same kind."""

        def named(columns: list[int]) -> list[str]:
            return [name if self.names.count(name := self.names[i]) == 1 else str(i + 1) for i in columns]

        marks = {numbers.mark for numbers in self._numbers.values()}
        form = self._times.form if self._times and self._times.form != "dates" else None
        return replace(
            self.settings,
            column=named(self._columns.values),
            time=named(self._columns.time) or None,
            no_time=not self._columns.time,
            key=named(self._columns.keys) if self.key_names else None,
            delimiter=self._grid.delimiter,
            decimal=self.settings.decimal or (marks.pop() if len(marks) == 1 else None),
            time_format=form,
            names=self.names if self._grid.layout.is_named else None,
        )

    @property
    def core_zone(self) -> core.Zone:
        """The zone of the dates as `core.Times` holds it. It is known once the first rows have been read."""
        if not (self.has_dates and self.zoned):
            return None
        fixed = self.zone if isinstance(self.zone, timezone) else UTC
        return getattr(self.zone, "key", None) or fixed.utcoffset(None) // core.MICROSECOND

    def core_times(self, time: Array | None) -> core.Times | None:
        """A chunk's times with their zone, as `time=` takes them."""
        return None if time is None else core.Times.of(time, self.core_zone)

    def describe(self) -> str:
        """Such as "'flow' by 'year'"."""
        by = f" by {quoted(self.time_name)}" if self.time_name else ", one step a row"
        each = f", for each {' and '.join(map(quoted, self.key_names))}" if self.key_names else ""
        return listed(self.value_names) + by + each

    def reject(self, line: int, reason: str) -> None:
        """Raises the error of a bad row or, if such rows are to be skipped, counts it."""
        if self.settings.errors != "skip":
            raise RowError(line, f"{reason} ({option('errors', 'skip')} goes on past bad rows)")
        self.tally.skip(line, reason)

    def __iter__(self) -> Iterator[Chunk | None]:
        chunks = self._chunks()
        self._is_backwards = backwards = self._times is not None and not self.live and self._is_newest_first()
        if backwards:
            log.warning("the newest row comes first, so the file is read from its end")
            chunks = _reversed(chunks)
        clock = LocalClock(self.zone) if self.zone else None
        for chunk in chunks:
            if chunk is None or not self.has_dates:
                yield chunk
            else:
                yield from self._without_faults(*self._in_utc(chunk, clock), backwards)

    def sample_times(self, least: int = 2000) -> tuple[Array, Array | None]:
        """The first times and their keys, in the file's order, as far as they can be had without waiting."""
        chunks = []
        for rows in self._grid.ahead():
            chunks.append(self._read(self._observed(rows), values=False)[0])
            if sum(map(len, chunks)) >= least and (self.key_name is None or _has_repeats(chunks)):
                break
        if not chunks:
            return np.empty(0, "M8[us]" if self.has_dates else float), None
        chunk = Chunk.join(chunks)
        assert chunk.time is not None
        if self.has_dates:
            offset = chunk.inputs[_OFFSET]
            return np.where(np.isnat(offset), chunk.time, chunk.time - offset), chunk.keys
        return chunk.time, chunk.keys

    def _is_newest_first(self) -> bool:
        gaps = gaps_within_keys(*self.sample_times()).astype(float)
        return int((gaps < 0).sum()) > max(self.late_rows, 4 * int((gaps > 0).sum()))

    def _chunks(self) -> Iterator[Chunk | None]:
        for rows in self._grid:
            if rows is None:
                yield None
            else:
                rows = self._observed(rows)
                self.tally.see(rows.passed)
                for index in self._numbers if rows.new_names is not None else ():
                    self.tally.see_absent(rows, index, self.names[index])
                if rows.lines and self._grid.delimiter:  # a quoted cell may run on over more lines
                    self._last_record = rows.lines[-1], rows.lines[-1] + "".join(rows.cells[-1]).count("\n")
                yield from self._without_faults(*self._read(rows))

    def _observed(self, rows: Rows) -> Rows:
        """In line protocol, a point that has none of the fields that are read is some other measurement."""
        if self._grid.roles.key is None:
            return rows
        kept = [i for i, row in enumerate(rows.cells) if any(row[j] is not ABSENT for j in self._columns.values)]
        passed = rows.passed + Counter({"point of other fields": len(rows.lines) - len(kept)})
        return replace(rows, lines=[rows.lines[i] for i in kept], cells=[rows.cells[i] for i in kept], passed=passed)

    def _without_faults(self, chunk: Chunk, faults: Faults, backwards: bool = False) -> Iterator[Chunk]:
        """The good rows. Those above a bad line go out before it is rejected."""
        if faults and self.settings.errors != "skip":
            line = max(faults) if backwards else min(faults)
            before = chunk.lines > line if backwards else chunk.lines < line
            if before.any():
                yield chunk[before]
            self.reject(line, faults[line])
        for line in sorted(faults):
            self.reject(line, faults[line])
        if len(chunk):
            yield chunk

    def _read(self, rows: Rows, values: bool = True) -> tuple[Chunk, Faults]:
        """The rows that can be read, and why the other lines cannot."""
        faults: Faults = {}
        columns, time, keys = self._columns, None, None
        lines = np.array(rows.lines, np.int64)
        try:
            numbers = {
                index: self._codes.read(reader, _cells(rows, index), faults)
                for index, reader in self._numbers.items()
                if values
            }
            inputs = {name: numbers[index] for name, index in columns.inputs.items() if values}
            if self._times:
                time, offset = self._times.read(self._time_cells(rows), faults)
                inputs.update({_OFFSET: offset} if self.has_dates else {})
        except Undecided as undecided:
            raise RowError(rows.lines[undecided.row], undecided.reason) from None
        for index, column in numbers.items():
            self._code_watches[index].see(column[np.isfinite(column)])
        if columns.keys:
            keys = read_keys([(self.names[index], _cells(rows, index)) for index in columns.keys], faults)
            if self._one_stream:
                self._check_one_stream(keys)
                keys = None
        y = np.column_stack([numbers[index] for index in columns.values]) if values else np.empty((len(lines), 1))
        chunk, by_line = _drop(Chunk(lines, y[:, 0] if y.shape[1] == 1 else y, time, keys, inputs), faults)
        return chunk, rows.faults | by_line

    def _check_one_stream(self, keys: Array) -> None:
        for key in dict.fromkeys(keys):
            self._only_key = self._only_key or key
            if key != self._only_key:
                raise InputError(f"one series is needed, but the input has several: {listed([self._only_key, key])}")

    def _in_utc(self, chunk: Chunk, clock: LocalClock | None) -> tuple[Chunk, Faults]:
        assert chunk.time is not None
        inputs = dict(chunk.inputs)
        offset = inputs.pop(_OFFSET)
        local, faults = np.isnat(offset), Faults()
        if self.zoned is None:
            self.zoned = not local[0]
        if not self.zoned:
            self._clock_changes.see(chunk.lines, chunk.time, chunk.keys)
        time = np.where(local, chunk.time, chunk.time - offset)
        if clock is None:
            reason = f"some times have an offset from UTC and some have none; give their zone with {option('timezone')}"
            faults = dict.fromkeys(np.flatnonzero(local == self.zoned).tolist(), reason)
        elif local.any():
            rows = np.flatnonzero(local)
            time[rows] = clock.to_utc(time[rows], None if chunk.keys is None else chunk.keys[rows], faults)
            faults = {int(rows[row]): reason for row, reason in faults.items()}
        return _drop(replace(chunk, time=time, inputs=inputs), faults)

    def _time_cells(self, rows: Rows) -> Sequence[str]:
        parts = [_cells(rows, index) for index in self._columns.time]
        return parts[0] if len(parts) == 1 else date_parts.joined(self._columns.time_parts, parts)

    def _number_reader(self, index: int) -> Numbers:
        def evidence() -> Iterator[Sequence[str]]:
            yield from (self._codes.blanked(_cells(rows, index)) for rows in self._grid.ahead())
            if self._grid.delimiter is not None:  # one program wrote every column
                yield [cell for row in self._grid.top(200) for cell in row]

        return Numbers(self.names[index], given_mark(self.settings), self._grid.delimiter != ";", evidence)


def _has_repeats(chunks: list[Chunk]) -> bool:
    """Whether the keys have come round often enough to show their spacing, or there is no room to wait for it."""
    rows = sum(map(len, chunks))
    if len(chunks) & (len(chunks) - 1):  # counted at 1, 2, 4... chunks, so that the work stays linear
        return False
    keys = (key for chunk in chunks if chunk.keys is not None for key in chunk.keys)
    return rows > 2_000_000 or rows - len(set(keys)) >= 1000


def _cells(rows: Rows, index: int) -> list[str]:
    return [row[index] for row in rows.cells]


def _drop(chunk: Chunk, faults: Faults) -> tuple[Chunk, Faults]:
    """The chunk without the faulty positions, and their reasons by line."""
    if not faults:
        return chunk, {}
    kept = chunk[np.delete(np.arange(len(chunk)), list(faults))]
    return kept, {int(chunk.lines[row]): reason for row, reason in faults.items()}


def _reversed(chunks: Iterable[Chunk | None]) -> Iterator[Chunk | None]:
    """The rows from last to first. They wait in a private temporary file, so memory stays flat."""
    with tempfile.TemporaryFile() as spool:
        starts = []
        for chunk in chunks:
            if chunk is not None:
                starts.append(spool.tell())
                pickle.dump(chunk, spool)
        for start in reversed(starts):
            spool.seek(start)
            yield pickle.load(spool)[::-1]
