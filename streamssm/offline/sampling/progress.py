"""A bar for each chain on a terminal. The chains may be in other processes, so they count in a shared file."""

import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


def counters(path: str) -> np.memmap:
    return np.memmap(path, np.int64, "r+")


@contextmanager
def progress_bars(wanted: bool | None, n_chains: int, total: int) -> Iterator[str | None]:
    """Yields the path for `counters`, or None if nothing is shown. By default, standard error must be a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        np.zeros(n_chains, np.int64).tofile(path := os.path.join(folder, "sweeps"))
        done, finished = counters(path), threading.Event()
        bars = Progress(console=Console(stderr=True), auto_refresh=False, redirect_stdout=False)
        tasks = [bars.add_task(f"chain {chain + 1}", total=total) for chain in range(n_chains)]

        def show() -> None:
            last = False
            while not last:
                last = finished.wait(0.2)
                for task, count in zip(tasks, done.tolist(), strict=True):
                    bars.update(task, completed=count)
                bars.refresh()

        with bars:
            (thread := threading.Thread(target=show, daemon=True)).start()
            try:
                yield path
            finally:
                finished.set()
                thread.join()
