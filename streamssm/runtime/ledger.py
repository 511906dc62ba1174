"""What a run has read, in bounded memory, so that rows which come again can be known by their content.

A ledger depends on the rows alone, and not on how they were cut into batches or runs.
"""

import base64
import zlib
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from streamssm.core.types import Array, Json
from streamssm.io.table import Chunk
from streamssm.runtime.batch import key_list, time_numbers

_RECENT_ROWS = 1_024  # are remembered one by one
_BLOCK = 256  # rows that leave that memory together
_MOST_SPANS = 16
_MOST_INPUTS = 16
_HEAD = 16  # rows without times that tell one file from another
NOT_KEPT = -1  # in place of a row's content, in a state of the first release

# A row's time, a hash of its key and time, and a hash of all of it.
DIGEST = np.dtype([("time", "<f8"), ("stamp", "<u4"), ("content", "<u4")])


def digests(rows: Chunk) -> Array:
    out = np.empty(len(rows), DIGEST)
    out["time"] = time = time_numbers(rows)
    hashes = np.zeros(len(rows), np.uint64)
    if rows.keys is not None:
        keys = rows.keys.tolist()
        codes = {key: zlib.crc32(key.encode(errors="surrogatepass")) for key in set(keys)}
        hashes = np.fromiter(map(codes.__getitem__, keys), np.uint64, len(keys))
    hashes = _mixed(hashes, time)
    out["stamp"] = hashes >> 32
    for column in (*rows.y.reshape(len(rows), -1).T, *(rows.inputs[name] for name in sorted(rows.inputs))):
        hashes = _mixed(hashes, column)
    out["content"] = hashes >> 32
    return out


def _mixed(hashes: Array, values: Array) -> Array:
    """Adds a column to each row's hash, by multiplications and shifts that spread every bit over all."""
    bits = np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)  # one NaN, and one zero
    hashes = hashes * np.uint64(0x9E3779B97F4A7C15) + bits
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        hashes = (hashes ^ (hashes >> 31)) * np.uint64(factor)
    return hashes


class Latest(NamedTuple):
    """A key's greatest `time`, the content of its `first` row at that time, and its `rows` from that one on."""

    time: float
    first: int
    rows: int


class Ledger:
    """The record of rows that have times.

    Attributes
    ----------
    rows : int
        How many have been read.
    recent : array of DIGEST
        The last of them.
    spans : (k, 2) array
        Intervals that cover the times of all those before `recent`. The widest gaps are kept open, so that rows dated
        years ahead cover nothing but themselves.
    latest : dict of Latest
        By key. The keys that have expired share `floor`, the greatest of their times.
    inputs : list
        For the first input and the last few, the number of the row at which it began and that row's content.
    has_refused : bool
        Whether this is a state of the first release that skipped rows, whose times it did not note.
    """

    def __init__(self) -> None:
        self.rows = 0
        self.recent = np.empty(0, DIGEST)
        self.spans = np.empty((0, 2))
        self.latest: dict[str, Latest] = {}
        self.floor = -np.inf
        self.inputs: list[tuple[int, int]] = []
        self.has_refused = False

    def add(self, rows: Chunk) -> None:
        new = digests(rows)
        self._advance_keys(rows, new)
        self.rows, self.has_refused = self.rows + len(rows), False
        recent = np.concatenate([self.recent, new])
        leaving = max(len(recent) - _RECENT_ROWS, 0) // _BLOCK * _BLOCK
        for start in range(0, leaving, _BLOCK):
            self._cover(recent["time"][start : start + _BLOCK])
        self.recent = recent[leaving:].copy()

    def begin_input(self, row: int, content: int) -> None:
        if (row, content) not in self.inputs:
            self.inputs = [*self.inputs[:1], *self.inputs[1:][2 - _MOST_INPUTS :], (row, content)]

    def forget(self, keys: Sequence[str]) -> None:
        for key in keys:
            if (latest := self.latest.pop(key, None)) is not None:
                self.floor = max(self.floor, latest.time)

    def _advance_keys(self, rows: Chunk, new: Array) -> None:
        latest = self.latest
        if rows.keys is None:
            top, old = int(new["time"].argmax()), latest.get("")
            if old is None or new["time"][top] > old.time:
                latest[""] = Latest(float(new["time"][top]), int(new["content"][top]), len(new) - top)
            else:
                latest[""] = old._replace(rows=old.rows + len(new))
            return
        make = tuple.__new__  # a named tuple's own constructor would double the time of this loop
        for key, time, content in zip(key_list(rows), new["time"].tolist(), new["content"].tolist(), strict=True):
            old = latest.get(key)
            latest[key] = make(Latest, (time, content, 1) if old is None or time > old[0] else (*old[:2], old[2] + 1))

    def _cover(self, times: Array) -> None:
        starts, ends = np.append(self.spans[:, 0], times), np.append(self.spans[:, 1], times)
        order = np.argsort(starts, kind="stable")
        starts, ends = starts[order], np.maximum.accumulate(ends[order])
        gaps = starts[1:] - ends[:-1]
        cuts = np.sort(np.argsort(-gaps, kind="stable")[: _MOST_SPANS - 1])
        cuts = cuts[gaps[cuts] > 0]
        self.spans = np.column_stack([starts[np.append(0, cuts + 1)], ends[np.append(cuts, -1)]])

    def export(self) -> Json:
        return {
            "rows": self.rows,
            "recent": base64.b64encode(self.recent.tobytes()).decode(),
            "spans": self.spans.tolist(),
            "latest": dict(self.latest),
            "floor": self.floor,
            "inputs": self.inputs,
            "has_refused": self.has_refused,
        }

    @classmethod
    def restore(cls, saved: Json) -> Self:
        self = cls()
        self.has_refused = bool(saved["has_refused"])
        if "recent" not in saved:
            marks = zip(saved["keys"], saved["times"], saved["counts"], strict=True)
            self.latest = {key: Latest(float(time), NOT_KEPT, int(count)) for key, time, count in marks}
            self.spans = np.array([[-np.inf, max(saved["times"], default=-np.inf)]], float)
            return self
        self.rows, self.floor = int(saved["rows"]), float(saved["floor"])
        self.recent = np.frombuffer(base64.b64decode(saved["recent"]), DIGEST)
        self.spans = np.array(saved["spans"], float).reshape(-1, 2)
        self.latest = {key: Latest(*mark) for key, mark in saved["latest"].items()}
        self.inputs = [(int(row), int(content)) for row, content in saved["inputs"]]
        return self


class Count:
    """The record of rows without times: their number, and enough to tell that a file still starts with them."""

    def __init__(self) -> None:
        self.rows = 0
        self.checksum = self.checksum_but_last = 0
        self.last = NOT_KEPT  # the content of the last row, key and inputs included
        self.head: list[int] = []  # a checksum of each of the first rows

    def add(self, rows: Chunk) -> None:
        self.head = self.head + head_of(rows)[: _HEAD - len(self.head)] * (self.rows == len(self.head))
        self.rows, self.last = self.rows + len(rows), last_content(rows)
        self.checksum_but_last = checksum(rows.y[:-1], self.checksum)
        self.checksum = checksum(rows.y[-1:], self.checksum_but_last)

    def forget(self, keys: Sequence[str]) -> None:
        """Nothing is kept about keys."""

    def export(self) -> Json:
        return dict(vars(self))

    @classmethod
    def restore(cls, saved: Json) -> Self:
        self = cls()
        self.rows, self.checksum = int(saved["rows"]), int(saved["checksum"])
        self.last = int(saved.get("last", NOT_KEPT))
        self.checksum_but_last, self.head = int(saved.get("checksum_but_last", 0)), list(saved.get("head", ()))
        return self


def last_content(rows: Chunk) -> int:
    return int(digests(rows[-1:])["content"][0])


def head_of(rows: Chunk) -> list[int]:
    return [checksum(rows.y[row : row + 1], 0) for row in range(min(len(rows), _HEAD))]


def checksum(y: Array, before: int) -> int:
    return zlib.crc32(np.where(np.isnan(y), np.nan, y).astype("<f8").tobytes(), before)
