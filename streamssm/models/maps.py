"""The transition and observation functions of a `Nonlinear` model, with their results checked."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.models.angles import Wrapping
from streamssm.models.systems.markov import Function, NamedInputs, checked, read_only


class Map:
    """One of the user's two functions, with its Jacobian and its kind of difference. `size` is that of its result."""

    def __init__(
        self,
        name: str,
        function: Function,
        jacobian: Function | None,
        residual: Function | None,
        size: int | None,
        angles: Sequence[int] = (),
    ) -> None:
        if residual is not None and not callable(residual):
            raise ModelError(f"a residual must be a function of two arrays, not {residual!r}")
        self.name, self.size = name, size
        self.wrapping = Wrapping(angles, None if residual is None else partial(_residual, residual))
        self._function = _with_all_arguments(function, name)
        self._jacobian = None if jacobian is None else _with_all_arguments(jacobian, f"{name}_jacobian")

    @property
    def angles(self) -> list[int]:
        return self.wrapping.angles

    @property
    def residual(self) -> Callable[[Array, Array], Array] | None:
        return self.wrapping.residual

    def __call__(self, state: Array, step: Step, p: Batch) -> Array:
        result = _regular(self._function(read_only(state), step, p), self.name)
        return checked(result, (self.size or (len(result) if result.ndim == 2 else 1), state.shape[1]), self.name)

    def jacobian(self, state: Array, step: Step, p: Batch, size: int) -> Array | None:
        """At one state (state_dim,), if the user gave it."""
        if self._jacobian is None:
            return None
        name, shape = f"{self.name}_jacobian", (size, len(state))
        result = _regular(self._jacobian(read_only(state), step, {key: v[..., 0] for key, v in p.items()}), name)
        if result.shape != shape and result.squeeze().shape != tuple(length for length in shape if length > 1):
            raise ModelError(f"{name} returned shape {result.shape}, but the model needs {shape}")
        return checked(result.reshape(shape), shape, name)

    def difference(self, first: Array, second: Array) -> Array:
        """first - second, of shape (size, n)."""
        return self.wrapping.difference(first, second)

    def wrapped(self, values: Array) -> Array:
        """The values as differences from 0, which brings angles into their range."""
        return self.wrapping.wrapped(values)


def _residual(function: Function, first: Array, second: Array) -> Array:
    first, second = (np.array(array) for array in np.broadcast_arrays(first, second))
    return checked(function(first, second), first.shape, "the residual function")


def _regular(result: object, name: str) -> Array:
    try:
        return np.asarray(result)
    except ValueError:
        raise ModelError(f"{name} returned rows of different lengths; give each the shape of state[0]") from None


def _with_all_arguments(function: Function, name: str) -> Callable[[Array, Step, Batch], object]:
    """The function as one of (state, step, p), if it takes only the first one or two."""
    if not callable(function):
        raise ModelError(f"{name} must be a function, not {function!r}")
    count = 1
    if not isinstance(function, np.ufunc):
        listed = inspect.signature(function).parameters.values()
        places = [p for p in listed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        count = sum(p.default is p.empty or p.name in ("step", "p") for p in places)
        count = 3 if any(p.kind is p.VAR_POSITIONAL for p in listed) else count
    if not 1 <= count <= 3:
        raise ModelError(f"{name} must take (state), (state, step) or (state, step, p), but takes {count} arguments")

    def call(state: Array, step: Step, p: Batch) -> object:
        if count == 1:
            return function(state)
        if not isinstance(step.inputs, NamedInputs):
            step = Step(step.index, step.dt, NamedInputs(step.inputs), step.count, step.timeline)
        return function(state, step) if count == 2 else function(state, step, p)

    return call
