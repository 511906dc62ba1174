"""Sharing independent pieces of Python work between processes."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from streamssm.core.values import whole_number
from streamssm.particles._threads import get_threads

_WORTH_SECONDS = 4.0  # a new process must first import the package and load its kernels
_SHARES = 4  # for each process, so that slow items even out
_WATCH_SECONDS = 0.25

Item = TypeVar("Item")
Result = TypeVar("Result")
Work = Callable[[list[Item]], list[Result]]


def end_with_parent(parent: int) -> None:
    """Makes a worker exit once the process that started it has gone: one that is killed cannot stop its workers."""

    def watch() -> None:
        adopter = os.getppid()
        with contextlib.suppress(OSError):
            while os.getppid() == adopter:
                os.kill(parent, 0)  # sends nothing; it finds a parent that went before this worker was ready
                time.sleep(_WATCH_SECONDS)
        os._exit(1)

    if os.name == "posix" and os.getpid() != parent:
        threading.Thread(target=watch, daemon=True).start()


def parallel_map(work: Work[Item, Result], items: Sequence[Item], n_jobs: int | None) -> list[Result]:
    """`work(items)`, which must return one result for each item, whatever others come with it.

    With `n_jobs` None the first items are timed, and the rest get `get_threads()` processes if they would take long.
    `work` may hold lambdas, and a script needs no `__main__` guard.
    """
    items, done = list(items), []
    if n_jobs is None:
        done = work(items[:1])  # may compile
        start = time.perf_counter()
        done += work(items[1:3])
        items = items[3:]
        n_jobs = get_threads() if (time.perf_counter() - start) / 2 * len(items) > _WORTH_SECONDS else 1
    n_jobs = min(whole_number(n_jobs, "n_jobs", 1, ValueError), len(items))
    if n_jobs <= 1:
        return done + work(items)
    from joblib import Parallel, delayed

    size = -(-len(items) // (n_jobs * _SHARES))
    pool = Parallel(n_jobs, initializer=end_with_parent, initargs=(os.getpid(),))
    shares = pool(delayed(work)(items[at : at + size]) for at in range(0, len(items), size))
    return done + [result for share in shares for result in share]
