"""Smoothing in blocks, so that memory grows with √n m² and not with n m².

The forward pass keeps only the state at the start of each block. The backward pass filters each block again from it.
"""

import math
from collections.abc import Iterator
from itertools import zip_longest

from streamssm.core.types import Array
from streamssm.kernels.kalman.tables import Tables
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.kernels.smoothing.record import Record, check_memory, filter_rows, is_all_diffuse
from streamssm.kernels.smoothing.smoother import Smoothed, backward_memory, smooth_back
from streamssm.kernels.smoothing.start import TablesOf, stand_in

BLOCK_NUMBERS = 4_000_000  # in a block's covariances, and in its gains


class Blocks:
    """A series y (n, p), filtered in blocks. `done` is less than n if that row was impossible or overflowed."""

    def __init__(self, start: Workspace, tables_of: TablesOf, y: Array) -> None:
        self._tables_of, self._y, self._shape = tables_of, y, (start.m, start.p)
        n, square = len(y), start.m * start.stride
        size = max(math.isqrt(n), BLOCK_NUMBERS // max(square, start.p * start.stride))
        check_memory(
            2 * square * (min(size, n) + n // size) + n * start.m,
            "smoothing so many states and rows",
            "smooth the series in parts, use KalmanFilter(model, lag=k), or use fewer states, as with harmonics=",
        )
        self.spans = [slice(first, min(first + size, n)) for first in range(0, n, size)]
        if not self._filter(start, is_all_diffuse(start)):
            start, loglik = stand_in(start, tables_of, y)
            self._filter(start, False)
            self.loglik: float = loglik

    def _tables(self, span: slice) -> Tables:
        return self._tables_of(span.start, span.stop)

    def _filter(self, work: Workspace, strict: bool) -> bool:
        """Returns False if `strict` and the diffuse phase is ill conditioned."""
        self._first, self.loglik, self.ends_diffuse = work, 0.0, False
        self._starts: list[dict[str, Array]] = []
        self._last: Record | None = None
        for span in self.spans:
            if span.start:
                self._starts.append(work.export())
            passed = filter_rows(work, self._tables(span), self._y[span], span.stop == len(self._y), strict)
            if passed is None:
                return False
            work, self._last = passed.work, passed
            self.done, self.loglik = span.start + passed.done, self.loglik + passed.loglik
            self.ends_diffuse = passed.ends_diffuse if passed.factor_rows else self.ends_diffuse
            if self.done < span.stop:
                break
        return True

    def smoothed(self, *, lagged: bool = False, scores: str | None = None) -> Iterator[tuple[slice, Tables, Smoothed]]:
        """Each block's rows, tables and `smooth_back`, from the last to the first. `scores` leaves out the states."""
        memory, continued = None, False
        for span, saved in zip_longest(self.spans[::-1], self._starts[::-1]):
            passed, self._last = self._last, None
            if passed is None:
                start = Workspace.restored(*self._shape, saved, self._first.independent) if saved else self._first
                passed = filter_rows(start, self._tables(span), self._y[span], not scores)
            assert passed is not None
            memory = backward_memory(passed.work) if memory is None else memory
            if passed.ends_diffuse != self.ends_diffuse:
                passed = passed._replace(ends_diffuse=self.ends_diffuse)
            found = smooth_back(
                passed, cov=not scores, lagged=lagged, scores=scores, memory=memory, continued=continued
            )
            yield span, passed.tables, found
            continued = passed.factor_rows > 0
