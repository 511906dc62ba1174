"""Sending chunks of work to an executor, and surviving the loss of some."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait

from streamssm.core.types import Json
from streamssm.offline.parallel import Item, Result, Work, end_with_parent


class Processes(Executor):
    """Local processes that take lambdas, need no `__main__` guard, and are replaced after one of them has died."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: Json = None

    def submit(self, function: Callable[..., Result], /, *args: object, **named: object) -> Future[Result]:
        from joblib.externals.loky import ProcessPoolExecutor

        if self._pool is not None:
            try:
                return self._pool.submit(function, *args, **named)
            except BrokenExecutor:
                self.shutdown()
        one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
        self._pool = ProcessPoolExecutor(
            self.count, initializer=end_with_parent, initargs=(os.getpid(),), env=one_thread
        )
        return self._pool.submit(function, *args, **named)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait, kill_workers=cancel_futures)
            self._pool = None

    def __exit__(self, kind: object, *unused: object) -> None:
        self.shutdown(cancel_futures=kind is not None)


def as_executor(given: Json) -> Executor:
    """A Dask client has a `submit` too, but its futures are not the standard ones."""
    executor = given.get_executor() if hasattr(given, "get_executor") else given
    if not hasattr(executor, "submit"):
        raise ValueError(f"executor must be a concurrent.futures.Executor, not {given!r:.100}")
    return executor


def results(
    work: Work[Item, Result], items: Sequence[Item], executor: Executor, size: int, at_once: int
) -> Iterator[tuple[int, Result | Exception]]:
    """Each item's index and result as they come, or the exception that its worker was lost with.

    `work` gives a result for each item of a chunk. The items of a lost chunk are tried again one at a time, so that one
    which kills its worker takes no other with it.
    """
    lost: list[int] = []
    chunks = [range(start, min(start + size, len(items))) for start in range(0, len(items), size)]
    for chunk, outcome in _completed(work, items, chunks, executor, at_once):
        if isinstance(outcome, Exception):
            lost += chunk
        else:
            yield from zip(chunk, outcome, strict=True)
    for chunk, outcome in _completed(work, items, [range(i, i + 1) for i in lost], executor, 1):
        yield chunk[0], outcome if isinstance(outcome, Exception) else outcome[0]


def _completed(
    work: Work[Item, Result], items: Sequence[Item], chunks: list[range], executor: Executor, at_once: int
) -> Iterator[tuple[range, list[Result] | Exception]]:
    waiting, running = deque(chunks), dict[Future[list[Result]], range]()
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                chunk = waiting.popleft()
                try:
                    running[executor.submit(work, [items[i] for i in chunk])] = chunk
                except BrokenExecutor as error:
                    yield chunk, error
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                outcome: list[Result] | Exception
                try:
                    outcome = future.result()
                except Exception as error:
                    outcome = error
                yield running.pop(future), outcome
    finally:
        for future in running:
            future.cancel()
