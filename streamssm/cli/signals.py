"""Ctrl-C and SIGTERM end a command at once, except while a batch of rows is half done."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_holding = False
_pending: int | None = None


class Stop(KeyboardInterrupt):
    """The process was asked to end by the signal `number`."""

    def __init__(self, number: int) -> None:
        self.number = number


def _on_signal(number: int, _: Any) -> None:
    global _pending
    if not _holding or _pending is not None:
        raise Stop(number)
    _pending = number


@contextmanager
def handled() -> Iterator[None]:
    """Turns both signals into `Stop`."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, _on_signal) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def held() -> Iterator[None]:
    """Keeps a first signal waiting until the block ends. A second does not wait."""
    global _holding, _pending
    _holding = True
    try:
        yield
    finally:
        number, _pending, _holding = _pending, None, False
    if number is not None:
        raise Stop(number)
