"""The times of rows for a monitor without a filter, which needs no step length and takes them in any order.

A position is the time itself, or for a date the seconds since 1970, so that any two streams can share a bank.
"""

import math
from typing import Any

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.frequency import Frequency
from streamssm.core.timeline import Timeline
from streamssm.core.times import Times, read_times
from streamssm.core.types import Array

NUMBERS = Timeline(origin=0.0)


def _timeline_for(times: Times) -> Timeline:
    return Timeline(Frequency("us", 1_000_000), origin=0, dated=True, zone=times.zone) if times.dated else NUMBERS


def read_position(timeline: Timeline | None, time: Any) -> tuple[Timeline, float]:
    """One row's position, NaN if it has no time, and the timeline, which the first row fixes."""
    if time is None:
        return timeline or NUMBERS, math.nan
    if timeline is None:
        try:
            timeline = _timeline_for(read_times([time]))
        except DataError as error:
            raise error.at(None) from None
    return timeline, float(timeline.position(time))


def read_positions(timeline: Timeline | None, time: Any, n: int) -> tuple[Timeline | None, Array]:
    """The same for n rows."""
    if time is None:
        return timeline or (NUMBERS if n else None), np.full(n, np.nan)
    times = read_times(time)
    if len(times.values) != n:
        raise DataError(f"there are {len(times.values)} times for {n} rows")
    if n == 0:
        return timeline, np.empty(0)
    timeline = timeline or _timeline_for(times)
    return timeline, timeline.positions(times)
