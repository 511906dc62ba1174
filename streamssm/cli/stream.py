"""The loop behind `filter` and `watch`: rows in, answers out, and a checkpoint that never runs ahead of the answers."""

import argparse
import time
from dataclasses import replace
from datetime import UTC
from typing import Any

from streamssm.cli import signals
from streamssm.cli.console import note, show_status
from streamssm.cli.errors import CommandError
from streamssm.cli.ledger import ByPosition, ByTime, keys_and_times
from streamssm.cli.methods import in_flags
from streamssm.cli.per_key import PerKey, next_turn
from streamssm.cli.spacing import Spacing, core_times, find_spacing, given_frequency
from streamssm.cli.state import StateFile
from streamssm.core.errors import CheckpointError, DataError
from streamssm.core.frequency import Frequency
from streamssm.core.types import Array
from streamssm.io.messages import counted
from streamssm.io.table import Chunk, Table
from streamssm.io.writers import time_texts

_BATCH_SECONDS = 0.2  # about the longest that a signal, a checkpoint or an answer waits
_ANY_STEP = Spacing(Frequency("us", 1_000_000))


class Stream:
    """Feeds a table to `item`, a filter, monitor or bank. A command defines `build`, `take` and `answer`.

    `options` are the flags that a state keeps, and `any_order` says that the item takes late rows.
    """

    _model: Any

    def __init__(
        self, args: argparse.Namespace, table: Table, state: StateFile, options: dict[str, Any], any_order: bool = False
    ) -> None:
        self.args, self.table, self.item = args, table, state.item
        self.resumed = state.item is not None
        self.rows = 0
        self._reported = 0
        self._state = state
        self._options = state.notes.get("options", options)
        self._size = 1
        self._unsaved = False
        self._status_due = 0.0
        # Until dates have shown their step, the rows so far: answered at once, and taken again once it is known.
        self._opening: list[Chunk] | None = None
        self._first_times: dict[str, float] = {}
        self._spacing = Spacing()
        self._ledger: ByTime | ByPosition | None = None
        try:
            self._resume(state.notes, any_order)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            if isinstance(error, CheckpointError):
                raise
            raise CheckpointError(f"{state.path} is damaged: its record of the rows taken cannot be read") from None

    def build(self, spacing: Spacing) -> Any:
        """A new item."""
        raise NotImplementedError

    def take(self, item: Any, chunk: Chunk) -> Any:
        """Gives the rows to a filter, monitor or bank, and returns its result or lets its `DataError` through."""
        raise NotImplementedError

    def answer(self, chunk: Chunk, result: Any) -> None:
        """Writes and flushes the result of these rows."""
        raise NotImplementedError

    def status(self) -> str:
        return counted(self.rows, "row")

    def times(self, chunk: Chunk) -> Any:
        return core_times(self.table, chunk.time)

    def time_texts(self, times: Array) -> list[str]:
        freq = self._spacing.freq
        zone = self.table.zone or (UTC if self.table.zoned else None)
        return time_texts(times, zone, dates_only=freq is None or freq.unit != "us")

    def follow(self) -> None:
        """Runs to the end of the input, a bad row or a signal, and checkpoints on each."""
        whole = True
        try:
            for chunk in self.table:
                if chunk and self._ledger:
                    chunk = self._ledger.fresh(chunk)
                while chunk:
                    self._report_passed()
                    self._find_step(chunk)
                    with signals.held():
                        whole = False
                        chunk, fault = self._take_some(chunk)
                        whole = True
                    if fault:
                        self.table.reject(*fault)
                    self._tick()
                self._tick()
            if self._ledger:
                self._ledger.finish()
            self._report_passed()
        finally:
            # After a failed write the item holds rows that were never answered, and must not be kept.
            if whole:
                self._save()

    def _take_some(self, chunk: Chunk) -> tuple[Chunk, tuple[int, str] | None]:
        """Takes as many rows as fit in a moment. Returns the rest, and the line and reason of any refusal."""
        start = time.monotonic()
        batch, result, reason = self._take_until_bad(next_turn(self.item, chunk[: self._size]))
        if batch:
            self.answer(batch, result)
        done, seconds = len(batch), time.monotonic() - start
        if reason or seconds > _BATCH_SECONDS or done == self._size:
            self._size = max(1, min(8 * done + 8, int(done * _BATCH_SECONDS / max(seconds, 1e-6))))
        if reason and "earlier" in reason and self.table.live and self.rows + done == 1:
            reason += "; if the newest row comes first, name the file instead of piping it"
        self.rows += done
        self._unsaved = True
        if self._opening is not None and done:
            self._opening.append(batch)
        if self._ledger:
            self._ledger.took(batch)
            if reason and self.args.errors == "skip":
                self._ledger.refused(chunk[done : done + 1])
        return chunk[done + bool(reason) :], (int(chunk.lines[done]), reason) if reason else None

    def _take_until_bad(self, batch: Chunk) -> tuple[Chunk, Any, str | None]:
        """The rows that were taken, their result, and why the next was refused."""
        reason = None
        while batch:
            try:
                return batch, self._give(batch), reason
            except DataError as error:
                batch, reason = batch[: error.index or 0], in_flags(error.reason)
                # A filter keeps the rows before a bad one, but a bank takes none.
                if batch.keys is None or isinstance(self.item, PerKey):
                    return batch, error.result, reason
        return batch, None, reason

    def _give(self, batch: Chunk) -> Any:
        if batch.keys is None or not isinstance(self.item, PerKey):
            return self.take(self.item, batch)
        return self.item.give(batch.keys[0], lambda own: self.take(own, replace(batch, keys=None)))

    def _find_step(self, chunk: Chunk) -> None:
        if self.item is not None and (self._opening is None or not self._moves_on(chunk)):
            return
        seen = Chunk.join([*(self._opening or ()), chunk])
        sample = seen.time, seen.keys
        if seen.time is not None and not self.table.live and not self._opening:
            sample = self.table.sample_times()
        spacing = self.find_spacing(*sample)
        self._spacing = spacing or Spacing()
        with signals.held():
            item, self.item = self.item, self.build(spacing or _ANY_STEP)
            try:
                for earlier in self._opening or ():
                    while earlier:
                        self._give(turn := next_turn(self.item, earlier))
                        earlier = earlier[len(turn) :]
            except BaseException:
                self.item = item
                raise
            self._opening = (self._opening or []) if spacing is None else None
            self._first_times.clear()
            if spacing is None:
                self._moves_on(seen)

    def _moves_on(self, chunk: Chunk) -> bool:
        """Whether some key has reached a second time."""
        rows = zip(*keys_and_times(chunk), strict=True)
        return any(self._first_times.setdefault(key, time) != time for key, time in rows)

    def find_spacing(self, time: Array | None, keys: Array | None) -> Spacing | None:
        # Jitter that shows up later must not end a long run, and a state cannot start to round halfway.
        goes_on = self.table.live or self._state.path is not None
        return find_spacing(self.args, self.table, time, keys, goes_on and bool(self._model._whole_steps))

    def _tick(self) -> None:
        if self._state.is_due:
            self._save()
        if (now := time.monotonic()) >= self._status_due:
            self._status_due = now + 0.1
            show_status(self.status())

    def _report_passed(self) -> None:
        if self._ledger and self._ledger.passed > self._reported:
            note(f"skipped {counted(self._ledger.passed - self._reported, 'row')} that the state had already taken")
            self._reported = self._ledger.passed

    def _shape(self) -> str:
        table = self.table
        times = "dates" if table.has_dates else "numbers as times" if table.time_name else "no times"
        return f"{times} and {'keys' if table.key_name else 'no keys'}"

    def _resume(self, notes: dict[str, Any], any_order: bool) -> None:
        if self._state.path is None:
            return
        if notes and notes["shape"] != self._shape():
            raise CheckpointError(
                f"{self._state.path} was made from rows with {notes['shape']}; these have {self._shape()}"
            )
        saved = notes["ledger"] if notes else None
        self._ledger = ByTime(saved, any_order) if self.table.time_name else ByPosition(saved, self.table.live)
        if not notes:
            return
        self._spacing = Spacing(notes["freq"] and Frequency(*notes["freq"]), bool(notes["snap"]))
        self._opening = None if notes["opening"] is None else [Chunk.from_json(chunk) for chunk in notes["opening"]]
        for chunk in self._opening or ():
            self._moves_on(chunk)
        if self._opening is None and not any_order:
            freq = given_frequency(self.args, self.table)
            if freq not in (None, self._spacing.freq) or self.args.snap not in (None, self._spacing.snap):
                made = f"steps of {self._spacing.freq or 1} and --{'no-' * (not self._spacing.snap)}snap"
                raise CommandError(f"{self._state.path} was made with {made}, which cannot change")
        all_new = self.table.live and not self.table.time_name
        note(f"resuming from {self._state.path}" + "; a pipe without times holds only new rows" * all_new)

    def _save(self) -> None:
        if self._unsaved and self._ledger:
            notes = {"options": self._options, "shape": self._shape(), "ledger": self._ledger.as_json()}
            opening = None if self._opening is None else [chunk.as_json() for chunk in self._opening]
            self._unsaved = False
            with signals.held():
                self._state.save(self.item, notes | self._spacing._asdict() | {"opening": opening})
