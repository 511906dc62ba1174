"""The dynamics of a linear Gaussian state seen through a family."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.filters.smc import diffuse, guided
from streamssm.filters.smc.algebra import Affine, lanes_of, plain, whitening
from streamssm.filters.smc.custom import NO_DENSITY
from streamssm.filters.smc.dynamics import Dynamics
from streamssm.filters.smc.fused import bootstrap_step, multinomial_step
from streamssm.models.families import Multinomial
from streamssm.models.families.compiled import compiled_density, pack
from streamssm.models.families.scalar import per_particle
from streamssm.models.matrices import Start, apply, sandwich
from streamssm.models.part import acting_class
from streamssm.particles import Generator
from streamssm.particles._linear import NO_PARENTS
from streamssm.particles._maths import LOG_2PI
from streamssm.particles._threads import share

if TYPE_CHECKING:
    from streamssm.filters.smc.weighted import Cloud


class Observing(NamedTuple):
    """The family's arguments at a step; `packed` is their one row if the fused kernel can take them."""

    p: Batch
    packed: Array | None


class LinearDynamics(Dynamics):
    def __init__(self, model: Any, values: Batch, rng: Generator | None = None) -> None:
        super().__init__(model, values, model._size)
        self.family = model.obs
        self._density = compiled_density(model.obs) if model.signal_dim == 1 else None
        self._rng = rng
        # What is the same at every step, once it has been built.
        self._unit_move: Affine | None = None
        self._measure: Affine | None = None
        self._observing: Observing | None = None
        self._last_guide: guided.Guide | None = None
        self._regular: tuple[Any, ...] | None = None

    def with_values(self, values: Batch) -> Self:
        return type(self)(self.model, values, self._rng)

    def _check_size(self, state: Array) -> None:
        """The kernels check no bounds."""
        if len(state) != self.dim or (self._lanes and self._lanes != {state.shape[1]}):
            raise ValueError(f"a cloud of shape {state.shape} does not fit {self.dim} states and {self._lanes} values")

    def rng(self, key: int) -> Generator:
        self._rng = Generator(0) if self._rng is None else self._rng
        return self._rng._rekey(key)

    def transition(self, step: Step, first: bool = False) -> Affine:
        """The move into `step`."""
        if first:
            return self._first_move(step)
        if step.dt == 0:
            return self._stay
        regular = step.dt == 1 and not self.model._move_varies
        if regular and self._unit_move is not None:
            return self._unit_move
        transition, cov, intercept = self.model._move(self.values, step.rows())
        move = Affine(transition, intercept, cov)
        if regular:
            self._unit_move = move
        return move

    def measure(self, step: Step) -> Affine:
        """The map from states to signals."""
        if self._measure is not None:
            return self._measure
        measure = Affine(*self.model._measure(self.values, step.rows()))
        if not self.model._measure_varies:
            self._measure = measure
        return measure

    def observing(self, step: Step) -> Observing:
        if self._observing is not None:
            return self._observing
        p = self.model._obs_arguments(self.values, step.rows())
        fits = self._density is not None and all(value.shape[-1] == 1 for value in p.values())
        if self.model._is_gaussian and not (p["var"].all() if p["var"].ndim < 3 else True):
            fits = False
        observing = Observing(p, pack(self.family, p)[0] if fits else None)
        if not self.model._obs_varies:
            self._observing = observing
        return observing

    def signal(self, state: Array, step: Step) -> Array:
        self._check_size(state)
        return self.measure(step)(state)

    @cached_property
    def _stay(self) -> Affine:
        return Affine(np.eye(self.dim)[..., None], np.zeros((self.dim, 1)))

    def start(self, step: Step) -> Start:
        start = self.model._start(self.values, step.rows())
        if not (np.isfinite(start.mean).all(axis=0) & np.isfinite(start.cov).all(axis=(0, 1))).any():
            raise ModelError(
                "the model is not stationary at these values, so it has no stationary start; give initial="
            )
        return start

    def _first_move(self, step: Step) -> Affine:
        mean, cov, _ = self.start(step)
        if step.dt:
            move = self.model._move(self.values, step.rows())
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
        if self.model._is_gaussian:
            _require_noise(p["var"], ~np.isnan(y))
        result = np.empty(n) if out is None else out

        def work(start: int, stop: int) -> None:
            signal, own = measure.piece(state, start, stop), lanes_of(p, start, stop)
            if self._density is None:
                result[start:stop] = self.family.log_density(y[:, None], signal, own)
            else:
                self._density.fill_each(
                    y.item(), signal[0], tuple(map(per_particle, self._density.columns(own))), result[start:stop]
                )

        share(work, n, threaded=compiled_density(self.family) is not None)
        return result

    def check(self, step: Step, guided: bool) -> None:
        if not self.model._move_varies:
            self.start(step)
        if self.model._is_gaussian and not (guided or self.model._obs_varies):
            _require_noise(self.observing(step).p["var"], np.ones(self.model.signal_dim, bool))

    def bootstrap(self, cloud: "Cloud", y: Array, step: Step, key: int, parents: Array) -> None:
        self._check_size(cloud.state)
        packed = (self._observing or self.observing(step)).packed
        if packed is None and (acting_class(self.family) is not Multinomial or math.isnan(sum(y.tolist()))):
            return super().bootstrap(cloud, y, step, key, parents)
        move, measure = self.transition(step, not cloud.started), self._measure or self.measure(step)
        maps = move.matrix, move.shift, move.factor, measure.matrix, measure.shift
        now, new = (cloud.state, parents, cloud.log_weights, cloud.peak), (cloud.next_state, cloud.next_log_weights)
        if packed is None:
            return share(partial(multinomial_step, *maps, plain(y), key, *now, *new, cloud.sums), cloud.n)
        model = *maps, self._density, packed
        cloud.share_with_room(partial(bootstrap_step, *model, y.item(), key, *now, *new, cloud.sums))
        if move is self._unit_move and self._measure and self._observing:
            self._regular = model

    def regular_step(self) -> Callable[..., Any] | None:
        return partial(bootstrap_step, *self._regular) if self._regular else None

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

    def lookahead(self, y: Array, state: Array, step: Step, key: int, out: Array | None = None) -> Array:
        self._check_size(state)
        with np.errstate(all="ignore"):
            guide, result = self._guide(y, step, False), np.empty(state.shape[1]) if out is None else out
            for part, _ in self.pieces(result.size, key):
                result[part] = guide.lookahead(y[:, None], state[:, part])
        return result

    def _guide(self, y: Array, step: Step, first: bool) -> guided.Guide:
        last, seen = self._last_guide, y == y
        p, move, measure = self.observing(step).p, self.transition(step, first), self.measure(step)
        if not (last and last.p is p and last.move is move and last.measure is measure and (last.seen == seen).all()):
            last = self._last_guide = guided.guide(self.family, p, seen, move, measure)
        return last

    def sees(self, flat: Array, step: Step) -> bool:
        return bool(diffuse.touched(self.measure(step).matrix, flat).any())

    def flat_after(self, flat: Array | None, step: Step, first: bool) -> Array | None:
        if first:
            flat = np.eye(self.dim)[:, self.start(step).diffuse]
        if flat is not None and flat.size and step.dt:
            flat = diffuse.mapped(self.transition(step).matrix, flat)
        return diffuse.remaining(flat)


def _require_noise(var: Array, seen: Array) -> None:
    """Refuses a Gaussian family whose observed entries have no density, whatever the particle."""
    if var.ndim == 3:
        dense: Any = np.isfinite(whitening(var[np.ix_(seen, seen)])[1])
    else:
        dense = var[seen].all(axis=0) if var.ndim == 2 else var
    if not dense.any():
        raise ModelError("with no observation noise a blind move never meets y; use KalmanFilter, or proposal='guided'")
