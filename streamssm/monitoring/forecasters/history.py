"""A stream's past at four resolutions, from which its seasons are found.

Each ring holds the means of the latest cells of a fixed number of steps, and NaN for a cell without a value.
"""

import numpy as np

from streamssm._jit.as_written import routine
from streamssm.core.types import Array
from streamssm.monitoring.robust import SINGLE, clip
from streamssm.monitoring.settings import Record

CELLS = 1_024
WIDTHS = np.array([1, 6, 30, 120])  # the last ring spans three weeks of 15-second steps
RINGS = len(WIDTHS)

HISTORY = np.dtype(
    [
        ("cell", "i8", (RINGS,)),  # the one that is being filled
        ("filled", "i8", (RINGS,)),  # cells before it
        ("total", "f8", (RINGS,)),
        ("count", "f8", (RINGS,)),
        ("next_search", "i8", (RINGS,)),  # the value of `filled` at which the ring is searched again
        ("means", "f4", (RINGS, CELLS)),
    ]
)


@routine
def remember(history: Record, phase: float, x: float) -> bool:
    """Keeps a value, unless its cell has passed. Returns whether a ring is due to be searched."""
    step, due = np.floor(clip(phase, 2.0**52) + 0.5), False
    for ring in range(RINGS):
        cell, last = int(np.floor(step / WIDTHS[ring])), history.cell[ring]
        if history.count[ring] and last - CELLS < cell < last:
            continue
        if history.count[ring] and cell != last:
            history.means[ring, last % CELLS] = clip(history.total[ring] / history.count[ring], SINGLE)
            passed = min(abs(cell - last), CELLS + 1)
            for empty in range(cell - passed + 1, cell):
                history.means[ring, empty % CELLS] = np.nan
            history.filled[ring] += passed
            history.total[ring] = history.count[ring] = 0.0
            due |= history.filled[ring] >= history.next_search[ring]
        history.cell[ring] = cell
        history.total[ring] += x
        history.count[ring] += 1
    return due


def series(history: Record, ring: int) -> tuple[Array, Array]:
    """A ring's means, oldest first, and the phase at the middle of each."""
    stop, width = int(history["cell"][ring]), int(WIDTHS[ring])
    cells = np.arange(stop - min(int(history["filled"][ring]), CELLS), stop)
    means = history["means"][ring][cells % CELLS]  # take(mode="wrap") subtracts, in a time that grows with the stream
    return means.astype(float), cells * width + (width - 1) / 2


def clear(history: Record) -> None:
    history["filled"] = history["total"] = history["count"] = history["next_search"] = 0
