"""Monitors for many keys."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Self, Unpack

import numpy as np

from streamssm.core.checkpoints import from_snapshot, snapshot_of
from streamssm.core.errors import Code, DataError, ModelError
from streamssm.core.labels import column_names, pandas_index
from streamssm.core.times import Times
from streamssm.core.types import Array, Inputs, Json, Observations, Time, TimesLike, Tree
from streamssm.filters.banks.labels import in_order_of_keys
from streamssm.filters.base import Filter
from streamssm.filters.series import listed
from streamssm.monitoring import engine
from streamssm.monitoring.clock import read_good_positions, read_position, read_positions
from streamssm.monitoring.forecasters.filtered import forecaster_of
from streamssm.monitoring.migration import bank_from_version_1
from streamssm.monitoring.monitor import Monitor, Portable
from streamssm.monitoring.options import DEFAULTS, Length, Options, duration_in, options_of, read_length, shown_length
from streamssm.monitoring.report import Event, Key, Reports
from streamssm.monitoring.state import export_records, restore_records
from streamssm.monitoring.streams import Streams, Table
from streamssm.monitoring.values import Names, read_values, refuse_inputs, series_of

MAX_KEYS = 300_000


class MonitorBank(Portable, tag="MonitorBank", migrations=[bank_from_version_1]):
    """One monitor for each key, updated together and saved in one checkpoint.

    Each stream gives exactly what a `Monitor` of its own would. All have the same metrics and the same kind of time.

    Parameters
    ----------
    keys : sequence of text or whole numbers
        Streams to start at once. Others start when their first row comes.
    false_alarm_every : length
        The mean time between false incidents, for each key.
    filter : Filter, optional
        Each new key gets a copy of it as its forecaster.
    expire_after : length, optional
        A key that has had no row for this long is forgotten. If rows come without times, it counts calls of `update`.
    **options
        The keywords of `Monitor`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> bank = ssm.MonitorBank()
    >>> for _ in range(100):
    ...     reports = bank.update([7.0, 3.0], keys=["web", "db"])
    >>> [(event.key, event.status) for event in bank.update([7.0, 9.0]).events]
    [('db', 'opened')]
    """

    def __init__(
        self,
        keys: Iterable[Key] = (),
        false_alarm_every: Length = 5_000,
        *,
        filter: Filter | None = None,
        expire_after: Length | None = None,
        **options: Unpack[Options],
    ) -> None:
        if filter is not None and not isinstance(filter, Filter):
            raise ModelError(f"MonitorBank takes a filter, such as KalmanFilter(model), or None; not {filter!r:.200}")
        streams = Streams()
        given = DEFAULTS | dict(options, false_alarm_every=false_alarm_every)
        template = streams.checked_options(np.zeros(1, engine.STREAM), given)
        template["filtered"] = filter is not None
        self._hold(streams, [], template, filter and filter.copy(), _read_expiry(expire_after), np.zeros(0), 0)
        keys = _read_keys(keys)
        if len(self._slots_for(keys)) != len(self):
            raise DataError("the keys must differ from each other")

    def _hold(
        self,
        streams: Streams,
        keys: list[Key],
        template: Array,
        filter: Filter | None,
        expiry: tuple[float, bool],
        heard_at: Array,
        calls: int,
    ) -> None:
        self._streams, self._template, self._filter, self._expiry = streams, template, filter, expiry
        streams.keys[: len(keys)] = keys
        self._slots = {key: slot for slot, key in enumerate(keys)}  # in the order in which the keys came
        self._free: list[int] = []  # slots of deleted keys
        self._order: Array | None = None  # the values of `_slots`
        self._heard_at = heard_at  # each slot's latest time, or call of `update`; NaN before the first
        self._calls = calls
        self._next_expiry = -math.inf
        self._has_counters = bool(template["rules"]["counter"][0] or streams.records["rules"]["counter"].any())
        self._has_filters = filter is not None or any(streams.forecasters)

    @property
    def keys(self) -> list[Key]:
        """In the order in which they first came."""
        return list(self._slots)

    @property
    def filter(self) -> Filter | None:
        """A copy of the filter that a new key starts with, or None."""
        return self._filter and self._filter.copy()

    @property
    def options(self) -> Tree:
        """The arguments that a new key starts with, and `expire_after`, by name."""
        return options_of(self._template[0]) | {"expire_after": shown_length(*self._expiry)}

    @property
    def false_alarm_every(self) -> float | str:
        """The budget of a new key: a number of steps, or a duration as text."""
        return self.options["false_alarm_every"]

    @property
    def names(self) -> Names:
        """The names of the metrics, if they came with names."""
        return self._streams.names and list(self._streams.names)

    @property
    def steps(self) -> Array:
        """The number of updates of each stream, in the order of `keys`."""
        return self._streams.records["pace"]["rows"][self._slots_of(None)]

    @property
    def incidents(self) -> list[Event]:
        """The incidents that are open."""
        with self._lock:
            slots, log = self._slots_of(None), self._streams.records["incidents"]
            troubled = slots[(log["current"]["is_open"][slots] | log["absence"]["is_open"][slots]) != 0]
            return [incident for slot in troubled.tolist() for incident in self._streams.open_incidents(slot)]

    def incident(self, key: Key) -> Event | None:
        """The key's open incident, as `Monitor.incident` gives it.

        Parameters
        ----------
        key : str or int
            A key of the bank.
        """
        with self._lock:
            return next(iter(self._streams.open_incidents(self._slots[key])), None)

    def update(
        self,
        y: Observations,
        keys: Iterable[Key] | None = None,
        time: Time | TimesLike | None = None,
        *,
        inputs: Inputs = None,
        errors: str = "raise",
        silent: bool = False,
    ) -> Reports:
        """Takes a batch of rows. A repeated key applies in order, an absent one does not advance, and a new one starts.

        A bad row rejects the batch whole. But if a key's filter refuses a row, the rows before it stay taken, and are
        the `result` of the `DataError`. Values, times and inputs that are labelled by keys are matched by them.

        Parameters
        ----------
        y : array of shape (n,) or (n, width), data frame, or mapping from names to columns
            NaN or None is missing.
        keys : sequence of n keys, optional
            By default there is one row for each stream, in order.
        time : number, date, or n of them, optional
            One time for all rows, or one for each.
        inputs : mapping or data frame, optional
            The inputs of the filter's model, each with one value for all rows or one for each.
        errors : {"raise", "skip"}
            With "skip" an infinite value counts as missing, and a row that has a bad time or that a filter
            refuses is passed over and listed in `skipped`.
        silent : bool
            Whether the rows are only history to learn from, so that they open no incident.
        """
        if errors not in ("raise", "skip"):
            raise ValueError(f"errors must be 'raise' or 'skip', not {errors!r:.60}")
        with self._lock:
            keys, index = None if keys is None else _read_keys(keys), pandas_index(keys)
            if pandas_index(y) is not None or pandas_index(time) is not None or inputs is not None:
                y, time, inputs = in_order_of_keys(self.keys if keys is None else keys, index, y, time, inputs)
            streams, time = self._streams, listed(time)
            values, names = read_values(
                listed(y),
                streams.names,
                streams.width if streams.has_width else None,
                errors == "skip",
                series_of(self._filter),
            )
            if len(values) != (count := len(self if keys is None else keys)):
                raise DataError(f"there are {len(values)} values for {count} keys")
            shared = time is None or (not isinstance(time, tuple) and np.ndim(time) == 0)
            skipped: dict[int, str] = {}
            if shared:
                timeline, position, offset = read_position(streams.timeline, time) if count else (None, 0.0, 0.0)
                positions, offsets = np.full(count, position), np.full(count, offset)
            elif errors == "skip":
                timeline, positions, offsets, skipped = read_good_positions(streams.timeline, time, count)
            else:
                timeline, positions, offsets = read_positions(streams.timeline, time, count)
            if not self._has_filters:
                refuse_inputs(inputs)
            self._check_room(keys)
            streams.check_times(timeline, duration_in(self._template) or ("expire_after" if self._expiry[1] else None))
            slots = self._slots_of(None) if keys is None else self._slots_for(keys)
            table = Table(slots, values, positions, offsets, engine.SILENT if silent else engine.ORDINARY)
            if self._has_filters:
                if isinstance(time, Times) and timeline:
                    time = timeline.labels(np.nan_to_num(positions)).tolist()
                times = [time] * count if shared else list(time)
                self._take_each(table, names, times, inputs, skipped, errors == "skip")
            else:
                streams.begin(timeline, values, names)
                for start, stop in itertools.pairwise([-1, *sorted(skipped), count]):
                    streams.take_alone(table, self._has_counters, start + 1, stop)
            if self._expiry[0] == self._expiry[0]:
                self._calls += 1
                if time is None:
                    self._heard_at[slots] = self._calls
                else:  # a late row must not make its key look silent
                    np.fmax.at(self._heard_at, slots, positions)
            now = -math.inf if not count else self._calls if time is None else positions[-1]
            reports = self._reports(table, now, time is not None)
            reports.skipped = skipped
            return reports

    def _take_each(
        self, table: Table, names: Names, times: list[Json], inputs: Inputs, skipped: dict[int, str], skip: bool
    ) -> None:
        """Takes the rows one by one, as filters need, and adds to `skipped` those that are refused."""
        streams, values = self._streams, table.cells["y"].copy()
        columns = _read_columns(inputs, len(values))
        for i, slot in enumerate(table.slots.astype(int).tolist()):
            forecaster, at = streams.forecasters[slot], times[i]
            if i in skipped:
                continue
            try:
                if forecaster is None:
                    streams.begin(read_position(streams.timeline, at)[0], values[i : i + 1], names)
                    streams.take_alone(table, self._has_counters, i, i + 1)
                else:
                    given = {name: column[i] for name, column in columns.items()} or None
                    y, step = forecaster.handle.read(values[i], given, at)
                    streams.take_filtered(table, i, y, step, names)
            except DataError as failure:
                if not skip:
                    error = failure.at(i)
                    error.result = streams.reports(table, i)
                    raise error from None
                skipped[i] = failure.reason

    def _reports(self, table: Table, now: float, timed: bool) -> Reports:
        """The table's results, after forgetting the keys that have expired. Their incidents close at its last row."""
        size, is_duration = self._expiry
        gone: list[Key] = []
        if size == size and now >= self._next_expiry and len(self):
            slots = self._slots_of(None)
            steps = self._streams.records["pace"]["step"][slots]
            unknown = math.inf if self._streams.records["pace"]["dated"].any() else 1.0
            usual = np.median(steps[steps > 0]) if steps.any() else unknown
            lengths = size * (np.where(steps > 0, steps, usual) if timed and not is_duration else np.ones(len(slots)))
            self._heard_at[slots] = np.where(np.isnan(self._heard_at[slots]), now, self._heard_at[slots])
            deadlines = self._heard_at[slots] + lengths
            for slot in slots[deadlines <= now].tolist():
                closed = (
                    dataclasses.replace(event, status="closed", recovered=False)
                    for event in self._streams.open_incidents(slot)
                )
                table.events += [(len(table.rows) - 1, event) for event in closed]
                gone.append(self._streams.keys[slot])
            # No key, old or new, can expire before then.
            self._next_expiry = (
                deadlines[deadlines > now].min(initial=now + lengths.min()) if steps.all() else -math.inf
            )
        reports = self._streams.reports(table)
        for key in gone:
            del self[key]
        return reports

    def tick(self, time: Time, keys: Iterable[Key] | None = None) -> Reports:
        """Moves the clock without data, so that `absent_after` can open incidents and `expire_after` can forget keys.

        Parameters
        ----------
        time : number or date
            The present time.
        keys : sequence of keys, optional
            The streams to look at for an absence, by default all. The result has a row for each.
        """
        with self._lock:
            table = self._streams.tick(self._slots_of(keys), time)
            return self._reports(table, table.rows["position"].max(initial=-math.inf), True)

    def pause(self, start: Time, end: Time, keys: Iterable[Key] | None = None) -> None:
        """Stops learning and alarms for a while, as `Monitor.pause` does.

        Parameters
        ----------
        start, end : numbers or dates
            The pause runs from `start` up to but not including `end`.
        keys : sequence of keys, optional
            By default all, including those that have yet to come.
        """
        with self._lock:
            records = [self._streams.records[slot] for slot in self._slots_of(keys).tolist()]
            latest = self._streams.records["pace"]["position"][self._slots_of(None)].max(initial=-math.inf)
            self._streams.pause([self._template[0], *records] if keys is None else records, start, end, latest)

    def configure(self, keys: Iterable[Key] | None = None, **options: object) -> None:
        """Changes the budget or the rules, and keeps what was learnt.

        Parameters
        ----------
        keys : sequence of keys, optional
            By default all, including those that have yet to come.
        **options
            As for `Monitor.configure`. `expire_after` is for the whole bank.
        """
        with self._lock:
            given: Tree = dict(options)
            if keys is not None and "expire_after" in given:
                raise ValueError("expire_after is for the whole bank, so it takes no keys")
            expiry = _read_expiry(given.pop("expire_after")) if "expire_after" in given else self._expiry
            if expiry[1] and self._streams.timeline and not self._streams.timeline.dated:
                raise ValueError("expire_after is a duration, but the rows so far have had no dates; give it in steps")
            template = self._streams.checked_options(self._template, given)
            self._streams.configure(self._slots_of(keys), given)
            self._template, self._expiry = template if keys is None else self._template, expiry
            self._has_counters, self._next_expiry = self._has_counters or bool(given.get("counter")), -math.inf

    def select(self, keys: Iterable[Key]) -> Self:
        """A bank with the same options and copies of only these keys' streams, as for saving those that changed.

        Parameters
        ----------
        keys : sequence of keys
            Keys of the bank.
        """
        with self._lock:
            return self._from_snapshot(self._export(self._slots_of(dict.fromkeys(_read_keys(keys))), copy=True))

    def merge(self, other: "MonitorBank") -> None:
        """Takes over copies of another bank's streams, with their own options, in place of any with the same keys.

        Parameters
        ----------
        other : MonitorBank
            It must have the same metrics and the same kind of time.
        """
        if not isinstance(other, MonitorBank):
            raise ModelError(f"merge takes a MonitorBank, not {other!r:.200}")
        saved = snapshot_of(other)
        self._adopt(saved["keys"], Streams.restore(saved["streams"]), saved["heard_at"])

    def __len__(self) -> int:
        return len(self._slots)

    def __iter__(self) -> Iterator[Key]:
        return iter(self.keys)

    def __contains__(self, key: object) -> bool:
        return key in self._slots

    def __getitem__(self, key: Key) -> Monitor:
        """A copy of the key's monitor."""
        with self._lock:
            streams = self._streams.select([self._slots[key]])
        streams.timeline = streams.timeline if streams.records["pace"]["rows"][0] else None
        return from_snapshot(Monitor, streams.export())

    def __setitem__(self, key: Key, monitor: Monitor) -> None:
        """Takes over a copy of a monitor, with its own options and filter."""
        if not isinstance(monitor, Monitor):
            raise ModelError(f"a MonitorBank holds monitors, not {monitor!r:.200}")
        self._adopt(_read_keys([key]), Streams.restore(snapshot_of(monitor)), np.full(1, np.nan))

    def _adopt(self, keys: list[Key], theirs: Streams, heard_at: Array) -> None:
        with self._lock:
            self._streams.check_suits(theirs)
            theirs.keys, slots = list(keys), self._slots_for(keys)
            self._streams.put(slots, theirs, range(len(keys)))
            self._heard_at[slots], self._next_expiry = heard_at, -math.inf
            self._has_counters |= bool(theirs.records["rules"]["counter"].any())
            self._has_filters |= any(theirs.forecasters)

    def __delitem__(self, key: Key) -> None:
        with self._lock:
            slot, self._order = self._slots.pop(key), None
            self._streams.keys[slot] = self._streams.forecasters[slot] = None
            self._free.append(slot)

    def __repr__(self) -> str:
        every = self.false_alarm_every
        return (
            f"<MonitorBank of {len(self)} keys, false_alarm_every={every if isinstance(every, str) else f'{every:g}'}>"
        )

    def _check_room(self, keys: list[Key] | None) -> None:
        if keys and len(self) + len(keys) > MAX_KEYS and len(self) + len(set(keys) - self._slots.keys()) > MAX_KEYS:
            message = f"a MonitorBank holds at most {MAX_KEYS:,} keys; spread them over several"
            raise DataError(message, code=Code.TOO_MANY_KEYS)

    def _slots_of(self, keys: Iterable[Key] | None) -> Array:
        """The slots of keys that are in the bank; by default of all, in order."""
        if keys is not None:
            return np.array([self._slots[key] for key in _read_keys(keys)], np.intp)
        if self._order is None:
            self._order = np.fromiter(self._slots.values(), np.intp, len(self))
        return self._order

    def _slots_for(self, keys: list[Key]) -> Array:
        """Each key's slot, after starting a stream for any that is new."""
        try:
            return np.fromiter(map(self._slots.__getitem__, keys), np.intp, len(keys))
        except KeyError:
            self._check_room(keys)
        streams, new = self._streams, [key for key in dict.fromkeys(keys) if key not in self._slots]
        first = len(self) + len(self._free)
        reused = [self._free.pop() for _ in new[: len(self._free)]]
        unused = list(range(first, first + len(new) - len(reused)))
        if first + len(unused) > len(streams.records):
            streams.grow(max(first + len(unused), first + first // 8))
            self._heard_at = np.resize(self._heard_at, len(streams.records))
        streams.start(reused, self._template, used=True)
        streams.start(unused, self._template, used=False)
        for key, slot in zip(new, reused + unused, strict=True):
            self._slots[key], streams.keys[slot], self._heard_at[slot] = slot, key, np.nan
            streams.forecasters[slot] = forecaster_of(self._filter and self._filter.copy())
        self._order, self._next_expiry = None, -math.inf
        return self._slots_for(keys)

    def _export(self, slots: Array, copy: bool) -> Tree:
        in_place = not copy and np.array_equal(slots, np.arange(len(slots)))
        return {
            "keys": [self._streams.keys[slot] for slot in slots.tolist()],
            "streams": self._streams.export(len(slots)) if in_place else self._streams.select(slots, copy).export(),
            "template": export_records(self._template.copy()),
            "filter": self._filter,
            "expire_after": shown_length(*self._expiry),
            "heard_at": self._heard_at[slots],
            "calls": self._calls,
        }

    def _snapshot(self) -> Tree:
        return self._export(self._slots_of(None), copy=False)

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        self, streams = cls.__new__(cls), Streams.restore(snapshot["streams"])
        template, expiry = (
            restore_records(snapshot["template"], engine.STREAM, (1,)),
            _read_expiry(snapshot["expire_after"]),
        )
        keys = _read_keys(snapshot["keys"])
        self._hold(streams, keys, template, snapshot["filter"], expiry, snapshot["heard_at"], int(snapshot["calls"]))
        return self

    def _verify(self) -> None:
        if not len(self) == len(self._streams.keys) == len(self._streams.records) == len(self._heard_at):
            raise ValueError("the keys do not match the states")
        self._streams.verify()
        new = Streams(1)
        new.records, new.forecasters = self._template, [forecaster_of(self._filter)]
        new.verify()


def _read_expiry(expire_after: Length | None) -> tuple[float, bool]:
    return (math.nan, False) if expire_after is None else read_length("expire_after", expire_after)


def _read_columns(inputs: Json, n: int) -> dict[str, Array]:
    """Each input with a value for every row."""
    if inputs is not None and not isinstance(inputs, Mapping) and not hasattr(inputs, "columns"):
        raise DataError(f"inputs must map names to values, not {inputs!r:.60}")
    names = column_names(inputs)
    columns = {name: np.asarray(inputs[name]) for name in (inputs or () if names is None else names)}
    if wrong := [name for name, column in columns.items() if column.ndim and len(column) != n]:
        raise DataError(f"the input {wrong[0]!r} has {len(columns[wrong[0]])} values for {n} rows")
    return {name: column if column.ndim else np.full(n, column) for name, column in columns.items()}


def _read_keys(keys: Json) -> list[Key]:
    if isinstance(keys, str) or not hasattr(keys, "__iter__"):
        raise DataError(f"keys must be a sequence of keys, not {keys!r:.60}")
    keys = keys.tolist() if hasattr(keys, "tolist") else list(keys)
    if not set(map(type, keys)) <= {str, int}:
        keys = [key.item() if isinstance(key, np.generic) else key for key in keys]
        for i, key in enumerate(keys):
            if type(key) not in (str, int):
                raise DataError(f"a key must be text or a whole number, not {key!r:.60}", i)
    return list(keys)
