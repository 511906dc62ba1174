"""The series of a factor model, arranged as columns whose noise is independent given a few states.

A series with white noise is a column as it stands. One whose noise is an AR(1) with coefficient ρ is quasi-differenced:
y[t] - ρ^g y[t-g], where g is the gap since its last value, has independent noise. It gives one column for each g, and
one for its first value. Any other series with an AR(1) term is *carried*: that term stays among the states.
"""

import numpy as np

from streamssm.core.types import Array

_LONGEST_GAP = 8  # a longer one would add more lags of the factors than carrying the series costs


class Columns:
    """Of y (n, series), which see the factors through `weights` (series, L) and any AR(1) terms through `own_weights`.

    `noiseless` marks the series that have no white noise. The columns of the `carried` series are the last. `y` and
    `previous` hold each column's value and the one that is subtracted from it, with 0 where `seen` is 0.
    """

    def __init__(self, y: Array, weights: Array, own_weights: Array | None, noiseless: Array) -> None:
        n, count = y.shape
        seen, rows = ~np.isnan(y), np.arange(n)[:, None]
        self.differenced, carried = np.zeros((2, count), bool)
        self.series, self.gap, self.previous = np.arange(count), np.zeros(count, int), np.zeros((0, 0))
        if own_weights is not None:
            last = np.maximum.accumulate(np.vstack([np.full(count, -1), np.where(seen, rows, -1)[:-1]]))
            gaps = np.where(seen & (last >= 0), rows - last, 0)
            is_plain = (own_weights == np.eye(1, own_weights.shape[1])).all(axis=1)
            self.differenced = noiseless & is_plain & (gaps.max(axis=0) <= _LONGEST_GAP)
            carried, gaps = ~self.differenced & own_weights.any(axis=1), gaps * self.differenced
            pairs = [(i, gap) for i in np.argsort(carried, kind="stable") for gap in np.unique(gaps[seen[:, i], i])]
            self.series, self.gap = np.array(pairs).T
            seen = seen[:, self.series] & (gaps[:, self.series] == self.gap)
            self.previous = np.where(seen & (self.gap > 0), y[np.maximum(rows - self.gap, 0), self.series], 0.0)
        self.y, self.seen = np.ascontiguousarray(np.where(seen, y[:, self.series], 0.0)), seen.astype(float, "C")
        self.previous, self.counts = np.ascontiguousarray(self.previous), seen.sum(axis=0)
        self.carried, self.n_collapsed = np.flatnonzero(carried), len(self.series) - int(carried.sum())
        self.own_weights = [] if own_weights is None else [np.trim_zeros(own_weights[i], "b") for i in self.carried]
        self._firsts = np.flatnonzero(np.diff(self.series, prepend=-1))
        self._set_basis(weights[self.series])

    def _set_basis(self, weights: Array) -> None:
        """A column sees (`now` - ρ^g `then`) @ `basis` of the factors' lags. The basis has few orthonormal rows."""
        span = np.arange(weights.shape[1])
        now, then = np.zeros((2, len(weights), len(span) + self.gap.max()))
        now[:, span], then[np.arange(len(weights))[:, None], span + self.gap[:, None]] = weights, weights
        both = np.vstack([now, then])
        both = both[:, : np.flatnonzero(both.any(axis=0)).max(initial=0) + 1]
        rows = list[Array]()
        # Lags alone come first, so that a row without the longer sums has exact zeros in their place.
        for row in sorted(np.unique(both, axis=0), key=np.count_nonzero):
            left = row - sum((row @ axis) * axis for axis in rows)
            if (size := np.linalg.norm(left)) > 1e-7 * np.linalg.norm(row):
                rows.append(left / size)
        self.basis = np.array(rows)
        self.now, self.then = np.split(both @ np.linalg.pinv(self.basis), 2)

    def by_series(self, values: Array) -> Array:
        """The sums over each series' columns, along the first axis."""
        sums = np.empty((len(self._firsts), *values.shape[1:]))
        sums[self.series[self._firsts]] = np.add.reduceat(values, self._firsts)
        return sums
