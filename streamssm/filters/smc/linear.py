"""The dynamics of a linear Gaussian state seen through a family."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.filters.smc import diffuse, guided
from streamssm.filters.smc.algebra import Affine, is_shared, values_of, whitening
from streamssm.filters.smc.custom import NO_DENSITY
from streamssm.filters.smc.dynamics import Dynamics
from streamssm.filters.smc.linear_step import compiled_model
from streamssm.filters.smc.static_states import StaticStates
from streamssm.filters.smc.step import CompiledModel
from streamssm.models.families import Multinomial
from streamssm.models.families.compiled import compiled_density, pack
from streamssm.models.families.scalar import per_particle
from streamssm.models.matrices import Start, apply, sandwich
from streamssm.models.part import acting_class
from streamssm.models.systems.linear import LinearSystem
from streamssm.particles import Generator
from streamssm.particles._generator import KeyedGenerator
from streamssm.particles._linear import NO_PARENTS
from streamssm.particles._maths import LOG_2PI
from streamssm.particles._threads import share


class Observing(NamedTuple):
    """The family's arguments at a step; `packed` is their one row if a compiled density can take them."""

    p: Batch
    packed: Array | None


class LinearDynamics(Dynamics):
    """x′ = T x + c + N(0, Q), and y from the family at the signal Z x + d."""

    system: LinearSystem

    def __init__(self, system: LinearSystem, values: Batch, rng: KeyedGenerator | None = None) -> None:
        super().__init__(system, values, system.size)
        self.family = system.obs
        self.density = compiled_density(system.obs) if system.signal_dim == 1 else None
        self._rng = rng
        # What is the same at every step, once it has been built.
        self._unit_move: Affine | None = None
        self._measure: Affine | None = None
        self._observing: Observing | None = None
        self._last_guide: guided.Guide | None = None
        self._static: StaticStates | None = None

    def with_values(self, values: Batch) -> Self:
        return type(self)(self.system, values, self._rng)

    def _check_size(self, state: Array) -> None:
        """The kernels check no bounds."""
        if len(state) != self.dim or (self._own_sizes and self._own_sizes != {state.shape[1]}):
            raise ValueError(
                f"a cloud of shape {state.shape} does not fit {self.dim} states and {self._own_sizes} values"
            )

    def rng(self, key: int) -> Generator:
        self._rng = KeyedGenerator(0) if self._rng is None else self._rng
        return self._rng.rekey(key)

    def transition(self, step: Step, first: bool = False) -> Affine:
        """The move into `step`."""
        if first:
            return self._first_move(step)
        if step.dt == 0:
            return self._stay
        regular = step.dt == 1 and not self.system.move_varies
        if regular and self._unit_move is not None:
            return self._unit_move
        transition, cov, intercept = self.system.move(self.values, step.rows())
        move = Affine(transition, intercept, cov)
        if regular:
            self._unit_move = move
        return move

    def measure(self, step: Step) -> Affine:
        """The map from states to signals."""
        if self._measure is not None:
            return self._measure
        measure = Affine(*self.system.measure(self.values, step.rows()))
        if not self.system.measure_varies:
            self._measure = measure
        return measure

    def observing(self, step: Step) -> Observing:
        if self._observing is not None:
            return self._observing
        p = self.system.obs_arguments(self.values, step.rows())
        fits = self.density is not None and is_shared(p)
        if self.system.is_gaussian and not (p["var"].all() if p["var"].ndim < 3 else True):
            fits = False
        observing = Observing(p, pack(self.family, p)[0] if fits else None)
        if not self.system.obs_varies:
            self._observing = observing
        return observing

    def signal(self, state: Array, step: Step) -> Array:
        self._check_size(state)
        return self.measure(step)(state)

    def signal_law(self, state: Array, step: Step) -> tuple[Array, Batch]:
        """Each particle's signal, and the family's arguments."""
        return self.signal(state, step), self.observing(step).p

    @cached_property
    def _stay(self) -> Affine:
        return Affine(np.eye(self.dim)[..., None], np.zeros((self.dim, 1)))

    def start(self, step: Step) -> Start:
        start = self.system.initial_law(self.values, step.rows())
        if not (np.isfinite(start.mean).all(axis=0) & np.isfinite(start.cov).all(axis=(0, 1))).any():
            raise ModelError(
                "the model is not stationary at these values, so it has no stationary start; give initial="
            )
        return start

    def _first_move(self, step: Step) -> Affine:
        mean, cov, _ = self.start(step)
        if step.dt:
            move = self.system.move(self.values, step.rows())
            mean, cov = apply(move.transition, mean) + move.intercept, sandwich(move.transition, cov) + move.cov
        return Affine(np.zeros((self.dim, self.dim, 1)), mean, cov)

    def move(
        self,
        state: Array,
        step: Step,
        key: int,
        parents: Array = NO_PARENTS,
        out: Array | None = None,
        first: bool = False,
    ) -> Array:
        self._check_size(state)
        return self.transition(step, first)(state, key, parents, out)

    def log_density(self, y: Array, state: Array, step: Step, out: Array | None = None) -> Array:
        self._check_size(state)
        measure, p, n = self.measure(step), self.observing(step).p, state.shape[1]
        if self.system.is_gaussian:
            _require_noise(p["var"], ~np.isnan(y))
        result = np.empty(n) if out is None else out

        def work(start: int, stop: int) -> None:
            signal, own = measure.piece(state, start, stop), values_of(p, start, stop)
            if self.density is None:
                result[start:stop] = self.family.log_density(y[:, None], signal, own)
            else:
                columns = tuple(map(per_particle, self.density.columns(own)))
                self.density.fill_each(y.item(), signal[0], columns, result[start:stop])

        share(work, n, threaded=compiled_density(self.family) is not None)
        return result

    def check(self, step: Step, guided: bool) -> None:
        if not self.system.move_varies:
            self.start(step)
        if self.system.is_gaussian and not (guided or self.system.obs_varies):
            _require_noise(self.observing(step).p["var"], np.ones(self.system.signal_dim, bool))

    def compiled(self, y: Array, step: Step, first: bool) -> CompiledModel | None:
        if len(y) > 1 and math.isnan(sum(y.tolist())):
            return None
        if self.regular and step.dt == 1 and not first:
            return self.regular
        packed = self.observing(step).packed
        if packed is None and acting_class(self.family) is not Multinomial:
            return None
        move, arguments = self.transition(step, first), np.empty(0) if packed is None else packed
        model = compiled_model(move, self.measure(step), self.density, arguments)
        if move is self._unit_move and self.is_time_invariant:
            self.regular = model
        return model

    @cached_property
    def is_time_invariant(self) -> bool:
        return not (self.system.move_varies or self.system.measure_varies or self.system.obs_varies)

    def static_direction(self, step: Step) -> Array | None:
        move = self.transition(Step(step.index, 1.0, step.inputs, step.count, step.timeline))
        if move.columns is None or np.isfinite(move.whitening[1]).all():
            return None
        if self._static is None or self.system.move_varies:
            self._static = StaticStates(move, self.system.initial_law(self.values, step.rows()))
        return self._static.direction(step.count)

    def sample_y(self, state: Array, step: Step, key: int) -> Array:
        y = self.family.sample(self.signal(state, step), self.observing(step).p, self.rng(key))
        return np.asarray(y, float).reshape(-1, state.shape[1])

    def _whitened_move(self, step: Step) -> tuple[Affine, Array, Array]:
        move = self.transition(step)
        inverse, log_root = move.whitening
        if not np.isfinite(log_root).all():
            raise ModelError(f"some states move without noise of their own, so the move has no density; {NO_DENSITY}")
        return move, inverse, -0.5 * self.dim * LOG_2PI - log_root

    def log_transition(self, new: Array, old: Array, step: Step) -> Array:
        move, inverse, peak = self._whitened_move(step)
        return peak - 0.5 * np.square(apply(inverse, new - apply(move.matrix, old) - move.shift)).sum(axis=0)

    def log_transition_bound(self, step: Step) -> Array:
        return self._whitened_move(step)[2]

    def propose(self, y: Array, state: Array, step: Step, key: int, first: bool = False) -> tuple[Array, Array]:
        self._check_size(state)
        with np.errstate(all="ignore"):  # overflow ends as a weight of 0
            return self._guide(y, step, first).propose(y[:, None], state, key, lambda: self.rng(key + 1))

    def guided_move(self, y: Array, state: Array, step: Step, first: bool) -> Callable[..., None] | None:
        self._check_size(state)
        guide = None if self.density is None else self._guide(y, step, first)
        return guide.compiled_move(y) if isinstance(guide, guided.ScalarLaplaceGuide) else None

    def lookahead(self, y: Array, state: Array, step: Step, key: int, out: Array | None = None) -> Array:
        self._check_size(state)
        guide, result = self._guide(y, step, False), np.empty(state.shape[1]) if out is None else out
        if isinstance(guide, guided.ScalarLaplaceGuide):
            return guide.lookahead(y, state, result)
        with np.errstate(all="ignore"):
            for part, _ in self.pieces(result.size, key):
                result[part] = guide.lookahead(y[:, None], state[:, part])
        return result

    def _guide(self, y: Array, step: Step, first: bool) -> guided.Guide:
        last, regular = self._last_guide, step.dt == 1 and not first and len(y) == 1 and self.is_time_invariant
        if regular and last and last.move is self._unit_move:
            return last
        with np.errstate(all="ignore"):
            p, move, measure = self.observing(step).p, self.transition(step, first), self.measure(step)
            same = last and last.p is p and last.move is move and last.measure is measure
            if not (last and same and (last.seen == (y == y)).all()):
                last = self._last_guide = guided.guide(self.family, p, y == y, move, measure)
        return last

    def diffuse_update(
        self, y: Array, state: Array, directions: Array, step: Step, key: int
    ) -> tuple[Array, Array | None]:
        p, measure = self.observing(step).p, self.measure(step)
        return diffuse.update(self.family, p, measure, y, state, directions, self.rng(key))

    def diffuse_entries(self, directions: Array, step: Step) -> Array:
        return diffuse.diffuse_entries(self.measure(step).matrix, directions)

    def diffuse_after(self, directions: Array | None, step: Step, first: bool) -> Array | None:
        if first:
            directions = np.eye(self.dim)[:, self.start(step).diffuse]
        if directions is not None and directions.size and step.dt:
            directions = diffuse.mapped(self.transition(step).matrix, directions)
        return diffuse.remaining(directions)


def _require_noise(var: Array, seen: Array) -> None:
    """Refuses a Gaussian family whose observed entries have no density, whatever the particle."""
    if var.ndim == 3:
        dense = np.isfinite(whitening(var[np.ix_(seen, seen)])[1])
    else:
        dense = np.asarray(var[seen].all(axis=0) if var.ndim == 2 else var)
    if not dense.any():
        raise ModelError(
            "with no observation noise the bootstrap proposal never meets y; use KalmanFilter, or proposal='guided'"
        )
