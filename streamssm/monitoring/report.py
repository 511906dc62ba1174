"""What a monitor says: of one observation, of an incident, and of many observations."""

import dataclasses
import datetime
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from streamssm.core.floats import user_shape
from streamssm.core.series import frame
from streamssm.core.types import Array, Json, Tree
from streamssm.monitoring.values import Names

if TYPE_CHECKING:
    import pandas as pd

Key: TypeAlias = str | int
When: TypeAlias = float | datetime.datetime


@dataclasses.dataclass(frozen=True, slots=True)
class Event:
    """An incident was opened, updated or closed.

    Attributes
    ----------
    id : int
        The incident's number in its stream, from 1.
    status : str
        "opened", "updated" or "closed"; or "open" for `Monitor.incident`.
    kind : str
        "spike", "level", "slope", "variance", "regime" or "absent".
    onset, onset_time : number or datetime
        Where it began: in steps from the first observation (a date if dates came in), and as a time.
    size : float
        In the data's units. For a slope it is per step, for a variance the ratio of standard deviations, and for an
        absence the number of steps without a value.
    value, expected, lower, upper, score : float
        The observation that the event tells of, its forecast, the range that would have been ordinary, and its score.
        For a vector they are those of the metric that contributed most.
    lasting : bool
        Whether a change was confirmed or accepted, and has not been undone.
    time, step : number or datetime, and int
        The time of the row that brought the event, and its number in the stream from 0.
    key : str, int or None
        The stream's key in a bank.
    recovered : bool or None
        On closing, whether the values came back, as against a new level being accepted. None before then.
    reason : str
        A sentence that says which detector fired, and against which baseline.
    contributions : dict or None
        For a vector, each metric's share of the score by name or index, the greatest first. The shares add up to 1.

    Examples
    --------
    >>> import streamssm as ssm
    >>> (event,) = ssm.Monitor().run([7.0] * 200 + [9.0]).events
    >>> event.status, event.kind, event.onset, event.size
    ('opened', 'spike', 200, 2.0)
    """

    id: int
    status: str
    kind: str
    onset: When
    size: float
    value: float
    expected: float
    lower: float
    upper: float
    score: float
    lasting: bool
    onset_time: When
    time: When
    step: int
    key: Key | None = None
    recovered: bool | None = None
    reason: str = ""
    contributions: dict[Key, float] | None = dataclasses.field(default=None, hash=False)

    def to_dict(self) -> Tree:
        """The fields as strict JSON can hold them: dates as ISO text, and None for a number that is not finite.

        `key` and `contributions` are left out where they are None.
        """
        fields = {field.name: _jsonable(getattr(self, field.name)) for field in dataclasses.fields(self)}
        return {
            name: value for name, value in fields.items() if value is not None or name not in ("key", "contributions")
        }

    def __str__(self) -> str:
        start = f"{'' if self.key is None else f'{self.key}: '}incident {self.id} {self.status} at {self.time}: "
        if self.kind == "absent":
            return f"{start}no value since {self.onset_time}"
        size = f"x{self.size:.3g}" if self.kind == "variance" else f"{self.size:+.4g}"
        metric = f" in {next(iter(self.contributions))!r}" if self.contributions else ""
        return (
            f"{start}{self.kind} {size}{metric} since {self.onset_time}; "
            f"saw {self.value:.6g}, expected {self.expected:.6g} ({self.lower:.6g} to {self.upper:.6g})"
        )


def _jsonable(value: object) -> Json:
    if isinstance(value, datetime.date):
        return value.isoformat()
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Report(NamedTuple):
    """What a monitor makes of one observation.

    Attributes
    ----------
    score : float
        A score of s means that so strange a step is expected once in about 10**s. It is 0 for a missing value.
    alarm : bool
        True only where an incident opens.
    changepoint : number, datetime or None
        Where a lasting change, confirmed just now, began.
    events : list of Event
        The incidents that were opened, updated or closed at this step.
    expected, lower, upper : float
        The forecast, and the range outside which a value is strange by itself. For a vector they are those of the
        metric that contributed most to the score.

    Examples
    --------
    >>> import streamssm as ssm
    >>> ssm.Monitor().update(7.0).alarm
    False
    """

    score: float
    alarm: bool
    changepoint: When | None
    events: list[Event]
    expected: float
    lower: float
    upper: float


class Bands(NamedTuple):
    """The forecast and the ordinary range of every metric, each of shape (n, width)."""

    expected: Array
    lower: Array
    upper: Array


class Reports:
    """What a monitor makes of many observations. `reports[i]` is row i's `Report`.

    Attributes
    ----------
    y : array of shape (n,) or (n, width)
        The values that were watched; for a counter, its rates.
    score, alarm, expected, lower, upper : arrays of shape (n,)
        As in `Report`.
    events, changepoints : lists
        In order. `event_rows` and `changepoint_rows` say which row brought each.
    leading : array of shape (n,)
        The index of the metric that contributed most to each score.
    bands : Bands
        The `expected`, `lower` and `upper` of every metric.
    names : list or None
        The metrics' names, if they came with names.
    labels : array, pandas index or None
        The index that y came with, or else the times that were given.
    skipped : dict
        For a bank with `errors="skip"`, why each row that was passed over was refused.
    """

    def __init__(
        self,
        y: Array,
        score: Array,
        leading: Array,
        bands: Bands,
        events: Sequence[tuple[int, Event]],
        changepoints: Sequence[tuple[int, When]],
        names: Names = None,
    ) -> None:
        self.y, self.score, self.leading, self.bands, self.names = user_shape(y), score, leading, bands, names
        self.expected, self.lower, self.upper = (band[np.arange(len(y)), leading] for band in bands)
        self.events, self.event_rows = [event for _, event in events], np.array([row for row, _ in events], np.intp)
        self.changepoints = [onset for _, onset in changepoints]
        self.changepoint_rows = np.array([row for row, _ in changepoints], np.intp)
        self.alarm = np.zeros(len(y), bool)
        self.alarm[[row for row, event in events if event.status == "opened"]] = True
        self.labels: Json = None
        self.skipped: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self.score)

    def __getitem__(self, row: int) -> Report:
        row = range(len(self))[row]
        changepoints = self.changepoints[slice(*np.searchsorted(self.changepoint_rows, [row, row + 1]))]
        events = self.events[slice(*np.searchsorted(self.event_rows, [row, row + 1]))]
        score, expected, lower, upper = (float(v[row]) for v in (self.score, self.expected, self.lower, self.upper))
        return Report(score, bool(self.alarm[row]), next(iter(changepoints), None), events, expected, lower, upper)

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame with a row for each observation, indexed as y was, else by the times that were given.

        A vector's metrics are the columns y[0], y[1], ..., or y[name] if they have names.
        """
        named = self.names and self.y.ndim > 1
        columns = {f"y[{name}]": self.y[:, j] for j, name in enumerate(self.names or ())} if named else {"y": self.y}
        columns |= {name: getattr(self, name) for name in ("expected", "lower", "upper", "score", "alarm")}
        return frame(columns, np.arange(len(self)) if self.labels is None else self.labels)

    def __repr__(self) -> str:
        return f"<Reports of {len(self)} rows: {self.alarm.sum()} alarms, {len(self.changepoints)} change points>"
