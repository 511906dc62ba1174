"""Forecasts from a cloud: mixtures over its particles, moved ahead."""

from typing import Any, NamedTuple

import numpy as np

from streamssm._types import Array, Batch
from streamssm.errors import DataError, ModelError
from streamssm.filters.cloud import diffuse
from streamssm.filters.cloud.dynamics import Dynamics
from streamssm.filters.cloud.linear import LinearDynamics
from streamssm.filters.cloud.weighted import Cloud
from streamssm.filters.forecast import Forecast
from streamssm.models.families import Family, Gamma
from streamssm.models.rows import Rows
from streamssm.particles import resample
from streamssm.particles._random import PURPOSES, root_key

# A scalar signal is pooled into bins, a 64th of its standard deviation wide in the middle and wider in the tails.
_BINS = 512
# Other clouds are thinned so that a forecast keeps about this many particles over all its steps.
_KEPT = 2**21
_SECANT_STEPS = 12


class _Mixture(NamedTuple):
    """One step's law: the `family` at each signal in `points`; with no family, the points are draws of y."""

    points: Array
    weights: Array
    family: Family | None
    p: Batch

    def moments(self) -> tuple[Array, Array]:
        means, variances = self.family.moments(self.points, self.p) if self.family else (self.points, 0.0)
        mean = means @ self.weights
        return mean, (variances + np.square(means - mean[:, None])) @ self.weights

    def cdf(self, y: Array) -> Array:
        below = self.family.cdf(y[:, None], self.points, self.p) if self.family else self.points <= y[:, None]
        return np.minimum(below @ self.weights, 1)

    def compressed(self, size: int, seed: int) -> "_Mixture":
        shared = all(value.shape[-1] == 1 for value in self.p.values())
        if self.family and shared and len(self.points) == 1 and self.weights.size > _BINS:
            return _Mixture(*_pooled(self.points[0], self.weights), self.family, self.p)
        if self.weights.size <= size:
            return self
        kept = resample(self.weights, size, seed=seed)
        return _Mixture(self.points[:, kept], np.full(size, 1 / size), self.family, _picked(self.p, kept))


def _pooled(signal: Array, weights: Array) -> tuple[Array, Array]:
    centre = signal @ weights
    errors = signal - centre
    scale = 4 * np.sqrt(np.square(errors) @ weights)
    if not 0 < scale < np.inf:
        return np.array([[centre]]), np.ones(1)
    bins = (_BINS / 2 * (1 + errors / (scale + abs(errors)))).astype(np.intp)
    mass, moment = np.bincount(bins, weights), np.bincount(bins, weights * errors)
    return centre + moment[None, mass > 0] / mass[mass > 0], mass[mass > 0]


def _picked(values: Batch, which: Array) -> Batch:
    return {name: value if value.shape[-1] == 1 else value.take(which, axis=-1) for name, value in values.items()}


def _for_particles(dynamics: Dynamics, which: Array) -> Dynamics:
    shared = all(value.shape[-1] == 1 for value in dynamics.values.values())
    return dynamics if shared else dynamics.with_values(_picked(dynamics.values, which))


class CloudForecast(Forecast):
    """`dynamics` may hold each particle's own parameters. `key` fixes the draws, so a forecast can be repeated."""

    def __init__(self, dynamics: Dynamics, cloud: Cloud, rows: Rows, key: int) -> None:
        weights = cloud.weights()
        alive = np.flatnonzero(weights)
        self._dynamics, self._started = _for_particles(dynamics, alive), cloud.started
        self._state, self._weights = cloud.state.take(alive, axis=1), weights[alive]
        self._mixtures: list[_Mixture] = []
        moments, unbounded, state, flat, key = [], [], self._state, cloud.flat, root_key(key)
        for h, step in enumerate(rows):
            first, key = h == 0 and not cloud.started, key + PURPOSES
            state = self._dynamics.move(state, step, key, first=first)
            flat = self._dynamics.flat_after(flat, step, first)
            mixture = self._mixture(state, step, key + 1)
            with np.errstate(over="ignore", invalid="ignore"):
                moments.append(mixture.moments())
            if not np.isfinite(mixture.points).all():
                raise DataError(f"the forecast overflows {h + 1} steps ahead")
            unbounded.append(self._unbounded(flat, step, len(moments[-1][0])))
            self._mixtures.append(mixture.compressed(max(_KEPT // len(rows), _BINS), key))
        mean, var = np.array(moments).swapaxes(0, 1)
        self._diffuse = np.array(unbounded)
        var = np.where(self._diffuse | np.isnan(var), np.inf, var)
        super().__init__(mean, var, rows, bool(mixture.family and mixture.family.discrete))

    def _mixture(self, state: Array, step: Any, key: int) -> _Mixture:
        dynamics = self._dynamics
        if isinstance(dynamics, LinearDynamics) and type(dynamics.family).cdf is not Family.cdf:
            return _Mixture(dynamics.signal(state, step), self._weights, dynamics.family, dynamics.observing(step).p)
        return _Mixture(np.array(dynamics.sample_y(state, step, key)), self._weights, None, {})

    def _unbounded(self, flat: Array | None, step: Any, obs_dim: int) -> Array:
        if flat is None or not isinstance(self._dynamics, LinearDynamics):
            return np.zeros(obs_dim, bool)
        entries = diffuse.touched(self._dynamics.measure(step).matrix, flat)
        return entries if len(entries) == obs_dim else np.full(obs_dim, entries.any())

    def _cdf(self, y: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            found = np.array([mixture.cdf(value) for mixture, value in zip(self._mixtures, y, strict=True)])
        return np.where(np.isnan(y), np.nan, found) if not self._diffuse.any() else self._spread_out(y, found)

    def _spread_out(self, y: Array, found: Array) -> Array:
        """A diffuse signal is below any level with probability one half."""
        ends = np.where(y == np.inf, 1, np.where((y == -np.inf) | ((found == 0) & (y <= 0) & self._positive), 0, 0.5))
        return np.where(np.isnan(y), np.nan, np.where(self._diffuse, ends, found))

    @property
    def _positive(self) -> bool:
        family = getattr(self._dynamics, "family", None)
        return family is not None and (family.discrete or isinstance(family, Gamma))

    def _quantile(self, q: float) -> Array:
        if self._mixtures[0].family is None:
            found = np.array(
                [np.quantile(m.points, q, axis=1, weights=m.weights, method="inverted_cdf") for m in self._mixtures]
            )
        elif self._diffuse.all():
            found = self._mean
        else:
            quick = None if self._discrete or self._diffuse.any() else self._secant_quantile(q)
            found = super()._quantile(q) if quick is None else quick
        end = self._mean if q == 0.5 else np.inf if q > 0.5 else 0.0 if self._positive else -np.inf
        return np.where(self._diffuse | np.isnan(found), end, found) + 0.0  # NaN is overflow; the sum clears -0.0

    def _secant_quantile(self, q: float) -> Array | None:
        """On the normal scale a smooth cdf is nearly straight, and a few secant steps find the quantile, or give up."""
        from scipy.special import ndtri

        with np.errstate(all="ignore"):
            target, step = ndtri(q), np.sqrt(self._var)
            y, last_error = self._mean + target * step, None
            for _ in range(_SECANT_STEPS):
                error = ndtri(self._cdf(y)) - target
                settled = abs(error) < 1e-9
                if settled.all() or not np.isfinite(error).all():
                    return y if settled.all() else None
                step = np.where(settled, 0, error * (-step if last_error is None else step / (last_error - error)))
                y, last_error = y + step, error
        return None

    def _paths(self, n: int, rng: np.random.Generator) -> Array:
        if self._diffuse.any():
            raise ModelError(
                "the forecast is still diffuse, so it has no paths; take more data first, or give initial="
            )
        chosen, key = rng.choice(self._weights.size, n, p=self._weights / self._weights.sum()), root_key(rng)
        dynamics, state = _for_particles(self._dynamics, chosen), self._state.take(chosen, axis=1)
        paths = np.empty((n, *self._mean.shape))
        for h, step in enumerate(self._rows):
            key += PURPOSES
            state = dynamics.move(state, step, key, first=h == 0 and not self._started)
            paths[:, h] = dynamics.sample_y(state, step, key + 1).T
        return paths
