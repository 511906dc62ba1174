"""The errors of reading tables and formulas."""

from streamssm.core.errors import Code, StreamssmError


class InputError(StreamssmError):
    """A table, a formula or an option that cannot be read. The message names the cause, and what settles it."""

    code = Code.BAD_INPUT


class RowError(InputError):
    """A row that cannot be taken. `line` is its line in the file, from 1, and `reason` the message without it."""

    code = Code.BAD_ROW

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(line, reason)
        self.line = line
        self.reason = reason

    def __str__(self) -> str:
        return f"line {self.line}: {self.reason}"
