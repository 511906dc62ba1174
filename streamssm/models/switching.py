"""A Markov chain over linear Gaussian regimes."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.floats import user_shape
from streamssm.core.types import Array, Batch
from streamssm.core.values import Free
from streamssm.models.base import BaseModel, merge_inputs
from streamssm.models.constraints import SIMPLEX
from streamssm.models.model import Model
from streamssm.models.parameter import Parameter
from streamssm.models.regimes import draw_regime_paths, regime_starts, regime_system
from streamssm.models.simulation import Simulation, regular_rows

MAX_REGIMES = 256


@dataclass(frozen=True, eq=False)
class SwitchingSimulation(Simulation):
    """A simulated series with the regime (n,) that held at each step."""

    regimes: Array | None = None


class Switching(BaseModel):
    """One of the `models` holds at each step: it moves the state into that step, and measures it.

    Row i of `transition` holds the probabilities of the moves out of regime i. `initial_probs` are those at the first
    observation, by default stationary. The models are linear Gaussian with the same states, and each starts from its
    own `initial`. Their parameters are called `regime0.level.var` and so on; to tie them, use `Parametric`.

    >>> import streamssm as ssm
    >>> calm, noisy = (ssm.Model(ssm.Level(0.1), ssm.Gaussian(var)) for var in (1, None))
    >>> Switching([calm, noisy], transition=None).free
    ['regime1.obs.var', 'switching.transition']
    """

    _is_learnable = False
    _whole_steps = "the chain of regimes"

    def __init__(self, models: Sequence[Model], transition: Any = None, initial_probs: Any = None) -> None:
        self.models = _checked(models)
        first, count = self.models[0], len(self.models)
        self.state_names, self.initial_lag, self._obs_dim = first.state_names, first.initial_lag, first._obs_dim
        self._inputs = merge_inputs(need for model in self.models for need in model._inputs.items())
        self._parameters = {}
        for j, model in enumerate(self.models):
            for parameter in map(copy.copy, model._parameters.values()):
                parameter.name = f"regime{j}.{parameter.name}"
                self._parameters[parameter.name] = parameter
        if count == 1:  # nothing is left to estimate
            transition = [[1.0]] if transition is None or isinstance(transition, Free) else transition
            initial_probs = None if isinstance(initial_probs, Free) else initial_probs
        own = [Parameter("switching.transition", transition, SIMPLEX, (count, count))]
        own += [] if initial_probs is None else [Parameter("switching.initial_probs", initial_probs, SIMPLEX, (count,))]
        if any(parameter.input for parameter in own):
            raise ModelError("the probabilities of a Switching model cannot be inputs")
        self._parameters |= {parameter.name: parameter for parameter in own}
        if initial_probs is None and "switching.transition" in self._known:
            self._chain(self._known)

    def simulate(self, n: int, inputs: Any = None, seed: Any = None) -> SwitchingSimulation:
        """Draws `n` steps: `.y`, `.states`, `.signal` and `.regimes`. Diffuse states start at 0."""
        rows, values, rng = regular_rows(self, n, inputs), self._values(), np.random.default_rng(seed)
        system, start = regime_system(self, values, rows), regime_starts(self, values, rows)
        regimes, states, signal, y = (array[0] for array in draw_regime_paths(system, start, len(rows), 1, rng))
        return SwitchingSimulation(user_shape(y), states, user_shape(signal), regimes)

    def _with_params(self, values: Mapping[str, Any]) -> Self:
        changes = {
            name.removeprefix("switching."): self._parameters[name].given_with(value)
            for name, value in values.items()
            if name.startswith("switching.")
        }
        return self._replace(changes | {"models": [m.with_params(own) for m, own in self._regimes(values)]})

    def _regimes(self, values: Mapping[str, Any]) -> list[tuple[Model, dict[str, Any]]]:
        """Each regime's model, and its share of the values under its own names."""
        return [
            (model, {name: values[full] for name in model._parameters if (full := f"regime{j}.{name}") in values})
            for j, model in enumerate(self.models)
        ]

    def _chain(self, values: Batch) -> tuple[Array, Array]:
        """The transition matrix, and the probabilities at the first observation."""
        transition = np.array(values["switching.transition"][..., 0])
        if "switching.initial_probs" in values:
            return transition, np.array(values["switching.initial_probs"][..., 0])
        leaving = transition * (1 - np.eye(len(transition)))
        balance = (leaving - np.diag(leaving.sum(axis=1))).T  # without 1 - p, which loses a rare move's digits
        balance[-1] = 1
        try:
            probs = np.maximum(np.linalg.solve(balance, np.eye(len(balance))[-1]), 0)
        except np.linalg.LinAlgError:
            raise ModelError("the transition has more than one stationary law; give initial_probs") from None
        return transition, probs / probs.sum()


def _checked(models: Any) -> tuple[Model, ...]:
    if not isinstance(models, list | tuple) or not 1 <= len(models) <= MAX_REGIMES:
        raise ModelError(f"Switching takes a list of 1 to {MAX_REGIMES} models, not {models!r:.200}")
    for j, model in enumerate(models):
        if not isinstance(model, Model) or not model._is_gaussian or model._size > model.state_dim:
            raise ModelError(
                f"regime {j} must be a Model with Gaussian noise and no cross_cov, not {model!r:.200}; put Parametric "
                "around the whole Switching, and use Custom with ParticleFilter for other regimes"
            )
        for what, name in [
            ("state_dim", "state_dim"),
            ("observation size", "_obs_dim"),
            ("initial_lag", "initial_lag"),
        ]:
            own, first = getattr(model, name), getattr(models[0], name)
            if own != first:
                raise ModelError(f"all regimes need the same {what}, but regime 0 has {first} and regime {j} has {own}")
    return tuple(models)
