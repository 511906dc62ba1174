"""What the user said about the input. Whatever is left at None is worked out from the data."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Each field is the command-line flag of the same name."""

    column: Sequence[str] = ()
    time: str | None = None
    no_time: bool = False
    key: str | None = None
    errors: str = "stop"
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | None = None
    time_format: str | None = None
    timezone: str | None = None

    @property
    def named(self) -> list[str]:
        """The columns that were asked for."""
        return [name for name in (*self.column, self.time, self.key) if name]
