"""Many streams into a bank at once: from whole series with new values, or from another bank."""

from collections.abc import Mapping

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.filters.banks import clocks
from streamssm.filters.banks.bank import Bank
from streamssm.filters.banks.batch import Checked
from streamssm.filters.banks.kalman import Marginals
from streamssm.filters.banks.keyed import KeyedStreams
from streamssm.filters.banks.keys import UNKNOWN, Key, KeysLike, key_rows
from streamssm.filters.banks.states import declare_augmented
from streamssm.filters.banks.streams import FALLBACK
from streamssm.filters.handle import streams_of
from streamssm.filters.series import by_name

_GROUP = 256  # streams whose rows are joined into one batch


def restart(
    bank: Bank, keys: list[Key], values: Batch, series: list[Series], shifts: Mapping[Key, Array] | None = None
) -> None:
    """Gives the keys' streams these values, and makes each take a `whole_series` from the model's start.

    `shifts` are added to some keys' initial means. After an error the bank is of no further use.
    """
    keyed = streams_of(bank)
    streams, slots = keyed.streams, keyed.slots(keys)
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
    for name in {"loglik", "held", "largest", FALLBACK} & set(streams.store):
        streams.store[name][slots] = 0
    for start in range(0, len(keys), _GROUP):
        part = slice(start, start + _GROUP)
        _catch_up(keyed, slots[part], series[part], [(shifts or {}).get(key) for key in keys[part]])


def _catch_up(keyed: KeyedStreams, slots: Array, series: list[Series], shifts: list[Array | None]) -> None:
    streams, lengths = keyed.streams, np.array([len(one) for one in series])
    firsts = lengths.cumsum() - lengths
    inputs = {name: np.concatenate([one.rows.inputs[name] for one in series], -1) for name in keyed.system.inputs}
    streams.start(slots, {name: values[..., firsts] for name, values in inputs.items()})
    for slot, shift in zip(slots, shifts, strict=True):
        if shift is not None:
            streams.store["moments"][: len(shift), slot] += shift
    y = np.concatenate([by_name(s.observations, s.rows.timeline.names.columns, streams.timeline)[0] for s in series])
    positions = np.concatenate([s.rows.index for s in series])
    # Step by step rather than key by key, so that the keys share vectors.
    order = np.argsort(np.arange(lengths.sum()) - firsts.repeat(lengths), kind="stable")
    batch, slots = Checked(y, inputs, clocks.Positions(positions)).part(order), slots.repeat(lengths)[order]
    streams.take(slots, batch, Marginals.empty(len(y)), False)
    keyed.record(slots, batch, positions[order])


def mark_fallbacks(bank: Bank, keys: list[Key]) -> None:
    if keys:
        keyed = streams_of(bank)
        keyed.streams.store.declare(FALLBACK, (), bool)[keyed.slots(keys)] = True


def emptied(source: Bank) -> Bank:
    """A bank without keys or history that can `adopt` the source's streams."""
    theirs = streams_of(source)
    bank = Bank(source.model, params={name: values[:0] for name, values in theirs.own_params().items()})
    streams = streams_of(bank).streams
    streams.timeline = theirs.streams.timeline
    if "origin" in theirs.streams.store:
        clocks.declare_origins(streams.store, streams.timeline.dated)
    return bank


def adopt(bank: Bank, source: Bank, keys: KeysLike) -> None:
    """Copies those of the keys that the source has and the bank, made by `emptied`, has not."""
    ours, theirs, rows = streams_of(bank), streams_of(source), key_rows(keys)
    wanted = theirs.keys.slots(rows[ours.keys.slots(rows) == UNKNOWN])
    slots, store = np.unique(wanted[wanted != UNKNOWN]), ours.streams.store
    if "augmented" in theirs.streams.store:
        declare_augmented(store, ours.system.size)
    new = store.grow(len(slots))
    for name in set(store) & set(theirs.streams.store):
        store[name][..., new] = theirs.streams.store[name][..., slots]
    ours.keys.extend([theirs.keys[slot] for slot in slots.tolist()])
