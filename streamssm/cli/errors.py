"""The errors that end a command with one line on standard error."""


class CommandError(Exception):
    """Something wrong with the options or the files. The message names the cause, and the flag that settles it."""


class RowError(CommandError):
    """A row that cannot be taken."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(f"line {line}: {reason}")
