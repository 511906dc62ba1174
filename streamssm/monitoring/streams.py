"""Streams in numbered slots, and the rows that go through them. A `Monitor` has one slot, and a bank many."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Self

import numpy as np

from streamssm._jit.decorators import entry_point
from streamssm.core.errors import DataError
from streamssm.core.rows import Step, plain
from streamssm.core.timeline import Timeline
from streamssm.core.types import Array, Time, Tree
from streamssm.monitoring import counters, engine, excursions, incidents, options, upkeep
from streamssm.monitoring.clock import NUMBERS, is_same_kind, position_of_step, read_position, timeline_for
from streamssm.monitoring.detectors import joint
from streamssm.monitoring.engine import ROW, STREAM
from streamssm.monitoring.events import event_of
from streamssm.monitoring.forecasters.filtered import UNPROVEN_GATE, FilterForecaster
from streamssm.monitoring.metrics import CELL, METRIC
from streamssm.monitoring.report import Bands, Event, Key, Reports, When
from streamssm.monitoring.rules import LEAST_EVERY
from streamssm.monitoring.settings import Record
from streamssm.monitoring.state import as_bytes, export_records, restore_records, verify
from streamssm.monitoring.values import Names

_STATE = np.zeros(0, STREAM), np.zeros((0, 1), METRIC)  # examples of the engine's arguments
_ROWS = np.zeros(0, ROW), np.zeros((0, 1), CELL), 0


@cache
def _compiled_run(for_vectors: bool) -> Callable[..., int]:
    return entry_point(engine.run, *_STATE, np.zeros((0, 0, 0, 0)) if for_vectors else None, *_ROWS)


@cache
def _compiled_finish() -> Callable[..., None]:
    return entry_point(engine.finish, *_STATE, *_ROWS)


class Table:
    """Rows on their way through the engine, and the events that they have brought."""

    def __init__(
        self, slots: Array | int, y: Array, positions: Array | float, offsets: Array | float, mode: int
    ) -> None:
        self.rows, self.cells = np.zeros(len(y), ROW), np.zeros(y.shape, CELL)
        self.rows["stream"], self.rows["position"], self.rows["offset"] = slots, positions, offsets
        self.rows["mode"], self.rows["switch"], self.rows["changepoint"] = mode, np.nan, np.nan
        self.cells["y"], self.cells["sd"] = y, 1.0
        self.cells["expected"] = self.cells["lower"] = self.cells["upper"] = np.nan
        self.slots, self.is_unfinished = self.rows["stream"], self.rows["is_unfinished"]
        self.events: list[tuple[int, Event]] = []


class Streams:
    """The records of streams that have the same metrics and the same kind of time.

    Slots that are not in use hold old records or zeros. `keys` and `forecasters` have an entry for each slot.
    """

    def __init__(self, capacity: int = 0, width: int = 1) -> None:
        self.records = np.zeros(capacity, STREAM)
        self.keys: list[Key | None] = [None] * capacity
        self.forecasters: list[FilterForecaster | None] = [None] * capacity
        self.timeline: Timeline | None = None  # from the first row on
        self.pause_kind: Timeline | None = None  # of pauses that were given before it
        self.names: Names = None
        self.has_width = False  # whether a value has fixed the number of metrics
        self._allocate_metrics(width)

    def _allocate_metrics(self, width: int) -> None:
        self.metrics = np.zeros((len(self.records), width), METRIC)
        self.covariances = np.zeros((len(self.records), *joint.shape_for(width)))

    @property
    def width(self) -> int:
        return int(self.metrics.shape[1])

    # Slots.

    def grow(self, capacity: int) -> None:
        """Makes room in place, so that a large bank is never held twice; or in a copy, if its arrays are shared."""
        n = len(self.records)
        for name in ("records", "metrics", "covariances"):
            array = vars(self).pop(name)
            try:
                array.resize((capacity, *array.shape[1:]))
            except ValueError:
                array, old = np.zeros((capacity, *array.shape[1:]), array.dtype), array
                as_bytes(array)[:n] = as_bytes(old)
            setattr(self, name, array)
        self.keys += [None] * (capacity - n)
        self.forecasters += [None] * (capacity - n)

    def start(self, slots: Sequence[int], template: Array, used: bool) -> None:
        """Starts new streams with the options of a record. Slots that have not been `used` are left unwritten."""
        as_bytes(self.records)[slots] = as_bytes(template)
        if used:
            as_bytes(self.metrics)[slots], self.covariances[slots] = 0, 0.0

    def select(self, slots: Sequence[int] | Array, copy_filters: bool = True) -> Self:
        """A copy of these streams."""
        other = type(self)(len(slots), self.width)
        other.put(np.arange(len(slots)), self, slots, copy_filters)
        return other

    def check_suits(self, other: "Streams") -> None:
        """Refuses streams that cannot lie beside these."""
        ours, theirs = self.timeline or self.pause_kind, other.timeline or other.pause_kind
        if ours and theirs and not is_same_kind(ours, theirs):
            raise DataError("the monitor's times are of another kind (numbers, dates, zoned dates) than the bank's")
        if self.has_width and other.has_width and (self.width, self.names) != (other.width, other.names):
            raise DataError(
                f"the monitor watches {other.names or other.width} metrics, and the bank {self.names or self.width}"
            )

    def put(self, slots: Array, other: "Streams", theirs: Sequence[int] | Array, copy_filters: bool = True) -> None:
        """Copies the other's streams into these slots."""
        if other.has_width:
            self.fix_width(other.width, other.names)
        self.timeline, self.pause_kind = self.timeline or other.timeline, self.pause_kind or other.pause_kind
        as_bytes(self.records)[slots] = as_bytes(other.records)[theirs]
        fits = other.width == self.width  # or else the other's metrics have seen nothing
        as_bytes(self.metrics)[slots] = as_bytes(other.metrics)[theirs] if fits else 0
        self.covariances[slots] = other.covariances[theirs] if fits else 0.0
        for slot, source in zip(slots.tolist(), theirs, strict=True):
            own = other.forecasters[source]
            if own and copy_filters:
                own = FilterForecaster.restore(own.export() | {"filter": own.filter.copy()})
            self.keys[slot], self.forecasters[slot] = other.keys[source], own

    def fix_width(self, width: int, names: Names) -> None:
        if not self.has_width and width != self.width:
            self._allocate_metrics(width)
        self.has_width, self.names = True, self.names or names

    def check_times(self, timeline: Timeline | None, duration: str | None = None) -> None:
        """Refuses first times that do not suit the options or the pauses."""
        if timeline is None or self.timeline is not None:
            return
        if not timeline.dated and (name := duration or options.duration_in(self.records)):
            raise DataError(f"{name} is a duration, so each row needs a date as its time; or give {name} in steps")
        if self.pause_kind and not is_same_kind(self.pause_kind, timeline):
            raise DataError("the times are of another kind (numbers, dates, zoned dates) than those of the pause")

    # Rows.

    def bound_engine(self) -> tuple[Callable[..., int], tuple[Array, Array, Array | None]]:
        """`engine.run` and its first arguments, for as long as the slots and the width stay as they are."""
        for_vectors = self.width > 1
        return _compiled_run(for_vectors), (self.records, self.metrics, self.covariances if for_vectors else None)

    def run(self, table: Table, start: int = 0, stop: int | None = None) -> None:
        """Takes the table's rows, whose values are rates already if they are of counters."""
        table.rows["dated"][start:stop] = bool((kind := self.timeline or self.pause_kind) and kind.dated)
        run, state = self.bound_engine()
        arrays = *state, table.rows[:stop], table.cells[:stop]
        i = run(*arrays, start)
        while i >= 0:
            if events := self.finish(table, i):
                table.events += [(i, event) for event in events]
            i = run(*arrays, i + 1)

    def finish(self, table: Table, i: int) -> list[Event]:
        """Does what the engine left undone when it stopped at row i, and returns the row's events."""
        if table.is_unfinished[i]:
            _compiled_finish()(self.records, self.metrics, table.rows, table.cells, i)
        slot = int(table.slots[i])
        if not upkeep.catch_up(self.records, self.metrics, slot):
            return []
        log = self.records[slot]["incidents"]
        return [self.event(slot, incident) for incident in log["events"][: log["event_count"]]]

    def begin(self, timeline: Timeline | None, y: Array, names: Names) -> None:
        """Lets the first rows fix the kind of time and the metrics."""
        self.check_times(timeline)
        self.timeline = self.timeline or timeline
        if not self.has_width and (names or y.shape[1] > 1 or not np.isnan(y).all()):
            self.fix_width(y.shape[1], names)

    def take_alone(self, table: Table, has_counters: bool, start: int = 0, stop: int | None = None) -> None:
        """Takes rows of streams without a filter."""
        if has_counters:
            counters.to_rates(self.records, self.metrics, table.rows[start:stop], table.cells[start:stop])
        self.run(table, start, stop)

    def take_filtered(self, table: Table, i: int, values: Array, step: Step, names: Names, trial: bool = False) -> None:
        """Takes row i through its stream's filter and the engine, or raises and changes nothing.

        A `trial` leaves the filter as it is, and so cannot know of a switch of regime.
        """
        row, slot = table.rows[i], int(table.slots[i])
        s, forecaster = self.records[slot], self.forecasters[slot]
        assert forecaster is not None
        timeline = self.timeline or timeline_for(step.timeline.dated, step.timeline.zone)
        self.check_times(timeline)
        if timeline.dated != step.timeline.dated:
            raise DataError("the times of one key are dates, and those of another are numbers")
        position, _ = row["position"], row["offset"] = position_of_step(step.timeline, step.index)
        readings = None
        if s["rules"]["counter"]:
            values, readings = self._rates(table, i, values)
        pauses = s["rules"]["pauses"][: s["rules"]["pause_count"]].tolist()
        paused = any(start <= position < end for start, end in pauses)
        try:
            seen = forecaster.outlook(values, step)
            if self.has_width and len(seen.y) != self.width and not np.isnan(seen.y).all():
                raise DataError(f"the filter forecasts {len(seen.y)} values, but the monitor watches {self.width}")
            gate = (s["gate"][0] or -UNPROVEN_GATE, s["gate"][1] or UNPROVEN_GATE)
            taken = seen._replace(y=np.full_like(seen.y, np.nan)) if paused else seen
            given = np.full_like(values, np.nan) if paused else values
            revision = 0.0 if trial else forecaster.take(given, step, taken, gate, bool(s["is_following"]))
        except DataError:
            if readings is not None:
                self.metrics[slot][["counter", "counter_at", "counter_rows"]] = readings
            raise
        self.timeline = timeline
        if not np.isnan(seen.y).all():
            self.fix_width(len(seen.y), names if seen.is_forecast else None)
            if not trial and not paused:
                row["switch"] = forecaster.switch(position, self.every(slot), self._least_span(slot))
        if table.cells.shape[1:] != (self.width,):
            table.cells = Table(0, np.full((len(table.rows), self.width), np.nan), 0.0, 0.0, 0).cells
        sd = forecaster.sd
        if len(seen.y) == self.width:
            cells, sd = table.cells[i], self._steady_sd(slot, forecaster.sd, seen.sd)
            cells["y"], cells["mean"], cells["sd"], cells["revision"] = seen.y, seen.mean, sd, revision
        self.run(table, i, i + 1)
        if not trial:
            forecaster.sd = sd if self.records["is_following"][slot] else None
            if row["changepoint"] == row["changepoint"]:
                self.follow_change(slot, float(table.cells["sd"][i, 0]))

    def _steady_sd(self, slot: int, before: Array | None, now: Array) -> Array:
        """The sds that divide a filter's errors. While the filter is far along an excursion, they stay as `before`.

        Its revisions are added up in those units, so a changing sd would change the size of the excursion.
        """
        if before is None or before.shape != now.shape or not self.records["is_following"][slot]:
            return now
        is_far = self.metrics["most_absorbed"][slot] * self.metrics["unit"][slot] > excursions.ORDINARY
        return np.where(is_far & (before > 0), before, now)

    def follow_change(self, slot: int, sd: float) -> None:
        """After a change point, helps the stream's filter over a lasting change. `sd` is that of its last forecast."""
        incident, forecaster = self.records[slot]["incidents"]["current"], self.forecasters[slot]
        if forecaster is not None and incident["lasting"] and self.width == 1:
            left = incident["size"] - self.metrics["absorbed"][slot, 0] * self.metrics["unit"][slot, 0] * sd
            kind = {incidents.LEVEL: "level", incidents.SLOPE: "slope"}.get(int(incident["kind"]), "")
            forecaster.loosen(kind, float(left if kind == "level" else incident["size"]), sd)

    def _rates(self, table: Table, i: int, readings: Array) -> tuple[Array, Array]:
        """The rates of row i's counters, and what the stream knew of them before."""
        if not np.isnan(readings).all():
            self.fix_width(len(readings), self.names)
        before = self.metrics[int(table.slots[i])][["counter", "counter_at", "counter_rows"]].copy()
        cells = np.zeros((1, self.width), CELL)
        cells["y"] = readings
        counters.to_rates(self.records, self.metrics, table.rows[i : i + 1], cells)
        return cells["y"][0].copy(), before

    def tick(self, slots: Array, time: Time) -> Table:
        """Moves the clock of these streams without a row."""
        timeline, position, offset = read_position(self.timeline, time)
        if math.isnan(position):
            raise DataError("tick needs a time")
        self.check_times(timeline)
        self.pause_kind = self.pause_kind or timeline  # a tick does not fix the zone, but it does the kind of time
        table = Table(slots, np.full((len(slots), self.width), np.nan), position, offset, engine.TICK)
        self.run(table)
        return table

    # Rules.

    def every(self, slot: int) -> float:
        size, is_duration = self.records["rules"]["false_alarm_every"][slot].tolist()
        return (
            max(size / (float(self.records["pace"]["step"][slot]) or 1.0), LEAST_EVERY) if is_duration else float(size)
        )

    def _least_span(self, slot: int) -> float:
        """The distance between the first and the last position of something that lasts `min_duration`, less jitter."""
        size, is_duration = self.records["rules"]["min_duration"][slot].tolist()
        step = float(self.records["pace"]["step"][slot]) or 1.0
        return (math.ceil((size / step if is_duration else size) - 1e-9) - 1.5) * step

    def checked_options(self, template: Array, given: Tree) -> Array:
        """A copy of the record with these options, which must suit the streams' times."""
        changed = as_bytes(template).copy().reshape(-1).view(STREAM)
        options.set_options(changed, given)
        if self.timeline and not self.timeline.dated and (name := options.duration_in(changed)):
            raise ValueError(f"{name} is a duration, but the rows so far have had no dates; give it in steps")
        return changed

    def configure(self, slots: Array, given: Tree) -> None:
        """Changes the options of these streams, or raises and changes nothing."""
        chosen = as_bytes(self.records)[slots].reshape(-1).view(STREAM)
        changed = self.checked_options(chosen, given)
        if ((changed["rules"]["counter"] != chosen["rules"]["counter"]) & (chosen["pace"]["rows"] > 0)).any():
            raise ValueError("counter cannot change once rows have come, since all that was learnt is of other values")
        as_bytes(self.records)[slots] = as_bytes(changed)
        if "seasons" in given:
            self.metrics["baseline"]["history"]["next_search"][slots] = 0

    def pause(self, records: Sequence[Record], start: Time, end: Time, latest: float) -> None:
        """Adds a pause to each of these records, or raises and changes nothing. Those that ended by `latest` may go."""
        kind, first, _ = read_position(self.timeline or self.pause_kind, start)
        last = read_position(kind, end)[1]
        if not first <= last:
            raise DataError(f"a pause needs a start and an end that is not before it, not {start} and {end}")
        for record, pauses in [(record, options.pauses_with(record, first, last, latest)) for record in records]:
            record["rules"]["pauses"][: len(pauses)], record["rules"]["pause_count"] = pauses, len(pauses)
        self.pause_kind = kind

    # Results.

    def place(self, slot: int, position: float) -> When:
        """A position as it is reported: a date, or steps from the stream's first observation."""
        timeline, forecaster = self.timeline or self.pause_kind or NUMBERS, self.forecasters[slot]
        if timeline.dated:
            return timeline.place(position)
        if forecaster is None:
            return plain(position - self.records["pace"]["first"][slot])
        return plain(forecaster.handle.timeline.position(position))

    def event(self, slot: int, incident: Record) -> Event:
        timeline, filtered = self.timeline or self.pause_kind or NUMBERS, self.forecasters[slot] is not None
        return event_of(
            incident, self.metrics[slot], self.names, filtered, timeline, partial(self.place, slot), self.keys[slot]
        )

    def open_incidents(self, slot: int) -> list[Event]:
        """An absence comes first."""
        log = self.records[slot]["incidents"]
        return [self.event(slot, log[name]) for name in ("absence", "current") if log[name]["is_open"]]

    def reports(self, table: Table, stop: int | None = None) -> Reports:
        rows, cells = table.rows[:stop], table.cells[:stop]
        changed = np.flatnonzero(~np.isnan(rows["changepoint"])).tolist()
        onsets = [(i, self.place(int(rows["stream"][i]), float(rows["changepoint"][i]))) for i in changed]
        bands = Bands(*(cells[name].copy() for name in Bands._fields))
        leading = rows["leader"].astype(np.intp)
        return Reports(cells["y"].copy(), rows["score"].copy(), leading, bands, table.events, onsets, self.names)

    # Checkpoints.

    def export(self, count: int | None = None) -> Tree:
        """The first `count` streams, by default all."""
        return {
            "records": export_records(self.records[:count]),
            "metrics": export_records(self.metrics[:count]),
            "covariances": self.covariances[:count],
            "width": self.width,
            "has_width": self.has_width,
            "names": self.names,
            "timeline": self.timeline and self.timeline.export(),
            "pause_kind": self.pause_kind and self.pause_kind.export(),
            "forecasters": [own and own.export() for own in self.forecasters[:count]]
            if any(self.forecasters)
            else None,
        }

    @classmethod
    def restore(cls, saved: Tree) -> Self:
        self, n, width = cls(), len(saved["covariances"]), int(saved["width"])
        self.records = restore_records(saved["records"], STREAM, (n,))
        self.metrics = restore_records(saved["metrics"], METRIC, (n, width))
        self.covariances, self.has_width, self.names = saved["covariances"], bool(saved["has_width"]), saved["names"]
        self.timeline, self.pause_kind = (saved[k] and Timeline.restore(saved[k]) for k in ("timeline", "pause_kind"))
        self.keys = [None] * n
        self.forecasters = [own and FilterForecaster.restore(own) for own in saved["forecasters"] or [None] * n]
        return self

    def verify(self) -> None:
        n = len(self.records)
        if (self.covariances.shape, self.covariances.dtype) != ((n, *joint.shape_for(self.width)), np.float64):
            raise ValueError("the covariances do not match the metrics")
        if self.width < 1 or len(self.names or range(self.width)) != self.width:
            raise ValueError("the names do not match the metrics")
        if [own is not None for own in self.forecasters] != (self.records["filtered"] != 0).tolist():
            raise ValueError("the filters do not match the streams")
        verify(self.records, self.metrics)
