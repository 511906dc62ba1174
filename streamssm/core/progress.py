"""Showing how far long work has come: bars on standard error, or calls to a function of the user's."""

import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TypeAlias

import numpy as np

from streamssm._jit import notice

# What a `progress=` argument takes: whether to draw bars, None for "at a terminal", or a function of (done, total).
ProgressOption: TypeAlias = bool | Callable[[int, int], object] | None

_REFRESH_SECONDS = 0.2


class Tally:
    """Counts the work done on each task. With a `path` the counts live in that file, which other processes share."""

    def __init__(self, n_tasks: int, path: str | None = None, changed: Callable[[int], object] | None = None) -> None:
        self.counts = np.zeros(n_tasks, np.int64) if path is None else np.memmap(path, np.int64, "r+")
        self._path, self._changed = path, changed

    def __call__(self, done: int, task: int = 0) -> None:
        """Records that `done` units of the task are finished."""
        self.counts[task] = done
        if self._changed:
            self._changed(int(self.counts.sum()))

    def __reduce__(self) -> tuple[type["Tally"], tuple[int, str | None]]:
        return Tally, (len(self.counts), self._path)


@contextmanager
def tracking(
    progress: ProgressOption, labels: str | Sequence[str], total: int | None = None, *, shared: bool = False
) -> Iterator[Tally]:
    """Shows the progress of the work in the block, which reports to the `Tally` that is yielded.

    Parameters
    ----------
    progress
        True draws a bar for each task on standard error, and None does so only at a terminal. A function is called
        with (done, total), summed over the tasks, whenever this process reports.
    labels
        The name of the task, or of each of several.
    total
        The units of work in each task. Without it only the time taken is shown, until the block ends.
    shared
        Whether the tally will be sent to other processes.

    Examples
    --------
    >>> with tracking(print, "Fitting", 2) as tally:
    ...     tally(1)
    1 2
    """
    labels = [labels] if isinstance(labels, str) else labels
    if callable(progress):
        yield Tally(len(labels), changed=lambda done: progress(done, (total or 0) * len(labels)))
    elif progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
        with ExitStack() as stack:
            path = None
            if shared:
                folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
                np.zeros(len(labels), np.int64).tofile(path := os.path.join(folder, "counts"))
            tally = Tally(len(labels), path)
            stack.enter_context(_bars(tally, labels, total))
            yield tally
    else:
        yield Tally(len(labels))


@contextmanager
def _bars(tally: Tally, labels: Sequence[str], total: int | None) -> Iterator[None]:
    from rich.console import Console, RenderableType
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
    from rich.text import Text

    class Bars(Progress):
        def get_renderables(self) -> Iterator[RenderableType]:
            yield from super().get_renderables()
            if line := notice.text():
                yield Text(line, no_wrap=True)

    label, bar, *shares = Progress.get_default_columns()
    columns = [TimeElapsedColumn()] if total is None else [*shares, MofNCompleteColumn()]
    console = Console(stderr=True)
    bars = Bars(
        label, bar, *columns, console=console, auto_refresh=False, redirect_stdout=False, transient=total is None
    )
    tasks = [bars.add_task(text, total=total) for text in labels]
    finished = threading.Event()

    def draw() -> None:
        last = False
        while not last:
            last = finished.wait(_REFRESH_SECONDS)
            for task, count in zip(tasks, tally.counts.tolist(), strict=True):
                bars.update(task, completed=count)
            bars.refresh()

    with notice.drawn_by_caller(), bars:
        (thread := threading.Thread(target=draw, daemon=True)).start()
        try:
            yield
        finally:
            finished.set()
            thread.join()
