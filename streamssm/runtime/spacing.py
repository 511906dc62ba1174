"""The length of a model step, as given or as the times themselves show it."""

import logging
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.frequency import DAY, Frequency, commonest_step
from streamssm.core.timeline import Timeline
from streamssm.core.times import Times, Zone
from streamssm.core.types import Array
from streamssm.io.messages import option
from streamssm.io.table.reader import gaps_within_keys

log = logging.getLogger("streamssm.runtime")

_JITTER = 1 / 3  # of a step
_MICROSECONDS = {"us": 1, "day": DAY, "weekday": DAY, **dict.fromkeys(("month", "BMS", "BME"), 30.4375 * DAY)}
_ROUND = [
    *(Frequency("us", size * 10**power) for power in range(6) for size in (1, 2, 5)),
    Frequency("us", 250_000),
    *(
        Frequency("us", n * unit)
        for unit in (10**6, 60 * 10**6)
        for n in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 45, 90)
    ),
    *(Frequency("us", hours * 3_600 * 10**6) for hours in (1, 2, 3, 4, 6, 8, 12)),
    *(Frequency("day", days) for days in (1, 2, 3, 4, 5, 7, 10, 14)),
    *(Frequency("month", months) for months in (1, 2, 3, 4, 6, 12)),
]


class Spacing(NamedTuple):
    """The `freq` and `snap` that filters and offline functions take."""

    freq: Frequency | None = None
    snap: bool = False


def find_spacing(
    time: Array | None,
    keys: Array | None,
    zone: Zone,
    freq: Frequency | None = None,
    snap: bool | None = None,
    expect_jitter: bool = False,
) -> Spacing | None:
    """The spacing that these first times give, with a note of it; None if dates have yet to show one.

    `freq` and `snap` are those that the user gave. With `expect_jitter`, dates that keep to a grid so far are rounded
    to it from now on.
    """
    if time is None:
        return Spacing()
    gaps = np.abs(gaps_within_keys(time, keys).astype(float))
    gaps = gaps[gaps > 0]
    if time.dtype.kind != "M":
        if freq is None and len(gaps) > 4 and abs((usual := float(np.median(gaps))) - 1) > 0.1:
            remedy = option("freq", f"{usual:.6g}")
            log.info(f"times count model steps, so rows are {usual:.6g} steps apart; {remedy} would make that one")
        return Spacing(freq, bool(snap))
    if freq is None and not len(gaps):
        return None
    streams = [Times(part.astype(np.int64), True, zone) for part in _longest_streams(time, keys)]
    found = freq or _usual_step(streams, gaps)
    offset = _furthest_from_grid(streams, found)
    if freq is None:
        log.info(f"one step is {found}{', the weekdays' * (found.unit == 'weekday')}; {option('freq')} sets another")
    if snap is not None:
        return Spacing(found, snap)
    is_grid = freq is not None or found in _ROUND or len(gaps) > 8  # a few times lie near any grid fitted to them
    exact = option("snap", False)
    if is_grid and 0 < offset <= _JITTER:
        log.info(f"the times have jitter, and are rounded to whole steps; {exact} keeps them exact")
        return Spacing(found, True)
    if offset == 0 and found.unit == "us" and expect_jitter:
        log.info(f"the model moves by whole steps, so later times are rounded to them; {exact} refuses those between")
        return Spacing(found, True)
    # Offsets name no zone, so a day across a change of the clocks is an hour long or short.
    return Spacing(found, offset == 0 and found.unit != "us" and zone == 0)


def _longest_streams(time: Array, keys: Array | None) -> list[Array]:
    if keys is None:
        return [np.sort(time)] if len(time) else []
    rows: dict[str, list[int]] = {}
    for row, key in enumerate(keys):
        rows.setdefault(key, []).append(row)
    return sorted((np.unique(time[own]) for own in sorted(rows.values(), key=len)[-20:]), key=len, reverse=True)


def _usual_step(streams: list[Times], gaps: Array) -> Frequency:
    """The commonest gap if the times keep to it; else the round duration near the median gap, if there is one."""
    median = float(np.median(gaps))
    nearest = min(_ROUND, key=lambda freq: abs(np.log(_length(freq) / median)))
    is_near = abs(_length(nearest) / median - 1) < 0.12
    longest = streams[0]
    if np.ptp(longest.values):
        exact = commonest_step(longest.values, longest.wall(longest.zone))
        # One or two gaps of 61 seconds are more likely a minute with jitter.
        is_proven = len(gaps) > 4 or not is_near or exact.unit != "us"
        if is_proven and _furthest_from_grid(streams, exact) == 0:
            return exact
    if is_near:
        weekdays = Frequency("weekday", 1)
        skips_weekends = nearest == Frequency("day", 1) and len(gaps) >= 10 and gaps.max() > 2.5 * DAY
        return weekdays if skips_weekends and _furthest_from_grid(streams, weekdays) <= _JITTER else nearest
    if not (gaps % DAY).any():
        return Frequency("day", int(median // DAY))
    return Frequency("us", max(round(float(f"{median:.3g}")), 1))


def _length(freq: Frequency) -> float:
    return freq.size * _MICROSECONDS[freq.unit]


def _furthest_from_grid(streams: list[Times], freq: Frequency) -> float:
    """In steps, with each stream's grid starting at its first time."""
    try:
        positions = [Timeline(freq).begun(times).positions(times) for times in streams]
    except DataError:
        return 0.5
    return max((float(np.abs(steps - steps.round()).max()) for steps in positions), default=0.0)
