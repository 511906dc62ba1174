"""The recent values of a watch's series with their bands, for charts and for `/metrics`.

Points come a time at a time and are read a series at a time. So they are first appended as they come, and regrouped
by series once there are many. Neither step writes to the database for each point.
"""

import sqlite3
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.service import limits

# `member` is the metric's place in a joint series, and `time` counts microseconds.
POINT = np.dtype(
    [("series", "<i8"), ("member", "<i1"), ("time", "<i8"), ("score", "<f4")]
    + [(name, "<f8") for name in ("value", "expected", "lower", "upper")]
)
_MOST_NEW_POINTS, _MOST_NEW_BATCHES = 150_000, 2_000


class Point(NamedTuple):
    series: int
    member: int
    time: int
    score: float
    value: float
    expected: float
    lower: float
    upper: float


class Points:
    """`latest` has each series' last point by member, and `rows` the number of its rows so far."""

    def __init__(self, db: sqlite3.Connection, watch: str, keep: int, numbers: Iterable[int]) -> None:
        self._db, self._watch, self._keep = db, watch, keep
        self.latest: dict[int, dict[int, Point]] = {number: {} for number in numbers}
        self.rows = dict.fromkeys(self.latest, 0)
        last_block = "SELECT upto, data FROM points WHERE series = ? ORDER BY upto DESC LIMIT 1"
        for number, latest in self.latest.items():
            for upto, data in db.execute(last_block, (number,)):
                self.rows[number], tail = upto, np.frombuffer(data, POINT)
                for point in map(Point._make, tail[-1 - int(tail["member"][-1]) :].tolist()):
                    latest[point.member] = point
        new = _new_points(db, watch)
        self._size, self._batches = len(new), 0
        self._note(new[np.isin(new["series"], list(self.latest))])

    def start(self, number: int) -> None:
        self.latest[number], self.rows[number] = {}, 0

    def forget(self, number: int) -> None:
        del self.latest[number], self.rows[number]
        self._db.execute("DELETE FROM points WHERE series = ?", (number,))

    def add(self, points: Array) -> None:
        """A row of a joint series has a point for every member, in order."""
        if len(points):
            self._note(points)
            self._db.execute("INSERT INTO new_points VALUES (?, ?)", (self._watch, points.tobytes()))
            self._size, self._batches = self._size + len(points), self._batches + 1
            if self._size > _MOST_NEW_POINTS or self._batches > _MOST_NEW_BATCHES:
                self._regroup()

    def _note(self, points: Array) -> None:
        backwards = points[::-1]
        lines = backwards["series"] * limits.JOINED_METRICS + backwards["member"]
        _, last, counts = np.unique(lines, return_index=True, return_counts=True)
        for point, count in zip(map(Point._make, backwards[last].tolist()), counts.tolist(), strict=True):
            self.latest[point.series][point.member] = point
            if point.member == 0:
                self.rows[point.series] += count

    def _regroup(self) -> None:
        new = _new_points(self._db, self._watch)
        new = new.take(np.argsort(new["series"], kind="stable"))
        numbers, starts = np.unique(new["series"], return_index=True)
        for number, own in zip(numbers.tolist(), np.split(new, starts[1:]), strict=True):
            if (upto := self.rows.get(number)) is not None:
                kept = own[-self._keep * (int(own["member"][-1]) + 1) :]
                self._db.execute("DELETE FROM points WHERE series = ? AND upto <= ?", (number, upto - self._keep))
                self._db.execute("INSERT INTO points VALUES (?, ?, ?)", (number, upto, kept.tobytes()))
        self._db.execute("DELETE FROM new_points WHERE watch = ?", (self._watch,))
        self._size = self._batches = 0


def _new_points(db: sqlite3.Connection, watch: str) -> Array:
    found = db.execute("SELECT data FROM new_points WHERE watch = ? ORDER BY rowid", (watch,))
    return np.frombuffer(b"".join(data for (data,) in found), POINT)


def recent_points(db: sqlite3.Connection, watch: str, number: int, width: int, keep: int) -> Array:
    """A series' last `keep` rows in the order of time, with shape (n, width)."""
    blocks = [data for (data,) in db.execute("SELECT data FROM points WHERE series = ? ORDER BY upto", (number,))]
    new = _new_points(db, watch)
    data = b"".join([*blocks, new[new["series"] == number].tobytes()])
    rows = np.frombuffer(data, POINT).reshape(-1, width)[-keep:]
    return rows[np.argsort(rows["time"][:, 0], kind="stable")]
