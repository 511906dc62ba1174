"""Monitors for many keys."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.timeline import Timeline
from streamssm.core.types import Array, Tree
from streamssm.monitoring.batch import read_values, take_rows
from streamssm.monitoring.clock import read_position, read_positions
from streamssm.monitoring.monitor import Monitor, Portable
from streamssm.monitoring.report import Event, Reports
from streamssm.monitoring.state import export_states, fresh_states, read_every, restore_states, verify_states

MAX_KEYS = 300_000  # as many as one checkpoint holds


class MonitorBank(Portable, tag="MonitorBank"):
    """One default monitor for each key, updated together in compiled code and saved in one checkpoint.

    Keys are text or whole numbers. Each stream gives exactly what a `Monitor` of its own would.

    >>> import streamssm as ssm
    >>> bank = ssm.MonitorBank()
    >>> for _ in range(100):
    ...     reports = bank.update([7.0, 3.0], keys=["web", "db"])
    >>> [(event.key, event.status) for event in bank.update([7.0, 9.0]).events]
    [('db', 'opened')]
    """

    def __init__(self, keys: Any = (), false_alarm_every: float = 5_000) -> None:
        self._every = read_every(false_alarm_every)
        self._keys: list[Any] = []
        self._places: dict[Any, int] = {}
        self._states = fresh_states(0, self._every)  # with room to spare at the end
        self._timeline: Timeline | None = None
        keys = _read_keys(keys)
        if len(self._streams(keys)) != len(self):
            raise DataError("the keys must differ from each other")

    @property
    def keys(self) -> list[Any]:
        """In the order in which they first came."""
        return list(self._keys)

    @property
    def false_alarm_every(self) -> float:
        return self._every

    @property
    def steps(self) -> Array:
        """The number of updates of each stream."""
        return self._states["steps"][: len(self)].copy()

    @property
    def incidents(self) -> list[Event]:
        """The incidents that are open."""
        is_open = np.flatnonzero(self._states["incident"]["is_open"][: len(self)])
        return [replace(incident, key=self._keys[i]) for i in is_open if (incident := self[self._keys[i]].incident)]

    def update(self, y: Any, keys: Any = None, time: Any = None, *, errors: str = "raise") -> Reports:
        """Takes a batch of rows, with one `time` for all or one for each.

        Without `keys` there is one row a stream, in order. A repeated key applies in order, an absent one does not
        advance, and an unknown one starts a stream. A bad row rejects the batch whole; with `errors="skip"` an
        infinite value counts as missing instead.
        """
        if errors not in ("raise", "skip"):
            raise ValueError(f"errors must be 'raise' or 'skip', not {errors!r:.60}")
        values = read_values(y, allow_infinite=errors == "skip")
        values[np.isinf(values)] = np.nan
        keys = None if keys is None else _read_keys(keys)
        if len(values) != (count := len(self if keys is None else keys)):
            raise DataError(f"there are {len(values)} values for {count} keys")
        if time is not None and not isinstance(time, tuple) and np.ndim(time) == 0:
            timeline, position = read_position(self._timeline, time)
            self._check_room(keys)
            self._timeline, positions = timeline, np.full(count, position)
        else:
            begun, positions = read_positions(self._timeline, time, count)
            self._check_room(keys)
            self._timeline = begun
        streams = np.arange(count) if keys is None else self._streams(keys)
        return take_rows(self._states, streams, values, positions, self._timeline, self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys)

    def __contains__(self, key: Any) -> bool:
        return key in self._places

    def __getitem__(self, key: Any) -> Monitor:
        """A copy of the key's monitor."""
        monitor = Monitor()
        monitor._states[0] = self._states[self._places[key]]
        monitor._timeline = self._timeline if monitor.steps else None
        return monitor

    def __setitem__(self, key: Any, monitor: Monitor) -> None:
        """Takes over a copy of a monitor's state, with its own `false_alarm_every`."""
        if not isinstance(monitor, Monitor) or monitor.filter is not None:
            raise ModelError(f"a MonitorBank holds monitors without a filter, not {monitor!r:.200}")
        ours, theirs = self._timeline, monitor._timeline
        if ours and theirs and (ours.dated, ours.zone is None) != (theirs.dated, theirs.zone is None):
            raise DataError("the monitor's times are of another kind (numbers, dates, zoned dates) than the bank's")
        keys = _read_keys([key])
        self._check_room(keys)
        place = self._streams(keys)[0]
        self._states[place], self._timeline = monitor._states[0], ours or theirs

    def __delitem__(self, key: Any) -> None:
        place, n = self._places.pop(key), len(self)
        del self._keys[place]
        rows = self._states.view(np.uint8)  # bytes move without a copy of the whole bank
        size = self._states.itemsize
        rows[place * size : (n - 1) * size] = rows[(place + 1) * size : n * size]
        self._places.update(zip(self._keys[place:], range(place, n - 1), strict=True))

    def __repr__(self) -> str:
        return f"<MonitorBank of {len(self)} keys, false_alarm_every={self._every:g}>"

    def _check_room(self, keys: list[Any] | None) -> None:
        if keys and len(self) + len(keys) > MAX_KEYS and len(self) + len(set(keys) - self._places.keys()) > MAX_KEYS:
            raise DataError(f"a MonitorBank holds at most {MAX_KEYS:,} keys; spread them over several")

    def _streams(self, keys: list[Any]) -> Array:
        """Each key's place, after starting a stream for any that is new."""
        try:
            return np.fromiter(map(self._places.__getitem__, keys), np.int64, len(keys))
        except KeyError:
            self._check_room(keys)
        new = [key for key in dict.fromkeys(keys) if key not in self._places]
        start, stop = len(self), len(self) + len(new)
        if stop > len(self._states):
            grown = np.zeros(max(stop, start + start // 2), self._states.dtype)
            grown[:start] = self._states[:start]
            self._states = grown
        self._states[start:stop] = fresh_states(1, self._every)
        self._keys += new
        self._places.update(zip(new, range(start, stop), strict=True))
        return self._streams(keys)

    def _snapshot(self) -> Tree:
        return {
            "keys": self._keys,
            "false_alarm_every": self._every,
            "timeline": self._timeline and self._timeline.export(),
            "state": export_states(self._states[: len(self)]),
        }

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        self = cls((), snapshot["false_alarm_every"])
        self._keys, self._states = _read_keys(snapshot["keys"]), restore_states(snapshot["state"])
        self._places = {key: place for place, key in enumerate(self._keys)}
        self._timeline = snapshot["timeline"] and Timeline.restore(snapshot["timeline"])
        return self

    def _verify(self) -> None:
        if not len(self._keys) == len(self._places) == len(self._states) or self._states["filtered"].any():
            raise ValueError("the keys do not match the states")
        verify_states(self._states)


def _read_keys(keys: Any) -> list[Any]:
    if isinstance(keys, str) or not hasattr(keys, "__iter__"):
        raise DataError(f"keys must be a sequence of keys, not {keys!r:.60}")
    keys = keys.tolist() if hasattr(keys, "tolist") else list(keys)
    if not set(map(type, keys)) <= {str, int}:
        keys = [key.item() if isinstance(key, np.generic) else key for key in keys]
        for i, key in enumerate(keys):
            if type(key) not in (str, int):
                raise DataError(f"a key must be text or a whole number, not {key!r:.60}", i)
    return list(keys)
