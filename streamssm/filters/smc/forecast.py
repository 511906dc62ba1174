"""Forecasts from a cloud: mixtures over its particles, moved ahead."""

from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.forecasts.regimes import RegimeMixture
from streamssm.filters.forecasts.weighted import Mixture, WeightedForecast
from streamssm.filters.smc.algebra import is_shared, picked
from streamssm.filters.smc.conditional import ConditionalDynamics
from streamssm.filters.smc.dynamics import Dynamics
from streamssm.filters.smc.linear import LinearDynamics
from streamssm.filters.smc.switching import SwitchingDynamics
from streamssm.models.families import Family
from streamssm.particles import resample
from streamssm.particles._random import PURPOSES, root_key

# A scalar signal is pooled into bins, a 64th of its standard deviation wide in the middle and wider in the tails.
_BINS = 512
# Other clouds are thinned so that a forecast keeps about this many particles over all its steps.
_KEPT = 2**21
_Dynamics = TypeVar("_Dynamics", bound=Dynamics)


class Weighted(Protocol):
    """What a forecast reads of a filter's cloud or a learner's population."""

    started: bool

    @property
    def state(self) -> Array: ...
    def weights(self) -> Array: ...


class CloudForecast(WeightedForecast):
    """`dynamics` may hold each particle's own parameters. `key` fixes the draws, so a forecast can be repeated."""

    def __init__(self, dynamics: Dynamics, cloud: Weighted, directions: Array | None, rows: Rows, key: int) -> None:
        dynamics, state, weights = _alive(dynamics, cloud)
        paths = partial(_drawn_paths, dynamics, state, weights, cloud.started, rows)
        linear = dynamics if isinstance(dynamics, LinearDynamics | ConditionalDynamics) else None
        family = linear.family if linear and type(linear.family).cdf is not Family.cdf else None
        steps, moments, unbounded, key, system = [], [], [], root_key(key), dynamics.system
        for h, step in enumerate(rows):
            first, key = h == 0 and not cloud.started, key + PURPOSES
            state, directions = (
                dynamics.move(state, step, key, first=first),
                dynamics.diffuse_after(directions, step, first),
            )
            if linear and family:
                signals, p = linear.signal_law(state, step)
                mixture = Mixture(signals, weights, p)
            else:
                y = np.array(dynamics.sample_y(system.state_wrapping.wrapped(state), step, key + 1))
                mixture = Mixture(system.obs_wrapping.gathered(y, weights, wraps_mean=False), weights, {})
            if not np.isfinite(mixture.signals).all():
                raise DataError(f"the forecast overflows {h + 1} steps ahead")
            moments.append(mixture.moments(family))
            unbounded.append(_unbounded(dynamics, directions, step, len(moments[-1][0])))
            steps.append(_compressed(mixture, family is not None, max(_KEPT // len(rows), _BINS), key))
        super().__init__(family, steps, rows, paths, moments, np.array(unbounded))
        self._wrapping = system.obs_wrapping


def cloud_forecast(dynamics: Dynamics, cloud: Weighted, directions: Array | None, rows: Rows, key: int) -> Forecast:
    """A `CloudForecast`; or for a Switching model one for each regime, mixed, with their `regime_probs`."""
    if not isinstance(dynamics, SwitchingDynamics):
        return CloudForecast(dynamics, cloud, directions, rows, key)
    chain, state, weights = _alive(dynamics, cloud)
    paths = partial(_drawn_paths, chain, state, weights, cloud.started, rows)
    families = [None if type(each.family).cdf is Family.cdf else each.family for each in chain.regimes]
    steps: list[list[Mixture]] = [[] for _ in families]
    moments: list[list[tuple[Array, Array]]] = [[] for _ in families]
    probs, unbounded, key = [], [], root_key(key)
    for h, step in enumerate(rows):
        first, key = h == 0 and not cloud.started, key + PURPOSES
        state, directions = chain.move(state, step, key, first=first), chain.diffuse_after(directions, step, first)
        probs.append(chain.regime_probs(state, weights))
        unbounded.append(_unbounded(chain, directions, step, chain.system.obs_dim))
        for j, (regime, family) in enumerate(zip(chain.regimes, families, strict=True)):
            own = np.flatnonzero(state[-1] == j) if probs[-1][j] else np.zeros(1, np.intp)
            signals, p = regime.signal_law(state[:-1], step)
            signals, p = signals.take(own, axis=1), picked(p, own)
            if not np.isfinite(signals).all():
                raise DataError(f"the forecast overflows {h + 1} steps ahead")
            if family is None:
                signals, p = np.reshape(regime.family.sample(signals, p, regime.rng(key + 7)), (-1, own.size)), {}
            mixture = Mixture(signals, weights[own] / weights[own].sum(), p)
            moments[j].append(mixture.moments(family))
            steps[j].append(_compressed(mixture, family is not None, max(_KEPT // len(rows), _BINS), key))
    parts = [WeightedForecast(family, steps[j], rows, paths, moments[j]) for j, family in enumerate(families)]
    return RegimeMixture(parts, np.transpose(probs), np.array(probs), paths, np.array(unbounded))


def _alive(dynamics: _Dynamics, cloud: Weighted) -> tuple[_Dynamics, Array, Array]:
    """The dynamics, states and weights of the particles that have any weight."""
    weights = cloud.weights()
    alive = np.flatnonzero(weights)
    return _for_particles(dynamics, alive), cloud.state.take(alive, axis=1), weights[alive]


def _unbounded(dynamics: Dynamics, directions: Array | None, step: Step, obs_dim: int) -> Array:
    if directions is None:
        return np.zeros(obs_dim, bool)
    entries = dynamics.diffuse_entries(directions, step)
    return entries if len(entries) == obs_dim else np.full(obs_dim, entries.any())


def _compressed(mixture: Mixture, has_family: bool, size: int, seed: int) -> Mixture:
    signals, weights, p = mixture
    if has_family and is_shared(p) and len(signals) == 1 and weights.size > _BINS:
        return Mixture(*_pooled(signals[0], weights), p)
    if weights.size <= size:
        return mixture
    kept = resample(weights, size, seed=seed)
    return Mixture(signals[:, kept], np.full(size, 1 / size), picked(p, kept))


def _pooled(signal: Array, weights: Array) -> tuple[Array, Array]:
    centre = signal @ weights
    errors = signal - centre
    scale = 4 * np.sqrt(np.square(errors) @ weights)
    if not 0 < scale < np.inf:
        return np.array([[centre]]), np.ones(1)
    bins = (_BINS / 2 * (1 + errors / (scale + abs(errors)))).astype(np.intp)
    mass, moment = np.bincount(bins, weights), np.bincount(bins, weights * errors)
    return centre + moment[None, mass > 0] / mass[mass > 0], mass[mass > 0]


def _for_particles(dynamics: _Dynamics, which: Array) -> _Dynamics:
    return dynamics if is_shared(dynamics.values) else dynamics.with_values(picked(dynamics.values, which))


def _drawn_paths(
    dynamics: Dynamics, state: Array, weights: Array, started: bool, rows: Rows, n: int, rng: np.random.Generator
) -> Array:
    chosen, key = rng.choice(weights.size, n, p=weights / weights.sum()), root_key(rng)
    dynamics, state, paths = _for_particles(dynamics, chosen), state.take(chosen, axis=1), []
    for h, step in enumerate(rows):
        key += PURPOSES
        state = dynamics.move(state, step, key, first=h == 0 and not started)
        paths.append(np.array(dynamics.sample_y(state, step, key + 1).T))
    return np.stack(paths, axis=1)
