"""R-hat and effective sample size, on ranks of split chains (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021)."""

import numpy as np

from streamssm.core.types import Array


def _halves(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    from scipy.special import ndtri

    _, which, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - (counts - 1) / 2)[which].reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(chains: Array) -> tuple[float, float]:
    """Within the chains, and overall."""
    within, n = chains.var(axis=1, ddof=1).mean(), chains.shape[1]
    return within, within * (n - 1) / n + chains.mean(axis=1).var(ddof=1)


def r_hat(draws: Array) -> float:
    """Of draws (chain, draw): the worse of those for the centre and for the spread. NaN with under four draws."""
    if draws.shape[1] < 4:
        return np.nan
    chains = _halves(draws)
    pairs = [_variances(_normal_scores(values)) for values in (chains, abs(chains - np.median(chains)))]
    return float(max(np.sqrt(overall / within) if within > 1e-20 else np.inf for within, overall in pairs))


def effective_size(draws: Array) -> float:
    """The bulk effective sample size of draws (chain, draw), by Geyer's initial monotone sequence."""
    if draws.shape[1] < 4:
        return np.nan
    chains = _normal_scores(_halves(draws))
    (within, overall), n = _variances(chains), chains.shape[1]
    if not within > 1e-20:
        return 1.0
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * n)
    correlations = 1 - (within - np.fft.irfft(abs(spectrum) ** 2)[:, :n].mean(axis=0) / n) / overall
    correlations[0] = 1
    pairs = correlations[: n - n % 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
