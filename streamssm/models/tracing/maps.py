"""The traces of a `Nonlinear` model's transition and observation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.models.calls import Function, with_all_arguments
from streamssm.models.tracing.arrays import traced
from streamssm.models.tracing.derivatives import slopes_of
from streamssm.models.tracing.expressions import Untyped
from streamssm.models.tracing.frozen import Frozen
from streamssm.models.tracing.program import NO_Y, Program
from streamssm.models.tracing.tracer import Tracer, traceable

_LONGEST_JACOBIAN = 3_000  # operations


class Given(NamedTuple):
    """The user's functions for one map. With `compile=True` they are frozen."""

    name: str
    function: Function
    jacobian: Function | None
    residual: Function | None


class MapTrace:
    """Of one map, or of several whose results stand side by side."""

    def __init__(self, parts: Sequence[Given]) -> None:
        self.parts = tuple(parts)
        self.owner, self.name = cast(Frozen, parts[0].function), " or ".join(part.name for part in parts)
        self._values = Tracer(self.owner, self.name, ("values", self.parts), self._values_body)
        self._tangents = Tracer(self.owner, self.name, ("tangents", self.parts), self._tangents_body)

    def values(self, state: Untyped, step: Step, p: Batch) -> Untyped:
        """Of traced arguments."""
        return np.concatenate([_evaluated(part, state, step, p) for part in self.parts])

    def difference(self, first: Untyped, second: Untyped, angles: Sequence[int]) -> Untyped:
        """`Wrapping.difference`, of traced arguments."""
        if (residual := self.parts[0].residual) is None:
            found = first - second
        else:
            shape = np.broadcast_shapes(first.shape, second.shape)
            copies = (np.broadcast_to(array, shape).copy() for array in (first, second))
            found = traced(traceable(residual)(*copies)).reshape(shape).copy()  # type: ignore[operator]
        for k in angles:
            found[k] -= 2 * np.pi * np.rint(found[k] / (2 * np.pi))
        return found

    def _values_body(self, y: Untyped, state: Untyped, step: Step, rng: object, p: Batch) -> object:
        return self.values(state, step, p)

    def _tangents_body(self, y: Untyped, state: Untyped, step: Step, rng: object, p: Batch) -> object:
        values = [_evaluated(part, state, step, p) for part in self.parts]
        return np.concatenate(
            values + [_slopes(*pair, state, step, p) for pair in zip(self.parts, values, strict=True)]
        )

    def rehearse(self, dim: int, p: Batch) -> None:
        self._values.rehearse(dim, p)

    def program(self, dim: int, step: Step, p: Batch, slopes: bool = False) -> Program:
        """With `slopes`, the rows of the Jacobian follow the values."""
        return (self._tangents if slopes else self._values).program(dim, NO_Y, step, p)

    def has_slopes(self, dim: int, step: Step, p: Batch) -> bool:
        """Whether the Jacobian is short enough to compile in seconds. A longer one is left to differences."""
        return self.program(dim, step, p, slopes=True).length <= _LONGEST_JACOBIAN

    def residual_program(self, size: int) -> Program:
        """From a above b, the user's residual(a, b)."""
        body: Callable[..., object] = lambda y, both, *unused: self.difference(both[:size], both[size:], ())  # noqa: E731
        residual = self.parts[0].residual
        assert isinstance(residual, Frozen)
        return Tracer(residual, "the residual function", None, body).program(2 * size, NO_Y, Step(0, 1.0, {}), {})

    def __call__(self, state: Array, step: Step, p: Batch, slopes: bool = False) -> Array:
        program = self.program(len(state), step, p, slopes)
        return program.move(program.parameters(state.shape[1], NO_Y, step, p), state)


def _evaluated(part: Given, state: Untyped, step: Step, p: Batch) -> Untyped:
    result, n = traced(with_all_arguments(traceable(part.function), part.name)(state, step, p)), state.shape[1]
    if len(result.shape) not in (1, 2) or result.shape[-1] != n:
        raise ModelError(f"{part.name} returned shape {result.shape}, but {n} particles need a last axis of {n}")
    return np.reshape(result, (-1, n)) * 1.0


def _slopes(part: Given, values: Untyped, state: Untyped, step: Step, p: Batch) -> Untyped:
    if part.jacobian is None:
        return slopes_of(values, len(state))
    name, shape = f"{part.name}_jacobian", (len(values), len(state))
    jacobian, plain = with_all_arguments(traceable(part.jacobian), name), {key: v[..., 0] for key, v in p.items()}
    found = [traced(jacobian(column, step, plain)) for column in state.T]
    if [length for length in found[0].shape if length > 1] != [length for length in shape if length > 1]:
        raise ModelError(f"{name} returned shape {found[0].shape}, but the model needs {shape}")
    return np.stack([np.ravel(matrix) for matrix in found], axis=1)
