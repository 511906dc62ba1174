"""Models whose move and measurement are the user's functions, with additive noise."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.described import arguments_of, remade
from streamssm.core.errors import ModelError
from streamssm.core.priors import is_prior
from streamssm.core.types import Inputs, Seed
from streamssm.core.values import Value
from streamssm.models.angles import read_angles
from streamssm.models.base import BaseModel
from streamssm.models.custom import Custom, named_states
from streamssm.models.discrete import whole_steps_of
from streamssm.models.initial import Initial, read_initial_lag
from streamssm.models.maps import Map
from streamssm.models.move_noise import FunctionNoise, MoveNoise
from streamssm.models.noise import Noise
from streamssm.models.parameter import read_parameters, shape_of, typical_values
from streamssm.models.part import check_state_count
from streamssm.models.sensors import JointMap, Sensor, joined_sensors
from streamssm.models.simulation import Simulation, simulate_markov
from streamssm.models.systems.additive import AdditiveCloud, AdditiveSystem
from streamssm.models.systems.markov import Function
from streamssm.models.tracing.frozen import frozen
from streamssm.models.tracing.tracer import MOST_STATES


class Nonlinear(BaseModel):
    """state = transition(previous state) + noise, and y = observation(state) + noise.

    Both functions take `(state, step, p)`, or only the first one or two of these. `state` is (state_dim, n) and
    read-only, `step` is a `Step`, and `p[name]` is `params[name]` with a last axis. A gap is crossed in moves whose
    `step.dt` is at most 1. A transition that changes the state and never reads `step.dt` takes only whole steps.

    Parameters
    ----------
    transition : callable
        Returns the mean of the next states, of shape (state_dim, n).
    observation : callable, or mapping of names to Sensor
        Returns the mean of y, of shape (obs_dim, n). With sensors, an observation maps any of their names to readings.
    state_cov : number, diagonal, matrix or callable, optional
        The covariance of the state's noise over a whole step. None is unknown. A function of `(step, p)` or
        `(state, step, p)` gives that of a whole move of `step.dt`, and a gap is then crossed in one move.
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
    angles, obs_angles : list of int, optional
        The entries of the state and of y that wrap at ±π. States may also be listed by name.
    residual, state_residual : callable (a, b), optional
        Replaces a - b between observations, or between states.
    transition_jacobian, observation_jacobian : callable, optional
        Takes one state (state_dim,) and plain values in `p`, and returns the matrix of derivatives.
    distance : callable (i, j), optional
        How far state i lies from entry j of y, for the localisation of `EnsembleKalmanFilter`. It is given arrays.
    state_names : list of str, optional
        A name for each state.
    compile : bool, default False
        Whether to trace the functions once and run them as vector kernels. The values that they read from outside are
        frozen when the model is made, and what cannot be traced is a `ModelError` that names the line.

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
        observation: Function | Mapping[str, Sensor],
        state_cov: Value | Function = None,
        obs_cov: Value = None,
        *,
        initial: Sequence[Value] | None = None,
        initial_lag: int = 0,
        params: Mapping[str, Value] | None = None,
        state_df: Value = None,
        obs_df: Value = None,
        angles: ArrayLike | None = None,
        obs_angles: ArrayLike | None = None,
        residual: Function | None = None,
        state_residual: Function | None = None,
        transition_jacobian: Function | None = None,
        observation_jacobian: Function | None = None,
        distance: Function | None = None,
        state_names: Sequence[str] | None = None,
        compile: bool = False,
    ) -> None:
        if not (isinstance(initial, tuple | list) and len(initial) == 2):
            raise ModelError(f"Nonlinear needs initial=(mean, cov), the law of the first state, not {initial!r}")
        if distance is not None and not callable(distance):
            raise ModelError(f"distance must be a function of a state's and an observation's index, not {distance!r}")
        initial_lag, own = read_initial_lag(initial_lag), read_parameters(params)
        by_function = callable(state_cov) and not is_prior(state_cov)
        if compile:
            transition, observation = frozen(transition), _frozen_observation(observation)
            state_cov = frozen(state_cov) if by_function else state_cov
            residual, state_residual = frozen(residual), frozen(state_residual)
            transition_jacobian, observation_jacobian = frozen(transition_jacobian), frozen(observation_jacobian)
            self._remember(Nonlinear, {
                "transition": transition, "observation": observation, "residual": residual,
                "state_residual": state_residual, "transition_jacobian": transition_jacobian,
                "observation_jacobian": observation_jacobian, **({"state_cov": state_cov} if by_function else {}),
            })  # fmt: skip
        names = _state_names(state_names, initial, None if by_function else state_cov)
        m = len(names)
        state_angles = read_angles(angles, "angles", m, names)
        move = Map("transition", transition, transition_jacobian, state_residual, m, state_angles)
        start, p = Initial(initial[0], initial[1], m), typical_values(own)
        mean = start.declared["mean"]
        trial_state = np.zeros((m, 2)) + (0.0 if mean.input else mean.typical().reshape(-1, 1))
        observe: Map
        if isinstance(observation, Mapping):
            _refuse_beside_sensors(
                obs_cov=obs_cov, obs_angles=obs_angles, residual=residual, observation_jacobian=observation_jacobian
            )
            observe, obs_noise, spans = joined_sensors(observation, obs_df, trial_state, p)
        else:
            observe, spans = Map("observation", observation, observation_jacobian, residual, None), {}
            observe.find_size(obs_cov, obs_angles, "obs_", trial_state, p, {})
            obs_noise = Noise("obs", "var", obs_cov, obs_df, observe.size or 1)
        if by_function:
            noise: MoveNoise = FunctionNoise(cast(Function, state_cov), state_df, m)
        else:
            noise = MoveNoise(cast(Value, state_cov), state_df, m)
        users_maps = [move, *(observe.parts if isinstance(observe, JointMap) else [observe])]
        if m > MOST_STATES:
            for function in (*users_maps, observe):
                function.trace = None
        system = AdditiveSystem(self, (move, observe), (noise, obs_noise), start, own, names, initial_lag, spans)
        covariances = [part.declared["cov"] for part in (noise, start) if "cov" in part.declared]
        if any(len(cov.shape) == 2 for cov in covariances):
            check_state_count(m, "a model with a whole covariance matrix")
        if not by_function:
            system.whole_steps = whole_steps_of(transition, lambda state, step: move(state, step, p), m)
        for function in users_maps:
            if function.trace and not function.trace.owner.programs:
                function.trace.rehearse(m, typical_values(system.parameters))
        self.__system__, system.distance = system, distance

    @property
    def sensors(self) -> dict[str, slice]:
        """Where each sensor's entries lie in y, as forecasts, histories and simulations hold it."""
        return dict(self.__system__.sensors)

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
        if self.__system__.sensors:
            changes.pop("obs_cov", None)
            changes["observation"] = {
                name: remade(sensor, {"cov": given.get(f"{name}.var", sensor.cov)})
                for name, sensor in cast(Mapping[str, Sensor], arguments["observation"]).items()
            }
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


def _frozen_observation(observation: Function | Mapping[str, Sensor]) -> Function | Mapping[str, Sensor]:
    if not isinstance(observation, Mapping):
        return frozen(observation)
    return {
        name: remade(s, {"function": frozen(s.function)} | ({"jacobian": frozen(s.jacobian)} if s.jacobian else {}))
        if isinstance(s, Sensor)
        else s
        for name, s in observation.items()
    }


def _refuse_beside_sensors(**options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ModelError(f"{name} does not go with sensors; each Sensor has its own cov, angles and jacobian")


def _state_names(names: Sequence[str] | None, initial: Sequence[Value], state_cov: object) -> tuple[str, ...]:
    shapes = shape_of(initial[0], "initial.mean"), shape_of(initial[1], "initial.cov"), shape_of(state_cov, "state_cov")
    dim = next((shape[0] for shape in shapes if shape), 1 if names is None else np.size(names) or 1)
    return named_states(names, dim)
