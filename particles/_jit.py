"""The one way in which kernels are compiled and cached."""

import os
import warnings
import zlib
from collections.abc import Callable
from functools import cache
from types import FunctionType, ModuleType
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

_PACKAGE = __name__.partition(".")[0]


def _sources(function: FunctionType, seen: set[FunctionType]) -> set[str]:
    """The files of a kernel and of every kernel that it calls."""
    seen.add(function)
    names = function.__code__.co_names
    used = [function.__globals__.get(name) for name in names]
    modules = [item for item in used if isinstance(item, ModuleType) and item.__name__.startswith(_PACKAGE)]
    used += [vars(module).get(name) for module in modules for name in names]
    files = {function.__code__.co_filename, *(str(module.__file__) for module in modules)}
    for item in used:
        callee = getattr(item, "py_func", None) or getattr(item, "_defn", None)  # a kernel, or an intrinsic
        if isinstance(callee, FunctionType) and callee not in seen:
            files |= _sources(callee, seen)
    return files


@cache
def _stamp(path: str) -> tuple[float, int]:
    status = os.stat(path)
    return status.st_mtime, status.st_size


class _Files(IndexDataCacheFile):
    """Numba numbers a kernel's files in turn, so two processes that compile at once could swap two signatures' code."""

    def save(self, key: Any, data: Any) -> None:
        self._first_number = zlib.crc32(repr(key).encode())
        super().save(key, data)

    def _data_name(self, number: int) -> str:
        return super()._data_name(self._first_number + number)


class _Cache(FunctionCache):
    """Numba's cache watches a kernel's own file alone, and would serve stale code after a callee's file changed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _Files

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import all that a compiler needs, SciPy's linear algebra too: half of the start-up time.
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        stamps = sorted(_stamp(path) for path in _sources(self._py_func, set()))
        return (*super()._index_key(signature, codegen), tuple(stamps))


@cache
def entry_point(dispatcher: Any) -> Any:
    """The machine code of a kernel that has run, and always gets the same types: a call skips the check of them."""
    compiled = list(getattr(dispatcher, "overloads", {}).values())
    return compiled[0].entry_point if len(compiled) == 1 else dispatcher


def _compiler(*, fastmath: set[str], **options: Any) -> Callable[[Callable[..., Any]], Any]:
    def compile_lazily(function: Callable[..., Any]) -> Any:
        # error_model="numpy" drops the division-by-zero branch that stops vectorisation.
        dispatcher = njit(error_model="numpy", fastmath=fastmath, **{"no_cfunc_wrapper": True} | options)(function)
        if dispatcher is not function:  # NUMBA_DISABLE_JIT hands the function back
            try:
                dispatcher._cache = _Cache(function)
            except RuntimeError:
                warnings.warn(
                    "streamssm has no writable folder for compiled code, so every run compiles anew; "
                    "set NUMBA_CACHE_DIR to one",
                    stacklevel=1,
                )
        return dispatcher

    return compile_lazily


# The flags are named because fastmath=True would drop NaN tests, and NaN is the missing value.
kernel = _compiler(fastmath={"contract"})
long_kernel = _compiler(fastmath={"contract"}, nogil=True)
reduction = _compiler(fastmath={"contract", "reassoc"}, nogil=True)
# Inlined by LLVM, which costs far less compile time than Numba's own inliner.
inline = _compiler(fastmath={"contract"}, forceinline=True)
# For a kernel that allocates nothing and returns no array: its slices then skip their atomic reference counts.
borrowing = _compiler(fastmath={"contract"}, _nrt=False, nogil=True)
