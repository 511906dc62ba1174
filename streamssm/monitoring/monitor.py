"""The monitor of one stream."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from streamssm.core.checkpoints import Saveable, read_checkpoint, write_checkpoint
from streamssm.core.errors import CheckpointError, DataError, ModelError
from streamssm.core.labels import index_of_rows
from streamssm.core.times import is_date_index
from streamssm.core.types import Array, Inputs, Json, Observation, Observations, Time, TimesLike, Tree
from streamssm.core.unread_dates import warn_of_unread_dates
from streamssm.filters.base import Filter
from streamssm.filters.handle import Handle
from streamssm.filters.series import first_rows, listed
from streamssm.models.base import BaseModel
from streamssm.monitoring import engine
from streamssm.monitoring.clock import read_position, read_positions
from streamssm.monitoring.forecasters.discovery import in_use
from streamssm.monitoring.forecasters.filtered import forecaster_of
from streamssm.monitoring.forecasters.jobs import proven_periods
from streamssm.monitoring.migration import monitor_from_version_1
from streamssm.monitoring.options import Length, options_of, set_options
from streamssm.monitoring.quiet import QuietRows
from streamssm.monitoring.report import Event, Key, Report, Reports, When
from streamssm.monitoring.settings import MonitorSettings
from streamssm.monitoring.shortcut import Shortcut
from streamssm.monitoring.streams import Streams, Table
from streamssm.monitoring.values import Names, as_one_row, has_names, read_values, refuse_inputs, series_of

_NUMBERS = frozenset({float, int, np.float64})
_ONE_SLOT = np.zeros(1, np.intp)


class Portable(Saveable):
    """Also saved to bytes, for a store that is not a file."""

    def to_bytes(self) -> bytes:
        """The checkpoint that `save` would write."""
        file = io.BytesIO()
        with self._lock:
            write_checkpoint(self, file)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes, model: BaseModel | None = None) -> Self:
        """Undoes `to_bytes`.

        Parameters
        ----------
        data : bytes
            What `to_bytes` returned.
        model : optional
            As for `streamssm.load`.
        """
        item = read_checkpoint(io.BytesIO(data), "the data", model)[0]
        if not isinstance(item, cls):
            raise CheckpointError(f"the data hold a {type(item).__name__}, not a {cls.__name__}")
        return item


class Monitor(Portable, tag="Monitor", migrations=[monitor_from_version_1]):
    """Watches a stream for spikes and for changes of level, slope, variance and regime, with one alarm an incident.

    It needs no tuning: it learns the stream's level, growth, seasons and noise, and takes rows at any spacing. A stream
    may have several metrics, which then share one score, one budget and one incident.

    Each length below is a number of steps or, when rows come with dates, a duration such as "5min" or "30d".

    Parameters
    ----------
    filter : Filter, optional
        A filter whose forecasts are judged in place of the monitor's own. The monitor updates it.
    false_alarm_every : length
        The mean time between false incidents.
    seasons : length or list of up to three, optional
        Such as ["1d", "7d"]. If None they are found from the data, and an empty list means that there are none.
    direction : {"both", "up", "down"}
        A move the other way opens no incident, and hides none.
    min_size, min_ratio : float
        An incident must differ from the forecast by this many units, and by this share of the forecast.
    min_duration : length
        It must do so for this long.
    warm_up : length
        No incident opens until the stream is this old.
    accept_after : length, optional
        An incident stays open until the values come back, or until it has lasted this long and the new level is
        accepted. By default that is `settings.settle_after` steps, and longer for a stream that is stuck on one value.
    absent_after : length, optional
        No value for this long opens an incident of the kind "absent". See `tick`.
    counter : bool
        Whether the values are readings of a cumulative counter, whose rate is watched. A reset is no incident.
    settings : MonitorSettings, optional
        The constants of the method.

    Examples
    --------
    >>> import numpy as np
    >>> import streamssm as ssm
    >>> y = np.random.default_rng(0).normal(size=1000) + 8 * (np.arange(1000) >= 500)
    >>> reports = ssm.Monitor().run(y)
    >>> [(event.status, event.kind, event.onset) for event in reports.events]
    [('opened', 'spike', 500), ('updated', 'level', 500), ('closed', 'level', 500)]
    """

    def __init__(
        self,
        filter: Filter | None = None,
        false_alarm_every: Length = 5_000,
        *,
        seasons: Length | Sequence[Length] | None = None,
        direction: str = "both",
        min_size: float = 0,
        min_ratio: float = 0,
        min_duration: Length = 1,
        warm_up: Length = 0,
        accept_after: Length | None = None,
        absent_after: Length | None = None,
        counter: bool = False,
        settings: MonitorSettings | None = None,
    ) -> None:
        if filter is not None and not isinstance(filter, Filter):
            raise ModelError(f"Monitor takes a filter, such as KalmanFilter(model), or None; not {filter!r:.200}")
        streams = Streams(1)
        lengths = {"min_duration": min_duration, "warm_up": warm_up, "accept_after": accept_after}
        lengths |= {"false_alarm_every": false_alarm_every, "absent_after": absent_after}
        others = {"direction": direction, "min_size": min_size, "min_ratio": min_ratio, "counter": counter}
        set_options(streams.records, {**lengths, **others, "seasons": seasons, "settings": settings})
        streams.records["filtered"], streams.forecasters[0] = filter is not None, forecaster_of(filter)
        self._hold(streams)

    def _hold(self, streams: Streams) -> None:
        self._streams, self._forecaster = streams, streams.forecasters[0]
        self._shortcut: Shortcut | None = None

    @property
    def filter(self) -> Filter | None:
        """The filter that it updates, or None."""
        return None if self._forecaster is None else self._forecaster.filter

    @property
    def options(self) -> Tree:
        """The arguments that it has now, all but the filter, by name."""
        return options_of(self._streams.records[0])

    @property
    def false_alarm_every(self) -> float | str:
        """The budget: a number of steps, or a duration as text."""
        return self.options["false_alarm_every"]

    @property
    def steps(self) -> int:
        """The number of updates so far."""
        return int(self._streams.records["pace"]["rows"][0])

    @property
    def time(self) -> When | None:
        """The latest time so far, a number or a `datetime`; None before the first observation."""
        timeline = self._streams.timeline
        return timeline.label(self._streams.records["pace"]["latest"][0]) if timeline and self.steps else None

    @property
    def names(self) -> Names:
        """The names of the metrics, if they came with names."""
        return self._streams.names and list(self._streams.names)

    @property
    def periods(self) -> list[float]:
        """The lengths in steps of the seasons and jobs in use, the shortest first. A vector has all its metrics'."""
        step, baselines = self._streams.records["pace"]["step"][0], self._streams.metrics[0]["baseline"]
        found = {
            round(float(p), 9) for b in baselines for p in (*in_use(b)["period"], *proven_periods(b["jobs"], step))
        }
        return [int(period) if period.is_integer() else period for period in sorted(found)]

    @property
    def period(self) -> float | None:
        """The shortest of `periods`, or None."""
        return next(iter(self.periods), None)

    @property
    def incident(self) -> Event | None:
        """The incident that is open, with the status "open", or None. An absence comes before any other."""
        return next(iter(self._streams.open_incidents(0)), None)

    def update(
        self, y: Observation | Mapping[Key, float | None], inputs: Inputs = None, time: Time | None = None
    ) -> Report:
        """Takes one observation. On a `DataError` nothing has changed.

        Parameters
        ----------
        y : number, sequence of numbers, or mapping from names to numbers
            NaN or None is missing, and so is a name that the mapping lacks. The first row fixes the metrics.
        inputs : mapping, optional
            The inputs of the filter's model.
        time : number or date, optional
            By default, one step after the latest.
        """
        try:  # Quicker than `with`. The lock is taken in here, so that Ctrl-C cannot leave it held.
            self._lock.acquire()
            shortcut = self._shortcut
            plain = type(y) in _NUMBERS and inputs is None and -1e308 < y < 1e308  # type: ignore[operator]
            if shortcut is not None and plain and (report := shortcut.update(y, time)) is not None:  # type: ignore[arg-type]
                return report
            report = self._take_one(self._streams, y, inputs, time, False)
            self._shortcut = shortcut or Shortcut.of(self._streams)
            return report
        finally:
            try:  # noqa: SIM105
                self._lock.release()
            except RuntimeError:  # Ctrl-C came while another thread held it
                pass

    def _read_values(self, y: Json, streams: Streams) -> tuple[Array, Names]:
        return read_values(
            y, streams.names, streams.width if streams.has_width else None, series=series_of(self.filter)
        )

    def _take_one(self, streams: Streams, y: Json, inputs: Inputs, time: Time | None, trial: bool) -> Report:
        try:
            if self._forecaster is None or has_names(y):
                values, names = self._read_values(as_one_row(y), streams)
        except DataError as error:
            raise error.at(None) from None
        if self._forecaster is None:
            refuse_inputs(inputs)
            timeline, position, offset = read_position(streams.timeline, time)
            streams.begin(timeline, values, names)
            table = Table(0, values, position, offset, engine.ORDINARY)
            streams.take_alone(table, bool(streams.records["rules"]["counter"][0]))
            return streams.reports(table)[0]
        table = Table(0, np.full((1, streams.width), np.nan), math.nan, math.nan, engine.ORDINARY)
        y, names = (values[0], names) if has_names(y) else (y, None)
        streams.take_filtered(table, 0, *self._forecaster.handle.read(y, inputs, time), names, trial)
        return streams.reports(table)[0]

    def score(
        self, y: Observation | Mapping[Key, float | None], inputs: Inputs = None, time: Time | None = None
    ) -> float:
        """As `update`, but nothing changes, and the result is only the score. It cannot know of a switch of regime."""
        with self._lock:
            plain = type(y) in _NUMBERS and inputs is None and -1e308 < y < 1e308  # type: ignore[operator]
            if self._shortcut and plain and (score := self._shortcut.score(y, time)) is not None:  # type: ignore[arg-type]
                return score
            return self._take_one(self._streams.select(_ONE_SLOT, copy_filters=False), y, inputs, time, True).score

    def run(
        self, ys: Observations, inputs: Inputs = None, time: TimesLike | None = None, *, silent: bool = False
    ) -> Reports:
        """Takes many observations, as `update` would in a loop.

        A bad row raises a `DataError` with its `index`. The rows before it stay taken, and are the error's `result`.

        Parameters
        ----------
        ys : array of shape (n,) or (n, width), pandas series, data frame, or mapping from names to columns
            An index of dates gives the times.
        inputs : mapping or data frame, optional
            The inputs of the filter's model, with one value a row.
        time : array of shape (n,), optional
            Numbers or dates.
        silent : bool
            Whether the rows are only history to learn from, so that they open no incident.
        """
        with self._lock:
            self._shortcut, run = None, self._run_filtered if self._forecaster else self._run_alone
            reports, error = run(listed(ys), inputs, listed(time), engine.SILENT if silent else engine.ORDINARY)
        if error is not None:
            error.result = reports
            raise error
        return reports

    def _run_alone(self, ys: Json, inputs: Inputs, time: Json, mode: int) -> tuple[Reports, DataError | None]:
        refuse_inputs(inputs)
        streams, error = self._streams, None
        if time is None:
            time = _dates_in(index_of_rows(ys))
        while True:
            try:
                y, names = self._read_values(ys, streams)
                timeline, positions, offsets = read_positions(streams.timeline, time, len(y))
                break
            except DataError as failure:
                if failure.index is None or (error and failure.index == error.index):  # the rows could not be cut
                    raise
                error, time = failure, first_rows(time, failure.index)
                if isinstance(ys, Mapping):
                    ys = {name: first_rows(column, failure.index) for name, column in ys.items()}
                else:
                    ys = first_rows(ys, failure.index)
        streams.begin(timeline, y, names)
        table = Table(0, y, positions, offsets, mode)
        streams.take_alone(table, bool(streams.records["rules"]["counter"][0]))
        reports = streams.reports(table)
        reports.labels = index_of_rows(ys) if time is None else time
        return reports, error

    def _run_filtered(self, ys: Json, inputs: Inputs, time: Json, mode: int) -> tuple[Reports, DataError | None]:
        assert self._forecaster is not None
        streams, names = self._streams, None
        if has_names(ys):
            index = index_of_rows(ys)
            ys, names = self._read_values(ys, streams)
            if time is None:
                time = _dates_in(index)
        series, error = self._forecaster.handle.read_until_bad(ys, inputs, time)
        table, done = Table(0, np.full((len(series), streams.width), np.nan), math.nan, math.nan, mode), len(series)
        i, quiet = 0, QuietRows(streams, table, series) if QuietRows.suits(streams, series) else None
        while (i := quiet.take(i) if quiet and 0 < i < done else i) < done:
            try:
                streams.take_filtered(table, i, series.observations[i].copy(), series.rows.step(i), names)
            except DataError as failure:
                done, error = i, failure.at(i)
            i += 1
        reports = streams.reports(table, done)
        reports.labels = (series.time if series.labels is None else series.labels)[:done]
        return reports, error

    def tick(self, time: Time) -> Report:
        """Moves the clock without data, so that `absent_after` can open an incident.

        Parameters
        ----------
        time : number or date
            The present time. If rows come without times, it is a row's number.
        """
        with self._lock:
            return self._streams.reports(self._streams.tick(_ONE_SLOT, time))[0]

    def pause(self, start: Time, end: Time) -> None:
        """Stops learning and alarms for a while, as for a deploy. Its values count as missing, but not as absent.

        Parameters
        ----------
        start, end : numbers or dates
            The pause runs from `start` up to but not including `end`. If rows come without times, these are row
            numbers.
        """
        with self._lock:
            record = self._streams.records[0]
            self._streams.pause([record], start, end, record["pace"]["position"] if self.steps else -math.inf)
            self._shortcut = None

    def configure(self, **options: object) -> None:
        """Changes the budget or the rules, and keeps what was learnt.

        Parameters
        ----------
        **options
            Any arguments of `Monitor` but the filter. `counter` can change only before the first row.
        """
        with self._lock:
            self._streams.configure(_ONE_SLOT, options)
            self._shortcut = None

    def with_filter(self, filter: Filter) -> Self:
        """A copy that goes on with another filter, and keeps all that was learnt and any open incident.

        Parameters
        ----------
        filter : Filter
            It must have reached the same time as the present one, as a refitted one has.
        """
        if self._forecaster is None:
            raise ModelError("this monitor has no filter to replace; it tunes itself as it goes")
        if not isinstance(filter, Filter):
            raise ModelError(f"with_filter takes a filter, not {filter!r:.200}")
        if filter.time != (time := self._forecaster.filter.time):
            raise ModelError(f"the new filter is at time {filter.time}, but the monitor's is at {time}")
        if Handle(filter).index != self._forecaster.handle.index:
            raise ModelError("the new filter counts its steps from another first time than the monitor's does")
        snapshot = self._streams.select(_ONE_SLOT, copy_filters=False).export()
        snapshot["forecasters"][0]["filter"] = filter
        return self._from_snapshot(snapshot)

    def __repr__(self) -> str:
        incident, around = self.incident, "" if self.filter is None else f" around {type(self.filter).__name__}"
        every = every if isinstance(every := self.false_alarm_every, str) else f"{every:g}"
        return (
            f"<Monitor{around}, false_alarm_every={every}: steps={self.steps}"
            f"{f', incident {incident.id} ({incident.kind}) is open' if incident else ''}>"
        )

    def _snapshot(self) -> Tree:
        return self._streams.export()

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        self = cls.__new__(cls)
        self._hold(Streams.restore(snapshot))
        return self

    def _verify(self) -> None:
        if len(self._streams.records) != 1:
            raise ValueError("the state is not that of one monitor")
        self._streams.verify()


def _dates_in(index: Json) -> Json:
    """The index, if it is one of dates. Any other only labels the rows."""
    if is_date_index(index):
        return index
    warn_of_unread_dates(index)
    return None
