"""Showing how many series are done."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def reporting(progress: Any, total: int) -> Iterator[Callable[[int], Any]]:
    """`progress` is a function of (done, total), whether to draw a bar on standard error, or None: at a terminal."""
    if callable(progress):
        yield lambda done: progress(done, total)
    elif progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
            task = bar.add_task("Fitting", total=total)
            yield lambda done: bar.update(task, completed=done)
    else:
        yield lambda done: None
