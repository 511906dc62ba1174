"""Many streams into a bank at once: from whole series with new values, or from another bank."""

from typing import Any

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.series import Series
from streamssm.core.types import Batch
from streamssm.filters.banks import clocks
from streamssm.filters.banks.bank import Bank
from streamssm.filters.banks.batch import Checked
from streamssm.filters.banks.kalman import Marginals
from streamssm.filters.banks.keys import UNKNOWN, key_rows

_GROUP = 256  # streams whose rows are joined into one batch


def restart(bank: Bank, keys: list[Any], values: Batch, series: list[Series]) -> None:
    """Gives the keys' streams these values, and makes each take a `whole_series` from the model's start.

    After an error the bank is of no further use.
    """
    streams = bank._live
    slots = bank._known_slots(keys)
    for name, own in values.items():
        streams.give_own(name)[..., slots] = own
    for key, slot, one in zip(keys, slots.tolist(), series, strict=True):
        rows = one.rows
        try:
            streams.timeline = clocks.joined_timeline(streams.timeline, rows.timeline)
        except DataError as error:
            raise DataError(f"the key {key!r:.60} does not fit in one bank with the others: {error}") from None
        clocks.put_clock(streams.store, slot, rows.timeline, rows.index[0] - rows.dt[0])
        streams.store["steps"][slot] = one.dropped
    for name in {"loglik", "held"} & set(streams.store):
        streams.store[name][slots] = 0
    for start in range(0, len(keys), _GROUP):
        _catch_up(bank, slots[start : start + _GROUP], series[start : start + _GROUP])


def _catch_up(bank: Bank, slots: Any, series: list[Series]) -> None:
    lengths = np.array([len(one) for one in series])
    firsts = lengths.cumsum() - lengths
    inputs = {name: np.concatenate([one.rows.inputs[name] for one in series], -1) for name in bank.model._inputs}
    bank._streams.start(slots, {name: values[..., firsts] for name, values in inputs.items()})
    # Step by step rather than key by key, so that the keys share vectors.
    order = np.argsort(np.arange(lengths.sum()) - firsts.repeat(lengths), kind="stable")
    y, positions = np.concatenate([s.observations for s in series]), np.concatenate([s.rows.index for s in series])
    batch, slots = Checked(y, inputs, clocks.Positions(positions)).part(order), slots.repeat(lengths)[order]
    bank._streams.take(slots, batch, Marginals(np.empty(len(y)), np.empty((0, 0)), np.empty((0, 0))), False)
    if bank._log:
        bank._record(slots, batch, positions[order])


def emptied(source: Bank) -> Bank:
    """A bank without keys or history that can `adopt` the source's streams."""
    bank = Bank(source.model, params={name: values[:0] for name, values in source._own_params().items()})
    bank._streams.timeline = source._streams.timeline
    if "origin" in source._streams.store:
        clocks.declare_origins(bank._streams.store, source._streams.timeline.dated)
    return bank


def adopt(bank: Bank, source: Bank, keys: Any) -> None:
    """Copies those of the keys that the source has and the bank, made by `emptied`, has not."""
    store, theirs, keys = bank._live.store, source._live.store, key_rows(keys)
    wanted = source._keys.slots(keys[bank._keys.slots(keys) == UNKNOWN])
    slots = np.unique(wanted[wanted != UNKNOWN])
    new = store.grow(len(slots))
    for name in set(store) & set(theirs):
        store[name][..., new] = theirs[name][..., slots]
    bank._keys.extend([source._keys[slot] for slot in slots.tolist()])
