"""The wording of errors and notes, and the logger that takes the notes."""

import logging
import re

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
    return f"{n:,} {noun}{'s' * (n != 1)}"
