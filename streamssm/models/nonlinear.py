"""Models whose move and measurement are the user's functions, with additive noise."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from streamssm.core.described import arguments_of
from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.models.additive import AsCustom, Noise
from streamssm.models.base import BaseModel, check_state_count, merge_inputs, parameter_inputs
from streamssm.models.custom import Custom, Function, NamedInputs, checked, read_only
from streamssm.models.model import Initial
from streamssm.models.parameter import Parameter, shape_of
from streamssm.models.parametric import _typical
from streamssm.models.part import as_matrix
from streamssm.models.simulation import Simulation


class Nonlinear(BaseModel):
    """state = transition(previous) + noise, and y = observation(state) + noise.

    Both functions take `(state, step, p)`, or only the first one or two of these, as for `Custom`: `state` is
    (state_dim, n) and read-only; `step` has `.index`, `.dt` (at most 1) and `.inputs`; `p[name]` is `params[name]` with
    a last axis. They return (state_dim, n) and (obs_dim, n).

    `state_cov` (for a whole step) and `obs_cov` are one number, a diagonal or a matrix. `state_df` or `obs_df` makes
    that noise Student's t of the same covariance. `initial` is (mean, cov), as for `Model`. `residual(a, b)` replaces
    a - b between observations, and `state_residual` between states: for angles. The optional Jacobians take one state
    (state_dim,) and plain values in `p`, and return a matrix.

    >>> growth = Nonlinear(
    ...     lambda x, step: x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * step.index),
    ...     lambda x: x**2 / 20,
    ...     state_cov=10.0, obs_cov=1.0, initial=(0.0, 5.0),
    ... )
    >>> growth.simulate(100, seed=1).states.shape
    (100, 1)
    """

    _takes_any_input = True

    def __init__(
        self,
        transition: Function,
        observation: Function,
        state_cov: Any = None,
        obs_cov: Any = None,
        *,
        initial: Any = None,
        initial_lag: int = 0,
        params: Mapping[str, Any] | None = None,
        state_df: Any = None,
        obs_df: Any = None,
        residual: Function | None = None,
        state_residual: Function | None = None,
        transition_jacobian: Function | None = None,
        observation_jacobian: Function | None = None,
        state_names: Sequence[str] | None = None,
    ) -> None:
        if not (isinstance(initial, tuple | list) and len(initial) == 2):
            raise ModelError(f"Nonlinear needs initial=(mean, cov), the law of the first state, not {initial!r}")
        if not isinstance(initial_lag, int | np.integer) or initial_lag not in (0, 1):
            raise ModelError(f"initial_lag must be 0 or 1, not {initial_lag!r}")
        if not isinstance(params := {} if params is None else params, Mapping):
            raise ModelError(f"params must map names to values, not {params!r}")
        self.initial_lag = int(initial_lag)
        self.state_names = _state_names(state_names, initial, state_cov)
        self._transition = Map("transition", transition, transition_jacobian, state_residual, self.state_dim)
        self._observation = Map("observation", observation, observation_jacobian, residual, None)
        self._initial = Initial(initial[0], initial[1], self.state_dim)
        self._own = {name: Parameter(name, given) for name, given in params.items()}
        self._obs_dim = self._observation.size = self._count_observed(obs_cov)
        self._state_noise = Noise("state", "cov", state_cov, state_df, self.state_dim)
        self._obs_noise = Noise("obs", "var", obs_cov, obs_df, self._obs_dim or 1)
        parts = self._state_noise, self._obs_noise, self._initial
        declared = {p.name: p for part in parts for p in part.declared.values()}
        if clash := [name for name in self._own if not isinstance(name, str) or name in declared]:
            raise ModelError(f"{clash[0]!r} cannot be a name in params")
        self._parameters = self._own | declared
        self._inputs = merge_inputs(
            need
            for p in self._parameters.values()
            for need in parameter_inputs([p], moves=p not in self._obs_noise.declared.values())
        )

    def _count_observed(self, obs_cov: Any) -> int | None:
        """From the noise's shape, or from a trial call; None if that needs inputs, which only the data bring."""
        if shape := shape_of(obs_cov, "obs_cov"):
            return shape[0]
        p = {name: (np.ones(q.shape) if q.input else _typical(q))[..., None] for name, q in self._own.items()}
        mean = self._initial.declared["mean"]
        state = np.zeros((self.state_dim, 1)) + (0.0 if mean.input else _typical(mean).reshape(-1, 1))
        try:
            with np.errstate(all="ignore"):
                return len(self._observation(state.repeat(2, axis=1), Step(0, 1.0, {}), p))
        except DataError:
            return None

    def simulate(self, n: int, inputs: Any = None, seed: Any = None) -> Simulation:
        """Draws `n` steps: `.y` and `.states` (n, state_dim)."""
        return self._custom.simulate(n, inputs, seed)

    def to_custom(self) -> Custom:
        """The same model as functions of a cloud. Particle filters and learners call this themselves."""
        return self._custom

    @cached_property
    def _custom(self) -> Custom:
        return AsCustom(self)

    def _with_params(self, values: Mapping[str, Any]) -> Self:
        given = {name: self._parameters[name].given_with(value) for name, value in values.items()}
        keywords = {"state.cov": "state_cov", "state.df": "state_df", "obs.var": "obs_cov", "obs.df": "obs_df"}
        changes = {keywords[name]: v for name, v in given.items() if name in keywords and name not in self._own}
        mean, cov = arguments_of(self)["initial"]
        changes["initial"] = given.get("initial.mean", mean), given.get("initial.cov", cov)
        changes["params"] = {name: given.get(name, v) for name, v in (arguments_of(self).get("params") or {}).items()}
        return self._replace(changes)

    def _first_law(self, p: Batch) -> tuple[Array, Array]:
        """The mean (state_dim, 1 or n) and covariance of `initial`."""
        mean = p["initial.mean"]
        mean = np.zeros((self.state_dim, 1)) + mean.reshape(-1, mean.shape[-1])
        return mean, as_matrix(p["initial.cov"], self.state_dim)


class Map:
    """One of the user's two functions, with its Jacobian and its kind of difference. `size` is that of its result."""

    def __init__(self, name: str, function: Any, jacobian: Any, residual: Any, size: int | None) -> None:
        if residual is not None and not callable(residual):
            raise ModelError(f"a residual must be a function of two arrays, not {residual!r}")
        self.name, self.size, self.residual = name, size, residual
        self._function = _with_all_arguments(function, name)
        self._jacobian = None if jacobian is None else _with_all_arguments(jacobian, f"{name}_jacobian")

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
        if self.residual is None:
            return first - second
        first, second = (np.array(array) for array in np.broadcast_arrays(first, second))
        return checked(self.residual(first, second), first.shape, "the residual function")

    def wrapped(self, values: Array) -> Array:
        """The values as differences from 0, which brings angles into their range."""
        return values if self.residual is None else self.difference(values, np.zeros((1, 1)))


def _regular(result: Any, name: str) -> Array:
    try:
        return np.asarray(result)
    except ValueError:
        raise ModelError(f"{name} returned rows of different lengths; give each the shape of state[0]") from None


def _with_all_arguments(function: Any, name: str) -> Callable[[Array, Step, Batch], Any]:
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

    def call(state: Array, step: Step, p: Batch) -> Any:
        if count == 1:
            return function(state)
        step = Step(step.index, step.dt, NamedInputs(step.inputs), step.count, step.timeline)
        return function(state, step) if count == 2 else function(state, step, p)

    return call


def _state_names(names: Any, initial: Sequence[Any], state_cov: Any) -> tuple[str, ...]:
    shapes = shape_of(initial[0], "initial.mean"), shape_of(initial[1], "initial.cov"), shape_of(state_cov, "state_cov")
    listed = None if names is None else tuple(np.atleast_1d(names).tolist())
    dim = next((shape[0] for shape in shapes if shape), len(listed or "x"))
    check_state_count(dim, "the model")
    if listed is None:
        return ("state",) if dim == 1 else tuple(f"state.{k}" for k in range(dim))
    if len(listed) != dim or len(set(listed)) != dim:
        raise ModelError(f"state_names must be {dim} different names, not {names!r}")
    return listed
