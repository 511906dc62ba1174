"""A file or a pipe as a source: resumed by what was read, and followed through rotation."""

import dataclasses
import logging
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, NamedTuple, Self, cast

from streamssm.core.errors import CheckpointError, Code, DataError
from streamssm.core.types import Json
from streamssm.io.errors import InputError
from streamssm.io.messages import counted, listed, option
from streamssm.io.table import Chunk, Settings, Table
from streamssm.runtime.batch import Batch
from streamssm.runtime.following import GrowingFile, Opening, rotated_files
from streamssm.runtime.interfaces import Checkpoint, Pause, Source
from streamssm.runtime.ledger import Count, Ledger
from streamssm.runtime.replay import CountedReplay, Kind, Replay

log = logging.getLogger("streamssm.runtime")

_OPENING_ROWS, _OPENING_SECONDS = 20_000, 1.0  # the most that is held back to tell a replay from new rows
_LATE_ROWS = 2  # see `Table.late_rows`
_FOUND = ("column", "time", "key", "names")  # settings that are remembered as the reader found them
_GIVEN = ("no_time", "timezone", "time_format", "decimal", "na")  # and those that are if they were given


class _File(NamedTuple):
    path: str
    is_followed: bool = False
    is_successor: bool = False  # of the file that was read last, which was found under its rotated name


class TableSource(Source):
    """The rows of a table that the position has not yet passed. Use it in a `with` block.

    The same file may come again, grown or not; so may an export that overlaps it, or the next file of a log. The
    position also remembers which columns were read.

    Parameters
    ----------
    path : str or path
        A file in any format that `streamssm.io` reads, or "-" for standard input.
    settings : streamssm.io.Settings, optional
        The columns and the format, where they are not to be found unaided.
    inputs, optional : sequence of str, optional
        The columns that the model needs as inputs, and those that it takes if they are there.
    dim : int or None, default 1
        The size of one observation. None takes every column of numbers.
    follow : bool
        Waits for more rows at the end of the file, and goes on to the next when it is rotated.
    all_new : bool
        Takes every row, whatever the position says.
    in_order : bool
        The state refuses late rows, so those within an overlap are passed over with a warning.
    series : list of str
        The names of the model's series. Columns of these names are read by default, and always in this order.
    remembers : bool
        Whether to keep a position. A run without a store needs none, and is a little quicker without.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "log.csv")).write_text("t,y\\n0,5\\n1,6\\n")
    ...     with TableSource(path) as source:
    ...         [batch.rows.y.tolist() for batch in source]
    [[5.0, 6.0]]
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        settings: Settings | None = None,
        inputs: Iterable[str] = (),
        optional: Iterable[str] = (),
        dim: int | None = 1,
        *,
        follow: bool = False,
        all_new: bool = False,
        in_order: bool = False,
        series: Sequence[str] = (),
        remembers: bool = True,
    ) -> None:
        self._path, self._settings = os.fspath(path), settings or Settings()
        self._inputs, self._optional, self._dim = list(inputs), list(optional), dim
        self._is_file = self._path != "-" and os.path.isfile(self._path)
        self._follow, self._all_new, self._in_order = follow and self._is_file, all_new, in_order
        self._series = series
        self._remembers = remembers or follow
        # The position: the kind of rows, their record, the settings, and how the last file opens.
        self._shape: str | None = None
        self._ledger: Ledger | Count | None = None
        self._columns: dict[str, Json] = {}
        self._opening: Opening | None = None
        # The files still to read, and the one that is open.
        self._queue: list[_File] | None = None
        self._file, self._is_same_file = _File(self._path), False
        self._table: Table | None = None
        self._growing: GrowingFile | None = None
        self._own_opening: Opening | None = None
        self._replay: Replay | CountedReplay | None = None
        self._has_begun = self._starts_afresh = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._table is not None:
            self._table.__exit__()
        if self._growing is not None:
            self._growing.close()
        self._table = self._growing = None

    @property
    def table(self) -> Table:
        """The table that is being read. The first is opened when this is first asked for, so `resume` comes before."""
        if self._table is None:
            if self._queue is None:
                moved = self._is_file and not self._all_new and self._opening and not self._opening.begins(self._path)
                self._queue = self._files_since(self._opening if moved else None)
            self._open(self._queue.pop(0))
        assert self._table is not None
        return self._table

    @property
    def is_live(self) -> bool:
        """Whether the rows come from a pipe, which cannot be read again."""
        return self.table.live and self._growing is None

    @property
    def settings(self) -> Settings:
        """The settings that were given, with the position's in place of those that were not."""
        given = self._settings
        filled = {name: value for name, value in self._columns.items() if not getattr(given, name)}
        filled.pop("time" if given.no_time else "no_time" if given.time else "", None)
        return dataclasses.replace(given, **filled)

    def resume(self, checkpoint: Checkpoint) -> Checkpoint:
        """Moves to the checkpoint's position before any table is opened, and returns the checkpoint to go on from.

        That is the one before it if the only row so far was provisional and the file has grown, since even the
        columns may have been misread from half a line.

        Parameters
        ----------
        checkpoint : Checkpoint
            What a store has loaded.
        """
        self.seek(checkpoint.position)
        earlier, opening = checkpoint.earlier, self._opening
        if earlier is None or earlier.position is not None or opening is None or not opening.begins(self._path):
            return checkpoint
        if os.path.getsize(self._path) == opening.size:
            return checkpoint
        self.seek(None)
        return earlier

    def __iter__(self) -> Iterator[Batch | Pause]:
        while True:
            try:
                table = self.table
            except InputError as error:
                if error.code is not Code.NO_ROWS or self._ledger is None:
                    raise
            else:
                yield from self._batches(table)
                if self._queue and table.unfinished_line is not None:
                    log.warning(
                        f"warning: line {table.unfinished_line} of {self._file.path} has no line end, and was taken as "
                        "it stands; if the rotation cut it in two, its last value is wrong"
                    )
            self._all_new = False
            if (growing := self._growing) is not None:
                log.info(f"{self._path} was rotated")
                self._queue = self._files_since(growing.opening, again=growing.was_truncated)
            if not self._queue:
                return
            self.__exit__()
            yield Pause.LONG

    def position(self) -> Json:
        if self._ledger is None:
            return None
        position = {"shape": self._shape, "ledger": self._ledger.export(), "settings": self._columns}
        return position | {"opening": self._opening, "provisional": self.provisional}

    def seek(self, position: Json) -> None:
        self._has_begun = False
        if position is None:
            self._ledger, self._shape, self._columns, self.provisional = None, None, {}, False
            return
        try:
            self._shape, self._columns = str(position["shape"]), dict(position.get("settings", {}))
            self._ledger = (Count if "checksum" in position["ledger"] else Ledger).restore(position["ledger"])
            if self._queue is None:  # later, the file that is being read stays the last one
                self._opening = position.get("opening") and Opening(*position["opening"])
            self.provisional = bool(position.get("provisional"))
            dataclasses.replace(self._settings, **self._columns)
        except (LookupError, TypeError, ValueError, AttributeError):
            raise CheckpointError("the state is damaged: its record of the rows taken cannot be read") from None

    def advance(self, batch: Batch) -> None:
        self.rows += len(batch)
        if not self._remembers:
            return
        if self._ledger is None or not self._has_begun:
            self._ledger = self._begin(self.table)
        self._ledger.add(batch.rows)
        self.provisional = batch.provisional

    def refuse(self, row: Batch, error: DataError) -> None:
        may_be_backwards = error.code is Code.LATE and self.is_live and self.rows == 1
        hint = "; if the newest row comes first, name the file instead of piping it" * may_be_backwards
        self.table.reject(int(row.rows.lines[0]), error.reason + hint)

    def forget(self, keys: Sequence[str]) -> None:
        if self._ledger is not None:
            self._ledger.forget(keys)

    def _files_since(self, opening: Opening | None, again: bool = True) -> list[_File]:
        """The rotated file that opens so, if it is to be read `again`; those rotated after it; and the present one."""
        rotated = [] if opening is None else rotated_files(self._path, opening)
        files = [_File(path, is_successor=place > 0) for place, path in enumerate(rotated)][not again :]
        return [*files, _File(self._path, self._follow, is_successor=bool(rotated))]

    def _open(self, file: _File) -> None:
        if file.path != self._path:
            log.info(f"reading {file.path} first, as {self._path} was rotated to it")
        self._file, self._has_begun = file, False
        self._is_same_file = self._is_file and self._opening is not None and self._opening.begins(file.path)
        self._own_opening = Opening.read(file.path) if self._is_file and self._remembers else None
        self._growing = GrowingFile(file.path) if file.is_followed else None
        content = file.path if self._growing is None else cast(IO[bytes], self._growing)
        series = self._series or self._columns.get("column") or ()
        self._table = table = Table(content, self.settings, self._inputs, self._optional, self._dim, series=series)
        if self._remembers and not self._in_order:  # a short piece of a log may hold little but late rows
            table.late_rows = _LATE_ROWS
        if self._shape not in (None, shape := _shape_of(table)):
            raise CheckpointError(
                f"the state was made from rows with {self._shape}; these have {shape}", code=Code.OTHER_STATE
            )
        if (before := self._columns.get("column")) and list(before) != table.settled().column:
            log.warning(f"the state was made from {listed(before)}, and now takes {listed(table.value_names)}")

    def _begin(self, table: Table) -> Ledger | Count:
        """Notes the input whose first new rows are being taken, and returns the ledger for them."""
        ledger, replay = self._ledger, self._replay
        is_new_file = isinstance(replay, CountedReplay) and replay.is_new_file
        if ledger is None or self._starts_afresh or is_new_file:
            ledger = Ledger() if table.time_name else Count()
        if isinstance(ledger, Ledger) and isinstance(replay, Replay) and replay.start is not None:
            ledger.begin_input(*replay.start)
        found, given = table.settled(), self.settings
        columns = {name: getattr(found, name) for name in _FOUND} | {name: getattr(given, name) for name in _GIVEN}
        if found.time_format in ("dmy", "mdy"):  # the next file may have no day above 12 to show it
            columns["time_format"] = found.time_format
        self._shape, self._columns = _shape_of(table), {name: value for name, value in columns.items() if value}
        self._has_begun = True
        return ledger

    def _replay_of(self, table: Table) -> Replay | CountedReplay | None:
        self._starts_afresh = self._all_new or (not table.time_name and self._file.is_successor)
        ledger = None if self._starts_afresh else self._ledger
        if table.time_name and self._remembers:
            ledger = ledger if isinstance(ledger, Ledger) else Ledger()
            return Replay(ledger, provisional=self.provisional, same_file=self._is_same_file, in_order=self._in_order)
        if isinstance(ledger, Count) and not self.is_live:
            return CountedReplay(ledger, provisional=self.provisional, may_be_new=self._follow)
        return None

    def _batches(self, table: Table) -> Iterator[Batch | Pause]:
        self._replay = replay = self._replay_of(table)
        can_correct = self._remembers and not (self.is_live and not table.time_name)
        reported, has_corrected = 0, False
        for rows in table if replay is None else _fresh_rows(table, replay):
            if replay is not None and replay.passed > reported and (rows is None or len(rows)):
                reported = _report(replay, reported)
            if rows is None:
                yield Pause.BRIEF
            elif len(rows):
                batch = Batch(rows, table.core_zone, tuple(table.value_names) if rows.y.ndim > 1 else None)
                firm = len(rows) - int(can_correct and rows.lines[-1] == table.unfinished_line)
                parts = [part for part in (batch[:firm], dataclasses.replace(batch[firm:], provisional=True)) if part]
                if replay is not None and replay.corrects and not has_corrected:
                    log.info(f"line {rows.lines[0]} was unfinished when it was last read, so it is taken anew")
                    parts[0], has_corrected = dataclasses.replace(parts[0], corrects=True), True
                self._opening = self._growing.opening if self._growing else self._own_opening
                self.provisional = False
                yield from parts
        if replay is not None:
            replay.finish()
            _report(replay, reported)
            if replay.is_confirmed:
                self.provisional &= table.unfinished_line is not None
            elif replay.passed and isinstance(replay, Replay) and replay.kind is Kind.OVERLAPS:
                remedy = option("all_new", True)
                log.warning(f"warning: those rows were skipped for their times alone; if they are new, give {remedy}")
            if replay.unseen:
                late = counted(replay.unseen, "row")
                log.warning(f"warning: {late} among those skipped had not been read before, but came too late to take")


def _fresh_rows(table: Table, replay: Replay | CountedReplay) -> Iterator[Chunk | None]:
    """The table's new rows. Its opening is gathered first, where that is needed to judge it."""
    held: list[Chunk] = []
    deadline = 0.0
    try:
        for rows in table:
            if rows is not None and (held or replay.needs_opening(rows)):
                deadline = deadline if held else time.monotonic() + _OPENING_SECONDS
                held.append(rows)
                if sum(map(len, held)) < _OPENING_ROWS and not (table.live and time.monotonic() > deadline):
                    continue
            if held:
                opening, held = Chunk.join(held), []
                yield replay.fresh(opening)
            else:
                yield rows and replay.fresh(rows)
    except InputError:
        if held:  # the rows above a bad line are taken before it ends the run
            yield replay.fresh(Chunk.join(held))
        raise
    if held:
        yield replay.fresh(Chunk.join(held))


def _report(replay: Replay | CountedReplay, reported: int) -> int:
    if replay.passed > reported:
        log.info(f"skipped {counted(replay.passed - reported, 'row')} that the state had already taken")
    return replay.passed


def _shape_of(table: Table) -> str:
    times = "dates" if table.has_dates else "numbers as times" if table.time_name else "no times"
    return f"{times} and {'keys' if table.key_name else 'no keys'}"
