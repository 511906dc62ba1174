"""A cloud of weighted particles, and the steps that every particle filter takes with it."""

import math
import warnings
from functools import partial

import numpy as np

from streamssm._jit.decorators import borrowing
from streamssm.core.errors import DataError, DegeneracyWarning, ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Tree
from streamssm.filters.smc.algebra import plain
from streamssm.filters.smc.dynamics import Dynamics
from streamssm.filters.smc.step import CompiledModel, Particles, Totals, bound_step
from streamssm.particles._block_resampling import systematic_blocks
from streamssm.particles._linear import NO_PARENTS
from streamssm.particles._resampling import SCHEMES
from streamssm.particles._threads import BLOCK, LEAST_SHARED, share
from streamssm.particles._weights import MEAN, NO_WEIGHTS, PEAK, TOTAL, add_cov, fill_weights, join_blocks, sum_blocks

_NO_STATES = np.empty((0, 0))
# A log density below this has overflowed, though the kernels hold it finite.
_IMPOSSIBLE = -1e300


class Cloud:
    """Weighted particles, with room for the next ones beside them.

    `resample` and `propagate` only prepare a step; nothing that can be read changes until `commit`. Resampling opens
    the next step rather than closing the last, so estimates are free of its noise. The weights are
    `exp(log_weights - peak) / total`. `directions` (dim, k) are those in which the state is still diffuse, if any.
    """

    def __init__(self, dim: int, n: int) -> None:
        self.n = n
        self.now, self.next = Particles.zeros(dim, n), Particles.zeros(dim, n)
        self.now.sums[:-1, TOTAL] = np.minimum(n - np.arange(0, n, BLOCK), BLOCK)
        # Views, so the step after the next overwrites `mean`.
        self.mean, self._next_mean = self.now.sums[-1, MEAN:], self.next.sums[-1, MEAN:]
        self.peak, self.total, self.ess = 0.0, float(n), float(n)
        self.directions: Array | None = None
        self.keeps_correction = False
        self.correction: Array | None = None  # what the last diffuse update added to each particle
        self.started = False
        self._prepared: tuple[Totals, Array | None] = (self.peak, self.total, self.ess), None
        self._parents = np.empty(n, np.int32)
        self._scratches: list[Array] = []
        self._model: CompiledModel | None = None  # the last that `_bootstrap` was bound to
        self._collapsed_below = min(1 + (n - 1) / 100, 3)

    @property
    def state(self) -> Array:
        """The particles, of shape (dim, n)."""
        return self.now.state

    @property
    def log_weights(self) -> Array:
        return self.now.log_weights

    def restore(self, state: Array, log_weights: Array, directions: Array | None = None, started: bool = True) -> None:
        """Takes copies of these particles as its own."""
        self.next.state[...], self.next.log_weights[...] = state, log_weights
        self.sum_weights(self._parents)
        self._prepared = self._joined(), directions
        self.commit()
        self.started = started

    def export(self) -> Tree:
        return {"state": self.state, "log_weights": self.log_weights, "flat": self.directions, "sums": self.now.sums}

    def load(self, saved: Tree) -> None:
        """Becomes the cloud that `export` described, to the bit; a ValueError if that is of another size."""
        (dim, n), directions = self.state.shape, saved["flat"]
        for name, own in zip(Particles._fields, self.next, strict=True):
            if saved[name].shape != own.shape or not (directions is None or directions.shape[:-1] == (dim,)):
                raise ValueError(f"the cloud does not have {n} particles of {dim} states")
            own[...] = saved[name]
        self._prepared = join_blocks(self.next.sums), directions
        self.commit()
        # Resampling trusts the sums, and checks no bounds.
        self.next.log_weights[...], self.next.state[...] = self.log_weights, self.state
        self.sum_weights(self._parents)
        if not (self.total > 0 and np.allclose(self.next.sums[:-1, :MEAN], self.now.sums[:-1, :MEAN], 1e-9, 0)):
            raise ValueError("the weights do not match their sums")

    def weights(self, out: Array | None = None) -> Array:
        return _normalised(self.log_weights, self.peak, self.total, np.empty(self.n) if out is None else out)

    def cov(self, m: int, diagonal: bool = False) -> Array:
        """The finite covariance of the first m rows, or its diagonal. It spoils a step that is not yet committed."""
        cov = np.zeros((m, m))
        add_cov(self.state[:m], self.weights(self.next.log_weights), self.mean[:m], diagonal, cov)
        return cov

    def is_uneven(self, ess_threshold: float, ess: float | None = None) -> bool:
        """Whether to resample. Weights that are equal but for rounding never need it."""
        return (self.ess if ess is None else ess) < ess_threshold * self.n * (1 - 1e-12)

    def is_diffuse_step(self, dynamics: Dynamics, step: Step) -> bool:
        """Whether the observation at `step`, which is not the first, sees a direction that is still diffuse."""
        directions = None if self.directions is None else dynamics.diffuse_after(self.directions, step, False)
        return directions is not None and dynamics.sees(directions, step)

    def resample(self, method: str, key: int) -> Array:
        """The parent of each next particle, in an array that the next call overwrites."""
        log_weights, sums, peak, total = self.now.log_weights, self.now.sums, self.peak, self.total
        if method != "systematic":
            SCHEMES[method](_normalised(log_weights, peak, total, self.spare()), key, self._parents)
        elif self.n < LEAST_SHARED:
            systematic_blocks(log_weights, True, sums, peak, total, key, self._parents, 0, self.n)
        else:
            share(partial(systematic_blocks, log_weights, True, sums, peak, total, key, self._parents), self.n)
        return self._parents

    def spare(self) -> Array:
        """Room for n numbers, until the next states are drawn."""
        return self.next.state[0] if len(self.next.state) else np.empty(self.n)

    def resample_ahead(self, lookahead: Array, ess_threshold: float, method: str, key: int) -> Array:
        """Resamples by weight times exp(lookahead), if uneven, and returns the parents.

        The log weights that the offspring carry are left in `next.log_weights`.
        """
        _, weights, sums = self.next
        weigh = partial(sum_blocks, lookahead, self.now.log_weights, self.peak, _NO_STATES, sums, weights)
        share(weigh, self.n)
        peak, total, ess = join_blocks(sums)
        if math.isnan(total):
            lookahead[_dead(self.state, self.log_weights)] = -np.inf
            share(weigh, self.n)
            peak, total, ess = join_blocks(sums)
        _require_some_weight(peak, total)
        if not self.is_uneven(ess_threshold, ess):
            return NO_PARENTS
        if ess < self._collapsed_below:
            _warn_of_collapse()
        if method == "systematic":
            share(partial(systematic_blocks, weights, False, sums, peak, total, key, self._parents), self.n)
        else:
            weights *= np.repeat(np.exp(sums[:-1, PEAK] - peak) / total, BLOCK)[: self.n]
            SCHEMES[method](weights, key, self._parents)
        _undo_lookahead(lookahead, peak + math.log(total / self.total), self._parents, weights)
        return self._parents

    def propagate(
        self,
        dynamics: Dynamics,
        y: Array | None,
        step: Step,
        key: int,
        parents: Array = NO_PARENTS,
        guided: bool = False,
        carries: bool = False,
    ) -> float:
        """Moves and weighs the particles, and returns log p(y | the past). `y` is None if it is missing.

        With `parents` the particles start equal, unless each `carries` a weight from `resample_ahead`.
        """
        directions, first, self.correction = self.directions, not self.started, None
        if first or directions is not None:
            directions = dynamics.diffuse_after(directions, step, first)
        if y is None:
            totals = self._predict(dynamics, step, key, parents)
        elif directions is not None and dynamics.sees(directions, step):
            totals, directions = self._diffuse_update(dynamics, y, step, key, parents, directions)
        elif guided or carries:
            totals = self._propose(dynamics, y, step, key, parents, guided, carries)
        elif model := dynamics.compiled(y, step, first):
            if model is not self._model:
                self._model, self._bootstrap = model, bound_step(model, self.n, self._scratches)
            totals = self._bootstrap(y if len(y) == 1 else plain(y), key, self.now, self.peak, parents, self.next)
        else:
            moved = dynamics.move(self.state, step, key, parents, self.next.state, first)
            dynamics.log_density(y, moved, step, self.next.log_weights)
            totals = self.sum_weights(parents)
        peak, total, _ = totals
        if not (total > 0.0 and peak > _IMPOSSIBLE):
            peak, total, _ = totals = self._joined(NO_WEIGHTS if parents.size else self.log_weights)
        self._prepared = totals, directions
        return 0.0 if y is None else peak + math.log(total / (self.n if parents.size else self.total))

    def repeat(self, model: CompiledModel, y: Array, key: int, parents: Array) -> float:
        """`propagate` and `commit`, if the last bootstrap step had this model and the weights call for no warning.

        Otherwise it returns NaN and changes nothing. For a small cloud their other cases cost as much as the kernel.
        """
        if model is not self._model or self.directions is not None:
            return math.nan
        before = self.n if parents.size else self.total
        peak, total, ess = self._bootstrap(y, key, self.now, self.peak, parents, self.next)
        if not (ess >= self._collapsed_below and peak > _IMPOSSIBLE):
            return math.nan
        self.now, self.next, self.mean, self._next_mean = self.next, self.now, self._next_mean, self.mean
        self.peak, self.total, self.ess, self.correction = peak, total, ess, None
        return peak + math.log(total / before)

    def commit(self, warns: bool = False) -> None:
        """Makes the prepared particles the present ones. If it `warns` of a collapse, it does so before any change."""
        (peak, total, ess), directions = self._prepared
        if warns and ess < self._collapsed_below:
            _warn_of_collapse()
        self.now, self.next = self.next, self.now
        self.mean, self._next_mean = self._next_mean, self.mean
        self.peak, self.total, self.ess = peak, total, ess
        self.directions = directions
        self.started = True

    def _predict(self, dynamics: Dynamics, step: Step, key: int, parents: Array) -> Totals:
        moved = dynamics.move(self.state, step, key, parents, self.next.state, not self.started)
        if not (finite := np.isfinite(moved).all(axis=0)).any():
            raise DataError("the time since the last observation is so long that the state overflows")
        self.next.log_weights[...] = 0
        self.next.log_weights[~finite] = -np.inf
        return self.sum_weights(parents)

    def _propose(
        self, dynamics: Dynamics, y: Array, step: Step, key: int, parents: Array, guided: bool, carries: bool
    ) -> Totals:
        (old, _, _), (state, log_weights, sums), first = self.now, self.next, not self.started
        carried = (log_weights if carries else NO_WEIGHTS, 0.0) if parents.size else (self.log_weights, self.peak)
        if guided and (move := dynamics.guided_move(y, old, step, first)):
            share(partial(move, key, old, parents, *carried, state, log_weights, sums), self.n)
            return join_blocks(sums)
        propose = dynamics.propose if guided else dynamics.propose_from_prior
        for part, own in dynamics.pieces(self.n, key):
            start = old.take(parents[part], axis=1) if parents.size else old[:, part]
            state[:, part], gained = propose(y, start, step, own, first)
            log_weights[part] = log_weights[part] + gained if carries else gained
        return self.sum_weights(parents)

    def _diffuse_update(
        self, dynamics: Dynamics, y: Array, step: Step, key: int, parents: Array, directions: Array
    ) -> tuple[Totals, Array | None]:
        """Moves the particles and corrects their diffuse part by y. Also returns the directions that stay diffuse."""
        moved = dynamics.move(self.state, step, key, parents, self.next.state, not self.started)
        self.correction = -moved if self.keeps_correction else None
        for part, own in dynamics.pieces(self.n, key + 1):
            self.next.log_weights[part], left = dynamics.diffuse_update(y, moved[:, part], directions, step, own)
        if self.correction is not None:
            self.correction += moved
        return self.sum_weights(parents), left

    def sum_weights(self, parents: Array) -> Totals:
        """Adds the present log weights to the next ones, unless there are parents, and sums them."""
        earlier, peak = (NO_WEIGHTS, 0.0) if parents.size else (self.log_weights, self.peak)
        state, log_weights, sums = self.next
        share(partial(sum_blocks, log_weights, earlier, peak, state, sums, NO_WEIGHTS), self.n)
        return join_blocks(sums)

    def _joined(self, earlier: Array = NO_WEIGHTS) -> Totals:
        """The next peak, total and effective size, without the particles that are dead."""
        peak, total, ess = join_blocks(self.next.sums)
        if math.isnan(total):
            self.next.log_weights[_dead(self.next.state, earlier)] = -np.inf
            peak, total, ess = self.sum_weights(self._parents)
        _require_some_weight(peak, total)
        return peak, total, ess


def _dead(state: Array, earlier: Array) -> Array:
    """Which particles are no longer finite, or had no weight among the `earlier` log weights, if there are any."""
    overflowed = np.asarray(~np.isfinite(state).all(axis=0))
    return overflowed | (earlier == -np.inf) if earlier.size else overflowed


def _require_some_weight(peak: float, total: float) -> None:
    if math.isnan(total):
        raise ModelError("the model gave a log density of NaN or +inf; where y is impossible it must be -inf")
    if total == 0 or peak <= _IMPOSSIBLE:
        raise DataError("no particle can explain this observation: its density is 0 at all of them")


def _warn_of_collapse() -> None:
    # The text never varies: Python remembers each one that it has shown.
    warnings.warn(
        "the weight has collapsed onto fewer than three particles, so the estimates cannot be trusted; check "
        "the data for outliers, or use more particles, resampling, a guided proposal or heavier tails",
        DegeneracyWarning,
        stacklevel=2,
    )


def _normalised(log_weights: Array, peak: float, total: float, out: Array) -> Array:
    share(lambda start, stop: fill_weights(log_weights[start:stop], peak, total, out[start:stop]), out.size)
    return out


@borrowing
def _undo_lookahead(lookahead: Array, level: float, parents: Array, out: Array) -> None:
    for i in range(parents.size):
        out[i] = level - lookahead[np.uint32(parents[i])]
