"""The error that ends a command with one line on standard error."""

from streamssm.io.errors import InputError


class CommandError(InputError):
    """Something wrong with the flags. The message names the cause, and the flag that settles it."""
