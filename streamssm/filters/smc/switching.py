"""The dynamics of a Markov chain of regimes. The last row of a cloud is each particle's regime."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.filters.smc.custom import NO_DENSITY
from streamssm.filters.smc.dynamics import Dynamics
from streamssm.filters.smc.linear import LinearDynamics
from streamssm.models.regimes import unequal_diffuse
from streamssm.models.systems.built import AnySwitching
from streamssm.particles._generator import KeyedGenerator
from streamssm.particles._linear import NO_PARENTS
from streamssm.particles._random import root_key


class SwitchingDynamics(Dynamics):
    """Every regime's own dynamics work on the whole cloud, and each particle keeps the result of its regime."""

    system: AnySwitching

    def __init__(self, system: AnySwitching, values: Batch, rng: KeyedGenerator | None = None) -> None:
        super().__init__(system, values, system.state_dim + 1)
        self._rng = KeyedGenerator(0) if rng is None else rng
        self.regimes = [LinearDynamics(regime, own, self._rng) for regime, own in system.split(values)]

    def with_values(self, values: Batch) -> Self:
        return type(self)(self.system, values, self._rng)

    def share_generator(self, rng: KeyedGenerator) -> None:
        self._rng: KeyedGenerator = rng
        for regime in self.regimes:
            regime.share_generator(rng)

    @cached_property
    def _cumulative(self) -> tuple[Array, Array]:
        """Of the moves (k, k - 1, 1 or n), and of the first regime (k - 1, 1 or n)."""
        transition, first = self.system.chains(self.values)
        return transition.cumsum(axis=1)[:, :-1], first.cumsum(axis=0)[:-1]

    def regime_probs(self, state: Array, weights: Array) -> Array:
        return np.bincount(state[-1].astype(np.intp), weights, len(self.regimes))

    def _own(self, state: Array, each: Callable[[LinearDynamics, Array], Array]) -> Array:
        """What `each(regime, states)` gives in each particle's regime; its last axis is the particles'."""
        states = np.ascontiguousarray(state[:-1])
        with np.errstate(all="ignore"):  # a state may be wild for a regime that it is not in
            found = each(self.regimes[0], states)
            for j, regime in enumerate(self.regimes[1:], 1):
                found = np.where(state[-1] == j, each(regime, states), found)
        return found

    def _switch(self, state: Array, key: int, first: bool) -> None:
        """Draws the next regimes in place."""
        (moves, starts), n = self._cumulative, state.shape[1]
        below = starts if first else moves[state[-1].astype(np.intp), :, np.arange(n) % moves.shape[2]].T
        state[-1] = (self._rng.rekey(key).random(n) >= below).sum(axis=0)

    def _move_once(self, state: Array, step: Step, key: int, first: bool) -> None:
        self._switch(state, key + 4, first)
        if self.dim > 1:
            state[:-1] = self._own(state, lambda regime, states: regime.move(states, step, key, first=first))

    def move(
        self,
        state: Array,
        step: Step,
        key: int,
        parents: Array = NO_PARENTS,
        out: Array | None = None,
        first: bool = False,
    ) -> Array:
        moved = state.take(parents, axis=1) if parents.size else state.copy()
        for i, move in enumerate((step,) if first else self.system.moves(step)):
            self._move_once(moved, move, root_key(key) + 8 * i if i else key, first)
        if out is None:
            return moved
        out[...] = moved
        return out

    def log_density(self, y: Array, state: Array, step: Step, out: Array | None = None) -> Array:
        found = self._own(state, lambda regime, states: regime.log_density(y, states, step))
        if out is None:
            return found
        out[...] = found
        return out

    def sample_y(self, state: Array, step: Step, key: int) -> Array:
        y = np.empty((self.system.obs_dim, state.shape[1]))
        for j, regime in enumerate(self.regimes):
            signal, p = regime.signal_law(np.ascontiguousarray(state[:-1]), step)
            if (own := state[-1] == j).any():
                p = {name: value[..., own] if value.shape[-1] > 1 else value for name, value in p.items()}
                drawn = regime.family.sample(
                    np.ascontiguousarray(signal[:, own]), p, self._rng.rekey(root_key(key) + j)
                )
                y[:, own] = np.reshape(drawn, (len(y), -1))
        return y

    def log_transition(self, new: Array, old: Array, step: Step) -> Array:
        raise ModelError(f"the move of a Switching model is not offered as a density; {NO_DENSITY}")

    def propose(self, y: Array, state: Array, step: Step, key: int, first: bool = False) -> tuple[Array, Array]:
        """The regime is drawn blindly, and the states by that regime's guided proposal."""
        if self.dim == 1 or (step.dt != 1 and not first):
            return self.propose_from_prior(y, state, step, key, first)
        state = state.copy()
        self._switch(state, key + 4, first)
        found = self._own(state, lambda regime, states: np.vstack(regime.propose(y, states, step, key, first)))
        state[:-1] = found[:-1]
        return state, found[-1]

    def check(self, step: Step, guided: bool) -> None:
        for regime in self.regimes:
            regime.check(step, guided)
        if not self.system.inputs:
            self.diffuse_after(None, step, True)

    @property
    def is_time_invariant(self) -> bool:
        return all(regime.is_time_invariant for regime in self.regimes)

    def _agreed(self, each: list[Array | None]) -> Array | None:
        """The regimes' diffuse directions, with a row of zeros for the regime."""
        first = each[0]
        for other in each[1:]:
            if first is None and other is None:
                continue
            if first is None or other is None or other.shape != first.shape or not np.allclose(other, first, 1e-9, 0):
                raise unequal_diffuse()
        return None if first is None else np.pad(first, ((0, 1), (0, 0)))

    def diffuse_after(self, directions: Array | None, step: Step, first: bool) -> Array | None:
        own = None if directions is None else directions[:-1]
        return self._agreed([regime.diffuse_after(own, step, first) for regime in self.regimes])

    def diffuse_entries(self, directions: Array, step: Step) -> Array:
        return np.any([regime.diffuse_entries(directions[:-1], step) for regime in self.regimes], axis=0)

    def diffuse_update(
        self, y: Array, state: Array, directions: Array, step: Step, key: int
    ) -> tuple[Array, Array | None]:
        left = []

        def updated(regime: LinearDynamics, states: Array) -> Array:
            log_weights, remaining = regime.diffuse_update(y, states := states.copy(), directions[:-1], step, key)
            left.append(remaining)
            return np.vstack([states, log_weights])

        found = self._own(state, updated)
        state[:-1] = found[:-1]
        return found[-1], self._agreed(left)
