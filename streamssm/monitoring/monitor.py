"""The monitor of one stream."""

import dataclasses
import io
import math
from typing import Any, Self

import numpy as np

from streamssm.core.checkpoints import Saveable, read_checkpoint, write_checkpoint
from streamssm.core.errors import CheckpointError, DataError, ModelError
from streamssm.core.labels import pandas_index
from streamssm.core.timeline import Timeline
from streamssm.core.times import is_date_index
from streamssm.core.types import Tree
from streamssm.filters.base import Filter
from streamssm.filters.series import first_rows, read_observation
from streamssm.monitoring import engine
from streamssm.monitoring.baseline import PLAIN
from streamssm.monitoring.batch import read_values, refuse_inputs, take_rows
from streamssm.monitoring.clock import NUMBERS, read_position, read_positions
from streamssm.monitoring.incidents import OPENED
from streamssm.monitoring.report import Event, Report, Reports, event_of, place
from streamssm.monitoring.state import (
    copy_states,
    export_states,
    fresh_states,
    read_every,
    restore_states,
    verify_states,
)
from streamssm.monitoring.steering import Steering, trial_score

_new_report = tuple.__new__  # a named tuple's own constructor costs as much as the whole step


class Portable(Saveable):
    """Also saved to bytes, for a store that is not a file."""

    def to_bytes(self) -> bytes:
        """The checkpoint that `save` would write."""
        file = io.BytesIO()
        write_checkpoint(self, file)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes, model: Any = None) -> Self:
        """Undoes `to_bytes`. `model` is as for `streamssm.load`."""
        item = read_checkpoint(io.BytesIO(data), "the data", model)[0]
        if not isinstance(item, cls):
            raise CheckpointError(f"the data hold a {type(item).__name__}, not a {cls.__name__}")
        return item


class Monitor(Portable, tag="Monitor"):
    """Watches a stream for spikes and for changes of level, slope, variance and regime, with one alarm an incident.

    Without a `filter` it needs no tuning: it learns the stream's level, trend, cycle and noise, and takes rows at any
    spacing. Given a filter, it judges that filter's forecast errors, and updates the filter itself.
    `false_alarm_every` is the mean number of observations between false incidents.

    >>> import numpy as np
    >>> import streamssm as ssm
    >>> y = np.random.default_rng(0).normal(size=1000) + 5 * (np.arange(1000) >= 500)
    >>> reports = ssm.Monitor().run(y)
    >>> [(event.status, event.kind, event.onset) for event in reports.events]
    [('opened', 'spike', 500), ('updated', 'level', 500), ('closed', 'level', 500)]
    """

    def __init__(self, filter: Filter | None = None, false_alarm_every: float = 5_000) -> None:
        if filter is not None and not isinstance(filter, Filter):
            raise ModelError(f"Monitor takes a filter, such as KalmanFilter(model), or None; not {filter!r:.200}")
        self._filter = filter
        self._states = fresh_states(1, read_every(false_alarm_every), filter is not None)
        self._steering = Steering()
        self._table = engine.blank_table(1)
        self._cells: Any = self._table.reshape(-1).data  # quicker to index than an array
        self._timeline: Timeline | None = None  # of a monitor without a filter, from its first row on

    @property
    def filter(self) -> Any:
        """The filter that it updates, or None."""
        return self._filter

    @property
    def false_alarm_every(self) -> float:
        return float(self._states["every"][0])

    @property
    def steps(self) -> int:
        """The number of updates so far."""
        return int(self._states["steps"][0])

    @property
    def time(self) -> Any:
        """The latest time so far, a number or a `datetime`; None before the first observation."""
        return self._clock()[0].label(self._states["latest"][0]) if self.steps else None

    @property
    def period(self) -> int | None:
        """The length in steps of the cycle that the forecasts use now, if they use one."""
        baseline = self._states["baseline"][0]
        return int(baseline["season"]["period"]) if baseline["best"] >= PLAIN else None

    @property
    def incident(self) -> Event | None:
        """The incident that is open, with the status "open", or None."""
        incident = self._states["incident"][0]
        return dataclasses.replace(event_of(incident, *self._clock()), status="open") if incident["is_open"] else None

    def update(self, y: Any, inputs: Any = None, time: Any = None) -> Report:
        """Takes one observation; NaN or None is missing. On a `DataError` nothing has changed."""
        if self._filter is not None:
            result = self._steering.take(self._filter, self._states, *self._filter._read(y, inputs, time))
        else:
            value = float(y) if type(y) is int and abs(y) < 1e308 else y
            if not isinstance(value, float) or math.isinf(value):
                value = read_observation(y, 1)[0]
            if inputs is not None:
                refuse_inputs(inputs)
            self._timeline, position = read_position(self._timeline, time)
            cells = self._cells
            cells[engine.Y], cells[engine.POSITION] = value, position
            engine.run(self._states, self._table, 0)
            result = cells[engine.SCORE :].tolist()
        score, expected, lower, upper, onset, status = result
        changepoint = place(self._clock()[0], onset, self._clock()[1]) if onset == onset else None
        events = [event_of(self._states["incident"][0], *self._clock())] if status else []
        return _new_report(Report, (score, status == OPENED, changepoint, events, expected, lower, upper))

    def score(self, y: Any, inputs: Any = None, time: Any = None) -> float:
        """The score that `update` would give, regime switches aside. Nothing changes."""
        if self._filter is not None:
            return trial_score(self._filter, self._states, *self._filter._read(y, inputs, time))
        refuse_inputs(inputs)
        table = engine.blank_table(1)
        table[engine.Y], table[engine.POSITION] = read_observation(y, 1), read_position(self._timeline, time)[1]
        engine.run(copy_states(self._states), table, 0)
        return float(table[engine.SCORE, 0])

    def run(self, ys: Any, inputs: Any = None, time: Any = None) -> Reports:
        """Takes many observations, as `update` would in a loop. A pandas index of dates is their time.

        A bad row raises a `DataError` with its `index`. The rows before it stay taken, and are the error's `result`.
        """
        ys = ys if hasattr(ys, "__len__") or np.isscalar(ys) else list(ys)
        reports, error = (
            self._run_alone(ys, inputs, time) if self._filter is None else self._run_filter(ys, inputs, time)
        )
        if error is not None:
            error.result = reports
            raise error
        return reports

    def with_filter(self, filter: Filter) -> Self:
        """A copy that goes on with another filter, and keeps all that was learnt and any open incident.

        The filter must have reached the same time as the present one, as a refitted one has.
        """
        if self._filter is None:
            raise ModelError("this monitor has no filter to replace; it tunes itself as it goes")
        if not isinstance(filter, Filter):
            raise ModelError(f"with_filter takes a filter, not {filter!r:.200}")
        if filter.time != self._filter.time:
            raise ModelError(f"the new filter is at time {filter.time}, but the monitor's is at {self._filter.time}")
        if filter._index != self._filter._index:
            raise ModelError("the new filter counts its steps from another first time than the monitor's does")
        return self._from_snapshot(self._snapshot() | {"filter": filter})

    def __repr__(self) -> str:
        incident, around = self.incident, "" if self._filter is None else f" around {type(self._filter).__name__}"
        return (
            f"<Monitor{around}, false_alarm_every={self.false_alarm_every:g}: steps={self.steps}"
            f"{f', incident {incident.id} ({incident.kind}) is open' if incident else ''}>"
        )

    def _clock(self) -> tuple[Timeline, float]:
        """The timeline, and the position from which steps are counted."""
        if self._filter is not None:
            return self._filter._timeline, 0.0
        return self._timeline or NUMBERS, float(self._states["first"][0])

    def _run_alone(self, ys: Any, inputs: Any, time: Any) -> tuple[Reports, DataError | None]:
        refuse_inputs(inputs)
        if time is None and is_date_index(pandas_index(ys)):
            time = pandas_index(ys)
        error = None
        while True:
            try:
                y = read_values(ys)
                timeline, positions = read_positions(self._timeline, time, len(y))
                break
            except DataError as failure:
                if failure.index is None:
                    raise
                error, ys, time = failure, first_rows(ys, failure.index), first_rows(time, failure.index)
        self._timeline = timeline
        labels = pandas_index(ys) if time is None else time
        return take_rows(self._states, np.zeros(len(y), np.int64), y, positions, timeline, labels=labels), error

    def _run_filter(self, ys: Any, inputs: Any, time: Any) -> tuple[Reports, DataError | None]:
        f = self.filter
        series, error = f._read_until_bad(ys, inputs, time)
        out, events, changepoints = np.empty((6, len(series))), [], []
        for i, step in enumerate(series.rows):
            try:
                out[:, i] = self._steering.take(f, self._states, series.observations[i].copy(), step)
            except DataError as failure:
                out, error = out[:, :i], failure.at(i)
                break
            if out[5, i]:
                events.append(event_of(self._states["incident"][0], f._timeline, 0.0))
            if not np.isnan(out[4, i]):
                changepoints.append(f._timeline.place(out[4, i]))
        labels = series.time if series.labels is None else series.labels
        return Reports(series.y[: out.shape[1]], out, events, changepoints, labels[: out.shape[1]]), error

    def _snapshot(self) -> Tree:
        return {
            "filter": self._filter,
            "steering": dataclasses.asdict(self._steering),
            "timeline": self._timeline and self._timeline.export(),
            "state": export_states(self._states),
        }

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        self = cls(snapshot["filter"])
        self._states, self._steering = restore_states(snapshot["state"]), Steering(**snapshot["steering"])
        self._timeline = snapshot["timeline"] and Timeline.restore(snapshot["timeline"])
        return self

    def _verify(self) -> None:
        if len(self._states) != 1 or bool(self._states["filtered"][0]) != (self._filter is not None):
            raise ValueError("the state is not that of this monitor")
        verify_states(self._states)
