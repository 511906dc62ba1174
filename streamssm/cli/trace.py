"""The picture that `watch --plot` draws, kept in bounded memory however long the stream runs."""

import os
from collections import deque
from typing import Any

import numpy as np

from streamssm._types import Array
from streamssm.cli.console import note, printable
from streamssm.cli.errors import CommandError
from streamssm.cli.table import Chunk

_POINTS = 20_000
_PANELS = 8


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
    """The first few keys' traces, and the file to draw them in, which is checked before any row is read."""

    def __init__(self, path: str) -> None:
        try:
            from matplotlib.figure import Figure
        except ImportError:
            raise CommandError("--plot needs matplotlib: pip install 'streamssm[plot]'") from None
        self._path, self._figure = path, Figure(layout="constrained")
        self._traces: dict[str | None, Trace] = {}
        self._dated = self._has_more = False
        if os.path.splitext(path)[1][1:].lower() not in self._figure.canvas.get_supported_filetypes():
            raise CommandError(f"--plot {path} must end in the kind of picture, such as .png, .svg or .pdf")
        if not os.access(os.path.dirname(path) or ".", os.W_OK):
            raise CommandError(f"--plot {path} is not in a folder that can be written")

    def add(self, chunk: Chunk, reports: Any) -> None:
        self._dated = chunk.time is not None and chunk.time.dtype.kind == "M"
        for key in [None] if chunk.keys is None else dict.fromkeys(chunk.keys):
            if key not in self._traces and len(self._traces) == _PANELS:
                self._has_more = True
                continue
            own = slice(None) if chunk.keys is None else np.flatnonzero(chunk.keys == key)
            rows, trace = chunk[own], self._traces.setdefault(key, Trace())
            y = rows.y.reshape(len(rows), -1)[:, 0]
            trace.add(rows.time, y, reports.lower[own], reports.upper[own], reports.alarm[own])

    def draw(self, name: str) -> None:
        if not self._traces:
            return
        self._figure.set_size_inches(11, 1.5 + 2 * len(self._traces))
        panels = self._figure.subplots(len(self._traces), squeeze=False, sharex=True)[:, 0]
        for axes, (key, trace) in zip(panels, self._traces.items(), strict=True):
            _, time, least, greatest, lower, upper = trace.bins.T
            values = np.column_stack([least, greatest]).ravel()
            axes.plot(self._axis(time.repeat(2)), values, color="black", linewidth=0.6, label="observed")
            axes.set_ylim(axes.get_ylim())  # the first ranges are very wide
            axes.fill_between(self._axis(time), lower, upper, alpha=0.25, linewidth=0, label="ordinary range")
            when, seen = np.array(trace.alarms).reshape(-1, 2).T
            axes.plot(self._axis(when), seen, "o", color="tab:red", fillstyle="none", label="incident opened")
            axes.set_ylabel(printable(name if key is None else key)[:40], parse_math=False)
        self._figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
        self._figure.savefig(self._path, dpi=120)
        if self._has_more:
            note(f"{self._path} shows the first {_PANELS} keys")

    def _axis(self, time: Array) -> Array:
        return time.astype(np.int64).astype("M8[us]") if self._dated else time
