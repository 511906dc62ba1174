"""A series from its innovations: the Kalman filter run the other way (Stoffer and Wall 1991)."""

import numpy as np

from streamssm._jit.as_written import long_kernel
from streamssm._jit.lanes import address
from streamssm.core.types import Array
from streamssm.kernels.kalman.algebra import copy, dot
from streamssm.kernels.kalman.correct import design_row, select_entries
from streamssm.kernels.kalman.filtering import set_row
from streamssm.kernels.kalman.predict import predict_mean
from streamssm.kernels.kalman.tables import STILL, Tables
from streamssm.kernels.kalman.workspace import CORRELATED, view
from streamssm.kernels.smoothing.record import Record
from streamssm.offline.diagnostics.gaussian import scalar_places, standardised


@long_kernel
def _generate(buffer: Array, matrices: tuple, y: Array, gain: Array, errors: Array) -> None:
    """For each observed entry, y = Z a + d + v and then a += K v, with the given errors v and gains K."""
    base, tables, before = address(buffer), Tables(*matrices), STILL
    k = view(base)
    for t in range(y.shape[0]):
        move, before = set_row(base, tables, y, t, t == 0, before)
        if move != STILL:
            predict_mean(base)
            copy(k.next_mean, k.mean, k.stride)
        for i in range(select_entries(base)):
            k.whitened_y[i] = value = dot(design_row(base, i), k.mean, k.m) + errors[t, i]
            for j in range(i if k.flags[CORRELATED] else 0):
                value += k.mixing[i * k.p + j] * k.whitened_y[j]
            y[t, k.seen[i]] = value + k.offset[k.seen[i]]
            for j in range(k.m):
                k.mean[j] += gain[t, i, j] * errors[t, i]


class Innovations:
    """Of a filtered series."""

    def __init__(self, filtered: Record) -> None:
        self._filtered = filtered
        self.standardised = standardised(filtered)

    def shuffled(self, rng: np.random.Generator, hold: int) -> Array:
        """Whole rows drawn with replacement from those after the first `hold`; their gaps are filled from others."""
        pool = self.standardised[hold:]
        pool = pool[~np.isnan(pool).all(axis=1)]
        drawn = pool[rng.integers(len(pool), size=len(self.standardised))]
        for own, column in zip(pool.T, drawn.T, strict=True):
            if (gaps := np.isnan(column)).any() and not np.isnan(own).all():
                column[gaps] = rng.choice(own[~np.isnan(own)], gaps.sum())
        return drawn

    def series_from(self, drawn: Array) -> Array:
        """The series (n, p) that has these standardised innovations, and the original's gaps and diffuse errors."""
        filtered = self._filtered
        seen, held = scalar_places(filtered.y)
        errors, y = filtered.kept.innovation.copy(), filtered.y.copy()
        replaced = ~np.isnan(self.standardised + drawn)
        places = tuple(index[replaced[seen]] for index in held.nonzero())
        errors[places] = drawn[replaced] / np.sqrt(filtered.kept.precision[places])
        _generate(filtered.start.copy().buffer, tuple(filtered.tables), y, filtered.kept.gain, errors)
        return y
