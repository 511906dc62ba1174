"""Fills the cache of kernels by running the exercises in worker processes.

A finished topic leaves a receipt in the cache, which lists the files that it needs. The receipt is named by the
package's source and the platform, so it never speaks for other code.
"""

import hashlib
import json
import signal
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cache as once
from importlib import resources
from importlib.resources.abc import Traversable
from itertools import chain, zip_longest

from streamssm._jit import cache
from streamssm.cli import exercises, signals
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.core.progress import tracking
from streamssm.io.messages import counted

_ADVICE = "set NUMBA_CACHE_DIR to a folder that can be written, now and in every later run"


def receipt(topic: str) -> dict[str, str] | None:
    """The files that the topic needs, each with its kernel's name and types, if it was ever compiled here."""
    content = cache.read(_receipt_name(topic))
    return json.loads(content) if content else None


def lacking(topics: Sequence[str]) -> list[str]:
    """The topics that were never compiled, or of which a file is gone or damaged."""
    if not cache.is_in_use():
        raise CommandError("NUMBA_DISABLE_JIT is set, so nothing can be compiled")
    is_whole = once(lambda name: cache.read(name) is not None)
    return [topic for topic in topics if (files := receipt(topic)) is None or not all(map(is_whole, files))]


def summary(topics: Sequence[str]) -> str:
    names = {name for topic in topics for name in receipt(topic) or ()}
    paths = [path for name in names if (path := cache.place_of(name))]
    size, folders = sum(path.stat().st_size for path in paths), sorted({str(path.parent) for path in paths})
    return f"{counted(len(paths), 'kernel')} ({size / 1e6:.1f} MB) for {cache.processor()} in {' and '.join(folders)}"


def fill(topics: Sequence[str], jobs: int | None) -> None:
    """Compiles the topics. What was compiled before an interruption or a failure is kept."""
    from joblib import cpu_count  # it honours both CPU affinity and a container's quota

    from streamssm.offline.fitting.many.workers import Processes, results

    if (folder := cache.writable_folder()) is None:
        raise CommandError(f"cannot write to {' or '.join(map(str, cache.folders()))}; {_ADVICE}")
    # Topics take turns, so that workers seldom wait for the same kernel.
    turns = zip_longest(*([(topic, name) for name in exercises.exercises(topic)] for topic in topics))
    tasks = [task for task in chain.from_iterable(turns) if task]
    count, began = min(jobs or cpu_count(), len(tasks)), time.monotonic()
    note(f"compiling into {folder}, {count} at a time; from an empty cache this takes minutes")
    left, files = Counter(topic for topic, _ in tasks), {topic: dict[str, str]() for topic in topics}
    with (
        warnings.catch_warnings(),
        tracking(None, "Compiling", len(tasks)) as tally,
        Processes(count) as pool,
        closing(results(_run, tasks, pool, 1, count)) as coming,  # type: ignore[type-var]
    ):
        warnings.filterwarnings("ignore", "A worker stopped")  # joblib replaces one that has grown
        with signals.starting_workers():
            pool.submit(int)
        for done, (i, found) in enumerate(coming, 1):
            topic, name = tasks[i]
            if isinstance(found, Exception):
                raise CommandError(f"{topic} failed at {name}: {type(found).__name__}: {found}") from found
            _require_written(all(map(cache.place_of, found.keys() - files[topic].keys())), folder)
            files[topic] |= found
            left[topic] -= 1
            if not left[topic]:
                _require_written(cache.store(_receipt_name(topic), json.dumps(files[topic]).encode()), folder)
            if not left[topic] or done * 10 // len(tasks) > (done - 1) * 10 // len(tasks):
                ready = f"; {topic} is ready" * (not left[topic])
                note(f"{done} of {len(tasks)} steps after {time.monotonic() - began:.0f} s{ready}")
            tally(done)


def _require_written(is_written: bool, folder: object) -> None:
    if not is_written:
        raise CommandError(f"compiled code could not be kept in {folder}, whose disk may be full; {_ADVICE}")


def _run(tasks: list[tuple[str, str]]) -> list[dict[str, str]]:
    """In a worker. It gives all the files that it has used, since a kernel in its memory is not asked for again."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # as `starting_workers`, for one that replaces another
    for task in tasks:
        exercises.run(*task)
    return [cache.used] * len(tasks)


def _receipt_name(topic: str) -> str:
    return f"{topic}-{_installation()}.receipt"


@once
def _installation() -> str:
    digest = hashlib.sha256(repr(cache.platform()).encode())
    for package in ("streamssm", "streamssm.particles"):
        for source in _sources(resources.files(package)):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:32]


def _sources(folder: Traversable) -> Iterator[Traversable]:
    for item in sorted(folder.iterdir(), key=lambda item: item.name):
        if item.name.endswith(".py"):
            yield item
        elif item.is_dir() and item.name not in ("__pycache__", "particles"):
            yield from _sources(item)
