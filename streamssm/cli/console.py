"""Standard error: notes, and a status line at a terminal. Text from files is made harmless first."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from streamssm._jit import notice
from streamssm.io.messages import options_spelt, printable

_status_shown = False


def note(message: str) -> None:
    """Prints one line on standard error."""
    clear_status()
    if sys.stderr is not None:  # closed, and print would turn to the results' stream
        print(f"streamssm: {printable(message)}", file=sys.stderr, flush=True)


def show_status(message: str) -> None:
    """Replaces the status line. Does nothing unless standard error is a terminal."""
    global _status_shown
    if message and sys.stderr is not None and sys.stderr.isatty():
        width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
        print(f"\r{printable(message)[: width - 1]}\x1b[K", end="", file=sys.stderr, flush=True)
        _status_shown = True


def clear_status() -> None:
    """Clears the line for other output."""
    notice.erase()
    _clear_own_status()


def _clear_own_status() -> None:
    global _status_shown
    if _status_shown:
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)
        _status_shown = False


def _as_flag(name: str, value: object) -> str:
    flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
    return flag if value is None or isinstance(value, bool) else f"{flag} {value}"


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


@contextmanager
def logging_as_notes() -> Iterator[None]:
    """Shows what the library logs as notes, with options named as flags, and what any thread compiles."""
    logger, handler = logging.getLogger("streamssm"), _Notes()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        with options_spelt(_as_flag), notice.in_command(_clear_own_status):
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
