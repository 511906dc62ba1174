"""The series of a long table: putting its rows in order, and each key's rows with their positions."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.frequency import JITTER, Frequency
from streamssm.core.series import Series
from streamssm.core.timeline import Timeline
from streamssm.core.times import Times, read_times
from streamssm.core.types import Array
from streamssm.filters.banks.clocks import pick_times

DUPLICATES = ("keep", "sum", "mean", "first", "last")


class Stream(NamedTuple):
    """One key's rows in order of time. They have not been checked against a model."""

    y: Array
    inputs: Mapping[str, Array]
    time: Times | None

    @classmethod
    def of(cls, series: Series) -> Self:
        return cls(series.y, series.inputs, read_times(series.time))

    def take(self, rows: Array) -> "Stream":
        inputs = {name: values[rows] for name, values in self.inputs.items()}
        return Stream(self.y[rows], inputs, self.time and pick_times(self.time, rows))

    def clock(self, freq: Frequency | None, snap: bool | None) -> tuple[Timeline, Array]:
        """Its timeline, and each row's position in steps from the first."""
        timeline = Timeline(freq, snap, whole_steps=True).begun(self.time)
        return timeline, np.arange(len(self.y), dtype=float) if self.time is None else timeline.positions(self.time)


NO_TOTALS = (
    "only rows of the very same time are summed, but a step holds several times. The forecasts are of one time's "
    "value; for a step's total, give its rows one time"
)


def crowds_its_steps(stream: Stream, freq: Frequency | None) -> bool:
    """Whether the rows are mostly closer than a step, as are daily ones with a step of a week."""
    try:
        gaps = np.diff(stream.clock(freq, False)[1])
    except DataError:  # a model that takes the stream will name the cause
        return False
    return bool(len(gaps) and np.median(gaps) < 1 - JITTER)


class Tidied(NamedTuple):
    """The `rows` that are left, by key and then by time, and their `y`. `repeats` came at an earlier row's time."""

    rows: Array
    y: Array
    repeats: Array
    was_sorted: bool


def tidied(codes: Array, time: Array | None, y: Array, duplicates: str | None) -> Tidied:
    """Sorts the rows, whose keys are numbered by `codes`, and merges those that share a key and a time as asked."""
    if duplicates not in (None, *DUPLICATES):
        raise ValueError(f"duplicates must be one of {', '.join(DUPLICATES)}, not {duplicates!r}")
    by_key = np.argsort(codes, kind="stable")
    if time is None or not len(codes):
        return Tidied(by_key, y[by_key], by_key[:0], True)
    rows = np.lexsort((time, codes))
    is_repeat = np.append(False, (np.diff(codes[rows]) == 0) & (time[rows][1:] == time[rows][:-1]))
    repeats, was_sorted, y = rows[is_repeat], np.array_equal(rows, by_key), y[rows]
    if duplicates in (None, "keep") or not len(repeats):
        return Tidied(rows, y, repeats, was_sorted)
    starts = np.flatnonzero(~is_repeat)
    kept = starts if duplicates == "first" else np.append(starts[1:], len(rows)) - 1
    if duplicates in ("first", "last"):
        return Tidied(rows[kept], y[kept], repeats, was_sorted)
    total, count = np.add.reduceat(np.where(np.isnan(y), 0, y), starts), np.add.reduceat(1 - np.isnan(y), starts)
    merged = np.where(count, total / (np.maximum(count, 1) if duplicates == "mean" else 1), np.nan)
    return Tidied(rows[kept], merged, repeats, was_sorted)
