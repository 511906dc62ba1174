"""Forecasts that are mixtures over regimes."""

import math

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.filters.forecasts.base import Forecast, GaussianForecast, normal_cdf, normal_quantile
from streamssm.filters.forecasts.family import Paths
from streamssm.filters.forecasts.quantiles import invert_cdf
from streamssm.filters.forecasts.regimes import RegimeMixture
from streamssm.filters.gaussian.laplace.mixture import MixtureForecast
from streamssm.models.regimes import Regimes
from streamssm.models.systems.switching import SwitchingSystem


class RegimeForecast(Forecast):
    """A mixture over the last two regimes at each step. `regime_probs` is (horizon, n_regimes).

    Earlier regimes are collapsed, which keeps the mean and the variance exact; `sample` collapses nothing.
    """

    def __init__(self, ahead: Array, count: int, rows: Rows, paths: Paths | None = None) -> None:
        branches = ahead.reshape(len(ahead), count * count, -1)
        self._weights, self._draw = branches[..., :1], paths
        self._means, self._vars = np.split(np.where(self._weights > 0, branches[..., 1:], 0), 2, axis=2)
        self.regime_probs = self._weights.reshape(-1, count, count).sum(axis=2)
        mean = (self._weights * self._means).sum(axis=1)
        super().__init__(mean, (self._weights * (self._vars + (self._means - mean[:, None]) ** 2)).sum(axis=1), rows)

    def _cdf(self, y: Array) -> Array:
        return np.minimum((self._weights * normal_cdf(self._means, self._vars, y[:, None])).sum(axis=1), 1)

    def _quantile(self, q: float) -> Array:
        is_open = np.isinf(self._var)
        found = invert_cdf(lambda y: np.where(is_open, np.nan, self._cdf(y)), q, self._mean, self._var, False)
        return np.where(is_open, normal_quantile(self._mean, self._var, q), found)

    def _paths(self, n: int, rng: np.random.Generator) -> Array:
        if self._draw is None or np.isinf(self._var).any():
            raise ModelError(
                "the forecast is still diffuse, so it has no paths; take more data first, or give initial="
            )
        return self._draw(n, rng)


def _of_families(system: SwitchingSystem, values: Batch, ahead: Array, rows: Rows, paths: Paths | None) -> Forecast:
    """Each branch is its regime's family, averaged over a Gaussian signal."""
    count = len(system.regimes)
    branches = ahead.reshape(len(ahead), count, count, -1)
    probs = branches[..., 0].sum(axis=2)
    if not system.state_dim:  # the regime before makes no difference
        branches = np.concatenate([probs[..., None, None], branches[:, :, :1, 1:]], axis=3)
    parts, weights = list[Forecast](), []
    for (regime, own), into in zip(system.split(values), branches.transpose(1, 2, 0, 3), strict=True):
        p = regime.obs_arguments(own, rows)
        for branch in into[into[..., 0].any(axis=1)]:
            mean, var = np.split(np.where(branch[:, :1] > 0, branch[:, 1:], 0), 2, axis=1)
            parts.append(
                GaussianForecast(mean, var, rows, None)
                if regime.is_gaussian
                else MixtureForecast(regime.obs, p, mean, var, rows, None)
            )
            weights.append(branch[:, 0])
    diffuse = np.logical_or.reduce(np.isinf(branches[..., 1 + system.obs_dim :]), axis=(1, 2))
    return RegimeMixture(parts, np.array(weights), probs, paths, diffuse)


def regime_forecast(system: Regimes, values: Batch, ahead: Array, rows: Rows, paths: Paths | None) -> Forecast:
    """From what a pass over the rows has kept as `ahead`."""
    if isinstance(system, SwitchingSystem) and not system.is_gaussian:
        return _of_families(system, values, ahead, rows, paths)
    return RegimeForecast(ahead, math.isqrt(ahead.shape[1] // (1 + 2 * system.obs_dim)), rows, paths)
