"""Counts in several categories."""

from typing import Self

import numpy as np

from streamssm._jit.decorators import vectorised
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.families.base import Derivatives, Family
from streamssm.models.families.binomial import binomial_cdf, declare_trials, whole_trials
from streamssm.models.families.scalar import not_counts
from streamssm.models.families.shapes import log_choose
from streamssm.particles import exp, log
from streamssm.particles._maths import softplus
from streamssm.particles._weights import LOWEST_RANK, of_rank, rank


@vectorised
def add_multinomial(out: Array, signal: Array, counts: Array, scratch: Array) -> float:
    """out += log(N! / Π counts!) + Σ counts signal - N log(1 + Σ exp(signal)), N = Σ counts. Returns the largest."""
    total, constant, best = counts[-1], 0.0, LOWEST_RANK
    for i in range(out.size):
        scratch[i] = 0.0
    for j in range(len(signal)):  # the log of the sum of the odds, one category at a time
        count, logits = counts[j], signal[j]
        constant, total = constant + log_choose(total, count), total + count
        for i in range(out.size):
            scratch[i] += softplus(logits[i] - scratch[i])[0]
            out[i] += count * logits[i]
    for i in range(out.size):
        out[i] += constant - total * scratch[i]
        best = max(best, rank(out[i]))
    return of_rank(best)


class Multinomial(Family):
    """Counts in k categories, from a signal with k - 1 entries: the log odds of each category against the last.

    The likelihood takes each observation's own total as given, and leaves out a missing category.

    Parameters
    ----------
    trials : int or Input, default 1
        The total of a simulated or forecast observation. With 1, the forecast's mean holds the probabilities.
    name : str, default "obs"
        The prefix of its parameters' names.

    Examples
    --------
    >>> Multinomial().obs_dim(2)
    3
    """

    discrete = True

    def __init__(self, trials: Value = 1, *, name: str = "obs") -> None:
        super().__init__(name)
        declare_trials(self, trials)

    def for_signal(self, signal_dim: int) -> Self:
        return self

    def obs_dim(self, signal_dim: int) -> int:
        return signal_dim + 1

    def invalid(self, y: Array, p: Batch) -> tuple[Array, str] | None:
        return not_counts(y), "whole numbers of at least 0"

    def admits_vector(self, y: Array) -> bool:
        return type(self).invalid is Multinomial.invalid and all(k >= 0 and k.is_integer() for k in y.tolist())

    def log_density(self, y: Array, signal: Array, p: Batch) -> Array:
        if y.shape[1] == 1 and not np.isnan(y).any():
            out, signal = np.zeros(signal.shape[1]), np.require(signal, np.float64, ["C", "W"])
            add_multinomial(out, signal, y[:, 0].astype(np.float64), np.empty(out.size))
            return out
        from scipy.special import gammaln

        counts, (logits, odds) = np.nan_to_num(y), _odds(signal, y)
        total = counts.sum(axis=0)
        fit = counts[:, 0] @ logits if counts.shape[1] == 1 else (counts * logits).sum(axis=0)
        return fit - total * log(odds.sum(axis=0)) + (gammaln(total + 1) - gammaln(counts + 1).sum(axis=0))

    def derivatives(self, y: Array, signal: Array, p: Batch) -> Derivatives:
        counts, shares = np.nan_to_num(y), _shares(signal, y)[:-1]
        expected = counts.sum(axis=0) * shares
        curvature = expected[:, None] * (np.eye(len(signal))[..., None] - shares)
        return Derivatives(counts[:-1] - expected, -curvature, curvature)

    def rough_signal(self, y: Array, p: Batch) -> Array:
        return np.where(np.nansum(y, axis=0) > 0, np.log(y[:-1] + 0.5) - np.log(y[-1] + 0.5), np.nan)

    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        return rng.multinomial(whole_trials(p), _shares(signal).T).T.astype(np.float64)

    def moments(self, signal: Array, p: Batch) -> tuple[Array, Array]:
        shares = _shares(signal)
        return p["trials"] * shares, p["trials"] * shares * (1 - shares)

    def cdf(self, y: Array, signal: Array, p: Batch) -> Array:
        return binomial_cdf(y, p["trials"], 1 - _shares(signal))


def _odds(signal: Array, y: Array | None = None) -> tuple[Array, Array]:
    """Each category's log odds and odds against the likeliest; the odds of one that is missing from y are 0."""
    logits = np.zeros((len(signal) + 1, signal.shape[1]))
    logits[:-1] = signal
    if y is None or not np.isnan(y).any():
        logits -= logits.max(axis=0)
        return logits, exp(logits)
    kept = np.where(np.isnan(y) & ~np.isnan(y).all(axis=0), -np.inf, logits)
    peak = kept.max(axis=0)
    return logits - peak, exp(kept - peak)


def _shares(signal: Array, y: Array | None = None) -> Array:
    odds = _odds(signal, y)[1]
    return odds / odds.sum(axis=0)
