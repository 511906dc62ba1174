"""A clock for each stream. All share a step's length and a time zone; each counts from its own first time."""

import math
from dataclasses import replace

import numpy as np

from streamssm._jit.as_written import kernel
from streamssm._jit.decorators import reduction
from streamssm.core.errors import DataError
from streamssm.core.labels import Labels
from streamssm.core.rows import ONE
from streamssm.core.timeline import Timeline, check_moves
from streamssm.core.times import Times, as_date
from streamssm.core.types import Array, Json
from streamssm.filters.banks.store import Slots, Store
from streamssm.filters.series import first_rows
from streamssm.models.systems.linear import LinearSystem

_NO_POSITIONS = np.empty(0)


class BadRows(DataError):
    """The first of several `rows` that are bad for one `shared` reason, if all the other rows are taken."""

    rows: Array
    shared: str

    @classmethod
    def of(cls, first: DataError, rows: Array, shared: str) -> "BadRows":
        error = cls(first.reason, int(rows[0]), code=first.code)
        error.rows, error.shared = rows, shared
        return error


class Positions(Times):
    """In place of times: positions on clocks whose origins are set already."""


@kernel
def _tick(last: Array, slots: Array, given: Array, lag: float, whole: bool, index: Array, dt: Array) -> int:
    """Moves each stream's `last` position on, to the `given` ones or by one step; a bad row moves nothing.

    Returns the number of bad rows.
    """
    bad = 0
    for t in range(slots.size):
        before = last[slots[t]]
        if math.isnan(before):
            index[t], dt[t] = 0.0, lag
        elif given.size == 0:
            index[t], dt[t] = before + 1.0, 1.0
        else:
            index[t], dt[t] = given[t], given[t] - before
            if dt[t] < 0.0 or (whole and dt[t] != math.floor(dt[t])):
                bad += 1
                continue
        last[slots[t]] = index[t]
    return bad


@reduction
def _step_on(last: Array, index: Array) -> bool:
    """index = last = last + 1, for a row of each stream without times. Returns False if one has not begun."""
    total = 0.0
    for i in range(last.size):
        index[i] = last[i] + 1.0
        total += index[i]
    for i in range(last.size if total == total else 0):
        last[i] = index[i]
    return total == total


@kernel
def count_rows(slots: Array, logp: Array, steps: Array, loglik: Array) -> None:
    """For each row t: steps[slots[t]] += 1 and loglik[slots[t]] += logp[t]."""
    for t in range(slots.size):
        steps[slots[t]] += 1
        loglik[slots[t]] += logp[t]


def shared_timeline(timeline: Timeline, times: Times | None) -> Timeline:
    """What the streams' timelines share, once it has met these times. Its origin only says that it has begun."""
    if isinstance(times, Positions):
        return timeline
    if timeline.origin is None:
        try:
            # One date gives no spacing, so the step's length cannot depend on which rows came first.
            timeline = replace(timeline.begun(None if times is None else first_rows(times, 1)), origin=0, wall=0)
        except DataError as error:
            raise error.at(None) from None
    if times is not None:
        kinds = ("numbers", "dates")
        if times.dated != timeline.dated:
            raise DataError(f"this bank's times are {kinds[timeline.dated]}, but {kinds[times.dated]} were given")
        if timeline.freq and times.dated == (timeline.freq.unit == "number"):
            raise DataError(f"freq={timeline.freq} does not suit times that are {kinds[times.dated]}")
        if (times.zone is None) != (timeline.zone is None):
            raise DataError("dates with and without a time zone are mixed")
    return timeline


def declare_origins(store: Store, dated: bool) -> None:
    if "origin" not in store:
        store.declare("origin", (), np.int64 if dated else float)
        if dated:
            store.declare("wall", (), np.int64)


def timeline_of(store: Store, shared: Timeline, slots: Slots) -> Timeline:
    """The timeline of one stream, or with an origin for each of several slots."""
    own: dict[str, Json] = {name: store[name][slots] for name in ("origin", "wall") if name in store}
    return replace(shared, **{name: value if value.ndim else value.item() for name, value in own.items()})


def joined_timeline(shared: Timeline, own: Timeline) -> Timeline:
    """The shared timeline once a filter with its `own` has joined. A bank that has seen no time yet adapts to it."""
    if own.origin is None:
        return shared
    if shared.origin is None:
        snap, names = shared.snap or own.snap, Labels(own.names.columns)
        shared = replace(own, freq=shared.freq or own.freq, snap=snap, origin=0, wall=0, names=names)
    # Where a step is elapsed time, the zone changes only how times are shown.
    elapsed = own.freq is not None and own.freq.unit == "us" and None not in (own.zone, shared.zone)
    for name in ("dated", "freq", "snap", *["zone"] * (not elapsed)):
        theirs, ours = getattr(own, name), getattr(shared, name)
        if theirs != ours and (name != "snap" or theirs or ours):
            raise DataError(f"its clock has {name}={theirs}, but the bank's has {name}={ours}")
    return shared


def put_clock(store: Store, slot: int, own: Timeline, last: float | None) -> None:
    if own.origin or own.dated:
        declare_origins(store, own.dated)
    for name, value in {"last": np.nan if last is None else last, "origin": own.origin or 0, "wall": own.wall}.items():
        if name in store:
            store[name][slot] = value


def first_rows_of(store: Store, slots: Array) -> Array:
    """The rows with which a stream begins."""
    waiting = np.flatnonzero(np.isnan(store["last"][slots]))
    return waiting[np.unique(slots[waiting], return_index=True)[1]] if len(waiting) else waiting


def check_begun(store: Store, slots: Array) -> None:
    """For rows without times, where times are dates."""
    if len(rows := np.flatnonzero(np.isnan(store["last"][slots]))):
        reason = "this bank's times are dates, so a key's first row needs one; give time="
        raise BadRows.of(DataError(reason), rows, reason)


def _set_origins(store: Store, shared: Timeline, slots: Array, times: Times) -> None:
    if len(first := first_rows_of(store, slots)):
        times = pick_times(times, first)
        store["origin"][slots[first]] = times.values
        if shared.dated:
            store["wall"][slots[first]] = times.wall(shared.zone)


def pick_times(times: Times, rows: slice | Array) -> Times:
    """Some of the rows' times. A single time stands for all rows."""
    if len(times.values) == 1:
        return times
    return times._replace(values=times.values[rows], offsets=None if times.offsets is None else times.offsets[rows])


def tick(
    store: Store, shared: Timeline, slots: Array, run: slice | None, times: Times | None, system: LinearSystem
) -> tuple[Array, Array, Timeline]:
    """Advances the clocks. Returns each row's position, the steps since its stream's last row, and their timeline.

    `run` is the same as `slots` where those are consecutive. The steps are `ONE` itself if it is known that all are 1.
    """
    if times is not None:
        _set_origins(store, shared, slots, times)
    needed = times is not None or system.measure_varies
    timeline = timeline_of(store, shared, slots) if needed else shared
    if times is None and run is not None and _step_on(store["last"][run], index := np.empty(len(slots))):
        return index, ONE, timeline
    if times is None or isinstance(times, Positions):
        given = _NO_POSITIONS if times is None else times.values
    else:
        given = timeline.positions(times)
    index, dt = np.empty((2, len(slots)))
    whole = system.whole_steps
    bad = _tick(store["last"], slots, given, float(system.initial_lag), bool(whole), index, dt)
    if bad:
        try:
            check_moves(dt, whole)
        except DataError as error:
            rows = np.flatnonzero((dt < 0) | ((dt % 1 != 0) & bool(whole)))
            fault = " or not a whole number of steps after it" * bool(whole)
            raise BadRows.of(error, rows, f"the time is earlier than its key's last{fault}") from None
    return index, dt, timeline


def labels(store: Store, shared: Timeline, slots: Array, positions: Array) -> Array:
    """The times at positions of these streams; NaN, NaT or None where there is no position or no first date."""
    known = ~np.isnan(store["last"][slots] if shared.dated else positions)
    return with_gaps(timeline_of(store, shared, slots[known]).labels(positions[known]), known)


def with_gaps(found: Array, known: Array) -> Array:
    """The times of the `known` rows, with NaN, NaT or None for the others."""
    if known.all():
        return found
    times = np.full(len(known), None, found.dtype if found.dtype.kind in "MO" else float)
    times[known] = found
    return times


def shown(times: Times) -> Array:
    """The times as the API reports them: numbers, `datetime64`, or `datetime` objects where there is a zone."""
    if times.zone is None:
        return times.values.astype("datetime64[us]") if times.dated else times.values
    return np.array([as_date(value, times.zone) for value in times.values.tolist()], object)
