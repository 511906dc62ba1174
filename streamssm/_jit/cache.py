"""Compiled kernels on disk, one file for each fingerprint.

Numba's own cache watches a kernel's file alone, so it would serve stale code after a callee or a constant had changed
elsewhere. Its index can also be torn by two processes that compile at once; here there is none.
"""

import contextlib
import os
import pickle
import secrets
import sys
import warnings
import zlib
from functools import cache
from pathlib import Path

import llvmlite
import numba
from numba.core import config, serialize, sigutils
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

from streamssm._jit.fingerprint import fingerprint

# Beyond this size a folder loses the files that were used longest ago, such as those of earlier versions.
MAX_BYTES = 512 * 2**20
_CHECKSUM_BYTES = 4


@cache
def folders() -> list[Path]:
    """Where kernels are looked for. New ones go to the first that can be written."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, "streamssm")]
    return [Path(__file__).parent / "__pycache__", Path(AppDirs("streamssm", appauthor=False).user_cache_dir)]


class KernelCache(NullCache):
    """Takes the place of a dispatcher's cache. A file that is damaged or cannot be written costs only a compilation."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        # Numba would first import all that a compiler needs, SciPy's linear algebra too: half of the start-up time.
        rtsys.initialize(context)
        name = self._file_name(signature, context)
        # Symbols are named after the function, and those of all loaded files share one table. Without this suffix,
        # closures and generated kernels of one name would run each other's code.
        self._dispatcher.py_func.__qualname__ = f"{self._dispatcher.__qualname__}_{name[-16:-4]}"
        for folder in folders():
            with contextlib.suppress(OSError, ImportError, AttributeError):  # absent, or names a class that has moved
                content = (folder / name).read_bytes()
                checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if payload and checksum == _checksum(payload):
                    with contextlib.suppress(OSError):
                        os.utime(folder / name)  # for `_trim`
                    return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: object, compiled: CompileResult) -> None:
        if compiled.library.has_dynamic_globals:  # it holds addresses of this process
            return
        name, payload = self._file_name(signature, compiled.target_context), serialize.dumps(compiled._reduce())
        if not any(_write(folder / name, _checksum(payload) + payload) for folder in folders()):
            _warn_of_no_folder()

    def _file_name(self, signature: object, context: BaseContext) -> str:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        target = context.codegen().magic_tuple(), config.BOUNDSCHECK, config.DEBUGINFO_DEFAULT, int(config.OPT)
        digest = fingerprint(self._dispatcher, sigutils.normalize_signature(signature), versions, target)
        return f"{self._dispatcher.__name__.strip('<>')}-{digest[:32]}.nbc"


def _checksum(payload: bytes) -> bytes:
    return zlib.crc32(payload).to_bytes(_CHECKSUM_BYTES)


def _write(path: Path, content: bytes) -> bool:
    draft = path.with_suffix(f".{secrets.token_hex(4)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _trim(path.parent)
        draft.write_bytes(content)
        os.replace(draft, path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        return False
    return True


@cache
def _trim(folder: Path) -> None:
    """Holds the folder to `MAX_BYTES`, once in each process that writes to it."""
    files, size = [], 0
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # another process may be trimming too
            if path.suffix in (".nbc", ".partial"):
                files.append((path.stat(), path))
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        if (size := size + status.st_size) > MAX_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


@cache
def _warn_of_no_folder() -> None:
    warnings.warn(
        "streamssm has no writable folder for compiled code, so every run compiles anew; set NUMBA_CACHE_DIR to one",
        stacklevel=1,
    )
