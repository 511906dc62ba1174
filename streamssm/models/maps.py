"""The transition and observation functions of a `Nonlinear` model, with their results checked."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.angles import Wrapping, read_angles
from streamssm.models.calls import Function, explained, with_all_arguments
from streamssm.models.parameter import shape_of
from streamssm.models.systems.markov import checked, read_only
from streamssm.models.tracing.frozen import Frozen
from streamssm.models.tracing.maps import Given, MapTrace

# A compiled map leaves fewer states than this to NumPy, so that a trial call compiles nothing.
_LEAST_COMPILED = 16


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
        self.name, self.size, self.given = name, size, Given(name, function, jacobian, residual)
        self.trace = MapTrace([self.given]) if isinstance(function, Frozen) else None
        residual = residual and explained(residual, "the residual function", ("a", "b"))
        self.wrapping = Wrapping(angles, None if residual is None else partial(_residual, residual))
        self._function = with_all_arguments(function, name)
        self._jacobian = None if jacobian is None else with_all_arguments(jacobian, f"{name}_jacobian")

    @property
    def angles(self) -> list[int]:
        return self.wrapping.angles

    @property
    def residual(self) -> Callable[[Array, Array], Array] | None:
        return self.wrapping.residual

    def __call__(self, state: Array, step: Step, p: Batch) -> Array:
        if self.trace and state.shape[1] >= _LEAST_COMPILED:
            result = self.trace(state, step, p)
        else:
            result = _regular(self._function(read_only(state), step, p), self.name)
        return checked(result, (self.size or (len(result) if result.ndim == 2 else 1), state.shape[1]), self.name)

    def find_size(
        self,
        cov: Value,
        angles: ArrayLike | None,
        prefix: str,
        state: Array,
        p: Batch,
        inputs: dict[str, float | Array],
    ) -> None:
        """Sets an observation's angles and its size: from the noise's shape or a trial call, unless that lacks inputs.

        `prefix` begins the names of `cov` and `angles` in messages.
        """
        if shape := shape_of(cov, f"{prefix}cov"):
            self.size = shape[0]
        else:
            with contextlib.suppress(DataError), np.errstate(all="ignore"):
                self.size = len(self(state, Step(0, 1.0, inputs), p))
        self.wrapping.angles = list(read_angles(angles, f"{prefix}angles", self.size))

    def jacobian(self, state: Array, step: Step, p: Batch, size: int) -> Array | None:
        """At one state (state_dim,), if the user gave it or a trace does."""
        if self._jacobian is None:
            if not (self.trace and self.trace.has_slopes(len(state), step, p)):
                return None
            return self.trace(state[:, None], step, p, slopes=True)[size:].reshape(size, len(state))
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
