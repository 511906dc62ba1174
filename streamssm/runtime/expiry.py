"""Which keys have been silent for too long."""

import datetime
from collections.abc import Iterable
from typing import Self

import numpy as np

from streamssm.core.frequency import MICROSECONDS, read_frequency
from streamssm.core.times import MICROSECOND
from streamssm.core.types import Array, Json
from streamssm.io.errors import InputError
from streamssm.io.messages import option
from streamssm.io.table import Chunk
from streamssm.runtime.batch import key_list, time_numbers

_AGREEING = 3  # successive rows that must have reached a time before the clock does


class Expiry:
    """The rule that a `KeyedState` forgets a key that has had no row for longer than `after`.

    Time is read from the rows, so the same rows expire the same keys however they are cut into batches or runs. The
    clock is the greatest time that three successive rows have reached: one row dated years ahead does not move it.

    Parameters
    ----------
    after : str, timedelta or float
        For dates, a duration such as "2h". For times that are numbers, a number in their units. Without times, a
        number of rows.
    keep : texts, optional
        Keys that never expire.

    Examples
    --------
    >>> import streamssm as ssm
    >>> from streamssm.runtime import Batch, KeyedState, Runner
    >>> state = KeyedState(ssm.MonitorBank(), expiry=Expiry(2))
    >>> runner = Runner(state)
    >>> runner.take(Batch.of([1.0] * 5, keys=["gone", "web", "web", "web", "web"]))
    >>> runner.commit()
    >>> state.keys
    ['web']
    """

    def __init__(self, after: str | datetime.timedelta | float, keep: Iterable[str] = ()) -> None:
        _limit_of(after)
        self.after, self.keep = after, frozenset(keep)


def _limit_of(after: str | datetime.timedelta | float) -> tuple[float, bool]:
    """The limit as a number, and whether that counts microseconds."""
    try:
        length = read_frequency(after)
    except ValueError:
        length = None
    if length is None or length.unit not in ("number", *MICROSECONDS):
        raise InputError(f"{option('expire_after')} must be a duration such as 2h, or a number, not {after!r}")
    return float(length.size * MICROSECONDS.get(length.unit, 1)), length.unit != "number"


class LastSeen:
    """When each key of one state last had a row, and so which keys its `expiry` has run out for."""

    def __init__(self, expiry: Expiry) -> None:
        self.follow(expiry)
        self._last_seen: dict[str, float] = {}
        self._clock = -np.inf
        self._recent: list[float] = []  # the times of the last rows
        self._rows = 0

    def follow(self, expiry: Expiry) -> None:
        """Changes the rule, and keeps what is known of each key."""
        self.expiry, self._keep = expiry, expiry.keep
        self._limit, self._is_duration = _limit_of(expiry.after)

    def __len__(self) -> int:
        return len(self._last_seen)

    def adopt(self, keys: Iterable[str], rows: Chunk) -> None:
        """Counts the keys that a state starts with as seen at the time of its first row."""
        if not self._rows:
            self._last_seen = dict.fromkeys((key for key in keys if key not in self._keep), self._stamps(rows)[0][0])

    def first_return(self, rows: Chunk) -> int | None:
        """The place of the first of the coming rows whose key will have expired by then."""
        seen: dict[str, float] = {}
        for row, (key, now) in enumerate(zip(key_list(rows), self._stamps(rows)[0], strict=True)):
            if now - seen.get(key, self._last_seen.get(key, now)) > self._limit and key not in self._keep:
                return row
            seen[key] = now
        return None

    def see(self, rows: Chunk) -> None:
        """Notes rows that were taken."""
        stamps, self._clock, self._recent = self._stamps(rows)
        self._last_seen.update(zip(key_list(rows), stamps, strict=True))
        self._rows += len(rows)

    def expired(self) -> list[str]:
        """The keys that have expired by now."""
        oldest = self._clock - self._limit
        return [key for key, time in self._last_seen.items() if time < oldest and key not in self._keep]

    def forget(self, keys: Iterable[str]) -> None:
        """Drops the record of these keys."""
        for key in keys:
            self._last_seen.pop(key, None)

    def _stamps(self, rows: Chunk) -> tuple[list[float], float, list[float]]:
        """When each row counts as having come; and the clock and the recent times after them all."""
        if self._is_duration != (rows.time is not None and rows.time.dtype.kind == "M"):
            wanted = "a number, as the rows have no dates" if self._is_duration else "a duration such as 2h, for dates"
            raise InputError(f"{option('expire_after')} must be {wanted}")
        if rows.time is None:
            counts = np.arange(self._rows, self._rows + len(rows), dtype=float).tolist()
            return counts, counts[-1], []
        times = time_numbers(rows)
        padded: Array = np.concatenate([self._recent or np.full(_AGREEING - 1, -np.inf), times])
        agreed = np.minimum.reduce([padded[lag : lag + len(times)] for lag in range(_AGREEING)])
        clock = np.maximum(np.maximum.accumulate(agreed), self._clock)
        return np.maximum(clock, times).tolist(), float(clock[-1]), padded[1 - _AGREEING :].tolist()

    def export(self) -> Json:
        """All of it, as JSON data."""
        return {
            "limit": [self._limit, self._is_duration],
            "keep": sorted(self._keep),
            "last_seen": dict(self._last_seen),
            "clock": [self._clock, self._recent, self._rows],
        }

    @classmethod
    def restore(cls, saved: Json) -> Self:
        """Undoes `export`."""
        limit, is_duration = saved["limit"]
        self = cls(Expiry(limit * MICROSECOND if is_duration else limit, saved["keep"]))
        self._clock, self._recent, self._rows = saved["clock"]
        self._last_seen = dict(saved["last_seen"])
        return self
