"""Shares a large cloud between threads.

Work is cut only at multiples of `BLOCK`, and sums are kept block by block, so no result depends on the thread count.
Numba's own threading layers are not used: without TBB each is unsafe either after a fork or under Python threads.
"""

import operator
import os
import threading
from collections import deque
from collections.abc import Callable
from itertools import pairwise
from queue import SimpleQueue

import numpy as np
from numpy.typing import NDArray

from streamssm._jit.decorators import borrowing
from streamssm._jit.threads import atomic_load, numba_threads

BLOCK = 1024
# Waking a thread costs as much as moving some thousands of particles.
_LEAST_SHARE = 16 * BLOCK
LEAST_SHARED = 2 * _LEAST_SHARE
# The caller works while the others wake, and should end last, so that it need not sleep and be woken in turn.
_HEAD_START = 5 * BLOCK
# Bounds the temporary arrays of a piece of work.
_LARGEST_PIECE = 64 * BLOCK
# A worker watches this many times (about 0.1 ms) for the next job before it sleeps, and a little longer once it is
# there, so that the caller has let go of the GIL.
_WATCH, _LINGER = 400_000, 8_000

Work = Callable[[int, int], object]
_chosen: int | None = None


def set_threads(count: int | None) -> None:
    """Sets how many threads a large cloud may use, for the whole process. Results are the same for any count.

    Parameters
    ----------
    count : int or None
        None restores the default, which follows `numba.set_num_threads`, else the environment variable
        `NUMBA_NUM_THREADS`, else the number of cores.

    Examples
    --------
    >>> set_threads(1)
    >>> get_threads()
    1
    >>> set_threads(None)
    """
    global _chosen
    if count is not None and operator.index(count) < 1:
        raise ValueError(f"the thread count must be at least 1, not {count}")
    _chosen = count


def get_threads() -> int:
    """How many threads a large cloud may use; see `set_threads`.

    Returns
    -------
    int

    Examples
    --------
    >>> get_threads() >= 1
    True
    """
    return numba_threads() if _chosen is None else _chosen


class _Job:
    """Pieces that any thread may take, so that the caller never waits for a worker that is busy elsewhere."""

    def __init__(self, work: Work, pieces: list[tuple[int, int]]) -> None:
        self.work = work
        self.pieces = deque(pieces)
        self.outcomes: SimpleQueue[BaseException | None] = SimpleQueue()

    def take_pieces(self) -> None:
        while True:
            try:
                piece = self.pieces.popleft()
            except IndexError:
                return
            try:
                self.work(*piece)
            except BaseException as error:  # raised by the caller, once no thread is writing any more
                self.outcomes.put(error)
            else:
                self.outcomes.put(None)


@borrowing
def _watch(offers: NDArray[np.int64], seen: int) -> None:
    for _ in range(_WATCH):
        if atomic_load(offers) != seen:
            break
    for _ in range(_LINGER):
        atomic_load(offers)


class _Pool:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.jobs: SimpleQueue[_Job] = SimpleQueue()
        self.offers = np.zeros(1, np.int64)
        self.size = 0
        self.lock = threading.Lock()

    def offer(self, job: _Job, workers: int) -> None:
        if self.size < workers:
            _watch(self.offers, -1)  # compiled here, so that no fork finds a worker holding the compiler's lock
            with self.lock:
                while self.size < workers:
                    threading.Thread(target=self.serve, name="streamssm", daemon=True).start()
                    self.size += 1
        for _ in range(workers):
            self.jobs.put(job)
        self.offers[0] += 1

    def serve(self) -> None:
        while True:
            job, seen = self.jobs.get(), int(self.offers[0])
            job.take_pieces()
            del job  # or its arrays would outlive their filter
            if self.jobs.empty():
                _watch(self.offers, seen)


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)


def share(work: Work, n: int, threaded: bool = True) -> None:
    """Calls `work(start, stop)` on pieces that cover range(n). It should spend its time in kernels without the GIL."""
    if n < LEAST_SHARED:
        work(0, n)
        return
    threads = min(get_threads(), n // _LEAST_SHARE) if threaded else 1
    count = threads * -(-n // (threads * _LARGEST_PIECE))
    lead = _HEAD_START if threads > 1 else 0
    size = BLOCK * -(-(n - lead) // (count * BLOCK))
    pieces = list(pairwise([0, *range(lead + size, n, size), n]))
    if threads == 1:
        for piece in pieces:
            work(*piece)
        return
    job = _Job(work, pieces)
    _pool.offer(job, threads - 1)
    job.take_pieces()
    for error in [job.outcomes.get() for _ in pieces]:
        if error is not None:
            raise error
