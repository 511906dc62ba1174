"""Lets one process compile a kernel while the others that need it wait, and then read it from the cache."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# A process that was suspended keeps its claims. After this long, another compiles the kernel as well.
PATIENCE_SECONDS = 60.0
_POLL_SECONDS = 0.02


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Holds a lock on this file, which the system frees if the process dies. Without one, the block runs anyway."""
    with ExitStack() as stack:
        with suppress(OSError):  # the folder is read-only, or its file system has no locks
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptor)
            stack.callback(_remove, path)
            _lock(descriptor)
        yield


def _lock(descriptor: int) -> None:
    if sys.platform != "win32":
        import fcntl

        deadline = time.monotonic() + PATIENCE_SECONDS
        while time.monotonic() < deadline:
            with suppress(BlockingIOError, PermissionError):  # another process has it
                fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)  # unlike flock's, no child inherits this lock
                return
            time.sleep(_POLL_SECONDS)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
