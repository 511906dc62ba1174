"""The library's messages as a user of the command reads them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from streamssm.cli.errors import CommandError
from streamssm.cli.options import FILTERS
from streamssm.core.errors import StreamssmError

_IN_FLAGS = {"snap=True": "--snap", "n_particles": "--particles", "give time=": "name their column with --time"}
_IN_FLAGS |= {
    " AR(1, mean=None)": " ar(1, mean=free)",
    " Level(var=0)": " level(var=0)",
    "refit='auto'": "--option refit=auto",
    "NegativeBinomial()": "negative_binomial",
}
_OPTIONS = r"\b(false_alarm_every|min_size|min_ratio|min_duration|warm_up|accept_after|absent_after)\b"


def in_flags(message: str) -> str:
    """The message with flags in place of the names of Python's classes and keywords."""
    names = {method.title: name for name, method in FILTERS.items()}
    message = re.sub(r"(?<!<)\b\w+Filter\b", lambda m: f"--method {names[m[0]]}" if m[0] in names else m[0], message)
    message = re.sub(r"\bfreq=('?)([\w./]*)\1", lambda m: f"--freq {m[2]}".strip(), message)
    message = re.sub(r"(?:streamssm\.)?offline\.fit", "`streamssm fit`", message)
    message = re.sub(_OPTIONS, lambda m: f"--{m[0].replace('_', '-')}", message)
    for python, flag in _IN_FLAGS.items():
        message = message.replace(python, flag)
    return message


@contextmanager
def naming_flags() -> Iterator[None]:
    """Turns a monitor's refusal of an option into one about its flag."""
    try:
        yield
    except StreamssmError:
        raise
    except ValueError as error:
        raise CommandError(in_flags(str(error))) from None
