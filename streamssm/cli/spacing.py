"""The length of a model step, from the flags or from the times themselves."""

import argparse
from typing import NamedTuple

import numpy as np

from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.core.errors import DataError
from streamssm.core.frequency import DAY, Frequency, infer_frequency, read_frequency
from streamssm.core.timeline import Timeline
from streamssm.core.times import Times
from streamssm.core.types import Array
from streamssm.io.table import Table
from streamssm.io.table.reader import gaps_within_keys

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


def core_times(table: Table, time: Array | None) -> Times | None:
    """A chunk's times, as `time=` takes them."""
    return table.core_times(time)


def given_frequency(args: argparse.Namespace, table: Table) -> Frequency | None:
    if args.freq is None:
        return None
    try:
        freq = read_frequency(float(args.freq) if args.freq.replace(".", "", 1).isdecimal() else args.freq)
    except ValueError as error:
        raise CommandError(f"--{error}") from None
    if table.time_name is None:
        raise CommandError("--freq needs times, and no column of them was found; name it with --time")
    if freq and table.has_dates == (freq.unit == "number"):
        kind = "dates; give a unit too, as in 5min" if table.has_dates else "numbers of steps (see --time-format)"
        raise CommandError(f"--freq {args.freq} does not suit times that are {kind}")
    return freq


def find_spacing(
    args: argparse.Namespace, table: Table, time: Array | None, keys: Array | None, expect_jitter: bool = False
) -> Spacing | None:
    """The spacing that the flags and these first times give, with a note of it; None if dates have yet to show one.

    With `expect_jitter`, dates that keep to a grid so far are rounded to it from now on.
    """
    freq = given_frequency(args, table)
    if time is None:
        return Spacing()
    gaps = np.abs(gaps_within_keys(time, keys).astype(float))
    gaps = gaps[gaps > 0]
    if not table.has_dates:
        if freq is None and len(gaps) > 4 and abs((usual := float(np.median(gaps))) - 1) > 0.1:
            note(
                f"times count model steps, so rows are {usual:.6g} steps apart; --freq {usual:.6g} would make that one"
            )
        return Spacing(freq, bool(args.snap))
    if freq is None and not len(gaps):
        return None
    streams = [core_times(table, part) for part in _longest_streams(time, keys)]
    found = freq or _usual_step(streams, gaps)
    offset = _furthest_from_grid(streams, found)
    # Offsets name no zone, so a day across a change of the clocks is an hour long or short.
    is_grid = freq is not None or found in _ROUND or len(gaps) > 8  # a few times lie near any grid fitted to them
    jitter = (is_grid and 0 < offset <= _JITTER) or (
        offset == 0 and found.unit != "us" and bool(table.zoned) and table.zone is None
    )
    foreseen = expect_jitter and offset == 0 and found.unit == "us"
    snap = jitter or foreseen if args.snap is None else args.snap
    if freq is None:
        note(f"one step is {found}{', the weekdays' * (found.unit == 'weekday')}; --freq sets another")
    if args.snap is None and jitter and offset:
        note("the times have jitter, and are rounded to whole steps; --no-snap keeps them exact")
    if args.snap is None and foreseen:
        note("the model moves by whole steps, so later times are rounded to them; --no-snap refuses those between")
    return Spacing(found, snap)


def _longest_streams(time: Array, keys: Array | None) -> list[Array]:
    if keys is None:
        return [np.sort(time)] if len(time) else []
    rows: dict[str, list[int]] = {}
    for row, key in enumerate(keys):
        rows.setdefault(key, []).append(row)
    return sorted((np.unique(time[own]) for own in sorted(rows.values(), key=len)[-20:]), key=len, reverse=True)


def _usual_step(streams: list, gaps: Array) -> Frequency:
    """The commonest gap if the times keep to it; else the round duration near the median gap, if there is one."""
    median = float(np.median(gaps))
    nearest = min(_ROUND, key=lambda freq: abs(np.log(_length(freq) / median)))
    is_near = abs(_length(nearest) / median - 1) < 0.12
    longest = streams[0]
    if np.ptp(longest.values):
        exact = infer_frequency(longest.values, longest.wall(longest.zone))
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


def _furthest_from_grid(streams: list, freq: Frequency) -> float:
    """In steps, with each stream's grid starting at its first time."""
    try:
        positions = [Timeline(freq).begun(times).positions(times) for times in streams]
    except DataError:
        return 0.5
    return max((float(np.abs(steps - steps.round()).max()) for steps in positions), default=0.0)
