"""Any Markov process, as functions that each handle a whole cloud of states."""

from collections.abc import Mapping

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.models.base import BaseModel
from streamssm.models.calls import Function, NamedInputs
from streamssm.models.inputs import merge_inputs, parameter_inputs
from streamssm.models.parameter import Parameter
from streamssm.models.systems.base import Kind, System


class MarkovSystem(System):
    """The system of a `Custom` model, whose docstring describes the `functions`. The methods check their results."""

    kind = Kind.MARKOV
    takes_any_input = True

    def __init__(
        self,
        model: BaseModel,
        functions: Mapping[str, Function],
        parameters: dict[str, Parameter],
        state_names: tuple[str, ...],
    ) -> None:
        super().__init__(model)
        self.functions, self.parameters, self.state_names = functions, parameters, state_names
        self.size = len(state_names)  # the rows of a cloud: the states, and any hidden ones after those
        self.inputs = merge_inputs(parameter_inputs(parameters.values(), moves=True))

    def arguments(self, values: Batch, step: Step) -> Batch:
        """The functions' `p` at a step, whose inputs now name any that is asked for in vain."""
        step.inputs = NamedInputs(step.inputs)
        if not self.inputs:
            return values
        given = {name: np.asarray(step.inputs[p.input])[..., None] for name, p in self.parameters.items() if p.input}
        return values | given

    def function(self, name: str, purpose: str) -> Function:
        if name not in self.functions:
            raise ModelError(f"this model has no {name} function, which {purpose}")
        return self.functions[name]

    def draw_first(self, n: int, rng: np.random.Generator, p: Batch) -> Array:
        return checked(self.functions["initial"](n, rng, p), (self.size, n), "initial")

    def draw_next(self, state: Array, step: Step, rng: np.random.Generator, p: Batch) -> Array:
        return checked(self.functions["transition"](read_only(state), step, rng, p), state.shape, "transition")

    def draw_y(self, state: Array, step: Step, rng: np.random.Generator, p: Batch) -> Array:
        sample_y = self.function("sample_y", "simulation and forecasts need; give Custom(..., sample_y=...)")
        y = sample_y(read_only(state), step, rng, p)
        return checked(y, (np.shape(y)[0] if np.ndim(y) == 2 else 1, state.shape[1]), "sample_y")


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def checked(result: object, shape: tuple[int, ...], function: str) -> Array:
    """A function's result as floats of this shape; only a first axis of length 1 may be added or dropped."""
    array = np.asarray(result)
    if array.dtype.kind not in "biuf":
        raise ModelError(f"{function} must return real numbers of shape {shape}, not {result!r:.60}")
    if array.shape != shape and (1, *array.shape) != shape and array.shape != (1, *shape):
        raise ModelError(f"{function} returned shape {array.shape}, but {shape[-1]} particles need {shape}")
    return array.astype(np.float64, copy=False).reshape(shape)
