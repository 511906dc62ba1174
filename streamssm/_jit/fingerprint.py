"""A digest of all that decides a kernel's machine code, and of nothing else: not paths, file times or comments."""

import hashlib
import pkgutil
import sys
from collections.abc import Iterator
from enum import Enum
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

from streamssm._jit.static import Static, StaticType, members

_PACKAGE = "streamssm"
_COMPILER = [f"{_PACKAGE}._jit.{name}" for name in ("bodies", "inference", "lowering", "pipeline", "substitutes")]


def fingerprint(*values: object) -> str:
    """Of kernels and Numba types. A kernel's covers its code, its options, and the constants and kernels it reads."""
    digest, seen = hashlib.sha256(), set[int]()
    for value in values:
        for fact in _facts(value, seen):
            digest.update(fact if isinstance(fact, bytes) else fact.encode())
            digest.update(b"\0")
    return digest.hexdigest()


def _facts(value: object, seen: set[int]) -> Iterator[str | bytes]:
    if isinstance(value, Static):
        yield from _facts(type(value), seen)
    elif isinstance(value, Dispatcher | _Intrinsic | FunctionType | type):
        yield f"{value.__module__}.{value.__qualname__}"
        if id(value) not in seen:
            seen.add(id(value))
            yield from _definition(value, seen)
    elif isinstance(value, types.Type):
        yield from _type_facts(value, seen)
    elif isinstance(value, np.ndarray):
        yield from (f"{value.dtype} {value.shape}", value.tobytes())
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, dict):
        yield from _facts(sorted(value.items(), key=lambda item: repr(item[0])), seen)
    elif isinstance(value, tuple | list):
        yield f"{type(value).__name__} {len(value)} {getattr(value, '_fields', '')}"
        for item in value:
            yield from _facts(item, seen)
    elif value is None or isinstance(value, int | float | complex | str | bytes | Enum | np.generic | np.dtype):
        yield repr(value)
    else:  # a module, a ufunc or the like, whose repr may hold a path or an address
        yield f"{type(value).__name__} {getattr(value, '__name__', '')}"


def _definition(value: Dispatcher | _Intrinsic | FunctionType | type, seen: set[int]) -> Iterator[str | bytes]:
    if isinstance(value, Dispatcher):
        yield from map(_source_digest, _COMPILER)
        yield from _facts([type(value), value.targetoptions, value._compiler.pipeline_class], seen)
        yield from _function_facts(value.py_func, seen)
    elif isinstance(value, type) and issubclass(value, Static):
        yield _source_digest(Static.__module__)
        yield from _facts(members(value), seen)
    elif isinstance(value, type) and issubclass(value, Enum):
        yield from _facts(dict(value.__members__), seen)
    elif isinstance(value, type) and issubclass(value, tuple):
        yield from _facts(getattr(value, "_fields", None), seen)
    elif _is_ours(value.__module__):
        # What an intrinsic or an overload compiles to is written around it, so its whole module counts.
        yield _source_digest(value.__module__)
        if not isinstance(value, type):
            yield from _function_facts(value._defn if isinstance(value, _Intrinsic) else value, seen)


def _type_facts(kind: types.Type, seen: set[int]) -> Iterator[str | bytes]:
    if isinstance(kind, types.Dispatcher):  # read from the cache, the type would be that of a copy of the kernel
        raise TypeError(f"the kernel {kind.dispatcher.__name__} cannot be an argument; pass a Static or an address")
    if isinstance(kind, StaticType):
        yield from _facts(kind.kind, seen)
    elif isinstance(kind, types.BaseTuple):
        yield from _facts([getattr(kind, "instance_class", None), *kind.types], seen)
    elif _is_ours(type(kind).__module__):  # its module says how it is compiled
        yield from (kind.name, _source_digest(type(kind).__module__))
    else:
        yield kind.name


def _function_facts(function: FunctionType, seen: set[int]) -> Iterator[str | bytes]:
    names: list[str] = []
    for code in _code_objects(function.__code__):
        constants = [item for item in code.co_consts if not isinstance(item, CodeType)]
        yield from (code.co_code, f"{code.co_argcount} {code.co_names}")
        yield from _facts([None if item is function.__doc__ else item for item in constants], seen)
        names += code.co_names
    read = [function.__globals__[name] for name in names if name in function.__globals__]
    read += [cell.cell_contents for cell in function.__closure__ or ()]
    for module in [item for item in read if isinstance(item, ModuleType) and _is_ours(item.__name__)]:
        read += [vars(module)[name] for name in names if name in vars(module)]
    yield from _facts([function.__defaults__, *read], seen)


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for item in code.co_consts:
        if isinstance(item, CodeType):
            yield from _code_objects(item)


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == _PACKAGE


@cache
def _source_digest(name: str) -> bytes:
    """Read through the module's loader, which may be that of a zip file."""
    return hashlib.sha256(pkgutil.get_data(name, Path(str(sys.modules[name].__file__)).name) or b"").digest()
