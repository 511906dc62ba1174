"""Forecasts that mix a family over a weighted set of signals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamssm._types import Array, Batch
from streamssm.filters.forecast import Forecast
from streamssm.models.families import Family
from streamssm.models.rows import Rows


class Mixture(NamedTuple):
    """One step's law: the family at each of the `signals` (signal_dim, k), with its arguments `p`."""

    signals: Array
    weights: Array
    p: Batch


class WeightedForecast(Forecast):
    """`paths(n, rng)` draws joint paths (n, horizon, obs_dim)."""

    def __init__(
        self, family: Family, steps: list[Mixture], rows: Rows, paths: Callable[[int, np.random.Generator], Array]
    ) -> None:
        self._family, self._steps, self._draw = family, steps, paths
        mean, var = np.array([self._moments(step) for step in steps]).swapaxes(0, 1)
        super().__init__(mean, np.where(np.isnan(var), np.inf, var), rows, family.discrete)

    def _moments(self, step: Mixture) -> tuple[Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            means, variances = self._family.moments(step.signals, step.p)
            mean = means @ step.weights
            return mean, (variances + np.square(means - mean[:, None])) @ step.weights

    def _cdf(self, y: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            pairs = zip(self._steps, y, strict=True)
            below = [self._family.cdf(value[:, None], step.signals, step.p) @ step.weights for step, value in pairs]
        return np.where(np.isnan(y), np.nan, np.minimum(below, 1))

    def _paths(self, n: int, rng: np.random.Generator) -> Array:
        return self._draw(n, rng)
