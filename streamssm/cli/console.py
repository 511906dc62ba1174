"""Standard error: notes, and a status line at a terminal. Text from files is made harmless first."""

import os
import re
import sys

# Control characters, line separators, bidirectional overrides and lone surrogates.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_status_shown = False


def printable(text: str) -> str:
    r"""`text` on one line, with anything that a terminal would act on spelt out.

    >>> print(printable("\x1b[31mred"))
    \x1b[31mred
    """
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def quoted(text: str) -> str:
    """A cell or a name as a message shows it."""
    return f"'{text}'" if len(text) <= 60 else f"'{text[:57]}...'"


def listed(names: list[str]) -> str:
    return ", ".join(map(quoted, names[:12])) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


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
    global _status_shown
    if _status_shown:
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)
        _status_shown = False
