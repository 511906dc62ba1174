"""Signs of life at a terminal during long work."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from streamssm.cli.console import clear_status, show_status

_PAUSE = 0.25


@contextmanager
def working(task: str) -> Iterator[Callable[[int, int], None]]:
    """Shows the time taken so far, and the share done if the function that it yields is called with (done, all)."""
    count, ended, start = [0, 0], threading.Event(), time.monotonic()

    def report(done: int, total: int) -> None:
        count[:] = done, total

    def show() -> None:
        while not ended.wait(_PAUSE):
            done, total = count
            show_status(f"{task}: {f'{done:,} of {total:,}, ' * (total > 0)}{time.monotonic() - start:.0f} s")

    thread = threading.Thread(target=show, daemon=True)
    if sys.stderr is not None and sys.stderr.isatty():
        thread.start()
    try:
        yield report
    finally:
        ended.set()
        if thread.is_alive():
            thread.join()
        clear_status()
