"""Student t forecasts."""

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.types import Array
from streamssm.filters.forecasts.base import GaussianForecast
from streamssm.filters.forecasts.family import Paths


def noise_mean(df: Array, total: Array) -> Array:
    """The mean of an inverse gamma variance with these degrees of freedom and sum of squares."""
    return np.where(df > 2, total / np.where(df > 2, df - 2, 1), np.inf)


def times(relative: Array, variance: Array) -> Array:
    """A variance in units of another; what is 0 stays 0, and what is diffuse stays so."""
    with np.errstate(invalid="ignore"):
        return np.where((relative == 0) | np.isinf(relative), relative, relative * variance)


class StudentForecast(GaussianForecast):
    """Normal with `relative` times a variance that is inverse gamma. All arrays are (n, 1)."""

    def __init__(self, mean: Array, relative: Array, df: Array, total: Array, rows: Rows, paths: Paths | None) -> None:
        super().__init__(mean, times(relative, noise_mean(df, total)), rows, paths)
        self._df = np.where(df > 0, df, 1)
        self._scale = np.sqrt(times(relative, np.where((total > 0) | (df > 2), total / self._df, np.inf)))

    def _quantile(self, q: float) -> Array:
        from scipy.special import stdtrit

        score = stdtrit(self._df, q) if 0 < q < 1 else np.copysign(np.inf, q - 0.5)
        with np.errstate(invalid="ignore"):
            return np.where((self._scale == 0) | (q == 0.5), self._mean, self._mean + score * self._scale)

    def _cdf(self, y: Array) -> Array:
        from scipy.special import stdtr

        with np.errstate(divide="ignore", invalid="ignore"):
            smooth = stdtr(self._df, (y - self._mean) / self._scale)
        return np.where((self._scale == 0) | np.isinf(y), y >= self._mean, smooth)
