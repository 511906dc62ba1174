"""The streams of a bank by slot: their states, clocks and values, and the taking of rows."""

from copy import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows
from streamssm.core.timeline import Timeline, plain
from streamssm.core.types import Array, Batch
from streamssm.filters.banks import clocks
from streamssm.filters.banks.batch import Checked
from streamssm.filters.banks.kalman import KalmanMethod, Marginals
from streamssm.filters.banks.params import PREFIX, differences, own_values
from streamssm.filters.banks.states import (
    NeedsAugmented,
    declare_augmented,
    declare_states,
    put_workspace,
    starts,
    states_of,
    workspace_of,
)
from streamssm.filters.banks.store import Slots, Store
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.forecasts.checks import can_explode
from streamssm.filters.handle import Handle
from streamssm.kernels.batched.columns import States
from streamssm.kernels.kalman.workspace import ROWS, Workspace
from streamssm.models.methods import cannot_run
from streamssm.models.systems.base import System, bind
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import chunks

# A batch that would need a larger copy of the states than this, to be undone, is first tried out piece by piece.
_UNDO_BYTES = 64 * 2**20
FALLBACK = "fallback"  # the column that marks streams whose fit failed; a bank without any lacks it


class Piece(NamedTuple):
    """Of consecutive rows that were taken: their positions and, if asked, the forecasts that they met."""

    positions: Array
    law: Forecast | None


def _laplace_method(system: LinearSystem) -> KalmanMethod:
    from streamssm.filters.banks.laplace import LaplaceMethod  # slow to import, and a Gaussian bank never needs it

    return LaplaceMethod(system)


class Streams:
    """`store` holds the states, the clocks ("last" is NaN before a first row), and values of the streams' own."""

    def __init__(self, system: System, timeline: Timeline) -> None:
        if not isinstance(system, LinearSystem):
            raise cannot_run(system, "Bank")
        self.system, self.timeline = system, timeline
        self.method = KalmanMethod(system) if system.is_gaussian else _laplace_method(system)
        self.store = Store()
        declare_states(self.store, system.size)
        self.store.declare("last")
        self.store.declare("loglik")
        self.store.declare("steps", (), np.int64)
        if can_explode(system):
            self.store.declare("largest")  # of the values so far, to judge forecasts by
        self._starts_with_inputs = any(spec.moves for spec in system.inputs.values())
        self._neutral = {name: np.asarray(spec.neutral())[..., None] for name, spec in system.inputs.items()}
        self._common_start: list[tuple[Slots, States]] = []

    def subset(self, slots: Array) -> "Streams":
        part = copy(self)
        part.store = self.store.select(slots)
        return part

    def values(self, slots: Slots) -> Batch:
        return self.system.known | own_values(self.store, slots)

    def fallback(self) -> Array:
        return self.store.used(FALLBACK).copy() if FALLBACK in self.store else np.zeros(self.store.size, bool)

    def give_own(self, name: str) -> Array:
        """The column of a parameter's values, which is made if the streams have shared one so far."""
        if PREFIX + name not in self.store:
            column = self.store.declare(PREFIX + name, self.system.parameters[name].shape)
            column[:] = self.system.known.get(name, np.nan)
        return self.store[PREFIX + name]

    def add(self, count: int, own: Batch) -> None:
        """Starts new streams, with the model's values but for their `own`."""
        if lacking := [name for name in self.system.lacking if name not in own]:
            raise ModelError(f"{', '.join(lacking)} must have a value, in the model or in params=")
        for name in own:
            self.give_own(name)
        new = self.store.grow(count)
        self.store["last"][new] = np.nan
        for name, values in own_values(self.store, new).items():
            values[:] = (own if name in own else self.system.known)[name]
        if own:
            self.start(np.arange(new.start, new.stop), self._neutral)
            return
        self._common_start = self._common_start or list(starts(self.system, self.system.known, self._neutral))
        for column, values in zip(states_of(self.store), self._common_start[0][1], strict=True):
            column[:, new] = values

    def start(self, slots: Array, inputs: Batch) -> None:
        """Puts the streams' states at the model's start, for their values and their first rows' inputs."""
        if "augmented" in self.store:
            self.store["augmented"][0, slots] = 0.0
        for part in (slice(*ends) for ends in chunks(self.system, len(slots))):
            given = {name: values if values.shape[-1] == 1 else values[..., part] for name, values in inputs.items()}
            for group, start in starts(self.system, self.values(slots[part]), given):
                for column, values in zip(states_of(self.store), start, strict=True):
                    column[:, slots[part][group]] = values

    def take(self, slots: Array | None, batch: Checked, out: Marginals, forecasting: bool) -> list[Piece]:
        """Takes all rows or, on any error, none. No `slots` means each stream in order."""
        try:
            return self._take(slots, batch, out, forecasting)
        except NeedsAugmented:
            declare_augmented(self.store, self.system.size)
            return self._take(slots, batch, out, forecasting)

    def _take(self, slots: Array | None, batch: Checked, out: Marginals, forecasting: bool) -> list[Piece]:
        store, n = self.store, len(batch.y)
        timeline, names, saved = self.timeline, set(store), dict[str, Array]()
        parts = [slice(*ends) for ends in chunks(self.system, n)]
        where: slice | Array = slice(0, store.size) if slots is None or n >= store.size else slots

        def advance(part: slice) -> Piece:
            own = part if slots is None else slots[part]
            try:
                return self._advance(own, batch.part(part), Marginals(*(array[part] for array in out)), forecasting)
            except DataError as error:
                raise _moved(error, part.start) from None

        try:
            self.timeline = clocks.shared_timeline(timeline, batch.times)
            if batch.times is not None:
                clocks.declare_origins(store, self.timeline.dated)
            if slots is None and len(parts) > 1 and sum(array.nbytes for array in states_of(store)) > _UNDO_BYTES:
                for where in parts:
                    saved = self._changeable(where)
                    advance(where)
                    self._put_back(where, saved)
            else:
                saved = self._changeable(where)
            pieces = [advance(part) for part in parts]
        except BaseException:
            self._put_back(where, saved)
            self.timeline = timeline
            for name in set(store) - names:
                del store[name]
            raise
        if slots is None:
            store["steps"][:n] += 1
            store["loglik"][:n] += out.logp
        else:
            clocks.count_rows(slots, out.logp, store["steps"], store["loglik"])
        if "largest" in store:
            np.fmax.at(store["largest"], np.arange(n) if slots is None else slots, np.fmax.reduce(batch.y, axis=1))
        return pieces

    def _changeable(self, where: slice | Array) -> dict[str, Array]:
        """A copy of all that rows can change in these streams."""
        store, names = self.store, ["moments", "last", "origin", "wall"]
        if self._starts_with_inputs or np.count_nonzero(store["marks"][ROWS, where]):
            names += ["factor", "marks", "augmented"]
        return {name: store[name][..., where].copy() for name in names if name in store}

    def _put_back(self, where: slice | Array, saved: dict[str, Array]) -> None:
        while saved:
            name, values = saved.popitem()
            self.store[name][..., where] = values

    def _advance(self, where: slice | Array, batch: Checked, out: Marginals, forecasting: bool) -> Piece:
        store, run = self.store, where if isinstance(where, slice) else None
        slots = _consecutive(where.start, where.stop) if isinstance(where, slice) else where
        if self._starts_with_inputs and len(first := clocks.first_rows_of(store, slots)):
            self.start(slots[first], {name: values[..., first] for name, values in batch.inputs.items()})
        index, dt, timeline = clocks.tick(store, self.timeline, slots, run, batch.times, self.system)
        rows, own = Rows(index, dt, batch.inputs, 0, timeline), own_values(store, where)
        law = self.method.advance(store, slots, batch.y, rows, own, out, forecasting)
        return Piece(index, law)

    def filter_at(self, slot: int, history: int | str = 0) -> Filter[Workspace]:
        """A copy of one stream as an ordinary filter, without its history."""
        store, shared, system = self.store, self.timeline, self.system
        model = system.model.with_params(own) if (own := own_values(store, slot)) else system.model
        f = self.method.filter_class(model, history=history, freq=shared.freq, snap=shared.snap)
        if not np.isnan(last := store["last"][slot]):
            handle, timeline = Handle(f), clocks.timeline_of(store, shared, slot)
            handle.state = workspace_of(store, slot, system.size, system.signal_dim)
            handle.place(timeline, plain(last), int(store["steps"][slot]), float(store["loglik"][slot]))
            if "largest" in store:
                handle.largest = float(store["largest"][slot])
        return f

    def put_filter(self, slot: int | None, f: Filter[Workspace]) -> None:
        """Replaces a stream by a filter's state and values, or with no slot adds one."""
        handle = Handle(f)
        theirs = bind(f.model)
        own, timeline = differences(self.system, theirs), clocks.joined_timeline(self.timeline, handle.timeline)
        if slot is None:
            slot = self.store.size
            self.add(1, own)
        store, self.timeline = self.store, timeline
        for name in own:
            self.give_own(name)
        for name in own_values(store, slot):
            store[PREFIX + name][..., slot] = theirs.known[name][..., 0]
        for name, value in {"steps": f.steps, "loglik": f.loglik, "largest": handle.largest, FALLBACK: False}.items():
            if name in store:
                store[name][slot] = value
        clocks.put_clock(store, slot, handle.timeline, handle.index)
        if handle.index is None:
            self.start(np.array([slot]), self._neutral)
        else:
            put_workspace(store, slot, handle.state)


@lru_cache(maxsize=1)
def _consecutive(start: int, stop: int) -> Array:
    """Shared between calls, so not to be written."""
    return np.arange(start, stop)


def _moved(error: DataError, offset: int) -> DataError:
    """An error about a part of a batch, as one about the whole."""
    if isinstance(error, clocks.BadRows):
        return clocks.BadRows.of(error, error.rows + offset, error.shared)
    return error.at(None if error.index is None else error.index + offset)
