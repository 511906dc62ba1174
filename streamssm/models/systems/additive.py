"""Nonlinear functions of the state, with additive noise."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.models.base import BaseModel
from streamssm.models.initial import Initial
from streamssm.models.inputs import merge_inputs, parameter_inputs
from streamssm.models.maps import Map
from streamssm.models.matrices import apply, noise_factor
from streamssm.models.move_noise import MoveNoise
from streamssm.models.noise import Noise, check_width
from streamssm.models.parameter import Parameter
from streamssm.models.part import as_matrix
from streamssm.models.sensors import JointMap, JointNoise
from streamssm.models.systems.base import Kind, System
from streamssm.models.systems.compiled_additive import compiled_loglik, compiled_move
from streamssm.models.systems.markov import Function, MarkovSystem

_SUBSETS = 256  # the most combinations of sensors that are kept ready


class Observing(NamedTuple):
    """The function and the noise of some `entries` of y."""

    function: Map
    noise: Noise
    entries: slice | Array


class AdditiveSystem(System):
    """state[t] = transition(state[t-1]) + state_noise, and y[t] = observation(state[t]) + obs_noise.

    The system of a `Nonlinear` model. `own` are the parameters that its functions read.
    """

    kind = Kind.ADDITIVE
    takes_any_input = True
    distance: Function | None = None  # between a state and an entry of y, by their indices

    def __init__(
        self,
        model: BaseModel,
        maps: tuple[Map, Map],
        noises: tuple[MoveNoise, Noise],
        initial: Initial,
        own: dict[str, Parameter],
        state_names: tuple[str, ...],
        initial_lag: int,
        sensors: Mapping[str, slice],
    ) -> None:
        super().__init__(model)
        self.sensors = sensors
        (self.transition, self.observation), (self.state_noise, self.obs_noise) = maps, noises
        self.own, self.state_names, self.initial_lag = own, state_names, initial_lag
        self.obs_dim, self.whole_moves = self.observation.size, self.state_noise.is_function
        self.state_wrapping, self.obs_wrapping = self.transition.wrapping, self.observation.wrapping
        self.is_compiled = self.transition.trace is not None
        self._whole = Observing(self.observation, self.obs_noise, slice(None))
        self._subsets: dict[tuple[int, ...], Observing] = {}
        declared = {p.name: p for part in (*noises, initial) for p in part.declared.values()}
        if clash := [name for name in own if name in declared]:
            raise ModelError(f"{clash[0]!r} cannot be a name in params")
        self.parameters = own | declared
        measuring = self.obs_noise.declared.values()
        self.inputs = merge_inputs(
            need for p in self.parameters.values() for need in parameter_inputs([p], moves=p not in measuring)
        )

    def initial_moments(self, p: Batch) -> tuple[Array, Array]:
        """The mean (state_dim, 1 or n) and covariance of the start."""
        mean = p["initial.mean"]
        mean = np.zeros((self.state_dim, 1)) + mean.reshape(-1, mean.shape[-1])
        return mean, as_matrix(p["initial.cov"], self.state_dim)

    def observing(self, missing: Array) -> Observing:
        """The sensors that have a reading, given which entries of y are missing. The others are never called."""
        whole, noise = self.observation, self.obs_noise
        if not (isinstance(whole, JointMap) and isinstance(noise, JointNoise) and missing.any()):
            return self._whole
        heard = tuple(k for k, span in enumerate(whole.spans) if not missing[span].all())
        if heard not in self._subsets:
            function = JointMap([whole.parts[k] for k in heard])
            own = JointNoise([noise.parts[k] for k in heard], function.spans, None)
            own.declared = noise.declared
            if len(self._subsets) >= _SUBSETS:
                self._subsets = {}
            self._subsets[heard] = Observing(function, own, np.r_[tuple(whole.spans[k] for k in heard)])
        return self._subsets[heard]

    @cached_property
    def markov(self) -> MarkovSystem:
        """The same process as functions of a cloud, for the particle methods."""
        return AdditiveCloud(self.model, self)

    def cloud_functions(self) -> Mapping[str, Function]:
        draw_next: Function = self._draw_next
        loglik: Function = self._loglik
        if self.is_compiled:
            draw_next = compiled_move(self.transition, self.state_noise, draw_next)
            loglik = compiled_loglik(self.observing, loglik)
        return {
            "initial": self._draw_first,
            "transition": draw_next,
            "loglik": loglik,
            "sample_y": self._draw_y,
            "log_transition": self._log_transition,
        }

    def _draw_first(self, n: int, rng: np.random.Generator, p: Batch) -> Array:
        mean, cov, normal = p["initial.mean"], p["initial.cov"], rng.standard_normal((self.state_dim, n))
        spread = apply(noise_factor(cov), normal) if cov.ndim == 3 else np.sqrt(cov) * normal
        return mean.reshape(-1, mean.shape[-1]) + spread

    def _draw_next(self, state: Array, step: Step, rng: np.random.Generator, p: Batch) -> Array:
        values, scale = self.state_noise.at(state, step, p)
        mean, noise = self.transition(state, step, p), self.state_noise.draw(values, state.shape, rng)
        return mean + (noise if scale == 1 else np.sqrt(scale) * noise)

    def _log_transition(self, new: Array, state: Array, step: Step, p: Batch) -> Array:
        errors = self.transition.difference(new, self.transition(state, step, p))
        values, scale = self.state_noise.at(state, step, p)
        return self.state_noise.log_density(values, errors, np.ones(len(new), bool), scale)

    def _loglik(self, y: float | Array, state: Array, step: Step, p: Batch) -> Array:
        missing = np.isnan(seen := np.atleast_1d(y))
        observation, noise, entries = self.observing(missing)
        check_width(seen := seen[entries], predicted := observation(state, step, p))
        return noise.log_density(p, observation.difference(seen[:, None], predicted), ~missing[entries])

    def _draw_y(self, state: Array, step: Step, rng: np.random.Generator, p: Batch) -> Array:
        predicted = self.observation(state, step, p)
        return predicted + self.obs_noise.draw(p, predicted.shape, rng)


class AdditiveCloud(MarkovSystem):
    """An additive system as a Markov one. It shares the parameters and their constraints."""

    def __init__(self, model: BaseModel, source: AdditiveSystem) -> None:
        super().__init__(model, source.cloud_functions(), source.parameters, source.state_names)
        self.inputs, self.obs_dim, self.initial_lag = source.inputs, source.obs_dim, source.initial_lag
        self.take_form_of(source)
        self.is_compiled, self._source = source.is_compiled, source

    def __reduce__(self) -> tuple[object, ...]:
        return AdditiveCloud, (self.model, self._source)
