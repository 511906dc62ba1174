"""Models that are linear and Gaussian once a few of their states are given."""

from collections.abc import Mapping, Sequence
from typing import Self, cast

import numpy as np

from streamssm.core.described import arguments_of, remade
from streamssm.core.errors import ModelError
from streamssm.core.floats import user_shape
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch, Inputs, Seed
from streamssm.core.values import Value
from streamssm.models.base import BaseModel
from streamssm.models.calls import Function, with_all_arguments
from streamssm.models.custom import Custom
from streamssm.models.matrices import apply, noise_factor
from streamssm.models.simulation import Simulation, draw_paths, regular_rows
from streamssm.models.systems.base import bind
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.conditional import ConditionalSystem
from streamssm.models.systems.markov import MarkovSystem
from streamssm.models.systems.tables import checked_start


class ConditionallyLinear(BaseModel):
    """A linear Gaussian model, some of whose inputs are functions of a hidden Markov process.

    Particles sample only that process, and each carries a Kalman filter for the rest: they are Rao-Blackwellised
    (Chen and Liu 2000; Doucet, Godsill and Andrieu 2000). The states are the k sampled ones, then the linear ones.
    The functions see only the sampled states, and are written as for `Custom`.

    Parameters
    ----------
    linear : Model or LinearGaussian
        With Gaussian observations, and an `Input` or a regressor wherever the sampled part enters.
    initial : callable (n, rng, p)
        Draws the first sampled states, of shape (k, n).
    transition : callable (state, step, rng, p)
        Draws the next sampled states.
    given : mapping
        For some of `linear.input_names`, a function of (state), (state, step) or (state, step, p) that returns that
        input for each particle, with a last axis of length n. It gets the sampled states of the same step. Other inputs
        come with the data.
    params : mapping, optional
        The functions' numbers, arrays, priors, `Free` or `Input` values by name. The linear model keeps its own.
    state_names : list of str, optional
        A name for each sampled state.

    Examples
    --------
    A level whose observations have a stochastic volatility:

    >>> import streamssm as ssm
    >>> model = ConditionallyLinear(
    ...     ssm.Model(ssm.Level(var=0.1), ssm.Gaussian(var=ssm.Input("noise"))),
    ...     initial=lambda n, rng, p: rng.standard_normal((1, n)),
    ...     transition=lambda state, step, rng, p: rng.normal(0.95 * state, p["sd"]),
    ...     given={"noise": lambda state: np.exp(state[0])},
    ...     params={"sd": 0.3},
    ...     state_names=["log_variance"],
    ... )
    >>> model.state_names, model.params
    (('log_variance', 'level'), {'sd': 0.3, 'level.var': 0.1})
    """

    __system__: ConditionalSystem

    def __init__(
        self,
        linear: BaseModel,
        initial: Function,
        transition: Function,
        given: Mapping[str, Function],
        params: Mapping[str, Value] | None = None,
        *,
        state_names: Sequence[str] | None = None,
    ) -> None:
        system = bind(linear, "ConditionallyLinear")
        if not (isinstance(system, ComponentSystem) and system.is_gaussian):
            found = "a Parametric, which must go around the whole model" if system.is_built else system.description
            raise ModelError(f"linear must be a Model or LinearGaussian with Gaussian observations, not {found}")
        if not isinstance(given, Mapping):
            raise ModelError(f"given must map names of the linear model's inputs to functions, not {given!r}")
        for name in given:
            if name not in system.inputs:
                raise ModelError(
                    f"given names {name!r}, but the linear model's inputs are {list(system.inputs)}; put "
                    f"Input({name!r}) where that value enters"
                )
        functions = {name: with_all_arguments(function, f"given[{name!r}]") for name, function in given.items()}
        sampled = bind(Custom(initial, transition, _unobserved, params, state_names=state_names))
        self.__system__ = ConditionalSystem(self, system, cast(MarkovSystem, sampled), functions)

    def simulate(self, n: int, inputs: Inputs = None, seed: Seed = None) -> Simulation:
        """As `Model.simulate`."""
        system, rng = self.__system__, np.random.default_rng(seed)
        sampled, linear, values, rows = system.sampled, system.linear, system.values(), regular_rows(system, n, inputs)
        p = sampled.arguments(values, step := rows.step(0))
        path, each = [sampled.draw_first(1, rng, p)], list[Batch]()
        start = checked_start(linear, values, system.rows_at(path[0], step, p))
        for step in rows:
            p = sampled.arguments(values, step)
            path.append((sampled.draw_next(path[-1], step, rng, p) if step.dt else path[-1]).copy())
            each.append(system.rows_at(path[-1], step, p).inputs)
        rows = Rows(rows.index, rows.dt, {name: np.concatenate([own[name] for own in each], -1) for name in each[0]})
        first = start.mean + apply(noise_factor(start.cov), rng.standard_normal(start.mean.shape))
        states, signal, y = (array[..., 0] for array in draw_paths(linear, values, rows, first, rng))
        states = np.hstack([np.hstack(path[1:]).T, states[:, : linear.state_dim]])
        return Simulation(user_shape(y), states, user_shape(signal))

    def _with_params(self, values: Mapping[str, object]) -> Self:
        system = self.__system__
        own = {name: value for name, value in values.items() if name in system.sampled.parameters}
        linear = system.linear.model.with_params({name: value for name, value in values.items() if name not in own})
        params = cast(Mapping[str, object], arguments_of(self).get("params") or {})
        return remade(self, {"linear": linear} | ({"params": {**params, **self._given_with(own)}} if own else {}))


def _unobserved(y: float | Array, state: Array, step: Step, p: Batch) -> Array:
    """The sampled part has no observations of its own."""
    return np.zeros(state.shape[1])
