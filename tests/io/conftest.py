import io

import pytest

import streamssm as ssm
from tests.support.commands import cli, start

__all__ = ["cli", "start"]


class Trickle(io.RawIOBase):
    """A pipe that gives a line at a time, with a pause after each."""

    def __init__(self, content):
        self._pieces = iter([piece for line in content.splitlines(keepends=True) for piece in (line, None)])

    def read(self, _):
        return next(self._pieces, b"")


@pytest.fixture
def table():
    """`read_table` on these bytes or this text, as a file or, with `live`, as a slow pipe."""

    def read(content, *column, live=False, **options):
        content = content if isinstance(content, bytes) else content.encode()
        return ssm.read_table((Trickle if live else io.BytesIO)(content), *column, **options)

    return read
