"""Sending chunks of work to an executor, and surviving the loss of some."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from time import perf_counter

from streamssm.core.progress import ProgressOption, tracking
from streamssm.core.types import Json
from streamssm.core.values import whole_number
from streamssm.offline.parallel import Item, Result, Work, end_with_parent
from streamssm.particles._threads import get_threads

_START_SECONDS = 2.0  # about what new processes take to import the package and load its kernels
_CHUNKS, _MOST_IN_A_CHUNK = 256, 64
_AT_ONCE = 1_024  # chunks that an executor of unknown size is given to choose from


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


def shared_out(
    work: Work[Item, Result],
    tasks: Sequence[Item],
    label: str,
    executor: Executor | None,
    n_jobs: int | None,
    chunk_size: int | None,
    progress: ProgressOption,
) -> list[Result | Exception]:
    """Each task's result, or the exception that its worker was lost with. The options are those of `fit_many`."""
    if executor is not None and n_jobs is not None:
        raise ValueError("give either an executor or n_jobs, which counts local processes")
    if chunk_size is None:
        chunk_size = min(-(-max(len(tasks), 1) // _CHUNKS), _MOST_IN_A_CHUNK)
    size = whole_number(chunk_size, "chunk_size", 1, ValueError)
    found: dict[int, Result | Exception] = {}
    with tracking(progress, label, len(tasks)) as report:
        coming = (
            _locally(work, tasks, n_jobs, size)
            if executor is None
            else results(work, tasks, as_executor(executor), size, _AT_ONCE)
        )
        for i, outcome in coming:
            found[i] = outcome
            report(len(found))
    return [found[i] for i in range(len(tasks))]


def _locally(
    work: Work[Item, Result], tasks: Sequence[Item], n_jobs: int | None, size: int
) -> Iterator[tuple[int, Result | Exception]]:
    count = get_threads() if n_jobs is None else whole_number(n_jobs, "n_jobs", 1, ValueError)
    done, start = 0, 0.0
    while done < len(tasks) and (count == 1 or n_jobs is None):
        yield done, work([tasks[done]])[0]
        done, start = done + 1, start or perf_counter()  # the first task may compile
        if count > 1 and done > 2 and (perf_counter() - start) / (done - 1) * (len(tasks) - done) > 2 * _START_SECONDS:
            break
    if rest := tasks[done:]:
        with Processes(min(count, len(rest))) as pool:
            for i, outcome in results(work, rest, pool, size, 2 * count):
                yield done + i, outcome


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
