"""The dynamics of a model made of the user's functions."""

from typing import Self

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.filters.smc.dynamics import Dynamics
from streamssm.models.systems.markov import MarkovSystem, checked, read_only
from streamssm.particles._generator import KeyedGenerator
from streamssm.particles._linear import NO_PARENTS
from streamssm.particles._resampling import gather

NO_DENSITY = "smooth(method='fixed_lag'), lag= on ParticleFilter and mcmc(method='pmmh') work without one"


class CustomDynamics(Dynamics):
    """A `Custom` or `Nonlinear` model: its NumPy functions get the cloud, or a large one in pieces."""

    system: MarkovSystem
    _largest_whole = 2**18

    def __init__(self, system: MarkovSystem, values: Batch, rng: KeyedGenerator | None = None) -> None:
        super().__init__(system, values, system.size)
        self._rng: KeyedGenerator = KeyedGenerator(0) if rng is None else rng

    def with_values(self, values: Batch) -> Self:
        return type(self)(self.system, values, self._rng)

    @property
    def can_propose(self) -> bool:
        return "proposal" in self.system.functions

    def move(
        self,
        state: Array,
        step: Step,
        key: int,
        parents: Array = NO_PARENTS,
        out: Array | None = None,
        first: bool = False,
    ) -> Array:
        p, out = self.system.arguments(self.values, step), np.empty(state.shape) if out is None else out
        if parents.size and not first:
            gather(state, parents, out)
            state = out
        for piece, own in self.pieces(state.shape[1], key):
            rng, moved = self._rng.rekey(own), np.ascontiguousarray(state[:, piece])
            if first:
                moved = self.system.draw_first(moved.shape[1], rng, p)
            for part in () if first and not self.system.initial_lag else self.system.moves(step):
                moved = self.system.draw_next(moved, part, rng, p)
            out[:, piece] = moved
        return out

    def log_density(self, y: Array, state: Array, step: Step, out: Array | None = None) -> Array:
        return self._evaluated("loglik", y, state, step, out)

    def _evaluated(self, name: str, y: Array, state: Array, step: Step, out: Array | None) -> Array:
        function, p = self.system.functions[name], self.system.arguments(self.values, step)
        out = np.empty(state.shape[1]) if out is None else out
        for piece, _ in self.pieces(out.size, 0):
            own = read_only(np.ascontiguousarray(state[:, piece]))
            out[piece] = checked(function(_as_given(y), own, step, p), own.shape[1:], name)
        return out

    def sample_y(self, state: Array, step: Step, key: int) -> Array:
        return self.system.draw_y(state, step, self._rng.rekey(key), self.system.arguments(self.values, step))

    def log_transition(self, new: Array, old: Array, step: Step) -> Array:
        function = self.system.function("log_transition", f"this method needs; {NO_DENSITY}")
        if not step.dt or (step.dt > 1 and not self.system.whole_moves):
            raise ModelError(f"a move over {step.dt:g} steps has no transition density; {NO_DENSITY}")
        new, old = map(read_only, np.broadcast_arrays(new, old))
        return checked(
            function(new, old, step, self.system.arguments(self.values, step)), new.shape[1:], "log_transition"
        )

    def propose(self, y: Array, state: Array, step: Step, key: int, first: bool = False) -> tuple[Array, Array]:
        if step.dt == 0 or (first and not self.system.initial_lag):
            return self.propose_from_prior(y, state, step, key, first)
        rng, p = self._rng.rekey(key), self.system.arguments(self.values, step)
        state = self.system.draw_first(state.shape[1], rng, p) if first else state
        *unseen, last = self.system.moves(step)
        for part in unseen:
            state = self.system.draw_next(state, part, rng, p)
        result = self.system.functions["proposal"](_as_given(y), read_only(state), last, rng, p)
        if not isinstance(result, tuple) or len(result) != 2:
            raise ModelError("proposal must return the new states and log(transition density / proposal density)")
        new = np.array(checked(result[0], state.shape, "proposal"), order="C")
        return new, checked(result[1], state.shape[1:], "proposal") + self.log_density(y, new, step)

    def lookahead(self, y: Array, state: Array, step: Step, key: int, out: Array | None = None) -> Array:
        if step.dt == 0 or "lookahead" in self.system.functions:
            return self._evaluated("lookahead" if step.dt else "loglik", y, state, step, out)
        return super().lookahead(y, state, step, key, out)


def _as_given(y: Array) -> float | Array:
    return y[0] if len(y) == 1 else read_only(y)
