"""The length of a model step, as given or as the times themselves show it."""

import logging
from typing import NamedTuple

import numpy as np

from streamssm.core.frequency import JITTER, ROUND_STEPS, Frequency, step_advice
from streamssm.core.timeline import furthest_from_grid, usual_step
from streamssm.core.times import Times, Zone
from streamssm.core.types import Array
from streamssm.io.messages import option
from streamssm.io.table.keys import gaps_within_keys, places_by_key

log = logging.getLogger("streamssm.runtime")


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
        if freq is None and (advice := step_advice(gaps)):
            remedy = option("freq", advice.freq) + f" with {option('snap', True)}" * advice.snap
            log.info(f"times count model steps, so rows are {advice.freq} steps apart; {remedy} would make that one")
        return Spacing(freq, bool(snap))
    if freq is None and not len(gaps):
        return None
    streams = [Times.of(part, zone) for part in _longest_streams(time, keys)]
    found = freq or usual_step(streams, gaps, more_to_come=True)
    offset = furthest_from_grid(streams, found)
    if freq is None:
        log.info(f"one step is {found}{', the weekdays' * (found.unit == 'weekday')}; {option('freq')} sets another")
    if snap is not None:
        return Spacing(found, snap)
    is_grid = freq is not None or found in ROUND_STEPS or len(gaps) > 8  # a few times lie near any grid fitted to them
    exact = option("snap", False)
    if is_grid and 0 < offset <= JITTER:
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
    longest = sorted(places_by_key(keys).values(), key=len)[-20:]
    return sorted((np.unique(time[own]) for own in longest), key=len, reverse=True)
