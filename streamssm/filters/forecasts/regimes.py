"""A mixture of the forecasts that hold in each regime, of any families."""

from collections.abc import Sequence

import numpy as np

from streamssm.core.types import Array
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.forecasts.family import FamilyForecast, Paths
from streamssm.filters.handle import cdf_of, quantile_of

_WIDE = 1e6  # a variance this many times the squared mean


class RegimeMixture(FamilyForecast):
    """`weights` is (len(parts), horizon), and `regime_probs` is (horizon, n_regimes). A regime may have many parts."""

    def __init__(
        self, parts: Sequence[Forecast], weights: Array, regime_probs: Array, paths: Paths | None, diffuse: Array
    ) -> None:
        self._parts, self._weights, self.regime_probs = parts, weights[..., None], regime_probs
        moments = np.reshape([(part.mean, part.var) for part in parts], (len(parts), 2, *diffuse.shape))
        with np.errstate(over="ignore", invalid="ignore"):
            mean = self._average(moments[:, 0])
            var = self._average(moments[:, 1] + (moments[:, 0] - mean) ** 2)
        super().__init__(None, mean, var, parts[0].rows, paths, diffuse, None)
        self._discrete = parts[0].discrete
        self._low, self._high = self._quantiles(0).min(axis=0), self._quantiles(1).max(axis=0)

    def _average(self, each: Array) -> Array:
        return np.where(self._weights > 0, self._weights * each, 0).sum(axis=0)

    def _quantiles(self, q: float) -> Array:
        with np.errstate(invalid="ignore"):
            return np.array([quantile_of(part, q) for part in self._parts])

    def _mixed_cdf(self, y: Array) -> Array:
        return self._average(np.array([cdf_of(part, y) for part in self._parts]))

    def _search_start(self) -> tuple[Array, Array]:
        """A lognormal's moments can lie far beyond its usual quantiles; the parts' own then show where to look."""
        with np.errstate(over="ignore", invalid="ignore"):
            if (self._var < _WIDE * (1 + np.square(self._mean))).all():
                return self._mean, self._var
            low, high = (np.nan_to_num(self._average(self._quantiles(q)), posinf=0, neginf=0) for q in (0.16, 0.84))
        return (low + high) / 2, np.square(high - low) / 4 + self._discrete
