from contextlib import ExitStack

import pytest

from tests.support.commands import cli, start  # noqa: F401
from tests.support.service import Mock, MockPrometheus, Running


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def mock(stack):
    """Starts a receiver, or another kind of mock."""

    def make(kind=Mock, **options):
        stack.callback((server := kind(**options)).stop)
        return server

    return make


@pytest.fixture
def prometheus(mock):
    return mock(MockPrometheus)


@pytest.fixture
def serve(stack, tmp_path):
    """Starts the service with these watches and settings. A second call restarts it on the same state."""
    started = []

    def run(*watches, **settings):
        for earlier in started:
            earlier.stop()
        started.append(Running(tmp_path, watch=list(watches), **settings))
        stack.callback(started[-1].stop)
        return started[-1]

    return run
