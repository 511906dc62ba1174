"""The filters or monitors of all streams, behind one way of giving them rows."""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self, TypeAlias, cast

from streamssm.core.errors import DataError
from streamssm.core.frequency import Frequency
from streamssm.core.times import as_date
from streamssm.core.types import Array, Json, Time
from streamssm.filters.banks.bank import Bank
from streamssm.filters.banks.output import BankResult
from streamssm.filters.base import Filter
from streamssm.filters.handle import Handle, streams_of
from streamssm.filters.output import RunResult
from streamssm.io import limits
from streamssm.io.table import Chunk
from streamssm.monitoring.bank import MonitorBank
from streamssm.monitoring.monitor import Monitor
from streamssm.monitoring.report import Event, Reports
from streamssm.runtime.batch import Batch, key_list, time_numbers
from streamssm.runtime.expiry import Expiry, LastSeen
from streamssm.runtime.per_key import PerKey
from streamssm.runtime.spacing import Spacing

log = logging.getLogger("streamssm.runtime")

Many: TypeAlias = Bank | MonitorBank | PerKey
Item: TypeAlias = Filter | Monitor | Many
Result: TypeAlias = RunResult | BankResult | Reports

_ANY_STEP = Spacing(Frequency("us", 1_000_000))  # while all rows are at their key's first time, any step will do
_TICK_ROWS = 4, 256  # between two ticks come as many rows as there are keys, within these bounds
_LEAST_SWEEP = 256  # rows between two searches for expired keys


class Taken(NamedTuple):
    """The rows at the top of a batch that were taken, their result, and why the next row was refused if it was."""

    batch: Batch
    result: Result | None
    error: DataError | None = None
    absences: Sequence[Event] = ()  # of other keys


class KeyedState:
    """A filter, a monitor, or one of them for each key, with a record of the keys that change.

    Parameters
    ----------
    item : Filter, Monitor, Bank, MonitorBank or PerKey
        The first two take batches without keys, and the others batches with them.
    interval : float, optional
        With it, a filter's results have the forecast that each row met, and its interval of this coverage.
    expiry : Expiry, optional
        Forgets keys that fall silent.
    ticks : bool
        Whether the rows of some keys move the clocks of all, so that `absent_after` notices a key that stops.

    Attributes
    ----------
    changed, removed : set of str
        The keys that have changed or gone since the last commit.
    touched : set of str
        Those among the changed that were changed by something other than their own rows.
    edited : bool
        Whether `touch` or `remove` has been called since the last commit.

    Examples
    --------
    >>> import streamssm as ssm
    >>> state = KeyedState(ssm.MonitorBank())
    >>> taken = state.take(Batch.of([7.0, float("inf")], keys=["web", "db"]))
    >>> len(taken.batch), taken.error.code.value, state.changed
    (1, 'bad_data', {'web'})
    """

    def __init__(
        self, item: Item, *, interval: float | None = None, expiry: Expiry | None = None, ticks: bool = False
    ) -> None:
        self.item, self.interval, self.ticks = item, interval, ticks
        self._seen = None if expiry is None else LastSeen(expiry)
        # The rows until the next tick, and the least time since the last: a row dated years ahead moves no clock.
        self._to_tick, self._least_time = _TICK_ROWS[0], math.inf
        self.changed, self.removed = set(self.keys), set[str]()
        self.touched, self.edited = set[str](), False
        self.spacing = Spacing()
        # Until dates have shown their step, the rows so far: answered at once, and taken again once it is known.
        self.opening: list[Batch] | None = None
        self._make: Callable[[Spacing], Item] | None = None
        self._choose: Callable[[Batch], Spacing | None] | None = None
        self._first_times: dict[str, float] = {}
        self._series: tuple[str, ...] | None = None  # the names of y's entries, for filters that have none of their own
        self._expired: list[str] = []
        self._unswept = 0

    @property
    def expiry(self) -> Expiry | None:
        """The rule for silent keys. Setting another keeps the record of when each key was last seen."""
        return None if self._seen is None else self._seen.expiry

    @expiry.setter
    def expiry(self, expiry: Expiry | None) -> None:
        if expiry is not None and self._seen is not None:
            self._seen.follow(expiry)
        else:
            self._seen = None if expiry is None else LastSeen(expiry)

    @property
    def keys(self) -> list[str]:
        """The keys that the item holds; none for a single stream."""
        return cast(list[str], list(self.item)) if isinstance(self.item, Many) else []

    @property
    def n_keys(self) -> int:
        """How many keys the item holds."""
        return len(self.item) if isinstance(self.item, Many) else 0

    def touch(self, keys: Iterable[str] | None = None) -> None:
        """Says that these keys, or all, were changed through `item` directly, so that the next commit saves them.

        Parameters
        ----------
        keys : texts, optional
        """
        self.touched.update(self.keys if keys is None else keys)
        self.changed |= self.touched
        self.edited = True

    def remove(self, keys: Iterable[str]) -> None:
        """Forgets these keys.

        Parameters
        ----------
        keys : texts
        """
        self._drop(keys)
        self.edited = True

    def learn_step(
        self, make: Callable[[Spacing], Item], choose: Callable[[Batch], Spacing | None], is_new: bool = True
    ) -> None:
        """Has the item made again by `make`, once `choose` has found the length of a step in the rows so far.

        Parameters
        ----------
        make : function
            Gives a new item for a spacing, the pair of `freq` and `snap`.
        choose : function
            Gives the spacing that a batch shows, or None if it shows none yet.
        is_new : bool
            False for a restored state, whose step may have been unknown when it was saved.
        """
        self._make, self._choose = make, choose
        self.opening = [] if is_new else self.opening

    def prepare(self, batch: Batch) -> None:
        """Looks at the coming rows for the length of a step, if that is still unknown.

        Parameters
        ----------
        batch : Batch
        """
        if self.opening is None or self._make is None or self._choose is None:
            return
        if self.opening and not self._moves_on(batch):
            return
        spacing = self._choose(Batch.join([*self.opening, batch]))
        again = KeyedState(self._make(spacing or _ANY_STEP))
        for earlier in self.opening:
            while earlier:
                earlier = earlier[len(again.take(replace(earlier, zone=batch.zone, names=batch.names)).batch) or 1 :]
        self.item, self.spacing = again.item, spacing or Spacing()
        self.opening = self.opening if spacing is None else None
        self._first_times.clear()
        for earlier in self.opening or ():
            self._moves_on(earlier)
        self.changed.update(self.keys)

    def take(self, batch: Batch) -> Taken:
        """Takes as many rows from the top of the batch as can go at once, up to the first that is bad.

        Parameters
        ----------
        batch : Batch
        """
        batch, result, error = self._next_turn(batch), None, None
        while batch and result is None:
            try:
                result = self._give(batch)
            except DataError as failure:
                batch, error = batch[: failure.index or 0], failure
                # Filters keep the rows before a bad one, but a bank that works on all at once takes none.
                if failure.result is not None or not isinstance(self.item, Bank | MonitorBank):
                    result = cast(Result | None, failure.result)
                    break
        if not batch:
            return Taken(batch, None, error)
        if isinstance(self.item, PerKey) and isinstance(result, Reports):
            result.events = [replace(event, key=key_list(batch.rows)[0]) for event in result.events]
        self._note(batch)
        return Taken(batch, result, error, self._tick_if_due(batch))

    def tick(self, time: Time) -> list[Event]:
        """Moves the monitors' clocks to this time without data, and returns the events of absence.

        Parameters
        ----------
        time : number or date
        """
        item = self.item
        if isinstance(item, PerKey):
            monitors = [(key, own) for key, own in item.items.items() if isinstance(own, Monitor)]
            events = [replace(event, key=key) for key, own in monitors for event in own.tick(time).events]
        else:
            events = item.tick(time).events if isinstance(item, Monitor | MonitorBank) else []
        if events:
            self.touch(event.key for event in events if isinstance(event.key, str))
        return events

    def expire(self, now: bool = False) -> list[str]:
        """Forgets the keys that have expired, and returns them.

        Parameters
        ----------
        now : bool
            Without it, it looks for them only once in a while.
        """
        if self._seen is not None and (now or self._unswept >= max(len(self._seen) // 2, _LEAST_SWEEP)):
            self._sweep(self._seen)
        return self.expired()

    def expired(self) -> list[str]:
        """The keys that were forgotten since the last call; `take` does that to one that comes back too late."""
        expired, self._expired = self._expired, []
        return expired

    def mark_saved(self) -> None:
        """Empties the record of changes."""
        self.changed, self.removed, self.touched, self.edited = set(), set(), set(), False

    def copy(self) -> Self:
        """An independent copy."""
        return self.restore(self.item.copy(), self.export())

    def become(self, other: "KeyedState") -> None:
        """Takes over the streams of another state, which is then of no further use.

        Parameters
        ----------
        other : KeyedState
        """
        self.removed |= set(self.keys) - set(other.keys)
        vars(self).update(vars(other), removed=self.removed, _make=self._make, _choose=self._choose)
        self.touch()

    def export(self) -> Json:
        """All but the item, as JSON data."""
        return self.spacing._asdict() | {
            "opening": None if self.opening is None else [batch.rows.as_json() for batch in self.opening],
            "expiry": None if self._seen is None else self._seen.export(),
            "interval": self.interval,
            "series": self._series,
            "ticks": [self.ticks, self._to_tick, self._least_time],
        }

    @classmethod
    def restore(cls, item: Item, saved: Json) -> Self:
        """Undoes `export`.

        Parameters
        ----------
        item : Filter, Monitor, Bank, MonitorBank or PerKey
        saved : JSON data
        """
        self = cls(item, interval=saved["interval"])
        self._seen = saved["expiry"] and LastSeen.restore(saved["expiry"])
        self.ticks, self._to_tick, self._least_time = saved.get("ticks") or (False, _TICK_ROWS[0], math.inf)
        self.spacing = Spacing(saved["freq"] and Frequency(*saved["freq"]), bool(saved["snap"]))
        self._series = tuple(saved.get("series") or ()) or None
        if saved["opening"] is not None:
            self.opening = [Batch(Chunk.from_json(rows)) for rows in saved["opening"]]
            for batch in self.opening:
                self._moves_on(batch)
        return self

    def _next_turn(self, batch: Batch) -> Batch:
        """The rows at the top that the item can take in one call."""
        keys = batch.rows.keys
        if (keys is not None) != isinstance(self.item, Many):
            kind = type(self.item).__name__
            raise DataError(f"a {kind} takes batches {'with' if keys is None else 'without'} keys")
        if keys is None or not batch:
            return batch
        if isinstance(self.item, PerKey):
            batch = batch[: next((row for row, key in enumerate(keys) if key != keys[0]), len(batch))]
            if self._seen is not None and len(self.item) >= limits.SEPARATE_KEYS and keys[0] not in self.item:
                self._sweep(self._seen)
        if self._seen is not None:
            self._seen.adopt(cast(Iterable[str], self.item), batch.rows)
            if (row := self._seen.first_return(batch.rows)) == 0:
                self._drop([keys[0]])
                self._expired.append(keys[0])
                row = self._seen.first_return(batch.rows)
            batch = batch[:row]
        return batch[: self._to_tick] if self.ticks and batch.rows.time is not None else batch

    def _give(self, batch: Batch) -> Result:
        rows, item = batch.rows, self.item
        own = item.started(key_list(rows)[0]) if isinstance(item, PerKey) else item
        if isinstance(own, Filter):
            return own.run(self._by_name(batch, own), rows.inputs, batch.times, interval=self.interval)
        if isinstance(own, Bank):
            return own.run(self._by_name(batch, own), rows.keys, rows.inputs, batch.times, interval=self.interval)
        y = rows.y if batch.names is None else dict(zip(batch.names, rows.y.T, strict=True))
        if isinstance(own, Monitor):
            return own.run(y, rows.inputs or None, batch.times)
        return own.update(y, rows.keys, batch.times, inputs=rows.inputs or None)

    def _by_name(self, batch: Batch, item: Filter | Bank) -> Array:
        """y with its entries in the order of the item's series, or else in that of the first batch that named them."""
        y, names = batch.rows.y, batch.names
        if names is None or len(names) < 2:
            return y
        labels = (Handle(item).timeline if isinstance(item, Filter) else streams_of(item).streams.timeline).names
        if labels.columns is None:
            if self._series is None or sorted(names) != sorted(self._series):
                if self._series is not None:
                    log.warning(f"warning: the series {list(names)} take the places of {list(self._series)}")
                self._series = names
            labels = labels.with_columns(self._series)
        order = labels.order_of(names)
        return y if order is None else y[:, order]

    def _tick_if_due(self, batch: Batch) -> list[Event]:
        if not self.ticks or batch.rows.keys is None or (times := batch.times) is None:
            return []
        self._to_tick, self._least_time = self._to_tick - len(batch), min(self._least_time, times.values.min().item())
        if self._to_tick:
            return []
        events = self.tick(as_date(int(self._least_time), times.zone) if times.dated else self._least_time)
        self._to_tick, self._least_time = min(max(self.n_keys, _TICK_ROWS[0]), _TICK_ROWS[1]), math.inf
        return events

    def _note(self, batch: Batch) -> None:
        if self.opening is not None:
            self.opening.append(batch)
            self._moves_on(batch)
        if batch.rows.keys is not None:
            self.changed.update(batch.rows.keys.tolist())
            if self._seen is not None:
                self._seen.see(batch.rows)
                self._unswept += len(batch)

    def _sweep(self, seen: LastSeen) -> None:
        self._drop(keys := seen.expired())
        self._expired += keys
        self._unswept = 0

    def _drop(self, keys: Iterable[str]) -> None:
        if not isinstance(self.item, Many):
            return
        keys = list(keys)
        for key in reversed(keys):
            if key in self.item:
                del self.item[key]
        self.changed.difference_update(keys)
        self.touched.difference_update(keys)
        self.removed.update(keys)
        if self._seen is not None:
            self._seen.forget(keys)

    def _moves_on(self, batch: Batch) -> bool:
        """Whether some key has reached a second time."""
        rows = zip(key_list(batch.rows), time_numbers(batch.rows).tolist(), strict=True)
        return any(self._first_times.setdefault(key, time) != time for key, time in rows)
