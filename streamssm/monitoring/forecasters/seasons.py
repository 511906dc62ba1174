"""The shapes of a stream's seasons. Each is a table over one cycle, of any real length, read by interpolation."""

import math

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.monitoring.robust import SINGLE, clip
from streamssm.monitoring.settings import Record

MOST = 3
BINS = 1_440  # a day of minutes; in a longer cycle, steps share a bin
SHARPENING = 2  # cycles for which a shape that was made from means of several steps counts as blurred
EDGE = 1.5  # a blurred peak is lower than the true one, so a value may lie this much further out

SEASON = np.dtype(
    [
        ("period", "f8"),  # in steps
        ("period_error", "f8"),  # 0 if it was declared
        ("start", "f8"),  # the phase of bin 0
        ("local", "i8"),  # whether it follows the local clock, and not elapsed time
        ("bins", "i8"),
        ("cycles", "f8"),  # behind the shape when it was made
        ("age", "f8"),  # cycles since
        ("blur", "i8"),  # bins over which an edge of the first shape is spread
        ("benefit", "f8"),  # the recent mean fall in squared error that it brings
        ("mean", "f8"),  # of the table, which is taken off so that the levels alone say how high the stream is
        ("place", "f8"),  # of the present row, in bins
        ("effect", "f8"),
        ("shape", "f4", (BINS,)),
    ]
)


@inline
def place_of(season: Record, phase: float) -> float:
    """Where a phase lies in the table. With a bin for each step, a time a little off its step takes the nearest."""
    steps = phase - season.start
    if season.bins == season.period:
        steps = np.floor(steps + 0.5)
        return steps - season.period * np.floor(steps / season.period)
    cycles = steps / season.period
    return (cycles - np.floor(cycles)) * season.bins


@inline
def _wrapped(season: Record, i: int) -> int:
    return i if 0 <= i < season.bins else i % season.bins


@inline
def effect_at(season: Record, place: float) -> float:
    i = int(place)
    low = np.float64(season.shape[_wrapped(season, i)])
    return low + (place - i) * (season.shape[_wrapped(season, i + 1)] - low) - season.mean


@routine
def slack(season: Record, noise: float) -> tuple[float, float]:
    """How far below and above its effect the season may really be at this row, because an edge of it is blurred."""
    reach = season.blur if season.age < SHARPENING else int(season.bins != season.period)
    if reach == 0:
        return 0.0, 0.0
    below = above = 0.0
    for i in range(int(season.place) - reach, math.ceil(season.place) + reach + 1):
        other = season.shape[_wrapped(season, i)] - season.mean - season.effect
        below, above = min(below, other), max(above, other)
    return (EDGE * below, EDGE * above) if above - below > 5 * noise else (0.0, 0.0)


@routine
def learn(season: Record, error: float, bound: float, blurred: float, memory: float) -> None:
    """Moves the shape at this row: a mean over the cycles so far, then over the last `memory` of them.

    The part of the error that is put down to a `blurred` edge is taken whole.
    """
    season.age += 1 / season.period
    error = clip(error - blurred, bound)
    fall = season.effect * (season.effect + 2 * error)
    season.benefit += (fall - season.benefit) / (season.period * min(season.age, 4.0))
    move = error / min(season.cycles + season.age + 1, memory) + (blurred if season.age < SHARPENING else 0.0)
    move, i = clip(move, SINGLE) * min(season.bins / season.period, 1.0), int(season.place)
    season.mean += move / season.bins
    season.shape[_wrapped(season, i)] += move * (i + 1 - season.place)
    season.shape[_wrapped(season, i + 1)] += move * (season.place - i)
