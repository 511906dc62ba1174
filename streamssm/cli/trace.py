"""The picture that `watch --plot` draws, kept in bounded memory however long the stream runs."""

from collections import deque
from itertools import product

import numpy as np

from streamssm.cli.console import note
from streamssm.cli.products import MOST_KEYS_DRAWN, Picture
from streamssm.core.types import Array
from streamssm.integrations.plots._changes import watched
from streamssm.io.messages import printable
from streamssm.io.table import Chunk
from streamssm.monitoring.report import Reports

_POINTS = 20_000


class Trace:
    """One stream. When it grows too long, neighbours merge and keep their extremes, so no spike is lost."""

    def __init__(self) -> None:
        self.rows = 0
        self.bins = np.empty((0, 6))  # rows merged, time, least y, greatest y, lower, upper
        self.alarms: deque[tuple[float, float]] = deque(maxlen=_POINTS)
        self._width = 1

    def add(self, time: Array | None, y: Array, lower: Array, upper: Array, alarm: Array) -> None:
        counts = self.rows + np.arange(len(y))
        time = counts if time is None else time.astype(float)
        self.rows += len(y)
        self.alarms.extend(zip(time[alarm].tolist(), y[alarm].tolist(), strict=True))
        self.bins = bins = np.vstack([self.bins, np.column_stack([counts, time, y, y, lower, upper])])
        if len(bins) > _POINTS:
            while self.rows > self._width * _POINTS // 2:
                self._width *= 2
            starts = np.flatnonzero(np.diff(bins[:, 0] // self._width, prepend=-1))
            merges = (np.fmin, np.fmin, np.fmin, np.fmax, np.fmin, np.fmax)
            self.bins = np.column_stack([merge.reduceat(bins[:, i], starts) for i, merge in enumerate(merges)])


class Traces:
    """The first few traces, one for each key and column, and their file, which is checked before any row is read."""

    def __init__(self, path: str) -> None:
        self._picture = Picture(path)
        self._traces: dict[tuple[str | None, int], Trace] = {}
        self._dated = self._has_more = False

    def add(self, chunk: Chunk, reports: Reports) -> None:
        self._dated = chunk.time is not None and chunk.time.dtype.kind == "M"
        y, bands = reports.y.reshape(len(chunk), -1), reports.bands
        for key, column in product([None] if chunk.keys is None else dict.fromkeys(chunk.keys), range(y.shape[1])):
            if (key, column) not in self._traces and len(self._traces) == MOST_KEYS_DRAWN:
                self._has_more = True
                continue
            own = slice(None) if chunk.keys is None else np.flatnonzero(chunk.keys == key)
            rows, trace = chunk[own], self._traces.setdefault((key, column), Trace())
            trace.add(rows.time, y[own, column], bands.lower[own, column], bands.upper[own, column], reports.alarm[own])

    def draw(self, names: list[str]) -> None:
        if not self._traces:
            return
        streams: list[tuple[str, tuple[Array, ...], tuple[Array, Array]]] = []
        for (key, column), trace in self._traces.items():
            _, time, least, greatest, lower, upper = trace.bins.T
            when, seen = np.array(trace.alarms).reshape(-1, 2).T
            rows = (
                self._axis(time.repeat(2)),
                np.column_stack([least, greatest]).ravel(),
                lower.repeat(2),
                upper.repeat(2),
            )
            name = names[column] if key is None else key + f": {names[column]}" * (len(names) > 1)
            streams.append((printable(name), rows, (self._axis(when), seen)))
        watched(streams, self._picture.figure)
        self._picture.save()
        if self._has_more:
            note(f"{self._picture.path} shows the first {MOST_KEYS_DRAWN} {'series' if len(names) > 1 else 'keys'}")

    def _axis(self, time: Array) -> Array:
        return time.astype(np.int64).astype("M8[us]") if self._dated else time
