"""The times of a monitor's rows, which need no step length and may come in any order.

A position is the time itself, or for a date the seconds since 1970, so that any two streams can share a bank. An offset
is the seconds by which local time is ahead of UTC.
"""

import datetime
import math

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.frequency import Frequency
from streamssm.core.timeline import Timeline
from streamssm.core.times import Times, Zone, read_times
from streamssm.core.types import Array, Json, Time, TimesLike

NUMBERS = Timeline(origin=0.0)
_FIRST_DATE, _LAST_DATE = -62_135_424_000.0, 253_402_128_000.0  # two days inside the years 1 to 9999
_QUARTER_HOUR = 900_000_000  # in microseconds. Clocks change only at its multiples.


def timeline_for(dated: bool, zone: Zone) -> Timeline:
    return Timeline(Frequency("us", 1_000_000), origin=0, dated=True, zone=zone) if dated else NUMBERS


def is_same_kind(first: Timeline, second: Timeline) -> bool:
    """Whether both hold numbers, both dates, or both dates with a zone."""
    return (first.dated, first.zone is None) == (second.dated, second.zone is None)


def read_position(timeline: Timeline | None, time: Time | None) -> tuple[Timeline, float, float]:
    """The timeline, which the first row fixes, and one row's position and offset; NaN if it has no time."""
    if time is None:
        return timeline or NUMBERS, math.nan, math.nan
    if timeline is not None:
        if timeline.zone is None:
            return timeline, float(timeline.position(time)), 0.0
        if isinstance(time, datetime.datetime) and getattr(time.tzinfo, "key", None) == timeline.zone:
            return timeline, float(timeline.position(time)), (time.utcoffset() or datetime.timedelta()).total_seconds()
    try:
        timeline, positions, offsets = read_positions(timeline, [time], 1)
    except DataError as error:
        raise error.at(None) from None
    return timeline or NUMBERS, float(positions[0]), float(offsets[0])


def read_positions(
    timeline: Timeline | None, time: TimesLike | Times | None, n: int
) -> tuple[Timeline | None, Array, Array]:
    """The same for n rows."""
    if time is None:
        return timeline or (NUMBERS if n else None), np.full(n, np.nan), np.full(n, np.nan)
    times = read_times(time)
    if len(times.values) != n:
        raise DataError(f"there are {len(times.values)} times for {n} rows")
    if n == 0:
        return timeline, np.empty(0), np.empty(0)
    timeline = timeline or timeline_for(times.dated, times.zone)
    positions = timeline.positions(times)
    if timeline.dated and (far := (positions < _FIRST_DATE) | (positions > _LAST_DATE)).any():
        raise DataError("the date is too close to the year 1 or 10000 to be told in every zone", int(far.argmax()))
    return timeline, positions, _offsets(times, timeline.zone)


def read_good_positions(
    timeline: Timeline | None, time: TimesLike | Times, n: int
) -> tuple[Timeline | None, Array, Array, dict[int, str]]:
    """As `read_positions`, with NaN for each bad time, and why it is bad."""
    positions, offsets, bad, parts = np.full(n, np.nan), np.full(n, np.nan), {}, [(0, n)]
    while parts:  # halves are tried until a bad time stands alone
        start, stop = parts.pop()
        try:
            part = time if stop - start == n else _rows_of(time, slice(start, stop))
            timeline, positions[start:stop], offsets[start:stop] = read_positions(timeline, part, stop - start)
        except DataError as error:
            if error.index is None:
                raise
            if stop - start == 1:
                bad[start] = error.reason
            else:
                parts += [((start + stop) // 2, stop), (start, (start + stop) // 2)]
    return timeline, positions, offsets, bad


def _rows_of(time: Json, rows: slice) -> Json:
    if isinstance(time, Times):
        return time._replace(values=time.values[rows], offsets=None if time.offsets is None else time.offsets[rows])
    return time.iloc[rows] if hasattr(time, "iloc") else time[rows]


def _offsets(times: Times, zone: Zone) -> Array:
    if isinstance(zone, str):  # each look-up is slow, so rows share them
        quarters, places = np.unique(times.values // _QUARTER_HOUR * _QUARTER_HOUR, return_inverse=True)
        return (Times(quarters, True, zone).wall(zone) - quarters)[places] / 1e6
    return (times.wall(zone) - times.values) / 1e6


def position_of_step(timeline: Timeline, index: float) -> tuple[float, float]:
    """The position and offset of a filter's step."""
    freq = timeline.freq
    if not timeline.dated:
        return (timeline.origin or 0.0) + index * (freq.size if freq else 1.0), 0.0
    if freq and freq.unit == "us" and timeline.zone is None:
        return ((timeline.origin or 0) + round(index * freq.size)) / 1e6, 0.0
    return read_position(timeline_for(True, timeline.zone), timeline.label(index))[1:]


def positions_of_steps(timeline: Timeline, index: Array) -> tuple[Array, Array]:
    """The same for many steps."""
    freq = timeline.freq
    if not timeline.dated:
        return (timeline.origin or 0.0) + index * (freq.size if freq else 1.0), np.zeros(len(index))
    return read_positions(timeline_for(True, timeline.zone), timeline.labels(index), len(index))[1:]
