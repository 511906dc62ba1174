"""Forecasts that are mixtures of Gaussians."""

from collections.abc import Callable

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Array
from streamssm.filters.forecasts.base import Forecast, normal_cdf, normal_quantile
from streamssm.filters.forecasts.quantiles import invert_cdf


class RegimeForecast(Forecast):
    """A mixture over the last two regimes at each step. `regime_probs` is (horizon, n_regimes).

    Earlier regimes are collapsed, which keeps the mean and the variance exact; `sample` collapses nothing.
    """

    def __init__(self, ahead: Array, count: int, rows: Rows, paths: Callable[..., Array] | None = None) -> None:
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
