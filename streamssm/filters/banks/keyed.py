"""A bank's insides: its streams by key, with their histories. Whoever calls holds the bank's lock."""

from dataclasses import replace
from typing import Self

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.timeline import Timeline
from streamssm.core.types import Array, Batch, Tree
from streamssm.filters.banks import clocks
from streamssm.filters.banks.batch import Checked, Given
from streamssm.filters.banks.kalman import Marginals
from streamssm.filters.banks.keys import UNKNOWN, Key, Keys, KeysLike, check_key_count, key_rows, plain_key
from streamssm.filters.banks.log import Log
from streamssm.filters.banks.output import BankOutput
from streamssm.filters.banks.params import own_values
from streamssm.filters.banks.regular import RegularStep
from streamssm.filters.banks.states import declare_augmented
from streamssm.filters.banks.store import Store
from streamssm.filters.banks.streams import FALLBACK, Streams
from streamssm.filters.base import Filter
from streamssm.filters.handle import Handle
from streamssm.filters.history import History, history_limit
from streamssm.models.systems.base import System


class KeyedStreams:
    """The slot of a deleted key stays empty until a quarter of all are, so deletion takes amortised constant time."""

    def __init__(self, system: System, timeline: Timeline, keys: Keys, own: Batch, history: int | str) -> None:
        self.streams, self.keys, self.history = Streams(system, timeline), keys, history
        self.system, self.log = self.streams.system, None
        self._regular = RegularStep(self.system)
        if limit := history_limit(history):
            shapes = {f"input {name}": spec.shape for name, spec in system.inputs.items()}
            self.log = Log(limit, {"index": (), "y": (self.system.obs_dim,), **shapes})
            self.streams.store.declare("held", (), np.int64)
        if not own:
            system.values()
        self.streams.add(len(keys), own)

    @property
    def held(self) -> Array:
        """How many rows each slot has in the log."""
        return self.streams.store.used("held")

    def live(self) -> Streams:
        """The streams in the order of the keys, to be read: a copy if there are empty slots."""
        return self.streams if (slots := self.keys.live()) is None else self.streams.subset(slots)

    def column(self, name: str) -> Array:
        """A copy of one of the store's arrays, in the order of the keys."""
        values, slots = self.streams.store.used(name), self.keys.live()
        return values.copy() if slots is None else values[..., slots]

    def slot(self, key: Key) -> int:
        if (slot := self.keys.slot(key)) == UNKNOWN:
            raise KeyError(key)
        return slot

    def slots(self, keys: KeysLike) -> Array:
        slots = self.keys.slots(rows := key_rows(keys))
        if (slots == UNKNOWN).any():
            raise KeyError(rows[slots.argmin()])
        return slots

    def own_params(self) -> dict[str, Array]:
        """The values that the keys do not share, as `params=` takes them."""
        own = own_values(self.live().store, slice(len(self.keys)))
        return {name: np.moveaxis(values, -1, 0) for name, values in own.items()}

    def series(self, slot: int) -> Series:
        """One stream's history, without the cost of its filter."""
        assert self.log
        store, history = self.streams.store, History(self.log.limit)
        if self.held[slot]:
            history.add(self.log.rows_of(slot, self.held))
        timeline = clocks.timeline_of(store, self.streams.timeline, slot)
        return history.series(self.system, timeline, int(store["steps"][slot]))

    def filter_of(self, key: Key) -> Filter:
        slot = self.slot(key)
        f = self.streams.filter_at(slot, self.history)
        if self.log and self.held[slot] and (history := Handle(f).kept):
            history.add(self.log.rows_of(slot, self.held))
        return f

    def put(self, key: Key, f: Filter) -> None:
        kind = self.streams.method.filter_class
        if type(f) is not kind or any(Handle(f).options.get(name) for name in ("lag", "gate")):
            raise ModelError(f"this bank holds plain {kind.__name__}s, not {f!r:.200}")
        if (slot := self.keys.slot(key)) == UNKNOWN:
            key, slot = plain_key(key), self.keys.size
            check_key_count(len(self.keys) + 1)
            self.streams.put_filter(None, f)
            self.keys.extend([key])
        else:
            self.streams.put_filter(slot, f)
        if self.log:
            self.held[slot] = 0
            if (history := Handle(f).kept) and (columns := history.export()):
                self.log.append(np.full(len(columns["index"]), slot), columns, self.held)

    def delete(self, key: Key) -> None:
        self.keys.remove(slot := self.slot(key))
        if self.log:
            self.held[slot] = 0
        if 4 * len(self.keys) < 3 * self.keys.size:
            self.close_gaps()

    def close_gaps(self) -> None:
        if (slots := self.keys.live()) is not None:
            if self.log:
                self.log.keep(slots, self.held)
            self.streams.store = self.streams.store.select(slots)
            self.keys.close_gaps()

    def step_all(self, y: Array) -> Array | None:
        """As `RegularStep`, for a row of each stream in order."""
        streams, first = self.streams, self.streams.timeline.origin is None
        logp = None if self.log or len(self.keys) < self.keys.size else self._regular(streams.store, y, first)
        if first and logp is not None:
            streams.timeline = clocks.shared_timeline(streams.timeline, None)
        return logp

    def take(self, given: Given, rows: Array | None, out: BankOutput) -> None:
        """Takes all that is given or nothing. `rows` are its places in the batch, if it is only a part."""
        streams, n = self.streams, len(given.y)
        if not n:
            return
        batch, new = given.checked(self.system), list[Key]()
        slots: Array | None
        if given.keys is not None:
            slots, new = self.keys.place(given.keys)
        elif (slots := self.keys.live()) is None or rows is not None:
            slots = rows if slots is None else slots[rows]
        own = Marginals.empty(n, self.system.state_dim if out.keeps_states else None)
        try:
            if new and slots is not None:
                self._add(slots, new)
            if streams.timeline.dated and batch.times is None:
                clocks.check_begun(streams.store, np.arange(n) if slots is None else slots)
            pieces = streams.take(slots, batch, own, forecasting=out.level is not None)
        except BaseException:
            streams.store.size = self.keys.size
            raise
        self.keys.extend(new)
        if given.names and streams.timeline.names.columns is None:
            streams.timeline = replace(streams.timeline, names=streams.timeline.names.with_columns(given.names))
        out.keep(rows, own, [piece.law for piece in pieces if piece.law is not None])
        if self.log or out.keeps_states:
            slots, positions = np.arange(n) if slots is None else slots, np.concatenate([p.positions for p in pieces])
            self.record(slots, batch, positions)
            if out.keeps_states:
                out.keep_times(clocks.timeline_of(streams.store, streams.timeline, slots), positions)

    def record(self, slots: Array, batch: Checked, positions: Array) -> None:
        if self.log:
            columns = {f"input {name}": np.moveaxis(values, -1, 0) for name, values in batch.inputs.items()}
            self.log.append(slots, columns | {"index": positions, "y": batch.y}, self.held)

    def _add(self, slots: Array, new: list[Key]) -> None:
        if lacking := self.system.lacking:
            rows = np.flatnonzero(slots >= self.keys.size)
            reason = f"the bank's model has no value of {', '.join(lacking)} for a new key to start from"
            raise clocks.BadRows.of(DataError(f"the key {new[0]!r:.60} is new, but {reason}"), rows, reason)
        self.streams.add(len(new), {})

    def export(self) -> Tree:
        self.close_gaps()
        return {
            "model": self.system.model,
            "history": self.history,
            "timeline": self.streams.timeline.export(),
            "keys": self.keys.export(),
            "streams": self.streams.store.export(),
            "log": self.log and self.log.export(self.held),
        }

    @classmethod
    def restore(cls, system: System, snapshot: Tree) -> Self:
        saved, timeline = snapshot["streams"], Timeline.restore(snapshot["timeline"])
        self = cls(system, timeline, Keys(), own_values(saved, slice(0)), snapshot["history"])
        streams, self.keys = self.streams, Keys.restore(snapshot["keys"])
        if "origin" in saved or timeline.dated:
            clocks.declare_origins(streams.store, timeline.dated)
        if "augmented" in saved:
            declare_augmented(streams.store, streams.system.size)
        if FALLBACK in saved:
            streams.store.declare(FALLBACK, (), bool)
        expected = {name: ((*a.shape[:-1], len(self.keys)), a.dtype) for name, a in streams.store.items()}
        if expected != {name: (array.shape, array.dtype) for name, array in saved.items()}:
            raise ValueError("the streams do not fit the model and the keys")
        streams.store = Store.of(saved, len(self.keys))
        if self.log:
            self.log.restore(snapshot["log"], self.held)
        return self
