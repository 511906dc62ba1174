"""What a filter keeps in order to take late and revised rows: its latest rows, and copies of itself from before."""

import bisect
import datetime
import math
import numbers
from dataclasses import replace
from operator import attrgetter
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from streamssm.core.errors import Code, DataError
from streamssm.core.frequency import DAY, Frequency, read_frequency
from streamssm.core.rows import Rows
from streamssm.core.timeline import Timeline
from streamssm.core.times import read_times
from streamssm.core.types import Array, Json, Late, Tree

Copy = TypeVar("Copy")

_LEAST_ROWS = 16  # between two copies of the filter, so that copying costs little beside the updates
_MICROSECONDS = {"us": 1, "day": DAY, "month": 31 * DAY}
_SLACK = 1e-9  # of a step: a row that is exactly as late as allowed must not be lost to rounding
_INDEX = attrgetter("index")


class Row(NamedTuple):
    """An observation at its position in the stream."""

    index: float  # type: ignore[assignment]
    y: Array
    inputs: dict[str, Json]

    def copy(self) -> "Row":
        """One that shares no array with the caller."""
        inputs = {name: v.copy() if isinstance(v, np.ndarray) else v for name, v in self.inputs.items()}
        return Row(self.index, self.y.copy(), inputs)


class Anchor(NamedTuple, Generic[Copy]):
    """A copy of the filter when it had taken `steps` rows, the last of them at `last`."""

    filter: Copy
    steps: int
    last: float | None


def read_late(late: Late) -> tuple[float | Frequency, Json]:
    """A number of steps or a duration, and the same in a form that a checkpoint can hold."""
    if isinstance(late, numbers.Real) and not isinstance(late, bool | np.timedelta64) and 0 <= float(late) < math.inf:
        return float(late), late
    try:
        duration = read_frequency(Frequency(*late) if isinstance(late, list) else late)
    except (TypeError, ValueError):
        duration = None
    if duration is None or duration.unit not in _MICROSECONDS:
        raise ValueError(f"late must be a number of steps, or a duration such as '30s', '2D' or '3M', not {late!r}")
    return duration, late if isinstance(late, str) else list(duration)


class Window(Generic[Copy]):
    """The `rows` that a filter has taken since the first of its `anchors`, in order of time.

    An anchor is added when the one before has passed out of reach, and those before that are dropped. So the window
    holds two copies of the filter, and up to twice the rows that are within reach.
    """

    def __init__(self, late: float | Frequency) -> None:
        self.late = late
        self.anchors: list[Anchor[Copy]] = []
        self.rows: list[Row] = []

    def reaches(self, timeline: Timeline, index: float, now: float) -> bool:
        """Whether a row at `index` is recent enough, when the latest is at `now`."""
        late, step = self.late, timeline.freq
        if not isinstance(late, Frequency):
            return now - index <= late + _SLACK
        if step is None or not timeline.dated:
            raise DataError(f"late={late} is a duration, but the times are not dates; give late as a number of steps")
        if step.unit == late.unit:
            return (now - index - _SLACK) * step.size <= late.size
        allowed = late.size * _MICROSECONDS[late.unit]
        if step.unit in ("us", "day"):
            return (now - index - _SLACK) * step.size * _MICROSECONDS[step.unit] <= allowed
        then, latest = timeline.labels(np.array([index, now], float)).tolist()
        return bool(latest - then <= datetime.timedelta(microseconds=allowed))

    def follows(self, steps: int) -> bool:
        """Whether it holds the latest rows of a filter that has taken this many."""
        return bool(self.anchors) and self.anchors[0].steps + len(self.rows) == steps

    def clear(self) -> None:
        self.anchors, self.rows = [], []

    def needs_anchor(self, steps: int, timeline: Timeline, index: float) -> bool:
        """Whether a copy of the filter is due, before it takes a row at `index`."""
        self.reaches(timeline, index, index)  # refuses a duration without dates
        if not self.follows(steps):
            return True
        since = steps - self.anchors[-1].steps
        return since >= _LEAST_ROWS and not self.reaches(timeline, self.rows[-since].index, index)

    def append(self, row: Row, anchor: Anchor[Copy] | None) -> None:
        if anchor is not None and self.follows(anchor.steps):
            del self.rows[: self.anchors[-1].steps - self.anchors[0].steps]
            self.anchors = [self.anchors[-1], anchor]
        elif anchor is not None:
            self.anchors, self.rows = [anchor], []
        self.rows.append(row.copy())

    def place_of(self, steps: int, timeline: Timeline, index: float, now: float) -> int:
        """How many of the rows come before a new one at `index`. It is refused if that is out of reach."""
        if not self.reaches(timeline, index, now):
            reason = f"the time is {now - index:g} steps earlier than the latest, which is more than late= allows"
            raise DataError(reason, code=Code.LATE)
        if not self.follows(steps) or ((last := self.anchors[0].last) is not None and index < last):
            reason = "the time is before the filter's state was last set or pinned, so the rows cannot be replayed"
            raise DataError(reason, code=Code.LATE)
        return bisect.bisect_right(self.rows, index, key=_INDEX)

    def rewound(self, at: int) -> tuple[Self, list[Row], int]:
        """The window at its last anchor before the row `at`, the rows since, and where `at` lies among those."""
        past, first = type(self)(self.late), self.anchors[0].steps
        past.anchors = [anchor for anchor in self.anchors if anchor.steps - first <= at]
        kept = past.anchors[-1].steps - first
        past.rows = self.rows[:kept]
        return past, self.rows[kept:], at - kept

    def count_settled(self, rows: Rows, last: float | None) -> int:
        """How many of the rows come first, in order, and end out of reach, so that they never need a replay."""
        if not len(index := rows.index) or (last is not None and index[0] < last):
            return 0
        is_next = index == np.minimum.accumulate(index[::-1])[::-1]
        ordered, latest = len(index) if is_next.all() else int(is_next.argmin()), float(index.max())
        return bisect.bisect_left(index[:ordered], True, key=lambda at: self.reaches(rows.timeline, at, latest))

    def export(self) -> Tree:
        rows = [[row.index, row.y.tolist(), row.inputs] for row in self.rows]
        return {"anchors": [list(anchor) for anchor in self.anchors], "rows": rows}

    def restore(self, saved: Tree) -> None:
        self.anchors = [Anchor(*anchor) for anchor in saved["anchors"]]
        self.rows = [Row(index + 0, np.array(y, float), dict(inputs)) for index, y, inputs in saved["rows"]]


class Edits:
    """A window's `rows` with some replaced or added, from `first` on. `before` has each as it was."""

    def __init__(self, window: Window[Copy]) -> None:
        self.rows, self.before, self.first = list(window.rows), list(window.rows), len(window.rows) - 1

    def find(self, index: float, named: Array | None) -> int | None:
        """The number of the last row at `index`; by preference, of one that has any `named` entry."""
        places = range(*(bisect.bisect(self.rows, index + side, key=_INDEX) for side in (-_SLACK, _SLACK)))
        holding = [at for at in places if named is not None and not np.isnan(self.rows[at].y[named]).all()]
        return (holding or places)[-1] if places else None

    def replace(self, at: int, row: Row) -> None:
        self.rows[at], self.first = row.copy(), min(self.first, at)

    def insert(self, row: Row) -> None:
        at, row = bisect.bisect(self.rows, row.index, key=_INDEX), row.copy()
        self.rows.insert(at, row)
        self.before.insert(at, row._replace(y=np.full(len(row.y), np.nan)))
        self.first = min(self.first, at)


def begun_earlier(timeline: Timeline, index: float) -> Timeline:
    """The same timeline with its origin at a position before the first."""
    return replace(timeline, origin=None).begun(read_times(timeline.labels(np.array([index], float))))
