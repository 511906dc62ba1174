"""The file behind `--state`: held by one process, read once, and replaced whole."""

import glob
import os
import time
from pathlib import Path
from typing import Any, Self

from streamssm.cli.errors import CommandError
from streamssm.core.checkpoints import read_checkpoint
from streamssm.core.errors import CheckpointError


class StateFile:
    """`item` is the filter, monitor or bank that the file held, or None; `notes` is what the command kept with it.

    Without a `path` nothing is read or written. Use it in a `with` block.
    """

    def __init__(self, path: str | None, every: float, command: str, model: Any = None) -> None:
        self.path = path
        self.item: Any = None
        self.notes: dict[str, Any] = {}
        self._every, self._command, self._model = every, command, model
        self._due = time.monotonic() + every
        self._lock: int | None = None

    def __enter__(self) -> Self:
        if self.path is not None:
            target = Path(os.path.realpath(self.path))
            if target.exists() and not target.is_file():
                raise CommandError(f"--state {self.path} is not a regular file")
            try:
                self._hold(target)
                self._read(target)
            except BaseException:
                self.__exit__()
                raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _hold(self, target: Path) -> None:
        """The lock is on a file beside the state, which is never replaced. The system frees it when a process dies."""
        import fcntl

        try:
            self._lock = os.open(f"{target}.lock", os.O_CREAT | os.O_RDWR, 0o666)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CommandError(f"{self.path} is in use by another running process") from None
        except OSError as error:
            raise CommandError(f"--state {self.path} cannot be written: {error.strerror}") from None
        for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.partial"):
            draft.unlink()  # left by a process that was killed while it saved

    def _read(self, target: Path) -> None:
        if not target.exists():
            return
        with open(target, "rb") as file:
            self.item, extra = read_checkpoint(file, str(self.path), self._model)
        if not (isinstance(extra, dict) and isinstance(extra.get("command"), str)):
            raise CheckpointError(f"{self.path} was not written by --state, so it does not say which rows it has taken")
        if extra["command"] != self._command:
            raise CheckpointError(f"{self.path} is a state of `streamssm {extra['command']}`, not of {self._command}")
        if not isinstance(extra.get("options"), dict):
            raise CheckpointError(f"{self.path} is damaged: it does not hold the flags that it was made with")
        self.notes = extra

    def check(self, options: dict[str, Any]) -> None:
        """Refuses a state that was made with other values of these options. None stands for a flag not given."""
        saved = self.notes.get("options", {})
        for name, value in options.items():
            if self.item is not None and value is not None and saved.get(name) != value:
                flag, was = f"--{name.replace('_', '-')}", saved.get(name)
                made = f"without {flag}" if was is None else f"with {flag} {was}"
                raise CheckpointError(f"{self.path} was made {made}; leave the flag as it was, or start a new state")

    @property
    def is_due(self) -> bool:
        return self.path is not None and time.monotonic() >= self._due

    def save(self, item: Any, notes: dict[str, Any]) -> None:
        if self.path is None:
            return
        start = time.monotonic()
        try:
            item.save(self.path, extra=notes | {"command": self._command})
        except OSError as error:
            raise CommandError(f"{self.path} cannot be written, and is left as it was: {error.strerror}") from None
        # A large bank must not spend its time saving.
        self._due = time.monotonic() + (self._every and max(self._every, 5 * (time.monotonic() - start)))
