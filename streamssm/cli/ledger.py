"""Which rows a checkpoint has already taken, so that a restart can pass over them."""

import zlib
from typing import Any

import numpy as np

from streamssm.cli.errors import CommandError
from streamssm.core.types import Array
from streamssm.io.table import Chunk


class ByTime:
    """Each key's last time, and the number of its rows at that time. Without keys, the one key is "".

    With `any_order`, a late row is taken too, and counts as a row at the last time.
    """

    def __init__(self, saved: dict[str, Any] | None, any_order: bool) -> None:
        self._any_order = any_order
        self._reached: set[str] = set()
        self._has_refused = bool(saved and saved["has_refused"])
        # A later time shows that the old rows are over, unless it may be that of a row that was refused before.
        self._trusts_later = not self._has_refused
        pairs = zip(saved["times"], saved["counts"], strict=True) if saved else ()
        self._last: dict[str, tuple[float, int]] = dict(zip(saved["keys"] if saved else (), pairs, strict=True))
        self._to_pass = dict(self._last)
        # Refused rows come round again after a restart, so they count among the rows at their time.
        self._refused: dict[str, tuple[float, int]] = {}
        self.passed = 0

    def as_json(self) -> dict[str, Any]:
        times, counts = ([pair[i] for pair in self._last.values()] for i in (0, 1))
        return {"keys": list(self._last), "times": times, "counts": counts, "has_refused": self._has_refused}

    def fresh(self, chunk: Chunk) -> Chunk:
        """The rows that have not been taken before."""
        if not self._to_pass:
            return chunk
        keep = np.ones(len(chunk), bool)
        for row, (key, time) in enumerate(zip(*keys_and_times(chunk), strict=True)):
            if key not in self._to_pass:
                continue
            last, count = self._to_pass[key]
            keep[row] = time > last
            if time == last or (time < last and key in self._reached):
                count -= 1
                self._to_pass[key] = last, count
                if self._any_order:
                    self._reached.add(key)
            if count == 0 or (time > last and self._trusts_later):
                del self._to_pass[key]
        self.passed += len(chunk) - int(keep.sum())
        return chunk[keep]

    def took(self, chunk: Chunk) -> None:
        if chunk.keys is None and len(chunk):
            assert chunk.time is not None
            chunk = chunk[int(chunk.time.argmax()) :]
        for key, time in zip(*keys_and_times(chunk), strict=True):
            before = self._last.get(key)
            if before and time < before[0]:
                time = before[0]
            elif before is None or time > before[0]:
                before = self._refused.pop(key, None)
                self._to_pass.pop(key, None)
            self._last[key] = time, before[1] + 1 if before and before[0] == time else 1

    def refused(self, row: Chunk) -> None:
        self._has_refused = True
        (key,), (time,) = keys_and_times(row)
        book = self._last if key in self._last and self._last[key][0] == time else self._refused
        before = book.get(key)
        book[key] = time, before[1] + 1 if before and before[0] == time else 1

    def finish(self) -> None:
        """The input has ended."""


class ByPosition:
    """The number of rows taken, and a checksum of their values to tell that a file still starts with them."""

    def __init__(self, saved: dict[str, Any] | None, live: bool) -> None:
        self._rows, self._checksum = (int(saved["rows"]), int(saved["checksum"])) if saved else (0, 0)
        self._to_pass = 0 if live else self._rows
        self._passed_checksum = 0
        self.passed = 0

    def as_json(self) -> dict[str, Any]:
        return {"rows": self._rows, "checksum": self._checksum}

    def fresh(self, chunk: Chunk) -> Chunk:
        count = min(len(chunk), self._to_pass - self.passed)
        if count:
            self.passed += count
            self._passed_checksum = _checksum(chunk.y[:count], self._passed_checksum)
            if self.passed == self._to_pass and self._passed_checksum != self._checksum:
                raise self._other_file("starts with other rows than")
        return chunk[count:]

    def took(self, chunk: Chunk) -> None:
        self._rows += len(chunk)
        self._checksum = _checksum(chunk.y, self._checksum)

    refused = took

    def finish(self) -> None:
        if self.passed < self._to_pass:
            raise self._other_file("is shorter than")

    def _other_file(self, how: str) -> CommandError:
        return CommandError(
            f"the file {how} the {self._to_pass:,} that the state has taken; if all of its rows are new, pipe it in "
            "with `cat FILE |`, or give it a time column"
        )


def keys_and_times(chunk: Chunk) -> tuple[list[str], list[float]]:
    assert chunk.time is not None
    times = chunk.time.astype(np.int64) if chunk.time.dtype.kind == "M" else chunk.time
    return [""] * len(chunk) if chunk.keys is None else chunk.keys.tolist(), times.tolist()


def _checksum(y: Array, before: int) -> int:
    return zlib.crc32(np.where(np.isnan(y), np.nan, y).astype("<f8").tobytes(), before)
