"""Tests that residuals are independent standard normals (Durbin and Koopman 2012, section 2.12).

Residuals are (n, series), with NaN where there is none. A test of too few of them gives NaN.
"""

from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array


class Test(NamedTuple):
    """A statistic and its p-value: floats, or one for each series. `df` is its degrees of freedom, if it has any."""

    statistic: Array | float
    pvalue: Array | float
    df: Array | float | None = None


def _counts(residuals: Array) -> Array:
    counts = np.count_nonzero(~np.isnan(residuals), axis=0)
    return np.where(counts > 2, counts, np.nan)


def _centred(residuals: Array) -> Array:
    """With 0 where there is none."""
    return np.where(np.isnan(residuals), 0.0, residuals - np.nansum(residuals, axis=0) / _counts(residuals))


def shape_moments(residuals: Array) -> tuple[Array, Array]:
    """Skewness and kurtosis; the latter is 3 for a normal law."""
    second, third, fourth = ((_centred(residuals) ** power).sum(axis=0) / _counts(residuals) for power in (2, 3, 4))
    return third / second**1.5, fourth / second**2


def normality(residuals: Array) -> Test:
    """Bowman and Shenton's (1975) test, also named after Jarque and Bera."""
    skewness, kurtosis = shape_moments(residuals)
    statistic = _counts(residuals) * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)
    return Test(statistic, np.exp(-statistic / 2), np.full(len(statistic), 2))


def heteroscedasticity(residuals: Array) -> Test:
    """The last third's sum of squares over the first third's, against F on both sides."""
    from scipy.special import fdtr

    squares = [series[~np.isnan(series)] ** 2 for series in residuals.T]
    thirds = np.array([round(len(series) / 3) for series in squares])
    statistic = np.array([s[len(s) - h :].sum() / s[:h].sum() for s, h in zip(squares, thirds, strict=True)])
    return Test(statistic, 2 * fdtr(thirds, thirds, np.minimum(statistic, 1 / statistic)), thirds)


def autocorrelations(residuals: Array, lags: int) -> tuple[Array, Array]:
    """At lags 1 to `lags` (lags, series), and the number of pairs behind each. Gaps keep their places."""
    centred, seen = _centred(residuals), ~np.isnan(residuals)
    products = np.array([(centred[lag:] * centred[:-lag]).sum(axis=0) for lag in range(1, lags + 1)])
    pairs = np.array([(seen[lag:] & seen[:-lag]).sum(axis=0) for lag in range(1, lags + 1)])
    return products / (centred**2).sum(axis=0), pairs


def ljung_box(residuals: Array, lags: int, fitted: int) -> Test:
    """Ljung and Box's (1978) test; each of the `fitted` parameters of the dynamics takes a degree of freedom."""
    from scipy.special import chdtrc

    (acf, pairs), n = autocorrelations(residuals, lags), _counts(residuals)
    statistic = n * (n + 2) * (acf**2 / np.maximum(pairs, 1)).sum(axis=0)
    df = np.maximum((pairs > 0).sum(axis=0) - fitted, 0)
    return Test(statistic, np.where(df > 0, chdtrc(df, statistic), np.nan), df)


def durbin_watson(residuals: Array) -> Test:
    """Near 2 without autocorrelation. The p-value is two-sided, from the large-sample law N(2, 4 / n)."""
    from scipy.special import ndtr

    series = [own[~np.isnan(own)] for own in residuals.T]
    statistic = np.array([(np.diff(own) ** 2).sum() / (own**2).sum() for own in series])
    return Test(statistic, 2 * ndtr(-abs(statistic - 2) * np.sqrt(_counts(residuals)) / 2))
