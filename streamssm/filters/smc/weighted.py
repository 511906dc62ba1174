"""A cloud of weighted particles, and the steps that every particle filter takes with it."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from streamssm._jit.decorators import long_kernel
from streamssm.core.errors import DataError, DegeneracyWarning, ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array
from streamssm.filters.smc import diffuse
from streamssm.filters.smc.dynamics import Dynamics
from streamssm.filters.smc.fused import new_room
from streamssm.particles._block_resampling import systematic_blocks
from streamssm.particles._linear import NO_PARENTS, aligned
from streamssm.particles._resampling import SCHEMES
from streamssm.particles._threads import BLOCK, LEAST_SHARED, share
from streamssm.particles._weights import MEAN, TOTAL, add_cov, fill_weights, join_blocks, new_sums, sum_blocks

NO_WEIGHTS = np.empty(0)
# A log density below this has overflowed, though the kernels hold it finite.
_IMPOSSIBLE = -1e300


class Cloud:
    """`state` (dim, n) and `log_weights` (n,), with room for the next ones beside them.

    `resample` and `propagate` only prepare a step; nothing that can be read changes until `commit`. Resampling opens
    the next step rather than closing the last, so estimates are free of its noise. The weights are
    `exp(log_weights - peak) / total`. `flat` holds the directions that are still diffuse, if any.
    """

    def __init__(self, dim: int, n: int) -> None:
        self.n = n
        self.keeps_slide = False
        self.state, self.next_state = aligned(dim, n), aligned(dim, n)
        self.log_weights, self.next_log_weights = aligned(n), aligned(n)
        self.sums, self._last_sums = new_sums(n, dim), new_sums(n, dim)
        self._last_sums[:-1, TOTAL] = np.minimum(n - np.arange(0, n, BLOCK), BLOCK)
        self._means = self.sums[-1, MEAN:], self._last_sums[-1, MEAN:]
        self.peak, self.total, self.ess = 0.0, float(n), float(n)
        self.flat: Array | None = None
        self.slide: Array | None = None  # how far the last step slid each particle along those directions
        self.started = False
        self._next: tuple[tuple[float, float, float], Array | None] = (self.peak, self.total, self.ess), None
        self._parents = np.empty(n, np.int32)
        self._room = new_room(dim)
        self._rooms = [self._room]
        self._collapsed_below = min(1 + (n - 1) / 100, 3)

    def restore(self, state: Array, log_weights: Array, flat: Array | None = None, started: bool = True) -> None:
        """Takes copies of these particles as its own."""
        self.next_state[...], self.next_log_weights[...] = state, log_weights
        self.sum_weights(self._parents)
        self._next = self._joined(), flat
        self.commit()
        self.started = started

    def export(self) -> dict[str, Any]:
        return {"state": self.state, "log_weights": self.log_weights, "flat": self.flat, "sums": self._last_sums}

    @classmethod
    def from_export(cls, saved: dict[str, Any], dim: int, n: int) -> Self:
        """The cloud that `export` described, to the bit; a ValueError if it is not of this size."""
        cloud, flat = cls(dim, n), saved["flat"]
        for name, own in (("state", cloud.next_state), ("log_weights", cloud.next_log_weights), ("sums", cloud.sums)):
            if saved[name].shape != own.shape or not (flat is None or flat.shape[:-1] == (dim,)):
                raise ValueError(f"the cloud does not have {n} particles of {dim} states")
            own[...] = saved[name]
        cloud._next = join_blocks(cloud.sums), flat
        cloud.commit()
        cloud._check_sums()
        return cloud

    def _check_sums(self) -> None:
        """Resampling trusts the sums, and checks no bounds."""
        self.next_log_weights[...], self.next_state[...] = self.log_weights, self.state
        self.sum_weights(self._parents)
        if not (self.total > 0 and np.allclose(self.sums[:-1, :MEAN], self._last_sums[:-1, :MEAN], 1e-9, 0)):
            raise ValueError("the weights do not match their sums")

    @property
    def mean(self) -> Array:
        """A view, which the step after the next overwrites."""
        return self._means[1]

    def weights(self, out: Array | None = None) -> Array:
        return _normalised(self.log_weights, self.peak, self.total, np.empty(self.n) if out is None else out)

    def cov(self, diagonal: bool = False) -> Array:
        """The covariance of the finite part, or its diagonal alone. It spoils a step that is not yet committed."""
        cov = np.zeros((len(self.state),) * 2)
        add_cov(self.state, self.weights(self.next_log_weights), self.mean, diagonal, cov)
        return cov

    def is_uneven(self, ess_threshold: float, ess: float | None = None) -> bool:
        """Whether to resample. Weights that are equal but for rounding never need it."""
        return (self.ess if ess is None else ess) < ess_threshold * self.n * (1 - 1e-12)

    def pins(self, dynamics: Dynamics, step: Step) -> bool:
        """Whether the observation at `step` sees a direction that is still diffuse."""
        flat = dynamics.flat_after(self.flat, step, not self.started)
        return flat is not None and dynamics.sees(flat, step)

    def resample(self, method: str, key: int) -> Array:
        """The parent of each next particle, in an array that the next call overwrites."""
        return self._drawn(method, self.log_weights, self._last_sums, self.peak, self.total, key)

    def _drawn(self, method: str, log_weights: Array, sums: Array, peak: float, total: float, key: int) -> Array:
        if method == "systematic" and self.n < LEAST_SHARED:
            systematic_blocks(log_weights, sums, peak, total, key, self._parents, 0, self.n)
        elif method == "systematic":
            share(partial(systematic_blocks, log_weights, sums, peak, total, key, self._parents), self.n)
        else:
            SCHEMES[method](_normalised(log_weights, peak, total, self._spare()), key, self._parents)
        return self._parents

    def _spare(self) -> Array:
        """Room for n numbers, until the next states are drawn."""
        return self.next_state[0] if len(self.state) else np.empty(self.n)

    def resample_ahead(self, ess_threshold: float, method: str, key: int) -> Array:
        """Resamples by weight times exp(lookahead), if uneven, and returns the parents.

        The lookahead stands in `next_log_weights`, and the log weights that the offspring carry are left there.
        """
        self.next_state[...] = self.state
        self.sum_weights(NO_PARENTS)
        peak, total, ess = self._joined(self.log_weights)
        if not self.is_uneven(ess_threshold, ess):
            return NO_PARENTS
        self._warn_below(ess)
        parents = self._drawn(method, self.next_log_weights, self.sums, peak, total, key)
        before, after, level = self.log_weights, self.next_log_weights, peak + math.log(total / self.total)
        _undo_lookahead(before, self.peak, after, level, parents, self._spare())
        return parents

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
        """Prepares the cloud at `step`, and returns log p(y | the past). `y` is None if it is missing.

        With `parents` the particles start equal, unless each `carries` a weight from `resample_ahead`.
        """
        flat, first, self.slide = self.flat, not self.started, None
        if first or flat is not None:
            flat = dynamics.flat_after(flat, step, first)
        if y is None:
            dynamics.move(self.state, step, key, parents, self.next_state, first)
            finite = np.isfinite(self.next_state).all(axis=0)
            if not finite.any():
                raise DataError("the time since the last observation is so long that the state overflows")
            self.next_log_weights[...] = 0
            self.next_log_weights[~finite] = -np.inf
            self.sum_weights(parents)
        elif flat is not None and dynamics.sees(flat, step):
            flat = self._pin(dynamics, y, step, key, parents, flat)
            self.sum_weights(parents)
        elif guided or carries:
            propose = dynamics.propose if guided else dynamics.propose_blindly
            for part, own in dynamics.pieces(self.n, key):
                start = self.state.take(parents[part], axis=1) if parents.size else self.state[:, part]
                self.next_state[:, part], gained = propose(y, start, step, own, first)
                self.next_log_weights[part] = self.next_log_weights[part] + gained if carries else gained
            self.sum_weights(parents)
        else:
            dynamics.bootstrap(self, y, step, key, parents)
        peak, total, ess = join_blocks(self.sums)
        if not (total > 0 and peak > _IMPOSSIBLE):
            peak, total, ess = self._joined(NO_WEIGHTS if parents.size else self.log_weights)
        self._next = (peak, total, ess), flat
        return 0.0 if y is None else peak + math.log(total / (self.n if parents.size else self.total))

    def _pin(self, dynamics: Dynamics, y: Array, step: Step, key: int, parents: Array, flat: Array) -> Array | None:
        """Moves the particles and slides them to meet y. Returns the directions that stay diffuse."""
        moved = dynamics.move(self.state, step, key, parents, self.next_state, not self.started)
        self.slide = -moved if self.keeps_slide else None
        for part, own in dynamics.pieces(self.n, key + 1):
            self.next_log_weights[part], left = diffuse.pin(dynamics, y, moved[:, part], flat, step, own)
        if self.slide is not None:
            self.slide += moved
        return left

    def propagate_regular(self, step: Callable[..., Any], y: float, key: int, parents: Array) -> float:
        """`propagate` and `commit` for the usual bootstrap step, given as `Dynamics.regular_step()`.

        NaN, with nothing changed, if the weights call for a warning or an error.
        """
        if self.n < LEAST_SHARED:
            found = step(
                y,
                key,
                self.state,
                parents,
                self.log_weights,
                self.peak,
                self.next_state,
                self.next_log_weights,
                self.sums,
                0,
                self.n,
                self._room,
            )
        else:
            now, new = (self.state, parents, self.log_weights, self.peak), (self.next_state, self.next_log_weights)
            self.share_with_room(partial(step, y, key, *now, *new, self.sums))
            found = join_blocks(self.sums)
        peak, total, ess = found
        if not (ess >= self._collapsed_below and peak > _IMPOSSIBLE):
            return math.nan
        logp = peak + math.log(total / (self.n if parents.size else self.total))
        self._next = found, None
        self.commit()
        return logp

    def share_with_room(self, work: Callable[[int, int, Array], Any]) -> None:
        """Calls `work(start, stop, room)` on pieces of the cloud; pieces that run at once get different rooms."""

        def piece(start: int, stop: int) -> None:
            try:
                room = self._rooms.pop()
            except IndexError:
                room = new_room(len(self.state))
            work(start, stop, room)
            self._rooms.append(room)

        share(piece, self.n)

    def sum_weights(self, parents: Array) -> None:
        """Adds the present log weights to the next ones, unless there are parents, and sums them."""
        earlier, peak = (NO_WEIGHTS, 0.0) if parents.size else (self.log_weights, self.peak)
        arguments = self.next_log_weights, earlier, peak, self.next_state
        share(lambda start, stop: sum_blocks(*arguments, self.sums, start, stop), self.n)

    def _joined(self, earlier: Array = NO_WEIGHTS) -> tuple[float, float, float]:
        """The next peak, total and effective size. A particle that was dead, or is no longer finite, is dead."""
        peak, total, ess = join_blocks(self.sums)
        if math.isnan(total):
            dead = ~np.isfinite(self.next_state).all(axis=0)
            if earlier.size:
                dead |= earlier == -np.inf
            self.next_log_weights[dead] = -np.inf
            self.sum_weights(self._parents)
            peak, total, ess = join_blocks(self.sums)
        if math.isnan(total):
            raise ModelError("the model gave a log density of NaN or +inf; where y is impossible it must be -inf")
        if total == 0 or peak <= _IMPOSSIBLE:
            raise DataError("no particle can explain this observation: its density is 0 at all of them")
        return peak, total, ess

    def warn_if_collapsed(self) -> None:
        """Warns if the prepared step rests on almost one particle."""
        if self._next[0][2] < self._collapsed_below:
            self._warn_below(self._next[0][2])

    def _warn_below(self, ess: float) -> None:
        if ess < self._collapsed_below:
            # The text never varies: Python remembers each one that it has shown.
            warnings.warn(
                "the weight has collapsed onto fewer than three particles, so the estimates cannot be trusted; check "
                "the data for outliers, or use more particles, resampling, a guided proposal or heavier tails",
                DegeneracyWarning,
                stacklevel=2,
            )

    def commit(self) -> None:
        self.state, self.next_state = self.next_state, self.state
        self.log_weights, self.next_log_weights = self.next_log_weights, self.log_weights
        self.sums, self._last_sums = self._last_sums, self.sums
        self._means = self._means[1], self._means[0]
        (self.peak, self.total, self.ess), self.flat = self._next
        self.started = True


def _normalised(log_weights: Array, peak: float, total: float, out: Array) -> Array:
    share(lambda start, stop: fill_weights(log_weights[start:stop], peak, total, out[start:stop]), out.size)
    return out


@long_kernel
def _undo_lookahead(before: Array, peak: float, after: Array, level: float, parents: Array, spare: Array) -> None:
    """Sets `after` to `level` less each parent's lookahead, which is what `after` has gained on `before - peak`."""
    for i in range(parents.size):
        parent = np.uint32(parents[i])
        spare[i] = (level - after[parent]) + (before[parent] - peak)
    for i in range(parents.size):
        after[i] = spare[i]
