"""A checkpoint in one file, which is held by one process and replaced whole."""

import glob
import io
import os
import zipfile
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np

from streamssm.core.atomic import replacing
from streamssm.core.checkpoints import read_checkpoint, write_checkpoint
from streamssm.core.errors import CheckpointError, Code
from streamssm.core.types import Json
from streamssm.runtime.interfaces import Checkpoint, StateStore
from streamssm.runtime.state import Item, KeyedState

_VERSION = 2
_EARLIER = "earlier.npy"  # the member of the archive that holds the checkpoint from before a provisional row


class FileStore(StateStore):
    """Keeps the checkpoint in a file that `streamssm.load` opens too. Use it in a `with` block, which locks the file.

    Parameters
    ----------
    path : str or path
        The lock is the empty file of this name with ".lock" added, and needs Linux or macOS.
    model : model, optional
        As for `streamssm.load`: a state of another model is refused.

    Examples
    --------
    >>> import tempfile, streamssm as ssm
    >>> with tempfile.TemporaryDirectory() as folder, FileStore(f"{folder}/state") as store:
    ...     store.save(Checkpoint(KeyedState(ssm.Monitor()), position=17))
    ...     store.load().position
    17
    """

    def __init__(self, path: str | os.PathLike[str], model: object = None) -> None:
        self.path, self._model = os.fspath(path), model
        self._lock: int | None = None

    def __enter__(self) -> Self:
        import fcntl

        target = Path(os.path.realpath(self.path))
        if target.exists() and not target.is_file():
            raise CheckpointError(f"the state {self.path} is not a regular file", code=Code.STATE_UNWRITABLE)
        # The lock is on a file beside the state, which is never replaced. The system frees it when a process dies.
        try:
            self._lock = os.open(f"{target}.lock", os.O_CREAT | os.O_RDWR, 0o666)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self.__exit__()
            if isinstance(error, BlockingIOError):
                message = f"{self.path} is in use by another running process"
                raise CheckpointError(message, code=Code.STATE_IN_USE) from None
            message = f"the state {self.path} cannot be written: {error.strerror}"
            raise CheckpointError(message, code=Code.STATE_UNWRITABLE) from None
        for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.partial"):
            draft.unlink()  # left by a process that was killed while it saved
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def load(self) -> Checkpoint | None:
        if not os.path.exists(self.path):
            return None
        with open(self.path, "rb") as file:
            return self._read(file)

    def save(self, checkpoint: Checkpoint) -> None:
        try:
            with replacing(self.path) as file:
                _write(checkpoint, file)
                if checkpoint.earlier is not None:
                    _write(checkpoint.earlier, earlier := io.BytesIO())
                    file.flush()
                    with (
                        zipfile.ZipFile(file.name, "a") as archive,
                        archive.open(_EARLIER, "w", force_zip64=True) as to,
                    ):
                        np.save(to, np.frombuffer(earlier.getbuffer(), np.uint8))
        except OSError as error:
            message = f"{self.path} cannot be written, and is left as it was: {error.strerror}"
            raise CheckpointError(message, code=Code.STATE_UNWRITABLE) from None

    def _read(self, file: BinaryIO) -> Checkpoint:
        item, extra = read_checkpoint(file, self.path, self._model)
        if not (isinstance(item, Item) and isinstance(extra, dict) and extra.keys() & {"runner", "command"}):
            message = f"{self.path} was not written as the state of a run, so it does not say which rows it has taken"
            raise CheckpointError(message, code=Code.OTHER_STATE)
        try:
            extra = extra if "runner" in extra else _from_version_1(extra)
            if extra["runner"] > _VERSION:
                raise CheckpointError(f"{self.path} was written by a later release; upgrade streamssm")
            earlier = None
            if extra["provisional"]:
                with zipfile.ZipFile(file) as archive, archive.open(_EARLIER) as member:
                    earlier = self._read(io.BytesIO(np.lib.format.read_array(member).tobytes()))
            state = KeyedState.restore(item, extra["state"])
            return Checkpoint(state, extra["position"], dict(extra["options"]), earlier)
        except CheckpointError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, zipfile.BadZipFile):
            raise CheckpointError(f"{self.path} is damaged: its record of the run cannot be read") from None


def _write(checkpoint: Checkpoint, file: BinaryIO) -> None:
    state, is_provisional = checkpoint.state, checkpoint.earlier is not None
    extra = {"runner": _VERSION, "options": checkpoint.options, "state": state.export(), "provisional": is_provisional}
    write_checkpoint(state.item, file, extra | {"position": checkpoint.position})


def _from_version_1(old: Json) -> Json:
    """The first release's states were written by the commands, and knew a row by its time or its number alone."""
    return {
        "runner": 1,
        "options": old["options"] | {"command": old["command"]},
        "state": {name: old[name] for name in ("freq", "snap", "opening")} | {"expiry": None, "interval": None},
        "provisional": False,
        "position": {name: old[name] for name in ("shape", "ledger")},
    }
