"""Ctrl-C and SIGTERM end a command at once, except while a batch of rows is half done or the state is being saved.

Python handles a signal only between its own instructions, so not while it compiles a kernel or waits for a stalled
reader in a batch. A watchdog thread ends the process then.
"""

import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field

from streamssm._jit import notice

_NUMBERS = (signal.SIGINT, signal.SIGTERM)
_PATIENCE_SECONDS = 0.8


class Stop(KeyboardInterrupt):
    """The process was asked to end by the signal `number`."""

    def __init__(self, number: int) -> None:
        self.number = number


@dataclass
class _Status:
    received: int | None = None
    is_waiting: bool = False
    holds: int = 0
    rescue: Callable[[], None] | None = None
    unhurried: threading.RLock = field(default_factory=threading.RLock)


_status = _Status()


def _on_signal(number: int, _: object) -> None:
    is_first, _status.received = _status.received is None, number
    _status.is_waiting = is_first and _status.holds > 0
    if not _status.is_waiting:
        raise Stop(number)


@contextmanager
def handled() -> Iterator[None]:
    """Turns both signals into `Stop`."""
    global _status
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    _status, ended, hook = _Status(), threading.Event(), sys.unraisablehook
    bell, ear = socket.socketpair()
    bell.setblocking(False)
    wakeup = signal.set_wakeup_fd(bell.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=_watch, args=(ear, ended), daemon=True).start()
    # The compiler calls back into Python from places where an exception is only printed.
    sys.unraisablehook = lambda event: None if _status.received else hook(event)
    before = {number: signal.signal(number, _on_signal) for number in _NUMBERS}
    try:
        yield
    except Exception:
        if _status.received is None:
            raise
    finally:
        ended.set()
        for number, handler in before.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(wakeup)
        sys.unraisablehook = hook
        bell.close()
    if _status.received is not None:  # a library turned `Stop` into another error, or swallowed it
        raise Stop(_status.received)


def _watch(ear: socket.socket, ended: threading.Event) -> None:
    with ear:
        while (heard := ear.recv(1)) and heard[0] not in _NUMBERS:
            pass
    while heard and not ended.wait(_PATIENCE_SECONDS):
        if _status.unhurried.acquire(blocking=False):
            with suppress(Exception):
                if _status.rescue:
                    _status.rescue()
            notice.erase()
            os._exit(128 + heard[0])


@contextmanager
def starting_workers() -> Iterator[None]:
    """Processes that start in this short block ignore Ctrl-C from the first, and leave it to this one to end them."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN))
        yield


def before_forced_exit(rescue: Callable[[], None]) -> None:
    """Has the watchdog call this, in its own thread, before it ends the process."""
    _status.rescue = rescue


@contextmanager
def held() -> Iterator[None]:
    """Keeps a first signal waiting until the block ends, or the watchdog loses patience. A second does not wait."""
    _status.holds += 1
    try:
        yield
    finally:
        _status.holds -= 1
    if _status.is_waiting and not _status.holds and _status.received is not None:
        _status.is_waiting = False
        raise Stop(_status.received)


@contextmanager
def unhurried() -> Iterator[None]:
    """As `held`, for work that the watchdog must not cut short."""
    with _status.unhurried, held():
        yield
