"""Forecasts that are mixtures over regimes."""

import math

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.filters.forecasts.base import Forecast, GaussianForecast, normal_cdf, normal_quantile
from streamssm.filters.forecasts.family import FamilyForecast, Paths
from streamssm.filters.forecasts.quantiles import invert_cdf
from streamssm.filters.gaussian.laplace.mixture import MixtureForecast
from streamssm.filters.handle import cdf_of, quantile_of
from streamssm.models.regimes import Regimes
from streamssm.models.systems.switching import SwitchingSystem

_WIDE = 1e6  # a variance this many times the mean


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


class FamilyRegimeForecast(FamilyForecast):
    """The same for any families: each branch is its regime's family, averaged over a Gaussian signal."""

    def __init__(self, system: SwitchingSystem, values: Batch, ahead: Array, rows: Rows, paths: Paths | None) -> None:
        count = len(system.regimes)
        branches = ahead.reshape(len(ahead), count, count, -1)
        self.regime_probs = branches[..., 0].sum(axis=2)
        if not system.state_dim:  # the regime before makes no difference
            branches = branches[:, :, :1].copy()
            branches[:, :, 0, 0] = self.regime_probs
        self._parts, weights, unbounded = list[Forecast](), [], []
        for (regime, own), into in zip(system.split(values), branches.transpose(1, 2, 0, 3), strict=True):
            p = regime.obs_arguments(own, rows)
            for branch in into[into[..., 0].any(axis=1)]:
                mean, var = np.split(np.where(branch[:, :1] > 0, branch[:, 1:], 0), 2, axis=1)
                self._parts.append(
                    GaussianForecast(mean, var, rows, None)
                    if regime.is_gaussian
                    else MixtureForecast(regime.obs, p, mean, var, rows, None)
                )
                weights.append(branch[:, :1])
                unbounded.append(np.isinf(var))
        self._weights = np.array(weights)
        means, variances = np.reshape(
            [(p.mean, p.var) for p in self._parts], (len(weights), 2, len(rows), -1)
        ).swapaxes(0, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = self._average(means)
            var = self._average(variances + (means - mean) ** 2)
        var = np.where(np.isnan(var) & ~np.isnan(mean), np.inf, var)
        super().__init__(system.regimes[0].obs, mean, var, rows, paths, np.array(unbounded).any(axis=0), None)
        self._low, self._high = self._quantiles(0).min(axis=0), self._quantiles(1).max(axis=0)

    def _average(self, each: Array) -> Array:
        return np.where(self._weights > 0, self._weights * each, 0).sum(axis=0)

    def _quantiles(self, q: float) -> Array:
        return np.array([quantile_of(part, q) for part in self._parts])

    def _mixed_cdf(self, y: Array) -> Array:
        return self._average(np.array([cdf_of(part, y) for part in self._parts]))

    def _search_start(self) -> tuple[Array, Array]:
        """A lognormal's moments can lie far beyond its usual quantiles; the branches' own then show where to look."""
        if (self._var < _WIDE * (1 + abs(self._mean))).all():
            return self._mean, self._var
        low, high = (self._average(self._quantiles(q)) for q in (0.16, 0.84))
        return (low + high) / 2, np.square(high - low) / 4 + self._discrete


def regime_forecast(system: Regimes, values: Batch, ahead: Array, rows: Rows, paths: Paths | None) -> Forecast:
    """From what a pass over the rows has kept as `ahead`."""
    if isinstance(system, SwitchingSystem) and not system.is_gaussian:
        return FamilyRegimeForecast(system, values, ahead, rows, paths)
    return RegimeForecast(ahead, math.isqrt(ahead.shape[1] // (1 + 2 * system.obs_dim)), rows, paths)
