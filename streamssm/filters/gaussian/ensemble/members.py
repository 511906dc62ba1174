"""A model as the ensemble filter uses it: draws of members (dim, n), and what they predict of y."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array
from streamssm.filters.gaussian.moments import centred_draws, deviations_with
from streamssm.models.angles import FLAT, Wrapping
from streamssm.models.systems.additive import AdditiveSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import checked_start


class Predicted(NamedTuple):
    """For some `entries` of y: each member's `signal` (k, n), and the `noise` as a diagonal or a matrix."""

    entries: slice | Array
    signal: Array
    noise: Array
    wrapping: Wrapping


def _simplest(variance: Array, dim: int) -> Array:
    """A declared variance, with its last axis, as a diagonal (dim,) unless it is a matrix with more than that."""
    if variance.ndim < 3:
        return np.broadcast_to(variance[..., 0], dim)
    matrix = variance[..., 0]
    return matrix if np.count_nonzero(matrix) > np.count_nonzero(matrix.diagonal()) else matrix.diagonal()


class Members(ABC):
    dim: int  # the model's states, and any hidden ones after them

    @abstractmethod
    def first(self, n: int, step: Step, rng: np.random.Generator) -> Array:
        """Draws from the start."""

    @abstractmethod
    def moved(self, members: Array, step: Step, rng: np.random.Generator) -> Array:
        """The members at the step, each with its own noise."""

    @abstractmethod
    def predicted(self, members: Array, step: Step, missing: Array) -> Predicted:
        """For at least the entries of y that are not `missing`."""


class AdditiveMembers(Members):
    def __init__(self, system: AdditiveSystem) -> None:
        self._system, self._values, self.dim = system, system.values(), system.state_dim

    def first(self, n: int, step: Step, rng: np.random.Generator) -> Array:
        p = self._system.markov.arguments(self._values, step)
        return centred_draws(p["initial.mean"], p["initial.cov"][..., 0], (self.dim, n), rng)

    def moved(self, members: Array, step: Step, rng: np.random.Generator) -> Array:
        markov = self._system.markov
        p = markov.arguments(self._values, step)
        for part in markov.moves(step):
            members = markov.draw_next(members, part, rng, p)
        return members

    def predicted(self, members: Array, step: Step, missing: Array) -> Predicted:
        p = self._system.markov.arguments(self._values, step)
        function, noise, entries = self._system.observing(missing)
        signal = function(members, step, p)
        return Predicted(entries, signal, _simplest(noise.variance(p), len(signal)), function.wrapping)


class LinearMembers(Members):
    def __init__(self, system: LinearSystem) -> None:
        self._system, self._values, self.dim = system, system.values(), system.size

    def first(self, n: int, step: Step, rng: np.random.Generator) -> Array:
        mean, cov, diffuse = checked_start(self._system, self._values, step.rows())
        if diffuse.any():
            raise ModelError(
                "an ensemble cannot be drawn from a diffuse start; use KalmanFilter, or give the model initial="
            )
        return centred_draws(mean, cov[..., 0], (self.dim, n), rng)

    def moved(self, members: Array, step: Step, rng: np.random.Generator) -> Array:
        if not step.dt:
            return members
        transition, cov, intercept = self._system.move(self._values, step.rows())
        return transition[..., 0] @ members + intercept + deviations_with(cov[..., 0], members.shape, rng)

    def predicted(self, members: Array, step: Step, missing: Array) -> Predicted:
        design, offset = self._system.measure(self._values, rows := step.rows())
        noise = self._system.noise(self._values, rows)
        return Predicted(slice(None), design[..., 0] @ members + offset, _simplest(noise, len(design)), FLAT)
