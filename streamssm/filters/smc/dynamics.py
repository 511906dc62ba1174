"""A model as operations on a cloud of states, whatever kind of model it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.filters.smc.step import CompiledModel
from streamssm.models.systems.base import System
from streamssm.particles import exp, log
from streamssm.particles._generator import KeyedGenerator
from streamssm.particles._linear import NO_PARENTS

# A method that is given a stream's key may use this many keys from it on.
KEYS = 8
_PIECE = 2**14
# The distance between the keys of pieces: that of 2 ** 36 steps.
_PIECE_KEYS = 2**44


def is_guided(proposal: object) -> bool:
    if not isinstance(proposal, str) or proposal not in ("bootstrap", "guided"):
        raise ValueError(f"proposal must be 'bootstrap' or 'guided', not {proposal!r}")
    return proposal == "guided"


class Dynamics(ABC):
    """A system at given values. It holds no state of any stream.

    A cloud is a C-contiguous (dim, n) array, whose first `system.state_dim` rows are the model's states. Each of the
    `values` has a last axis of length 1 or n; value i then belongs to new particle i, so resample the values first.
    `y` is (obs_dim,) and not wholly missing. With `first`, a move starts from the initial law, not from `state`.
    """

    _largest_whole = _PIECE  # a cloud above this size is handled in pieces

    def __init__(self, system: System, values: Batch, dim: int) -> None:
        self.system = system
        self.values = values
        self.dim = dim
        self.regular: CompiledModel | None = None  # what `compiled` gives for a whole y at any step of 1
        self._own_sizes = {value.shape[-1] for value in values.values()} - {1}

    @abstractmethod
    def with_values(self, values: Batch) -> Self:
        """The same model at other values of all its parameters."""

    def share_generator(self, rng: KeyedGenerator) -> None:
        """Draws with this generator, which each use keys anew, rather than with one of its own."""
        self._rng: KeyedGenerator | None = rng

    def initial(self, n: int, step: Step, key: int) -> Array:
        """The states at the first observation, which `step` describes; their diffuse part is 0."""
        return self.move(np.zeros((self.dim, n)), step, key, first=True)

    @abstractmethod
    def move(
        self,
        state: Array,
        step: Step,
        key: int,
        parents: Array = NO_PARENTS,
        out: Array | None = None,
        first: bool = False,
    ) -> Array:
        """Draws the states at `step` from `state[:, parents]`, over any `step.dt`. `parents` is int32, of length n."""

    @abstractmethod
    def log_density(self, y: Array, state: Array, step: Step, out: Array | None = None) -> Array:
        """log p(y | state), (n,). Particles that carry Kalman moments also take y in, in place."""

    @abstractmethod
    def sample_y(self, state: Array, step: Step, key: int) -> Array:
        """An observation for each state, (obs_dim, n)."""

    @abstractmethod
    def log_transition(self, new: Array, old: Array, step: Step) -> Array:
        """log p(new | old) for the move into `step`; either may be (dim, 1). A ModelError if it has no density."""

    def log_transition_bound(self, step: Step) -> Array | None:
        """The largest value of `log_transition`, (1,) or (n,), if it is known."""
        return None

    def propose(self, y: Array, state: Array, step: Step, key: int, first: bool = False) -> tuple[Array, Array]:
        """Draws the states at `step` with y in view; returns them and their log weights, which include y's density."""
        return self.propose_from_prior(y, state, step, key, first)

    def guided_move(self, y: Array, state: Array, step: Step, first: bool) -> Callable[..., None] | None:
        """`propose` as one kernel, if there is one: `scalar_guide.guided_move`, to be given the rest from `key` on."""
        return None

    def propose_from_prior(
        self, y: Array, state: Array, step: Step, key: int, first: bool = False
    ) -> tuple[Array, Array]:
        """As `propose`, by the model's own move."""
        state = self.move(state, step, key, first=first)
        return state, self.log_density(y, state, step)

    def lookahead(self, y: Array, state: Array, step: Step, key: int, out: Array | None = None) -> Array:
        """log p(y | the state before the move), exactly or roughly, (n,).

        By default it is the likelihood at one trial move, averaged with its mean over the cloud. The average keeps the
        second-stage weights bounded, however unlucky a trial is.
        """
        out, pieces = np.empty(state.shape[1]) if out is None else out, self.pieces(state.shape[1], key)
        for piece, own in pieces:
            trial = self.log_density(y, self.move(state[:, piece], step, own), step)
            out[piece] = np.where(np.isfinite(trial), trial, -np.inf)
        peak = out.max()
        for piece, _ in pieces:
            out[piece] = exp(out[piece] - peak) if peak > -np.inf else 0.5
        out += out.mean()
        for piece, _ in pieces:
            out[piece] = log(out[piece])
        return out

    def draws(self, state: Array, key: int) -> Array:
        """A state for each particle, in the first rows: a draw, where a particle carries Kalman moments."""
        return state

    def inner_cov(self, mean: Array) -> Array | float:
        """The mean of the covariances that the particles carry, (state_dim, state_dim), from the cloud's `mean`."""
        return 0.0

    @property
    def can_propose(self) -> bool:
        return True

    def check(self, step: Step, guided: bool) -> None:
        """Raises the ModelError that the first update would, where that is known without data."""
        if guided:
            self.require_proposal()

    def require_proposal(self) -> None:
        if not self.can_propose:
            raise ModelError("this model has no proposal function to guide particles; use proposal='bootstrap'")

    def compiled(self, y: Array, step: Step, first: bool) -> CompiledModel | None:
        """`move` and `log_density` at this step as the bootstrap kernel takes them, if they can be had so."""
        return None

    def pieces(self, n: int, key: int) -> list[tuple[slice, int]]:
        """Parts of a cloud that can be handled one by one, to bound the temporary arrays, each with a key."""
        if n <= self._largest_whole or self._own_sizes:
            return [(slice(0, n), key)]
        return [(slice(start, start + _PIECE), key + start // _PIECE * _PIECE_KEYS) for start in range(0, n, _PIECE)]

    @property
    def is_time_invariant(self) -> bool:
        """Whether a step's position and inputs change nothing."""
        return False

    @property
    def needs_no_inputs(self) -> bool:
        """Whether a regular step is known to need only y and its position."""
        return self.is_time_invariant

    def static_direction(self, step: Step) -> Array | None:
        """A vector w such that w′x is uncertain, gets no noise, and is not forgotten by `step`, if one is known."""
        return None

    def diffuse_update(
        self, y: Array, state: Array, directions: Array, step: Step, key: int
    ) -> tuple[Array, Array | None]:
        """Corrects the moved particles by y, in place. Returns their log weights and the directions left diffuse."""
        return self.log_density(y, state, step), directions

    def sees(self, directions: Array, step: Step) -> bool:
        """Whether y depends on any of these directions."""
        return bool(self.diffuse_entries(directions, step).any())

    def diffuse_entries(self, directions: Array, step: Step) -> Array:
        """Which entries of the signal depend on any of these directions."""
        return np.zeros(0, bool)

    def diffuse_after(self, directions: Array | None, step: Step, first: bool) -> Array | None:
        """The directions (dim, k) in which the state is still diffuse after the move, if any; see `diffuse`."""
        return None
