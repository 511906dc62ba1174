"""The wording of errors and notes, and the logger that takes the notes."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Control characters, line separators, bidirectional overrides and lone surrogates.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")

log = logging.getLogger("streamssm.io")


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
    """Such as "1 row", "2 bad rows" or "2 rows of totals"."""
    head, of, rest = noun.partition(" of ")
    return f"{n:,} {head}{'s' * (n != 1)}{of}{rest}"


def _as_keyword(name: str, value: object) -> str:
    return f"{name}=" + ("" if value is None else repr(value))


_spellings: list[Callable[[str, object], str]] = [_as_keyword]


def option(name: str, value: object = None) -> str:
    """An option as the user would give it: as a keyword of Python, unless `options_spelt` is in force.

    >>> option("time_format", "dmy")
    "time_format='dmy'"
    """
    return _spellings[-1](name, value)


@contextmanager
def options_spelt(spelling: Callable[[str, object], str]) -> Iterator[None]:
    """Makes messages name options by `spelling(name, value)`, for a program that has flags or a file of settings."""
    _spellings.append(spelling)
    try:
        yield
    finally:
        _spellings.pop()
