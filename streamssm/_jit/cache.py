"""Compiled kernels on disk, one file for each fingerprint.

Numba's own cache watches a kernel's file alone, so it would serve stale code after a callee or a constant had changed
elsewhere. Its index can also be torn by two processes that compile at once; here there is none.
"""

import contextlib
import os
import pickle
import secrets
import sys
import tempfile
import warnings
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path

import llvmlite
import numba
from numba.core import config, serialize, sigutils
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

from streamssm._jit import notice
from streamssm._jit.bodies import Body
from streamssm._jit.claims import claimed
from streamssm._jit.fingerprint import fingerprint
from streamssm._jit.static import Static

# Beyond this size a folder loses the files that were used longest ago, such as those of earlier versions.
MAX_BYTES = 512 * 2**20
_GZIP = 16 + zlib.MAX_WBITS  # this format ends with a CRC, which shows any damage
Rebuild = Callable[..., CompileResult]

# The files of machine code that this process has read or compiled, each with its kernel's name and argument types.
used: dict[str, str] = {}


@cache
def folders() -> list[Path]:
    """Where kernels are looked for. New ones go to the first that can be written."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, "streamssm")]
    return [Path(__file__).parent / "__pycache__", Path(AppDirs("streamssm", appauthor=False).user_cache_dir)]


def writable_folder() -> Path | None:
    """The folder that new files go to."""
    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def platform() -> tuple[tuple[object, ...], tuple[object, ...]]:
    """The versions and the target, which decide the machine code together with the kernel itself."""
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    processor = cpu_target.target_context.codegen().magic_tuple()
    libraries = ["svml"] if config.USING_SVML else []  # code that calls it cannot be loaded without it
    optimisation = int(config.OPT), config.LOOP_VECTORIZE, config.SLP_VECTORIZE
    return versions, (processor, config.BOUNDSCHECK, config.DEBUGINFO_DEFAULT, *optimisation, *libraries)


def processor() -> str:
    """LLVM's name of the processor that kernels are compiled for."""
    return str(cpu_target.target_context.codegen().magic_tuple()[1])


def is_in_use() -> bool:
    return not config.DISABLE_JIT


def place_of(name: str) -> Path | None:
    return next((folder / name for folder in folders() if os.path.isfile(folder / name)), None)


def read(name: str) -> bytes | None:
    """What was stored under this name, unless it is absent or damaged."""
    for folder in folders():
        with contextlib.suppress(OSError, zlib.error):
            payload = zlib.decompress((folder / name).read_bytes(), _GZIP)
            with contextlib.suppress(OSError):
                os.utime(folder / name)  # for `_trim`
            return payload
    return None


def store(name: str, payload: bytes) -> bool:
    """Whether any folder took it."""
    content = zlib.compress(payload, 1, _GZIP)
    return any(_write(folder / name, content) for folder in folders())


class KernelCache(NullCache):
    """Takes the place of a dispatcher's cache. A file that is damaged or cannot be written costs only a compilation."""

    def __init__(self, dispatcher: Dispatcher, rebuild: Rebuild = CompileResult._rebuild) -> None:
        self._dispatcher, self._rebuild = dispatcher, rebuild
        self._names: dict[object, str] = {}
        self._compilations: list[contextlib.ExitStack] = []
        self._load_or_compile, dispatcher.compile = dispatcher.compile, self._compile

    def _compile(self, signature: object) -> object:
        """Numba's own method, in a block that ends what `load_overload` began even if compiling fails."""
        with global_compiler_lock, contextlib.ExitStack() as compilation:
            self._compilations.append(compilation)
            compilation.callback(self._compilations.pop)
            return self._load_or_compile(signature)

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        # Numba would first import all that a compiler needs, SciPy's linear algebra too: half of the start-up time.
        rtsys.initialize(context)
        kernel = self._dispatcher
        name = self._names[signature] = self._file_name(signature)
        # Symbols are named after the function, and those of all loaded files share one table. Without this suffix,
        # closures and generated kernels of one name would run each other's code.
        kernel.py_func.__qualname__ = f"{kernel.__qualname__}_{name[-16:-4]}"
        if (compiled := _load(name, context, self._rebuild)) is None:
            compilation = self._compilations[-1]
            compilation.enter_context(notice.compiling(kernel.__module__, kernel.__qualname__, signature))
            if folder := writable_folder():
                compilation.enter_context(claimed((folder / name).with_suffix(".claim")))
                compiled = _load(name, context, self._rebuild)  # another process may have had the claim
        if compiled is not None:
            self._record(name, compiled)
        return compiled

    def save_overload(self, signature: object, compiled: CompileResult) -> None:
        self._record(name := self._names[signature], compiled)
        if compiled.library.has_dynamic_globals:  # it holds addresses of this process
            return
        if not store(name, serialize.dumps(compiled._reduce())):
            _warn_of_no_folder()

    def _record(self, name: str, compiled: CompileResult) -> None:
        if not isinstance(compiled, Body):  # a body is needed only to compile something else
            kernel, arguments = self._dispatcher, ", ".join(map(str, compiled.signature.args))
            captured = [cell.cell_contents for cell in kernel.py_func.__closure__ or ()]
            owners = "".join(f" for {item}" for item in captured if isinstance(item, Static))
            used[name] = f"{kernel.__module__}.{kernel.__qualname__}({arguments}){owners}"

    def _file_name(self, signature: object) -> str:
        digest = fingerprint(self._dispatcher, sigutils.normalize_signature(signature), *platform())
        return f"{self._dispatcher.__name__.strip('<>')}-{digest[:32]}.nbc"


def _load(name: str, context: BaseContext, rebuild: Rebuild) -> CompileResult | None:
    if payload := read(name):
        with contextlib.suppress(ImportError, AttributeError):  # it names a class that has moved
            return rebuild(context, *pickle.loads(payload))
    return None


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
            if path.suffix in (".nbc", ".partial", ".receipt"):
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
