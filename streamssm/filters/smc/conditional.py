"""The dynamics of a Rao-Blackwellised cloud, whose particles carry Kalman moments beside their sampled states."""

from typing import Self

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import ONE, Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.filters.smc import diffuse
from streamssm.filters.smc.algebra import Affine, plain, values_of
from streamssm.filters.smc.dynamics import Dynamics
from streamssm.models.matrices import apply, sandwich
from streamssm.models.systems.conditional import ConditionalSystem
from streamssm.particles._arrays import MAX_PARTICLES
from streamssm.particles._generator import KeyedGenerator
from streamssm.particles._kalman import predict_each, update_each
from streamssm.particles._linear import NO_PARENTS
from streamssm.particles._maths import LOG_2PI
from streamssm.particles._resampling import gather

_NOT_DIFFUSE = np.empty(0)
_LEVELS = np.array([0.3, 0.6])  # two stand-ins for the sampled inputs, which tell whether a matrix depends on them


class ConditionalDynamics(Dynamics):
    """A particle is its sampled states, the linear states' mean, and the lower triangle of their covariance.

    `move` makes the Kalman prediction. `log_density` gives y's predictive density, and updates the moments in place.
    """

    system: ConditionalSystem
    _largest_whole = MAX_PARTICLES

    def __init__(self, system: ConditionalSystem, values: Batch, rng: KeyedGenerator | None = None) -> None:
        k, m = system.sampled.state_dim, system.linear.size
        super().__init__(system, values, k + m + m * (m + 1) // 2)
        self.family = system.linear.obs
        self._rng: KeyedGenerator = KeyedGenerator(0) if rng is None else rng
        self._sampled, self._means, self._carried = slice(k), slice(k, k + m), slice(k, None)
        high, low = np.maximum.outer(np.arange(m), np.arange(m)), np.minimum.outer(np.arange(m), np.arange(m))
        self._cov = k + m + high * (high + 1) // 2 + low  # the row of each entry of the covariance

    def with_values(self, values: Batch) -> Self:
        return type(self)(self.system, values, self._rng)

    @property
    def can_propose(self) -> bool:
        return False

    def move(
        self,
        state: Array,
        step: Step,
        key: int,
        parents: Array = NO_PARENTS,
        out: Array | None = None,
        first: bool = False,
    ) -> Array:
        system, rng, p = self.system, self._rng.rekey(key), self.system.sampled.arguments(self.values, step)
        out = np.empty(state.shape) if out is None else out
        if first:
            out[self._sampled] = system.sampled.draw_first(out.shape[1], rng, p)
            self._start(out, system.rows_at(out[self._sampled], step, p))
        elif parents.size:
            gather(state, parents, out)
        else:
            out[...] = state
        for part in () if first and not system.initial_lag else system.moves(step):
            out[self._sampled] = system.sampled.draw_next(out[self._sampled], part, rng, p)
            move = system.linear.move(self.values, system.rows_at(out[self._sampled], part, p, system.moving))
            predict_each(*map(plain, move), out[self._carried])
        return out

    def _start(self, state: Array, rows: Rows) -> None:
        start = self.system.linear.initial_law(self.values, rows)
        state[self._means], state[self._cov] = start.mean, start.cov
        if not np.isfinite(state[self._carried]).all(axis=0).any():
            raise ModelError("the linear model has no stationary start at these values; give it initial=")

    def _measured(self, state: Array, step: Step) -> tuple[Array, Array, Array]:
        """Each particle's design, offset and noise covariance."""
        system, values = self.system, self.values
        rows = system.rows_at(state[self._sampled], step, system.sampled.arguments(values, step))
        return *system.linear.measure(values, rows), system.linear.noise(values, rows)

    def log_density(self, y: Array, state: Array, step: Step, out: Array | None = None) -> Array:
        return self._update(y, state, step, None, out)[0]

    def diffuse_update(
        self, y: Array, state: Array, directions: Array, step: Step, key: int
    ) -> tuple[Array, Array | None]:
        return self._update(y, state, step, directions, None)

    def _update(
        self, y: Array, state: Array, step: Step, directions: Array | None, out: Array | None
    ) -> tuple[Array, Array | None]:
        """Takes y's entries one by one, each less its regression on the noises of those before it."""
        design, offset, noise = self._measured(state, step)
        miss, seen = offset - y[:, None], np.flatnonzero(y == y).tolist()
        if len(seen) > 1 and np.count_nonzero(noise) > np.count_nonzero(np.diagonal(noise)):
            design, miss, noise = _made_independent(design, miss, noise, seen)
        out = np.empty(state.shape[1]) if out is None else out
        out[...] = 0
        for j in seen:
            gain = _NOT_DIFFUSE
            if directions is not None and (loads := self._loads(directions, step)[j]).any():
                length = np.hypot.reduce(loads, initial=0)
                gain = directions[self._means] @ (loads / length) / length
                directions = diffuse.remaining(diffuse.unseen(directions, loads))
                out -= np.log(length) + 0.5 * LOG_2PI
            update_each(plain(design[j]), plain(miss[j]), plain(noise[j, j]), gain, state[self._carried], out)
        return out, directions

    def signal_law(self, state: Array, step: Step) -> tuple[Array, Batch]:
        """The mean of y for each particle, and its variance as the Gaussian family takes it."""
        design, offset, noise = self._measured(state, step)
        var = sandwich(design, state[self._cov]) + noise
        return apply(design, state[self._means]) + offset, {"var": np.maximum(var[0, 0], 0) if len(var) == 1 else var}

    def sample_y(self, state: Array, step: Step, key: int) -> Array:
        """The particles then take their own draws as observations, so that those of later steps form paths."""
        mean, p = self.signal_law(state, step)
        y = self.family.sample(mean, p, self._rng.rekey(key))
        design, offset, noise = self._measured(state, step)
        design, miss, noise = _made_independent(design, offset - y, noise, list(range(len(y))))
        for j in range(len(y)):
            arrays = map(plain, (design[j], miss[j], noise[j, j]))
            update_each(*arrays, _NOT_DIFFUSE, state[self._carried], np.zeros(state.shape[1]))
        return y

    def draws(self, state: Array, key: int) -> Array:
        cov, drawn = np.nan_to_num(state[self._cov], nan=0, posinf=0, neginf=0), state[: self._means.stop].copy()
        cov[np.diag_indices(len(cov))] = np.maximum(np.diagonal(cov).T, 0)  # rounding, where a state is known exactly
        if len(cov):
            drawn[self._means] = Affine(np.eye(len(cov))[..., None], np.zeros((len(cov), 1)), cov)(
                drawn[self._means], key
            )
        return drawn

    def inner_cov(self, mean: Array) -> Array:
        cov, m = np.zeros((self._means.stop,) * 2), self.system.state_dim
        cov[self._means, self._means] = mean[self._cov]
        return cov[:m, :m]

    def log_transition(self, new: Array, old: Array, step: Step) -> Array:
        raise ModelError("the particles of a ConditionallyLinear model carry moments, so its move has no density")

    # A diffuse start. All particles share its directions, so the sampled part must neither turn nor measure them.

    def diffuse_after(self, directions: Array | None, step: Step, first: bool) -> Array | None:
        linear, values = self.system.linear, self.values
        if linear.initial is not None or (directions is None and not first):
            return None
        rows = self.system.trial_rows(step, _LEVELS[:1])
        if first:
            both = linear.move(values_of(values, 0, 1), self.system.trial_rows(step, _LEVELS).with_dt(ONE)).transition
            if (abs(both - both[..., :1]) > 0).any():
                raise ModelError("the sampled part enters the transition matrix; give the linear model initial=")
            directions = np.eye(self.dim)[:, self._means][:, linear.initial_law(values, rows).diffuse]
        if directions is not None and directions.size and step.dt:
            directions = directions.copy()
            directions[self._means] = diffuse.mapped(linear.move(values, rows).transition, directions[self._means])
        return diffuse.remaining(directions)

    def _loads(self, directions: Array, step: Step) -> Array:
        """How each entry of y depends on each of the directions."""
        linear, own = self.system.linear, directions[self._means]
        both = linear.measure(values_of(self.values, 0, 1), self.system.trial_rows(step, _LEVELS)).design
        if (abs(both - both[..., :1]) > 0)[:, own.any(axis=1)].any():
            raise ModelError("the sampled part multiplies a diffuse state; give the linear model initial=")
        return diffuse.mapped(linear.measure(self.values, self.system.trial_rows(step, _LEVELS[:1])).design, own)

    def diffuse_entries(self, directions: Array, step: Step) -> Array:
        return np.asarray(self._loads(directions, step).any(axis=1))


def _made_independent(design: Array, miss: Array, noise: Array, seen: list[int]) -> tuple[Array, Array, Array]:
    """Takes from each of the entries `seen` its regression on the noises of those before it."""
    n, own = noise.shape[-1], np.diagonal(noise).T
    design, miss, noise = (a.repeat(max(n // a.shape[-1], 1), axis=-1) for a in (design, miss, noise))
    for place, j in enumerate(seen):
        noise[j, j] *= noise[j, j] > 1e-14 * own[j]
        for i in seen[place + 1 :]:
            regression = noise[i, j] / np.where(noise[j, j] > 0, noise[j, j], np.inf)
            for array in (design, miss, noise):
                array[i] -= regression * array[j]
    return design, miss, noise
