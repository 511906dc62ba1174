"""The quick way through a monitor for one plain number, which reuses one row and builds no arrays."""

import math
from typing import cast

import numpy as np

from streamssm.core.types import Time
from streamssm.monitoring import engine
from streamssm.monitoring.clock import position_of_step, read_position
from streamssm.monitoring.forecasters.filtered import UNPROVEN_GATE
from streamssm.monitoring.metrics import CELL
from streamssm.monitoring.report import Report
from streamssm.monitoring.state import as_bytes
from streamssm.monitoring.streams import Streams, Table

_new_report = tuple.__new__  # a named tuple's own constructor costs as much as the whole step
_ROW_FIELDS, _CELL_FIELDS = engine.ROW.names or (), CELL.names or ()
_POSITION, _OFFSET, _SCORE, _CHANGEPOINT = map(_ROW_FIELDS.index, ("position", "offset", "score", "changepoint"))
_Y, _MEAN, _SD, _EXPECTED, _LOWER, _UPPER = map(_CELL_FIELDS.index, ("y", "mean", "sd", "expected", "lower", "upper"))


class Shortcut:
    """For a monitor of one metric that has had a value. Each method returns None where the long way is needed."""

    def __init__(self, streams: Streams) -> None:
        self.streams, self.forecaster = streams, streams.forecasters[0]
        self.run, state = streams.bound_engine()
        self.table = table = Table(0, np.zeros((1, 1)), math.nan, math.nan, engine.ORDINARY)
        self.arrays = *state, table.rows, table.cells, 0
        # Memory views are quicker to index than arrays.
        self.row, self.cell = (
            cast("memoryview[float]", part.view(float).reshape(-1).data) for part in (table.rows, table.cells)
        )
        self.gate, self.is_following = streams.records["gate"][0].data, streams.records["is_following"].data
        self.has_time = False  # whether the row may hold a position, and not NaN for the next
        self.trial: Streams | None = None

    @classmethod
    def of(cls, streams: Streams) -> "Shortcut | None":
        rules, forecaster = streams.records[0]["rules"], streams.forecasters[0]
        needs_more = rules["counter"] or (forecaster and (rules["pause_count"] or forecaster.handle.outlook is None))
        return cls(streams) if streams.has_width and streams.width == 1 and not needs_more else None

    def update(self, y: float, time: Time | None) -> Report | None:
        row, cell = self.row, self.cell
        if self.forecaster is not None:
            if not self._take_into_filter(y, time):
                return None
        elif time is not None or self.has_time:
            _, row[_POSITION], row[_OFFSET] = read_position(self.streams.timeline, time)
            self.has_time = time is not None
        cell[_Y] = y
        if self.run(*self.arrays) < 0:
            return _new_report(Report, (row[_SCORE], False, None, [], cell[_EXPECTED], cell[_LOWER], cell[_UPPER]))
        streams = self.streams
        events, onset = streams.finish(self.table, 0), row[_CHANGEPOINT]
        alarm = bool(events) and any(event.status == "opened" for event in events)
        changepoint = streams.place(0, onset) if onset == onset else None
        if self.forecaster is not None:
            self.forecaster.sd = np.array([cell[_SD]]) if self.is_following[0] else None
            if changepoint is not None:
                streams.follow_change(0, cell[_SD])
        return _new_report(
            Report, (row[_SCORE], alarm, changepoint, events, cell[_EXPECTED], cell[_LOWER], cell[_UPPER])
        )

    def _take_into_filter(self, y: float, time: Time | None) -> bool:
        """Gives the filter an ordinary value that comes one step after the last."""
        forecaster, cell, gate = self.forecaster, self.cell, self.gate
        assert forecaster is not None
        handle = forecaster.handle
        if (outlook := handle.outlook) is None or self.is_following[0]:
            return False
        mean, var = outlook()
        sd = math.sqrt(var) if 0 < var < math.inf else math.nan
        if not (gate[0] or -UNPROVEN_GATE) <= (y - mean) / sd <= (gate[1] or UNPROVEN_GATE):
            return False
        if time is None:
            forecaster.filter.update(y)
        else:
            values, step = handle.read(y, None, time)
            if step.dt != 1:
                return False
            handle.accept(values, step)
        forecaster.strange_run, cell[_MEAN], cell[_SD] = 0, mean, sd
        self.row[_POSITION], self.row[_OFFSET] = position_of_step(handle.timeline, handle.index or 0)
        return True

    def score(self, y: float, time: Time | None) -> float | None:
        """Takes the value into a copy of the stream."""
        if self.forecaster is not None:
            return None
        if self.trial is None:
            self.trial = Streams(1)
            pairs = (self.trial.records, self.streams.records), (self.trial.metrics, self.streams.metrics)
            self.copies = [tuple(map(as_bytes, pair)) for pair in pairs]
        for copy, original in self.copies:
            copy[...] = original
        _, self.row[_POSITION], self.row[_OFFSET] = read_position(self.streams.timeline, time)
        self.cell[_Y], self.has_time = y, True
        self.run(self.trial.records, self.trial.metrics, *self.arrays[2:])
        return float(self.row[_SCORE])
