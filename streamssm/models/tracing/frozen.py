"""A user's function with its own copy of the values that it reads from outside, so that they cannot change."""

import copy
import inspect
import sys
from collections.abc import Callable, Hashable, Iterator, Mapping
from enum import Enum
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Self, TypeVar, cast

import numpy as np

from streamssm.models.tracing.expressions import Untyped

Path = tuple[Hashable, ...]
_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "numba", "pandas", "streamssm"}
_DEEPEST, _LONGEST = 12, 10_000  # beyond these, the contents of containers are not looked at
_Given = TypeVar("_Given")


class Frozen:
    """Calls the copy. Models that are made from one another share it, and with it the `programs` traced from it."""

    def __init__(self, function: Callable[..., Untyped], values: Mapping[Path, object] | None = None) -> None:
        self.original, self._values = function, dict(values or {})
        self.function = Copier(self._kept).copy(function)
        self.programs: dict[Hashable, Untyped] = {}

    def _kept(self, value: object, path: Path) -> object:
        if isinstance(value, np.ndarray | np.generic | int | float):
            return self._values.setdefault(path, copy.copy(value))
        return value

    def __call__(self, *args: object) -> Untyped:
        return self.function(*args)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature((lambda state: state) if isinstance(self.original, np.ufunc) else self.original)

    @property
    def __code__(self) -> CodeType:
        return self.original.__code__

    def __repr__(self) -> str:
        return repr(self.original)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return Frozen, (self.original, self._values)


def frozen(function: _Given) -> _Given:
    """What is frozen already, or is no function, stays as it is."""
    return cast(_Given, Frozen(function)) if callable(function) and not isinstance(function, Frozen) else function


def is_users(module: object) -> bool:
    return str(module).partition(".")[0] not in _LIBRARIES


class Copier:
    """Copies a function and the user's functions, containers and objects that it reaches. `convert` gets all else."""

    def __init__(
        self, convert: Callable[[Untyped, Path], object], builtins: Mapping[str, object] | None = None
    ) -> None:
        self._convert, self._builtins = convert, builtins
        self._done: dict[int, tuple[object, Untyped]] = {}  # with the original, which must not give up its id

    def copy(self, value: Untyped, path: Path = ()) -> Untyped:
        if id(value) in self._done:
            return self._done[id(value)][1]
        if len(path) > _DEEPEST:
            return value
        kind = type(value)
        if kind is Frozen:
            return self.copy(value.function, path)
        if kind.__module__.startswith("numba") and hasattr(value, "py_func"):
            return self.copy(value.py_func, path) if self._builtins else value  # it is traced from its Python source
        if kind is FunctionType and is_users(value.__globals__.get("__name__")):
            return self._function(value, path)
        if kind is MethodType and is_users(value.__module__):
            return MethodType(self.copy(value.__func__, path), self.copy(value.__self__, (*path, "self")))
        if kind is partial:
            function, args, named = self.copy((value.func, value.args, value.keywords), path)
            return partial(function, *args, **named)
        if kind in (dict, list, tuple) and len(value) > _LONGEST:
            return self._keep(value, copy.copy(value))
        if kind is dict:
            return self._keep(value, {key: self.copy(item, (*path, key)) for key, item in value.items()})
        if kind in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_fields")):
            items = [self.copy(item, (*path, k)) for k, item in enumerate(value)]
            return self._keep(value, kind(items) if kind in (list, tuple) else kind(*items))
        is_own = is_users(kind.__module__) or kind is SimpleNamespace
        if is_own and hasattr(value, "__dict__") and not isinstance(value, type | ModuleType):
            return self._object(value, path)
        found = self._convert(value, path)
        return self._keep(value, found) if isinstance(value, np.ndarray) else found

    def _keep(self, value: object, made: Untyped) -> Untyped:
        self._done[id(value)] = value, made
        return made

    def _function(self, function: FunctionType, path: Path) -> FunctionType:
        code, outer = function.__code__, function.__globals__
        names = dict(outer) | ({"__builtins__": self._builtins} if self._builtins else {})
        cells = tuple(CellType() for _ in code.co_freevars)
        made = self._keep(function, FunctionType(code, names, function.__name__, None, cells))
        for name in _names_in(code):
            if name in outer:
                names[name] = self.copy(outer[name], (*path, name))
        for name, cell, old in zip(code.co_freevars, cells, function.__closure__ or (), strict=True):
            if old != CellType():  # it is empty until its name is first assigned
                cell.cell_contents = self.copy(old.cell_contents, (*path, name))
        defaults = function.__defaults__, function.__kwdefaults__
        made.__defaults__, made.__kwdefaults__ = self.copy(defaults, (*path, "defaults"))
        made.__dict__.update(function.__dict__)
        return made

    def _object(self, value: object, path: Path) -> object:
        """Its own copy of its attributes. The methods of its class stay as they are, but for the one that calls it."""
        if isinstance(value, Enum) or hasattr(value, "__del__") or (path and not vars(value)):
            return value  # it is known by its identity, or a copy would release what it holds
        try:
            made = self._keep(
                value, SimpleNamespace() if type(value) is SimpleNamespace else object.__new__(type(value))
            )
        except TypeError:  # part of it lies outside its attributes
            return value
        if any(vars(base).get("__slots__") for base in type(value).__mro__):
            return self._keep(value, value)
        made.__dict__.update({name: self.copy(item, (*path, name)) for name, item in vars(value).items()})
        if not path and isinstance(method := inspect.getattr_static(value, "__call__", None), FunctionType):
            return MethodType(self.copy(method, ("call",)), made)
        return made


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
