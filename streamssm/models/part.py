"""What components and families share: named parameters, and rebuilding from the constructor's arguments."""

import copy
import inspect
from collections.abc import KeysView, Mapping, ValuesView
from functools import cache
from typing import Any, Self

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.types import Array
from streamssm.models.constraints import COVARIANCE, REAL, VARIANCE, Constraint
from streamssm.models.parameter import Parameter, as_value, shape_of
from streamssm.models.values import Free, Input, show


@cache
def _signature(constructor: Any) -> inspect.Signature:
    return inspect.signature(constructor)


def _snapshot(value: Any) -> Any:
    """Guards a description against later changes to the lists and arrays that it was made from."""
    if type(value) in (list, tuple):
        return type(value)(map(_snapshot, value))
    if isinstance(value, KeysView | ValuesView):
        return _snapshot(list(value))
    if type(value) is dict:
        return {key: _snapshot(item) for key, item in value.items()}
    return copy.copy(value) if isinstance(value, np.ndarray) else value


def _construct(kind: type, arguments: dict[str, Any]) -> Any:
    return kind(**arguments)


class Described:
    """An immutable object that remembers its constructor's arguments, and is copied, shown and saved through them."""

    _given: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self._given = _snapshot(args), _snapshot(kwargs)
        return self

    def _arguments(self) -> dict[str, Any]:
        """The arguments that were given, by keyword."""
        signature, arguments = _signature(type(self).__init__), dict[str, Any]()
        for name, value in list(signature.bind(self, *self._given[0], **self._given[1]).arguments.items())[1:]:
            is_mapping = signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
            arguments.update(value if is_mapping else {name: value})
        return arguments

    def _replace(self, changes: Mapping[str, Any]) -> Self:
        return type(self)(**{**self._arguments(), **changes})

    def __reduce__(self) -> tuple[Any, ...]:
        return _construct, (type(self), self._arguments())

    def __repr__(self) -> str:
        arguments = self._arguments()
        required = {name for name, p in _signature(type(self).__init__).parameters.items() if p.default is p.empty}
        first = next(iter(arguments), None)
        shown = [
            show(v) if name == first and name in required else f"{name}={show(v)}" for name, v in arguments.items()
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


class Part(Described):
    """A component or a family. Its constructor declares each parameter under the name of its argument.

    Its methods then get the values as `p[argument]`, each with an extra last axis: of length 1, or of length n where
    the value differs over n rows, particles or streams. Code that broadcasts along it serves every method.
    """

    def __init__(self, name: str) -> None:
        if not isinstance(name, str) or not name or "." in name:
            raise ModelError(f"a name must be text without a dot, not {name!r}")
        self.name = name
        self._parameters: dict[str, Parameter] = {}

    def declare(
        self, argument: str, value: Any, constraint: Constraint = REAL, shape: tuple[int, ...] | None = ()
    ) -> None:
        """Declares a parameter; a `value` of None is unknown, and a `shape` of None is the value's own."""
        self._parameters[argument] = Parameter(f"{self.name}.{argument}", value, constraint, shape)

    def declare_variance(self, argument: str, value: Any, dim: int = 1) -> None:
        """Declares the variance of `dim` noises: one for all, one each, or a matrix. Read it with `as_matrix`."""
        shape = shape_of(value, f"{self.name}.{argument}")
        given = as_value(value)
        if shape is None and isinstance(given, Free) and given.prior is not None:
            shape = (dim,) * (dim > 1)
        elif shape is None or (shape and isinstance(given, Input)):
            shape = (dim, dim) * (dim > 1)
        shape = (dim,) * min(len(shape), 2)
        self.declare(argument, value, COVARIANCE if len(shape) == 2 else VARIANCE, shape)

    def _with_params(self, values: Mapping[str, Any]) -> Self:
        """A copy with those of the named values that are this part's."""
        changes = {key: p.given_with(values[p.name]) for key, p in self._parameters.items() if p.name in values}
        return self._replace(changes) if changes else self


def as_matrix(variance: Array, dim: int) -> Array:
    """A declared variance, with its last axis, as a (dim, dim, n) matrix."""
    if variance.ndim == 3:
        return variance
    if dim == 1:
        return variance.reshape(1, 1, -1)
    matrix = np.zeros((dim, dim, variance.shape[-1]))
    matrix.reshape(dim * dim, -1)[:: dim + 1] = variance
    return matrix
