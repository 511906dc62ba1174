"""Any Markov model, as Python functions of a whole cloud of states."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.described import arguments_of, remade
from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch, Inputs, Seed
from streamssm.core.values import Value
from streamssm.models.angles import Wrapping, read_angles
from streamssm.models.base import BaseModel
from streamssm.models.calls import ARGUMENTS, PAIRED_ARGUMENTS, explained
from streamssm.models.discrete import whole_steps_of
from streamssm.models.parameter import read_parameters, typical_values
from streamssm.models.simulation import Simulation, simulate_markov
from streamssm.models.systems.compiled import compile_system
from streamssm.models.systems.markov import Function, MarkovSystem
from streamssm.models.systems.paired import PairedSystem
from streamssm.models.tracing.frozen import frozen
from streamssm.models.tracing.tracer import MOST_STATES
from streamssm.particles import Generator

_PROBES = 11, 13


class Custom(BaseModel):
    """Any Markov model, for the particle methods, from functions that each handle n particles at once.

    In every function, `state` is (state_dim, n) and read-only. `y` is a float or a vector, and is never wholly missing.
    `step` is a `Step`, whose `dt` is at most 1, as a gap is crossed step by step. `p[name]` is the value of
    `params[name]` with a last axis of length 1, or n under a learner. `rng` is a `numpy.random.Generator`. Particles
    must not depend on one another: a cloud of more than 2**18 comes in pieces. A transition that never reads `step.dt`
    takes only whole steps.

    Parameters
    ----------
    initial : callable (n, rng, p)
        Draws the states at the first observation, of shape (state_dim, n).
    transition : callable (state, step, rng, p)
        Draws the next states.
    loglik : callable (y, state, step, p)
        log p(y | state), of shape (n,); -inf where y is impossible.
    params : mapping, optional
        Numbers, arrays, priors, `Free` or `Input` values by name.
    sample_y : callable (state, step, rng, p), optional
        Draws y, for `simulate` and forecasts.
    proposal : callable (y, state, step, rng, p), optional
        Returns next states drawn with y in view, and the log of the transition's density over the proposal's.
    lookahead : callable (y, state, step, p), optional
        Roughly log p(y | the previous state), for `AuxiliaryFilter`.
    log_transition : callable (new, state, step, p), optional
        The transition's log density, for backward and ancestor sampling.
    state_names : list of str, optional
        A name for each state.
    angles, obs_angles : list of int, optional
        The entries of the state and of y that wrap at ±π, in means, covariances, quantiles and forecasts.
    sees_previous : bool, default False
        Whether y depends on the state before the last move too. Then `loglik` takes (y, state, previous, step, p),
        `sample_y` takes (state, previous, step, rng, p), and `initial` draws the states one step before the first
        observation.
    compile : bool, default False
        Whether to trace the functions once and run them as vector kernels. The values that they read from outside are
        frozen when the model is made, and what cannot be traced is a `ModelError` that names the line.

    Examples
    --------
    >>> walk = Custom(
    ...     initial=lambda n, rng, p: rng.standard_normal((1, n)),
    ...     transition=lambda state, step, rng, p: rng.normal(state, p["sd"]),
    ...     loglik=lambda y, state, step, p: -abs(y - state[0]) - np.log(2),
    ...     params={"sd": 0.1},
    ... )
    >>> walk.state_dim, walk.params
    (1, {'sd': 0.1})
    """

    __system__: MarkovSystem

    def __init__(
        self,
        initial: Function,
        transition: Function,
        loglik: Function,
        params: Mapping[str, Value] | None = None,
        *,
        sample_y: Function | None = None,
        proposal: Function | None = None,
        lookahead: Function | None = None,
        log_transition: Function | None = None,
        state_names: Sequence[str] | None = None,
        angles: ArrayLike | None = None,
        obs_angles: ArrayLike | None = None,
        sees_previous: bool = False,
        compile: bool = False,
    ) -> None:
        required = {"initial": initial, "transition": transition, "loglik": loglik}
        optional = {
            "sample_y": sample_y,
            "proposal": proposal,
            "lookahead": lookahead,
            "log_transition": log_transition,
        }
        given = required | {name: f for name, f in optional.items() if f is not None}
        if compile:
            given = {name: frozen(f) for name, f in given.items()}
            self._remember(Custom, given)
        start = explained(given["initial"], "initial", ARGUMENTS["initial"])
        parameters = read_parameters(params)
        p = typical_values(parameters)
        dim, integers = _kind_of_states(start, p)
        names = named_states(state_names, dim, ", as initial returns")
        arguments = PAIRED_ARGUMENTS if sees_previous else ARGUMENTS
        functions = {name: explained(f, name, arguments[name], integers) for name, f in given.items()}
        self.__system__ = system = (PairedSystem if sees_previous else MarkovSystem)(self, functions, parameters, names)
        system.state_wrapping = Wrapping(read_angles(angles, "angles", len(names), names))
        system.obs_wrapping = Wrapping(read_angles(obs_angles, "obs_angles", None))
        system.whole_steps = whole_steps_of(transition, partial(_trial_move, system, p), system.size)
        if compile and dim <= MOST_STATES:
            compile_system(system, given, p)

    def simulate(self, n: int, inputs: Inputs = None, seed: Seed = None) -> Simulation:
        """As `Model.simulate`, with no signal. It needs `sample_y`."""
        return simulate_markov(self.__system__, n, inputs, seed)

    def _with_params(self, values: Mapping[str, object]) -> Self:
        given = cast(Mapping[str, object], arguments_of(self).get("params") or {})
        return remade(self, {"params": {**given, **self._given_with(values)}})


def _trial_move(system: MarkovSystem, p: Batch, state: Array, step: Step) -> Array:
    """Moves the state, which first becomes a draw from the start: the transition may allow no other."""
    rng = Generator(0)
    state[...] = system.draw_first(state.shape[1], rng, p)
    return system.draw_next(state, step, rng, p)


def named_states(names: Sequence[str] | None, dim: int, why: str = "") -> tuple[str, ...]:
    """The user's names for `dim` states, or the default ones."""
    if names is None:
        return ("state",) if dim == 1 else tuple(f"state.{k}" for k in range(dim))
    listed = tuple(np.atleast_1d(names).tolist())
    if len(listed) != dim or len(set(listed)) != dim:
        raise ModelError(f"state_names must be {dim} different names{why}, not {names!r}")
    return listed


def _kind_of_states(initial: Function, p: Batch) -> tuple[int, bool]:
    """How many states there are, and whether they start as integers."""
    with np.errstate(all="ignore"):
        draws = [np.asarray(initial(n, Generator(0), p)) for n in _PROBES]
    shapes = [drawn.shape for drawn in draws]
    for n, shape in zip(_PROBES, shapes, strict=True):
        if len(shape) not in (1, 2) or shape != (*shapes[0][:-1], n):
            raise ModelError(f"initial must return states of shape (state_dim, n), but gave {shape} for n = {n}")
    return shapes[0][0] if len(shapes[0]) == 2 else 1, draws[0].dtype.kind in "biu"
