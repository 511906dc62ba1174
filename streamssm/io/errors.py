"""The errors of reading tables and formulas."""

from streamssm.core.errors import Code, StreamssmError


class InputError(StreamssmError):
    """A table, a formula or an option that cannot be read. The message names the cause, and what settles it.

    Examples
    --------
    >>> import io, streamssm
    >>> streamssm.read_table(io.StringIO("a,b\\n5,2\\n3,4\\n"))
    Traceback (most recent call last):
    streamssm.io.errors.InputError: the numbers are in 'a', 'b'; choose one with column=
    """

    code = Code.BAD_INPUT


class RowError(InputError):
    """A row that cannot be taken.

    Parameters
    ----------
    line : int
        The row's line in the file, from 1. It is also an attribute, as is `reason`.
    reason : str
        The message without the line.
    """

    code = Code.BAD_ROW

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(line, reason)
        self.line = line
        self.reason = reason

    def __str__(self) -> str:
        return f"line {self.line}: {self.reason}"
