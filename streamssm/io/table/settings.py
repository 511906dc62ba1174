"""What the user said about the input. Whatever is left out is worked out from the data."""

from collections.abc import Sequence
from dataclasses import dataclass

from streamssm.io.errors import InputError
from streamssm.io.messages import option

# One column or several, each by its name or by its number from 1.
Names = str | int | Sequence[str | int] | None

_DECIMALS = {"point": ".", "dot": ".", ".": ".", "comma": ",", ",": ",", None: None}


def as_texts(given: str | float | Sequence[str | float] | None) -> list[str]:
    """An option that takes one item or several, as a list."""
    if given is None:
        return []
    return [str(given)] if isinstance(given, str) or not hasattr(given, "__iter__") else list(map(str, given))


@dataclass(frozen=True)
class Settings:
    """How to read a table, for `streamssm.runtime.TableSource`. What is left out is worked out from the data.

    Parameters
    ----------
    column, time, no_time, key, errors, delimiter, encoding, decimal, header, sheet, time_format, timezone, na, names
        Each is the argument of `read_table` that has the same name.

    Examples
    --------
    >>> Settings("latency", key=["host", "path"], errors="skip").key
    ['host', 'path']
    """

    column: Names = ()
    time: Names = None
    no_time: bool = False
    key: Names = None
    errors: str = "stop"
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    na: str | float | Sequence[str | float] | None = None
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.errors not in ("stop", "skip", None):
            raise InputError(f"{option('errors')} must be stop or skip, not {self.errors!r}")
        if self.decimal not in _DECIMALS:
            raise InputError(f"{option('decimal')} must be point or comma, not {self.decimal!r}")
        if self.header is not None and (type(self.header) is not int or self.header < 0):
            raise InputError(f"{option('header')} must be a line's number from 1, or 0 for none, not {self.header!r}")
        if self.no_time and as_texts(self.time):
            raise InputError(f"{option('time')} and {option('no_time', True)} contradict each other")


def given_mark(settings: Settings) -> str | None:
    """The decimal mark that the settings name, if any."""
    return _DECIMALS[settings.decimal]


def named_columns(settings: Settings) -> list[str]:
    """The columns that were asked for, with lists such as `a,b` both whole and in parts."""
    given = [name for names in (settings.column, settings.time, settings.key) for name in as_texts(names)]
    return given + [part for name in given if "," in name for part in name.split(",")]
