"""Quick estimates from a series' moments, to start a search from. NaN is missing."""

import numpy as np

from streamssm.core.types import Array
from streamssm.models.transforms import coefficients, partial_autocorrelations

_MOST_PARTIAL = 0.97
_MOST_ROWS = 5_000


def step_variance(y: Array) -> Array:
    """For each column of y, the variance of the steps between its observed values; failing that, any size it has."""
    sizes = np.ones(y.shape[1])
    for j, series in enumerate(y.T):
        seen = series[series == series]
        steps = seen[1:] - seen[:-1]
        for values in (steps - steps.sum() / max(len(steps), 1), steps, seen):
            if (total := values @ values) > 0:
                sizes[j] = total / len(values)
                break
    return sizes


def differenced(y: Array, lags: list[int]) -> Array:
    for lag in lags:
        y = y[lag:] - y[:-lag]
    return y


def _centred(y: Array) -> Array:
    """With 0 where it is missing."""
    seen = ~np.isnan(y)
    return np.where(seen, y - y[seen].mean(), 0.0) if seen.any() else np.zeros(len(y))


def _lagged(y: Array, lags: Array) -> Array:
    places = np.arange(len(y))[:, None] - lags
    return np.where(places >= 0, y[places.clip(0)], 0.0)


def arma_estimates(y: Array, lags: dict[str, Array]) -> dict[str, Array]:
    """By the two regressions of Hannan and Rissanen (1982). `lags` has those of "ar", "seasonal_ma" and so on."""
    y = _centred(y[-_MOST_ROWS:])
    if len(y) < 3 * sum(map(len, lags.values())) + 4 or not y.any():
        return {name: np.zeros(len(own)) for name, own in lags.items()}
    shocks = y
    if any(name.endswith("ma") for name in lags):
        longest = max(own[-1] for own in lags.values())
        past = _lagged(y, np.arange(1, min(max(10, 2 * longest + 1), len(y) // 3, 60) + 1))
        shocks = y - past @ np.linalg.lstsq(past, y)[0]
    x = np.concatenate([_lagged(shocks if name.endswith("ma") else y, own) for name, own in lags.items()], axis=1)
    found = np.split(np.linalg.lstsq(x, y)[0], np.cumsum([len(own) for own in lags.values()])[:-1])
    signs = [-1 if name.endswith("ma") else 1 for name in lags]
    return {name: sign * _stationary(sign * coef) for name, sign, coef in zip(lags, signs, found, strict=True)}


def _stationary(coef: Array) -> Array:
    while not (abs(partial := partial_autocorrelations(coef)) < 1).all():
        coef = coef * 0.95 ** np.arange(1, len(coef) + 1)
    return coefficients(partial.clip(-_MOST_PARTIAL, _MOST_PARTIAL))


def spectral_peaks(y: Array, count: int) -> list[float]:
    """The periods at which the periodogram of the series' steps stands highest above its neighbourhood."""
    y = _centred(np.diff(y[-_MOST_ROWS:]))
    if len(y) < 12 or not y.any():
        return [4.0]
    power = abs(np.fft.rfft(y, 4 * len(y))) ** 2
    window = np.hanning(min(len(power), 81))
    logs, weights = np.log(power + 1e-9 * power.mean()), np.convolve(np.ones(len(power)), window, "same")
    power /= np.exp(np.convolve(logs, window, "same") / weights)
    peaks = 8 + np.flatnonzero((power[8:-1] > power[7:-2]) & (power[8:-1] >= power[9:]))
    return (4 * len(y) / peaks[np.argsort(-power[peaks])[:count]]).tolist() or [4.0]
