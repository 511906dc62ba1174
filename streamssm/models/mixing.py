"""A probe for functions that let particles depend on one another, as a norm or a mean over the whole cloud does."""

import contextlib
import copy
import weakref
from collections.abc import Callable, Mapping
from functools import partial
from typing import cast

import numpy as np

from streamssm.core.described import arguments_of, remade
from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.models.calls import with_any_inputs
from streamssm.models.parameter import typical_values
from streamssm.models.systems.additive import AdditiveSystem
from streamssm.models.systems.base import System, bind
from streamssm.models.systems.conditional import ConditionalSystem
from streamssm.models.systems.markov import MarkovSystem, read_only
from streamssm.models.tracing.frozen import Copier
from streamssm.particles import Generator

_passed: weakref.WeakSet[object] = weakref.WeakSet()  # samplers make a filter for each draw
_CLOUD, _MOST_DRAWS = 5, 200
# A change of this share of what the function does is no rounding, nor the tolerance of a solver.
_SHARE = 0.01
_TYPICAL: dict[str, Callable[..., object]] = {
    "standard_normal": lambda: 0.3,
    "random": lambda: 0.4,
    "standard_t": lambda df: 0.3,
    "normal": lambda loc=0.0, scale=1.0: loc + 0.3 * np.asarray(scale),
    "uniform": lambda low=0.0, high=1.0: 0.6 * np.asarray(low) + 0.4 * np.asarray(high),
    "exponential": lambda scale=1.0: scale,
    "standard_gamma": lambda shape: shape,
    "gamma": lambda shape, scale=1.0: np.multiply(shape, scale),
    "poisson": lambda lam=1.0: np.rint(lam).astype(int),
    "binomial": lambda n, p: np.rint(np.multiply(n, p)).astype(int),
}


class _TypicalDraws:
    """A generator whose draws depend on their own parameters alone. Any other draw ends the probe."""

    def __init__(self) -> None:
        self._left = _MOST_DRAWS  # a loop that waits for a lucky draw must end too

    def __getattr__(self, name: str) -> Callable[..., Array]:
        return partial(self._draw, _TYPICAL[name])

    def _draw(self, typical: Callable[..., object], *args: object, size: int | None = None, **named: object) -> Array:
        count, self._left = typical.__code__.co_argcount, self._left - 1
        if self._left < 0:
            raise OverflowError
        value, (shape,) = typical(*args[:count], **named), args[count:] or (size,)
        return np.array(value if shape is None else np.broadcast_to(value, shape))  # type: ignore[call-overload]


def refuse_mixing(system: System, has_slopes: bool = False) -> None:
    """Raises a ModelError if a particle's result changes with the rest of its cloud.

    A function that fails the trial passes; its first real call reports the fault. A method that `has_slopes` calls a
    function with a Jacobian on one state at a time.
    """
    system = system.template.sampled if isinstance(system.template, ConditionalSystem) else system.template
    if not isinstance(system, AdditiveSystem | MarkovSystem) or system.is_compiled:  # a trace shows any mixing
        return
    mixed = None
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        given = arguments_of(system.model)
        observation = given.get("observation")
        sensors = [sensor.function for sensor in observation.values()] if isinstance(observation, Mapping) else []
        functions = [f for f in (*given.values(), *sensors) if callable(f) and not isinstance(f, np.ufunc)]
        if functions and all(f in _passed for f in functions):
            return
        # The trial calls go to copies, so a function that keeps a record or has its own generator sees none of them.
        system = cast(AdditiveSystem | MarkovSystem, bind(remade(system.model, Copier(_apart).copy(given))))
        p = typical_values(system.parameters)
        markov = system.markov if isinstance(system, AdditiveSystem) else system
        cloud = markov.draw_first(_CLOUD, Generator(0), p)
        if not np.ptp(cloud, axis=1).all():  # the particles must differ
            with contextlib.suppress(Exception):
                cloud = with_any_inputs(lambda step: markov.draw_next(cloud, step, Generator(1), p))
        mixed = next((name for name, use in _uses(system, p, has_slopes).items() if _mixes(use, cloud)), None)
        if not (mixed or has_slopes):
            _passed.update(functions)
    if mixed:
        raise ModelError(
            f"{mixed} mixes particles: its result for one column of state changes with the other columns, each of "
            "which is a particle or a sigma point of its own; give sums, means, norms and the like axis=0"
        )


def _apart(value: object, path: object) -> object:
    return copy.deepcopy(value) if isinstance(value, np.random.Generator | np.random.RandomState) else value


def _uses(system: AdditiveSystem | MarkovSystem, p: Batch, has_slopes: bool) -> dict[str, Callable[..., object]]:
    """Each of the user's functions as one of a cloud and a step."""
    if isinstance(system, AdditiveSystem):
        maps = [system.transition, *getattr(system.observation, "parts", [system.observation])]
        if has_slopes:  # sensors are differenced together, unless all have a Jacobian
            groups = maps[:1], maps[1:]
            maps = [f for group in groups if not all(f.given.jacobian for f in group) for f in group]
        return {f.name: partial(f, p=p) for f in maps}

    def use(name: str, state: Array, step: Step) -> object:
        function, rng = system.functions[name], _TypicalDraws()
        if name in ("transition", "sample_y"):
            return function(state, step, rng, p)
        if name == "log_transition":
            return function(state, state, step, p)
        for y in np.float64(1), *map(np.ones, range(2, 7)):  # only the data tell the size of y
            with contextlib.suppress(ValueError, IndexError, TypeError):
                if name == "proposal":
                    return np.vstack(cast(tuple[Array, Array], function(y, state, step, rng, p)))
                return function(y, state, step, p)
        return function(np.float64(1), state, step, p)  # to raise a missing input's error

    return {name: partial(use, name) for name in system.functions if name != "initial"}


def _mixes(use: Callable[..., object], cloud: Array) -> bool:
    def middle(state: Array) -> Array:
        result = with_any_inputs(lambda step: use(read_only(state), step))
        return np.array(result, float).reshape(-1, state.shape[1])[:, state.shape[1] // 2]

    with contextlib.suppress(Exception):
        own = cloud[:, _CLOUD // 2]
        copies = own[:, None].repeat(3, axis=1)
        alone, among = middle(copies), middle(cloud)
        size = np.minimum(abs(alone), abs(alone - own)) if alone.shape == own.shape else abs(alone)
        differs = (abs(among - alone) > _SHARE * size + 1e-9 * (abs(alone) + abs(own).max())).any()
        # A function with a generator of its own differs in any case.
        again = zip((alone, among) * 4, map(middle, (copies, cloud) * 4), strict=True)
        return bool(differs) and all(np.array_equal(first, second, equal_nan=True) for first, second in again)
    return False
