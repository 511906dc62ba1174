"""Any Markov model, as Python functions of a whole cloud of states."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from streamssm.core.described import arguments_of
from streamssm.core.errors import DataError, ModelError
from streamssm.core.floats import user_shape
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.models.base import BaseModel, merge_inputs, parameter_inputs
from streamssm.models.parameter import Parameter
from streamssm.models.parametric import _typical
from streamssm.models.simulation import Simulation, regular_rows
from streamssm.particles import Generator

Function = Callable[..., Any]
_PROBES = 11, 13


class NamedInputs(dict[str, Any]):
    """The inputs as a user's function gets them: one that is asked for in vain is a DataError."""

    def __missing__(self, name: str) -> Any:
        raise DataError(f"the input {name!r} is missing")


class Custom(BaseModel):
    """A model for the particle methods, from three functions that each handle n particles at once:

        initial(n, rng, p)                 the states at the first observation, (state_dim, n)
        transition(state, step, rng, p)    the next states; `state` is read-only
        loglik(y, state, step, p)          log p(y | state), (n,); -inf where y is impossible

    `y` is a float or a vector, and is never wholly missing. `step` has `.index`, `.dt` (at most 1: a gap is crossed
    step by step) and `.inputs`. `p[name]` is the value of `params[name]` with a last axis of length 1, or n under a
    learner. `rng` is a `numpy.random.Generator`. Particles must not depend on one another: a cloud of more than 2**18
    comes in pieces. Optional functions open more methods:

        sample_y(state, step, rng, p)          draws of y, for `simulate` and forecasts
        proposal(y, state, step, rng, p)       next states drawn with y in view, and log(transition / proposal density)
        lookahead(y, state, step, p)           roughly log p(y | the previous state), for `AuxiliaryFilter`
        log_transition(new, state, step, p)    the transition's log density, for backward and ancestor sampling

    >>> walk = Custom(
    ...     initial=lambda n, rng, p: rng.standard_normal((1, n)),
    ...     transition=lambda state, step, rng, p: rng.normal(state, p["sd"]),
    ...     loglik=lambda y, state, step, p: -abs(y - state[0]) - np.log(2),
    ...     params={"sd": 0.1},
    ... )
    >>> walk.state_dim, walk.params
    (1, {'sd': 0.1})
    """

    _takes_any_input = True

    def __init__(
        self,
        initial: Function,
        transition: Function,
        loglik: Function,
        params: Mapping[str, Any] | None = None,
        *,
        sample_y: Function | None = None,
        proposal: Function | None = None,
        lookahead: Function | None = None,
        log_transition: Function | None = None,
        state_names: Sequence[str] | None = None,
    ) -> None:
        required = {"initial": initial, "transition": transition, "loglik": loglik}
        optional = {
            "sample_y": sample_y,
            "proposal": proposal,
            "lookahead": lookahead,
            "log_transition": log_transition,
        }
        self._functions: dict[str, Any] = required | {name: f for name, f in optional.items() if f is not None}
        for name, function in self._functions.items():
            if not callable(function):
                raise ModelError(f"{name} must be a function, not {function!r}")
        params = {} if params is None else params
        if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
            raise ModelError(f"params must map names to values, not {params!r}")
        self._parameters = {name: Parameter(name, given) for name, given in params.items()}
        self._inputs = merge_inputs(parameter_inputs(self._parameters.values(), moves=True))
        dim = self._count_states()
        default = ("state",) if dim == 1 else tuple(f"state.{k}" for k in range(dim))
        self.state_names = default if state_names is None else tuple(np.atleast_1d(state_names).tolist())
        if len(set(self.state_names)) != dim or len(self.state_names) != dim:
            raise ModelError(f"state_names must be {dim} different names, as initial returns, not {state_names!r}")

    def _count_states(self) -> int:
        p = {name: (np.ones(q.shape) if q.input else _typical(q))[..., None] for name, q in self._parameters.items()}
        with np.errstate(all="ignore"):
            shapes = [np.shape(self._functions["initial"](n, Generator(0), p)) for n in _PROBES]
        for n, shape in zip(_PROBES, shapes, strict=True):
            if len(shape) not in (1, 2) or shape != (*shapes[0][:-1], n):
                raise ModelError(f"initial must return states of shape (state_dim, n), but gave {shape} for n = {n}")
        return shapes[0][0] if len(shapes[0]) == 2 else 1

    def simulate(self, n: int, inputs: Any = None, seed: Any = None) -> Simulation:
        """Draws `n` steps: `.y` and `.states` (n, state_dim). It needs `sample_y`."""
        values, rng, states, ys = self._values(), np.random.default_rng(seed), list[Array](), []
        for step in regular_rows(self, n, inputs):
            p = self._p(values, step)
            state = states[-1] if states else self._first(1, rng, p)
            states.append((self._moved(state, step, rng, p) if step.dt else state).copy())
            ys.append(self._drawn_y(states[-1], step, rng, p).copy())
        return Simulation(user_shape(np.array(ys)[..., 0]), np.array(states)[..., 0])

    def _with_params(self, values: Mapping[str, Any]) -> Self:
        changed = {name: self._parameters[name].given_with(value) for name, value in values.items()}
        return self._replace({"params": {**(arguments_of(self).get("params") or {}), **changed}})

    # The user's functions, with their results checked.

    def _p(self, values: Batch, step: Step) -> Batch:
        """The functions' `p` at a step, whose inputs now name any that is asked for in vain."""
        step.inputs = NamedInputs(step.inputs)
        if not self._inputs:
            return values
        given = {name: np.asarray(step.inputs[p.input])[..., None] for name, p in self._parameters.items() if p.input}
        return values | given

    def _function(self, name: str, purpose: str) -> Function:
        if name not in self._functions:
            raise ModelError(f"this model has no {name} function, which {purpose}")
        return self._functions[name]

    def _first(self, n: int, rng: np.random.Generator, p: Batch) -> Array:
        return checked(self._functions["initial"](n, rng, p), (self.state_dim, n), "initial")

    def _moved(self, state: Array, step: Step, rng: np.random.Generator, p: Batch) -> Array:
        return checked(self._functions["transition"](read_only(state), step, rng, p), state.shape, "transition")

    def _drawn_y(self, state: Array, step: Step, rng: np.random.Generator, p: Batch) -> Array:
        sample_y = self._function("sample_y", "simulation and forecasts need; give Custom(..., sample_y=...)")
        y = sample_y(read_only(state), step, rng, p)
        return checked(y, (len(y) if np.ndim(y) == 2 else 1, state.shape[1]), "sample_y")


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def checked(result: Any, shape: tuple[int, ...], function: str) -> Array:
    """A function's result as floats of this shape; only a first axis of length 1 may be added or dropped."""
    array = np.asarray(result)
    if array.dtype.kind not in "biuf":
        raise ModelError(f"{function} must return real numbers of shape {shape}, not {result!r:.60}")
    if array.shape != shape and (1, *array.shape) != shape and array.shape != (1, *shape):
        raise ModelError(f"{function} returned shape {array.shape}, but {shape[-1]} particles need {shape}")
    return array.astype(np.float64, copy=False).reshape(shape)
