"""What a monitor says: of one observation, of an incident, and of many observations."""

import dataclasses
import datetime
import math
from typing import Any, NamedTuple

import numpy as np

from streamssm.core.series import frame
from streamssm.core.timeline import Timeline
from streamssm.core.types import Array
from streamssm.monitoring.incidents import OPENED

STATUSES = ("open", "opened", "updated", "closed")
KINDS = ("", "spike", "level", "slope", "variance", "regime")


@dataclasses.dataclass(frozen=True, slots=True)
class Event:
    """An incident was opened, updated or closed.

    `kind` is "spike", "level", "slope", "variance" or "regime". `size` is in the data's units (for a slope, per step),
    but for a variance it is the ratio of standard deviations. `value` came where `expected` was forecast and `lower`
    to `upper` would have been ordinary; these and `score` are of the incident's strangest reported observation.
    `lasting` says that a change was confirmed and has not been undone.

    `onset` is a position, as `changepoint` is, and `onset_time` the same as a time. `time` and `step` (which counts
    the stream's rows from 0) are those of the observation that brought the event. `key` is set by a bank.
    """

    id: int
    status: str
    kind: str
    onset: Any
    size: float
    value: float
    expected: float
    lower: float
    upper: float
    score: float
    lasting: bool
    onset_time: Any
    time: Any
    step: int
    key: Any = None

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON can hold them: dates as ISO text, and None for an unbounded range."""
        fields = {name: _jsonable(getattr(self, name)) for name in self.__slots__}
        return {name: value for name, value in fields.items() if name != "key" or value is not None}

    def __str__(self) -> str:
        size = f"x{self.size:.3g}" if self.kind == "variance" else f"{self.size:+.4g}"
        return (
            f"{'' if self.key is None else f'{self.key}: '}incident {self.id} {self.status} at {self.time}: "
            f"{self.kind} {size} since {self.onset_time}; "
            f"saw {self.value:.6g}, expected {self.expected:.6g} ({self.lower:.6g} to {self.upper:.6g})"
        )


def _jsonable(value: Any) -> Any:
    if isinstance(value, datetime.date):
        return value.isoformat()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def place(timeline: Timeline, position: float, first: float) -> Any:
    """A position as it is reported: a date, or steps from the stream's first observation."""
    return timeline.place(position if timeline.dated else position - first)


def event_of(incident: Any, timeline: Timeline, first: float, key: Any = None) -> Event:
    onset = float(incident["onset"])
    numbers = [float(incident[name]) for name in ("size", "value", "expected", "lower", "upper", "score")]
    size, value, expected, lower, upper, score = numbers
    return Event(
        id=int(incident["id"]),
        status=STATUSES[incident["status"]],
        kind=KINDS[incident["kind"]],
        onset=place(timeline, onset, first),
        size=size,
        value=value,
        expected=expected,
        lower=lower,
        upper=upper,
        score=score,
        lasting=bool(incident["lasting"]),
        onset_time=timeline.label(onset),
        time=timeline.label(incident["position"]),
        step=int(incident["step"]),
        key=key,
    )


class Report(NamedTuple):
    """What a monitor makes of one observation.

    A `score` of s means that so strange a step is expected once in about 10**s; it is 0 for a missing value. `alarm`
    is true only where an incident opens. `changepoint` is None, or where a lasting change, confirmed just now, began.
    `expected` was the forecast, and a value outside `lower` to `upper` is strange by itself.
    """

    score: float
    alarm: bool
    changepoint: Any
    events: list[Event]
    expected: float
    lower: float
    upper: float


class Reports:
    """What a monitor makes of many observations.

    `score`, `alarm`, `expected`, `lower` and `upper` have one entry a row. `events` and `changepoints` are lists, and
    `event_rows` and `changepoint_rows` say which row brought each. `reports[i]` is row i's `Report`.
    """

    def __init__(self, y: Array, out: Array, events: list[Event], changepoints: list[Any], labels: Any = None) -> None:
        self.y = y
        self.score, self.expected, self.lower, self.upper = out[:4]
        self.alarm = out[5] == OPENED
        self.events, self.event_rows = events, np.flatnonzero(out[5])
        self.changepoints, self.changepoint_rows = changepoints, np.flatnonzero(~np.isnan(out[4]))
        self._labels = labels

    def __len__(self) -> int:
        return len(self.score)

    def __getitem__(self, row: int) -> Report:
        row = range(len(self))[row]
        changepoints = self.changepoints[slice(*np.searchsorted(self.changepoint_rows, [row, row + 1]))]
        events = self.events[slice(*np.searchsorted(self.event_rows, [row, row + 1]))]
        score, expected, lower, upper = (float(v[row]) for v in (self.score, self.expected, self.lower, self.upper))
        return Report(score, bool(self.alarm[row]), next(iter(changepoints), None), events, expected, lower, upper)

    def to_pandas(self) -> Any:
        """A data frame with a row for each observation, indexed as y was, else by the times that were given."""
        columns = {name: getattr(self, name) for name in ("y", "expected", "lower", "upper", "score", "alarm")}
        return frame(columns, np.arange(len(self)) if self._labels is None else self._labels)

    def __repr__(self) -> str:
        return f"<Reports of {len(self)} rows: {self.alarm.sum()} alarms, {len(self.changepoints)} change points>"
