"""Points that may be worth leaving out."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamssm.core.types import Array

_LONGEST_BURST = 3
_SCALE_WINDOW = 15
_SUSPECT = 3.5  # local standard deviations


def suspects(y: Array, least_sd: Array | float) -> Array:
    """Marks the points far from a running median, which follows steps and trends but not short bursts."""
    marked, least = np.zeros(len(y), bool), np.broadcast_to(least_sd, len(y))
    for _ in range(3):  # a dense cluster of spikes is peeled from the outside
        kept = np.flatnonzero(~marked)
        if len(kept) <= max(2 * _LONGEST_BURST + 1, len(y) // 2):
            break
        values = y[kept]
        sd = np.maximum(_running_median(abs(np.diff(values, append=values[-2])), _SCALE_WINDOW), least[kept])
        far = abs(values - _running_median(values, _LONGEST_BURST)) > _SUSPECT * sd
        if not far.any():
            break
        marked[kept[far]] = True
    return marked


def _running_median(values: Array, half: int) -> Array:
    half = min(half, (len(values) - 1) // 2)
    windows = np.partition(sliding_window_view(values, 2 * half + 1), half, axis=1)
    return windows[np.clip(np.arange(len(values)) - half, 0, len(windows) - 1), half]
