"""Models whose move and measurement are the user's functions, with additive noise."""

import contextlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.described import arguments_of, remade
from streamssm.core.errors import DataError, ModelError
from streamssm.core.priors import is_prior
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch, Inputs, Seed, Tree
from streamssm.core.values import Value
from streamssm.models.angles import read_angles
from streamssm.models.base import BaseModel
from streamssm.models.custom import Custom, named_states
from streamssm.models.discrete import trial_inputs, whole_steps_of
from streamssm.models.initial import Initial
from streamssm.models.maps import Map
from streamssm.models.move_noise import FunctionNoise, MoveNoise
from streamssm.models.noise import Noise
from streamssm.models.parameter import Parameter, shape_of
from streamssm.models.part import check_state_count
from streamssm.models.sensors import JointMap, JointNoise, Sensor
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
        if not isinstance(initial_lag, int | np.integer) or initial_lag not in (0, 1):
            raise ModelError(f"initial_lag must be 0 or 1, not {initial_lag!r}")
        if not isinstance(params := {} if params is None else params, Mapping):
            raise ModelError(f"params must map names to values, not {params!r}")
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
        m, own = len(names), {name: Parameter(name, given) for name, given in params.items()}
        move = Map(
            "transition", transition, transition_jacobian, state_residual, m, read_angles(angles, "angles", m, names)
        )
        start, p = Initial(initial[0], initial[1], m), {name: v.typical()[..., None] for name, v in own.items()}
        mean = start.declared["mean"]
        trial = np.zeros((m, 2)) + (0.0 if mean.input else mean.typical().reshape(-1, 1)), p
        if isinstance(observation, Mapping):
            shared = {
                "obs_cov": obs_cov,
                "obs_angles": obs_angles,
                "residual": residual,
                "observation_jacobian": observation_jacobian,
            }
            if given := [name for name, value in shared.items() if value is not None]:
                raise ModelError(
                    f"{given[0]} does not go with sensors; each Sensor has its own cov, angles and jacobian"
                )
            observe, obs_noise, spans = _joined(observation, obs_df, *trial)
        else:
            observe, spans = Map("observation", observation, observation_jacobian, residual, None), {}
            _measure(observe, obs_cov, obs_angles, "obs_", *trial, {})
            obs_noise = Noise("obs", "var", obs_cov, obs_df, observe.size or 1)
        noise = (
            FunctionNoise(cast(Function, state_cov), state_df, m)
            if by_function
            else MoveNoise(cast(Value, state_cov), state_df, m)
        )
        maps = move, observe, *getattr(observe, "parts", ())
        for function in maps if m > MOST_STATES else ():
            function.trace = None
        system = AdditiveSystem(self, (move, observe), (noise, obs_noise), start, own, names, int(initial_lag), spans)
        if any(
            len(parameter.shape) == 2
            for name, parameter in system.parameters.items()
            if name in ("state.cov", "initial.cov")
        ):
            check_state_count(m, "a model with a whole covariance matrix")
        if not by_function:
            system.whole_steps = whole_steps_of(transition, lambda state, step: move(state, step, p), m)
        for function in move, *(maps[2:] or [observe]):
            if function.trace and not function.trace.owner.programs:
                function.trace.rehearse(m, {name: v.typical()[..., None] for name, v in system.parameters.items()})
        if distance is not None and not callable(distance):
            raise ModelError(f"distance must be a function of a state's and an observation's index, not {distance!r}")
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


def _measure(
    observation: Map, cov: Value, angles: ArrayLike | None, prefix: str, state: Array, p: Batch, inputs: Tree
) -> None:
    """Sets the map's angles and its size: from the noise's shape or a trial call, unless that lacks inputs."""
    if shape := shape_of(cov, f"{prefix}cov"):
        observation.size = shape[0]
    else:
        with contextlib.suppress(DataError), np.errstate(all="ignore"):
            observation.size = len(observation(state, Step(0, 1.0, inputs), p))
    observation.wrapping.angles = list(read_angles(angles, f"{prefix}angles", observation.size))


def _joined(sensors: Mapping[str, Sensor], df: Value, state: Array, p: Batch) -> tuple[Map, Noise, dict[str, slice]]:
    """The sensors as one function and one noise, and the entries of each."""
    if not sensors or not all(isinstance(sensor, Sensor) for sensor in sensors.values()):
        raise ModelError(f"observation must be a function, or map names to Sensor(function, cov), not {sensors!r}")
    maps, noises = [], []
    for name, sensor in sensors.items():
        maps.append(function := Map(f"the sensor {name!r}", sensor.function, sensor.jacobian, None, None))
        try:
            _measure(function, sensor.cov, sensor.angles, f"{name}.", state, p, trial_inputs())
        except (TypeError, IndexError) as error:
            raise ModelError(
                f"{function.name} failed a trial call ({error}); a cov with its size needs none"
            ) from error
        noises.append(Noise(name, "var", sensor.cov, None, function.size or 1))
    joint = JointMap(maps)
    return joint, JointNoise(noises, joint.spans, df), dict(zip(sensors, joint.spans, strict=True))


def _state_names(names: Sequence[str] | None, initial: Sequence[Value], state_cov: object) -> tuple[str, ...]:
    shapes = shape_of(initial[0], "initial.mean"), shape_of(initial[1], "initial.cov"), shape_of(state_cov, "state_cov")
    dim = next((shape[0] for shape in shapes if shape), 1 if names is None else np.size(names) or 1)
    return named_states(names, dim)
