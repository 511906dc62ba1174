"""The table as chunks of numbers, oldest row first."""

import pickle
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from streamssm.core.types import Array
from streamssm.io import limits
from streamssm.io.errors import InputError, RowError
from streamssm.io.messages import counted, listed, log, quoted
from streamssm.io.table.chunk import Chunk, Faults, Rows
from streamssm.io.table.columns import choose_columns
from streamssm.io.table.grid import Grid
from streamssm.io.table.layout import plain_name
from streamssm.io.table.numbers import Numbers, Undecided
from streamssm.io.table.settings import Settings
from streamssm.io.table.source import Source
from streamssm.io.table.times import Times
from streamssm.io.table.zones import ClockChangeWatch, LocalClock, find_zone

_SHOWN_FAULTS = 10
# While a chunk is inside the reader, its rows' offsets from UTC travel among the inputs under this name.
_OFFSET = ""


class Table:
    """A file, or "-" for standard input, opened for reading in constant memory. Use it in a `with` block.

    `inputs` names the columns that the model needs, `optional` those that it takes if present, and `dim` the size of
    one observation. Iterating gives chunks as they arrive, and None whenever a pipe pauses. Dates come as
    `datetime64[us]`, in UTC if `zoned`.
    """

    def __init__(
        self, path: str, settings: Settings, inputs: Iterable[str] = (), optional: Iterable[str] = (), dim: int = 1
    ) -> None:
        self.path = path
        self.settings = settings
        self.zone = None if settings.timezone is None else find_zone(settings.timezone)
        self.zoned: bool | None = True if self.zone else None
        self.skipped = 0
        self._clock_changes = ClockChangeWatch()
        self._source = Source(path, settings.encoding)
        try:
            self._prepare(list(inputs), list(optional), dim)
        except BaseException:
            self._source.close()
            raise

    def _prepare(self, inputs: list[str], optional: list[str], dim: int) -> None:
        self._grid = Grid(self._source, self.settings, inputs)
        self.live = self._source.live
        self._names = names = self._grid.layout.names
        inputs += [name for name in optional if plain_name(name) in map(plain_name, names)]
        top = next(self._grid.ahead(), Rows([], []))
        self._columns = columns = choose_columns(names, top.cells[:1000], self.settings, inputs, dim)
        self.value_names = [names[index] for index in columns.values]
        self.time_name = " ".join(names[index] for index in columns.time) or None
        self.key_name = None if columns.key is None else names[columns.key]
        self._numbers = {index: self._number_reader(index) for index in (*columns.values, *columns.inputs.values())}
        self._times = None
        if self.time_name:
            numbers = self._number_reader(columns.time[0])
            batches = lambda: map(self._time_cells, self._grid.ahead())  # noqa: E731
            try:
                self._times = Times(self.time_name, self.settings.time_format, numbers, batches)
            except Undecided as undecided:
                raise InputError(undecided.reason) from None
        self.has_dates = self._times is not None and self._times.are_dates

    def __enter__(self) -> Self:
        return self

    def close(self) -> None:
        self._source.close()

    def __exit__(self, *_: object) -> None:
        self.close()
        if self.skipped:
            log.warning(f"skipped {counted(self.skipped, 'bad row')}")

    def describe(self) -> str:
        """Such as "'flow' by 'year'"."""
        by = f" by {quoted(self.time_name)}" if self.time_name else ", one step a row"
        return listed(self.value_names) + by + (f", for each {quoted(self.key_name)}" if self.key_name else "")

    def reject(self, line: int, reason: str) -> None:
        """Ends the command at a bad row or, under `--errors skip`, counts it."""
        if self.settings.errors != "skip":
            raise RowError(line, f"{reason} (--errors skip goes on past bad rows)")
        self.skipped += 1
        if self.skipped <= _SHOWN_FAULTS:
            log.warning(
                f"skipping line {line}: {reason}" + "; any more are only counted" * (self.skipped == _SHOWN_FAULTS)
            )

    def __iter__(self) -> Iterator[Chunk | None]:
        chunks = self._chunks()
        backwards = self._times is not None and not self.live and self._is_newest_first()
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
            chunks.append(self._read(rows, values=False)[0])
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
        return bool(np.count_nonzero(gaps < 0) > 4 * np.count_nonzero(gaps > 0))

    def _chunks(self) -> Iterator[Chunk | None]:
        for rows in self._grid:
            if rows is None:
                yield None
            else:
                yield from self._without_faults(*self._read(rows))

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
            numbers = {i: read.read(_cells(rows, i), faults) for i, read in self._numbers.items() if values}
            inputs = {name: numbers[index] for name, index in columns.inputs.items() if values}
            if self._times:
                time, offset = self._times.read(self._time_cells(rows), faults)
                inputs.update({_OFFSET: offset} if self.has_dates else {})
        except Undecided as undecided:
            raise RowError(rows.lines[undecided.row], undecided.reason) from None
        if columns.key is not None:
            keys = _read_keys(_cells(rows, columns.key), self._names[columns.key], faults)
        y = np.column_stack([numbers[index] for index in columns.values]) if values else np.empty((len(lines), 1))
        chunk, by_line = _drop(Chunk(lines, y[:, 0] if y.shape[1] == 1 else y, time, keys, inputs), faults)
        return chunk, rows.faults | by_line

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
            reason = "some times have an offset from UTC and some have none; give the zone of these with --timezone"
            faults = dict.fromkeys(np.flatnonzero(local == self.zoned).tolist(), reason)
        elif local.any():
            rows = np.flatnonzero(local)
            time[rows] = clock.to_utc(time[rows], None if chunk.keys is None else chunk.keys[rows], faults)
            faults = {int(rows[row]): reason for row, reason in faults.items()}
        return _drop(replace(chunk, time=time, inputs=inputs), faults)

    def _time_cells(self, rows: Rows) -> Sequence[str]:
        parts = [_cells(rows, index) for index in self._columns.time]
        return parts[0] if len(parts) == 1 else [" ".join(map(str.strip, cells)) for cells in zip(*parts, strict=True)]

    def _number_reader(self, index: int) -> Numbers:
        def evidence() -> Iterator[Sequence[str]]:
            yield from (_cells(rows, index) for rows in self._grid.ahead())
            if self._grid.delimiter is not None:  # one program wrote every column
                yield [cell for row in next(self._grid.ahead(), Rows([], [])).cells[:200] for cell in row]

        return Numbers(self._names[index], self.settings.decimal, self._grid.delimiter != ";", evidence)


def gaps_within_keys(time: Array, keys: Array | None) -> Array:
    """The gap from each row to the next one of the same key."""
    if keys is None:
        return np.diff(time)
    codes: dict[str, int] = {}
    stream = np.array([codes.setdefault(key, len(codes)) for key in keys], np.int64)
    order = np.argsort(stream, kind="stable")
    return np.diff(time[order])[np.diff(stream[order]) == 0]


def _has_repeats(chunks: list[Chunk]) -> bool:
    """Whether the keys have come round often enough to show their spacing, or there is no room to wait for it."""
    rows = sum(map(len, chunks))
    if len(chunks) & (len(chunks) - 1):  # counted at 1, 2, 4... chunks, so that the work stays linear
        return False
    return rows > 2_000_000 or rows - len({key for chunk in chunks for key in chunk.keys}) >= 1000  # type: ignore[union-attr]


def _cells(rows: Rows, index: int) -> list[str]:
    return [row[index] for row in rows.cells]


def _drop(chunk: Chunk, faults: Faults) -> tuple[Chunk, Faults]:
    """The chunk without the faulty positions, and their reasons by line."""
    if not faults:
        return chunk, {}
    kept = chunk[np.delete(np.arange(len(chunk)), list(faults))]
    return kept, {int(chunk.lines[row]): reason for row, reason in faults.items()}


def _read_keys(cells: list[str], name: str, faults: Faults) -> Array:
    keys = [cell.strip() for cell in cells]
    if not "".join(keys).isascii():
        keys = [unicodedata.normalize("NFC", key) for key in keys]
    if "" in keys or "null" in keys or max(map(len, keys), default=0) > limits.KEY_LENGTH:
        for row, key in enumerate(keys):
            if key in ("", "null"):
                faults.setdefault(row, f"the key, in column {quoted(name)}, is missing")
            elif len(key) > limits.KEY_LENGTH:
                faults.setdefault(row, f"the key is longer than the limit of {limits.KEY_LENGTH:,} characters")
    return np.array(keys, object)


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
