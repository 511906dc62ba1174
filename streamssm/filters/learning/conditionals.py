"""Draws of one parameter given the others, under a conjugate prior that is cut to the allowed values.

A draw outside them is refused and the old value stays, which is a Metropolis step whose target is the cut law.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from streamssm.core.priors import is_joint, prior_arguments
from streamssm.core.types import Array, Batch
from streamssm.filters.smc.algebra import transposed, whitening
from streamssm.models.matrices import apply
from streamssm.models.parameter import Parameter
from streamssm.models.transforms import Box, Simplex

# Given a parameter's name, its drawn values and its old ones, it returns those to keep. So a prior can be cut jointly.
Guard = Callable[[str, Array, Array], Array]
_MOST_NEWTON_STEPS, _METROPOLIS_STEPS = 100, 3


def unguarded(name: str, new: Array, old: Array) -> Array:
    return new


def _of_each_entry(p: Parameter, argument: str) -> Array:
    return np.broadcast_to(np.asarray(prior_arguments(p.prior)[1][argument], float), p.shape).reshape(-1)


class InverseGamma:
    """One unknown `entry` of a flattened variance parameter."""

    def __init__(self, p: Parameter, entry: int) -> None:
        self.name, self.entry = p.name, entry
        self._shape, self._scale = _of_each_entry(p, "a")[entry], _of_each_entry(p, "scale")[entry]
        box = cast(Box, p.transform)
        place = np.count_nonzero(box.entries.reshape(-1)[:entry])
        self._low, self._high = box.low[place], box.high[place]

    @classmethod
    def entries_of(cls, p: Parameter) -> list["InverseGamma"]:
        """One for each unknown entry; none unless the parameter is variances with this prior."""
        if p.prior is None or p.constraint.kind not in ("variance", "covariance") or type(p.transform) is not Box:
            return []
        name, arguments = prior_arguments(p.prior)
        if name != "invgamma" or np.any(arguments["loc"]):
            return []
        return [cls(p, entry) for entry in np.flatnonzero(p.transform.entries).tolist()]

    def read(self, values: Batch) -> Array:
        return values[self.name].reshape(-1, values[self.name].shape[-1])[self.entry]

    def set(self, values: Batch, variance: Array | float) -> Batch:
        changed = values[self.name].copy()
        changed.reshape(-1, changed.shape[-1])[self.entry] = variance
        return values | {self.name: changed}

    def draw(
        self, values: Batch, squares: Array, count: Array | float, rng: np.random.Generator, guard: Guard = unguarded
    ) -> Batch:
        """Given the sum of the squares of `count` noises."""
        new = (self._scale + 0.5 * squares) / rng.standard_gamma(self._shape + 0.5 * count, squares.size)
        if not self._low < new.min() <= new.max() < self._high:
            new = np.where((new > self._low) & (new < self._high), new, self.read(values))
        return values | {self.name: guard(self.name, self.set(values, new)[self.name], values[self.name])}


class Normal:
    """The unknown entries of a parameter of coefficients. `centre` is the prior's mean, shaped as a value."""

    def __init__(self, p: Parameter) -> None:
        self.name, self._transform, self.free = p.name, p.transform, np.flatnonzero(p.transform.entries)
        if is_joint(p.prior):
            mean, precision = p.prior.mean, np.linalg.inv(p.prior.cov)
        else:
            mean, precision = _of_each_entry(p, "loc"), np.diag(_of_each_entry(p, "scale") ** -2.0)
        self._mean, self._precision = mean[:, None], precision[self.free, :, None]
        self.centre = np.where(p.transform.entries, mean.reshape(p.shape), p.transform.base)[..., None]

    @classmethod
    def of(cls, p: Parameter) -> "Normal | None":
        normal = p.prior is not None and prior_arguments(p.prior)[0] in ("norm", "truncnorm", "multivariate_normal")
        return cls(p) if normal else None

    def draw(self, old: Array, precision: Array, slope: Array, rng: np.random.Generator) -> Array:
        """Given the log-likelihood's `precision` (q, q, n) and its `slope` (q, n) at the old value."""
        box, flat = self._transform, old.reshape(-1, old.shape[-1])
        precision = precision + self._precision[:, self.free]
        slope = slope + apply(self._precision, self._mean - flat)
        if len(slope) == 1 and isinstance(box, Box):
            var = 1 / precision[0, 0]
            drawn = _cut_normal(flat[self.free[0]] + var * slope[0], np.sqrt(var), box.low[0], box.high[0], rng)
            new = flat.copy()
            new[self.free[0]] = drawn
            return np.where((drawn > box.low[0]) & (drawn < box.high[0]), new.reshape(old.shape), old)
        inverse, new = whitening(precision)[0], flat.copy()
        new[self.free] += apply(transposed(inverse), apply(inverse, slope) + rng.standard_normal(slope.shape))
        shaped = new.reshape(old.shape)
        return np.where(np.isfinite(box.unconstrain(shaped)).all(axis=0), shaped, old)


class LogScale:
    """The one unknown entry of a parameter, under a normal prior and the log-likelihood a u - b exp(u).

    u is `sign` times the entry's distance from `centre`, the prior's mean, which is shaped as a value.
    """

    def __init__(self, p: Parameter, sign: float) -> None:
        self.name, self.sign, self._box, self.centre = p.name, sign, p.transform, Normal(p).centre
        self._entry = int(p.transform.entries.argmax())
        self._precision = _of_each_entry(p, "scale")[self._entry] ** -2.0

    @staticmethod
    def suits(p: Parameter) -> bool:
        return Normal.of(p) is not None and not is_joint(p.prior)

    def draw(self, old: Array, a: Array, b: Array, rng: np.random.Generator, guard: Guard) -> Array:
        """Metropolis steps, from a logistic law with the posterior's mode and about its width."""
        precision, centre = self._precision, self.centre[self._entry]
        with np.errstate(all="ignore"):
            mode = np.maximum(np.fmin(np.log(a / b), a / precision), 0)  # Newton's method converges from above
            for _ in range(_MOST_NEWTON_STEPS):
                pull = np.exp(np.log(b) + mode)
                mode = mode + (change := (a - pull - precision * mode) / (pull + precision))
                if not (abs(change) > 1e-6).any():
                    break
            scale = 0.6 / np.sqrt(pull + precision)

            def log_weight(value: Array) -> Array:
                u = self.sign * (value[self._entry] - centre)
                z = abs(u - mode) / scale
                return a * u - np.exp(np.log(b) + u) - 0.5 * precision * u * u + z + 2 * np.log1p(np.exp(-z))

            for _ in range(_METROPOLIS_STEPS):
                new = old.copy()
                new[self._entry] = centre + self.sign * rng.logistic(mode, scale)
                taken = np.log(rng.random(len(a))) < log_weight(new) - log_weight(old)
                old = guard(self.name, np.where(taken & np.isfinite(self._box.unconstrain(new)[0]), new, old), old)
        return old


class Dirichlet:
    """The unknown entries of probabilities that sum to 1 along each row."""

    def __init__(self, p: Parameter) -> None:
        self.name, self._alpha, self._transform = p.name, cast(Array, p.concentration), cast(Simplex, p.transform)

    def draw(self, counts: Array, rng: np.random.Generator) -> Array:
        """Given how often each entry's event has occurred, with a last axis of length n."""
        return self._transform.draw_dirichlet(self._alpha[..., None] + counts, rng)


def _cut_normal(mean: Array, sd: Array, low: float, high: float, rng: np.random.Generator) -> Array:
    """Those that miss the interval are drawn again by inversion, which also reaches far into a tail."""
    drawn = mean + sd * rng.standard_normal(mean.size)
    if not low < drawn.min() <= drawn.max() < high:
        from scipy.special import log_ndtr, ndtri_exp

        missed = np.flatnonzero((drawn <= low) | (drawn >= high))
        mean, sd = mean[missed], np.broadcast_to(sd, drawn.shape)[missed]
        sd = np.where(mean < (low + high) / 2, -sd, sd)  # so that the interval lies to the left
        bottom, top = np.sort([log_ndtr((low - mean) / sd), log_ndtr((high - mean) / sd)], axis=0)
        drawn[missed] = mean + sd * ndtri_exp(top + np.log1p(rng.random(missed.size) * np.expm1(bottom - top)))
    return drawn
