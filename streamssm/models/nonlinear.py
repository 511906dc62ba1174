"""Models whose move and measurement are the user's functions, with additive noise."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self, cast

import numpy as np

from streamssm.core.described import arguments_of, remade
from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Inputs, Seed
from streamssm.core.values import Value
from streamssm.models.base import BaseModel
from streamssm.models.custom import Custom, named_states
from streamssm.models.initial import Initial
from streamssm.models.maps import Map
from streamssm.models.noise import Noise
from streamssm.models.parameter import Parameter, shape_of
from streamssm.models.part import check_state_count
from streamssm.models.simulation import Simulation, simulate_markov
from streamssm.models.systems.additive import AdditiveCloud, AdditiveSystem
from streamssm.models.systems.markov import Function


class Nonlinear(BaseModel):
    """state = transition(previous state) + noise, and y = observation(state) + noise.

    Both functions take `(state, step, p)`, or only the first one or two of these. `state` is (state_dim, n) and
    read-only, `step` is a `Step` whose `dt` is at most 1, and `p[name]` is `params[name]` with a last axis.

    Parameters
    ----------
    transition : callable
        Returns the mean of the next states, of shape (state_dim, n).
    observation : callable
        Returns the mean of y, of shape (obs_dim, n).
    state_cov : number, diagonal or matrix, optional
        The covariance of the state's noise over a whole step. None is unknown.
    obs_cov : number, diagonal or matrix, optional
        The covariance of the observation's noise. None is unknown.
    initial : (mean, cov)
        The law of the first state. Either may be one number for all states, and `cov` may be a diagonal.
    initial_lag : 0 or 1, default 0
        With 1, `initial` is the law one step before the first observation.
    params : mapping, optional
        Numbers, arrays, priors, `Free` or `Input` values by name.
    state_df, obs_df : float, optional
        Makes that noise Student's t with these degrees of freedom and the same covariance.
    residual, state_residual : callable (a, b), optional
        Replaces a - b between observations, or between states.
    transition_jacobian, observation_jacobian : callable, optional
        Takes one state (state_dim,) and plain values in `p`, and returns the matrix of derivatives.
    state_names : list of str, optional
        A name for each state.

    Examples
    --------
    >>> growth = Nonlinear(
    ...     lambda x, step: x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * step.index),
    ...     lambda x: x**2 / 20,
    ...     state_cov=10.0, obs_cov=1.0, initial=(0.0, 5.0),
    ... )
    >>> growth.simulate(100, seed=1).states.shape
    (100, 1)
    """

    __system__: AdditiveSystem

    def __init__(
        self,
        transition: Function,
        observation: Function,
        state_cov: Value = None,
        obs_cov: Value = None,
        *,
        initial: Sequence[Value] | None = None,
        initial_lag: int = 0,
        params: Mapping[str, Value] | None = None,
        state_df: Value = None,
        obs_df: Value = None,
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
        names = _state_names(state_names, initial, state_cov)
        move = Map("transition", transition, transition_jacobian, state_residual, len(names))
        observe = Map("observation", observation, observation_jacobian, residual, None)
        start = Initial(initial[0], initial[1], len(names))
        own = {name: Parameter(name, given) for name, given in params.items()}
        observe.size = _count_observed(observe, obs_cov, own, start.declared["mean"], len(names))
        noises = (
            Noise("state", "cov", state_cov, state_df, len(names)),
            Noise("obs", "var", obs_cov, obs_df, observe.size or 1),
        )
        self.__system__ = AdditiveSystem(self, (move, observe), noises, start, own, names, int(initial_lag))

    def simulate(self, n: int, inputs: Inputs = None, seed: Seed = None) -> Simulation:
        """As `Model.simulate`, with no signal."""
        return simulate_markov(self.__system__.markov, n, inputs, seed)

    def to_custom(self) -> Custom:
        """The same model as functions of a cloud. Particle filters and learners need no such call."""
        return self._custom

    @cached_property
    def _custom(self) -> Custom:
        return AsCustom(self)

    def _with_params(self, values: Mapping[str, object]) -> Self:
        given, arguments, own = self._given_with(values), arguments_of(self), self.__system__.own
        keywords = {"state.cov": "state_cov", "state.df": "state_df", "obs.var": "obs_cov", "obs.df": "obs_df"}
        changes = {keywords[name]: v for name, v in given.items() if name in keywords and name not in own}
        mean, cov = cast(Sequence[object], arguments["initial"])
        changes["initial"] = given.get("initial.mean", mean), given.get("initial.cov", cov)
        params = cast(Mapping[str, object], arguments.get("params") or {})
        return remade(self, changes | {"params": {name: given.get(name, v) for name, v in params.items()}})


class AsCustom(Custom):
    """What `Nonlinear.to_custom` returns."""

    def __init__(self, model: Nonlinear) -> None:
        self._source = model
        self.__system__ = AdditiveCloud(self, model.__system__)

    def _with_params(self, values: Mapping[str, object]) -> Self:
        return type(self)(self._source.with_params(values))


def _count_observed(
    observation: Map, obs_cov: Value, own: Mapping[str, Parameter], mean: Parameter, state_dim: int
) -> int | None:
    """From the noise's shape, or from a trial call; None if that needs inputs, which only the data bring."""
    if shape := shape_of(obs_cov, "obs_cov"):
        return shape[0]
    p = {name: parameter.typical()[..., None] for name, parameter in own.items()}
    state = np.zeros((state_dim, 1)) + (0.0 if mean.input else mean.typical().reshape(-1, 1))
    try:
        with np.errstate(all="ignore"):
            return len(observation(state.repeat(2, axis=1), Step(0, 1.0, {}), p))
    except DataError:
        return None


def _state_names(names: Sequence[str] | None, initial: Sequence[Value], state_cov: Value) -> tuple[str, ...]:
    shapes = shape_of(initial[0], "initial.mean"), shape_of(initial[1], "initial.cov"), shape_of(state_cov, "state_cov")
    dim = next((shape[0] for shape in shapes if shape), 1 if names is None else np.size(names) or 1)
    check_state_count(dim, "the model")
    return named_states(names, dim)
