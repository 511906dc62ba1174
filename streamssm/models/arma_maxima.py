"""The local maxima of an ARMA likelihood, from which fits start. There are often several."""

import math
from collections.abc import Mapping
from functools import cache
from itertools import accumulate

import numpy as np

from streamssm.core.types import Array
from streamssm.kernels.arma import LIMIT, marquardt
from streamssm.models.transforms import coefficients, partial_autocorrelations

NAMES = ("ar", "seasonal_ar", "ma", "seasonal_ma")
_SIGNS = (1, 1, -1, -1)
_ROUGH, _FINE = 1e-3, 1e-10
_MOST_ROWS = 5_000
_DISTINCT = 0.02  # in log-likelihood


@cache
def _factors(p: int, q: int) -> list[tuple[Array, Array]]:
    """AR and MA factors that all but cancel: each such pair fits one peak or dip of the sample spectrum."""
    pairs: list[tuple[list[float], list[float]]] = [([], [root]) for root in (0.95, -0.95) if q]
    if p and q:
        pairs += [([sign * a], [sign * b]) for sign in (1, -1) for a, b in [(0.9, 0.99), (0.95, 0.8), (0.5, 0.6)]]
    for angle in np.pi * np.linspace(0.02, 0.98, 14) if min(p, q) > 1 else []:
        for sizes in [(0.9, 0.99), (0.96, 0.88)]:
            top, bottom = ([2 * size * math.cos(angle), -(size**2)] for size in sizes)
            pairs.append((top, bottom))
    return [(np.append(1.0, np.negative(top)), np.append(1.0, np.negative(bottom))) for top, bottom in pairs]


def _with_factor(partial: Array, factor: Array) -> Array:
    """Its highest lags give way to the factor."""
    if len(factor) == 1 or len(partial) == 1:
        return partial if len(factor) == 1 else -factor[1:]
    kept = coefficients(partial[: len(partial) + 1 - len(factor)])
    return partial_autocorrelations(-np.convolve(np.append(1.0, -kept), factor)[1:]).clip(-LIMIT, LIMIT)


def arma_scratch(counts: list[int], period: int) -> Array:
    """The `work` array of the ARMA kernels. Its last row is spare."""
    size = max(sum(counts) + 1, 2 * max(counts[0] + counts[1] * period, counts[2] + counts[3] * period) + 1)
    return np.zeros((size + 6, size))


def _spans(counts: list[int]) -> list[slice]:
    ends = [0, *accumulate(counts)]
    return list(map(slice, ends, ends[1:]))


def partial_maxima(y: Array, counts: list[int], period: int, first: Array) -> list[tuple[float, Array]]:
    """Up to three maxima for the differenced series y, highest first: log-likelihoods and partial autocorrelations.

    `counts` holds the orders of `NAMES`, and `first` a guess at the partial autocorrelations.
    """
    y, k, orders = np.ascontiguousarray(y[-_MOST_ROWS:]), len(first), np.array([*counts, period])
    scratch = arma_scratch(counts, period), np.empty((k + 1, len(y))), np.empty((k + 1, k + 1))
    spans, first = _spans(counts), first.clip(-LIMIT, LIMIT)
    maxima = [(marquardt(first, orders, y, _ROUGH, *scratch), first)]
    for top, bottom in [spans[::2], spans[1::2]]:
        for factors in _factors(top.stop - top.start, bottom.stop - bottom.start):
            x = first.copy()
            x[top], x[bottom] = _with_factor(x[top], factors[0]), _with_factor(x[bottom], factors[1])
            maxima.append((marquardt(x, orders, y, _ROUGH, *scratch), x))
    found: list[tuple[float, Array]] = []
    for loglik, x in sorted((each for each in maxima if math.isfinite(each[0])), key=lambda each: -each[0]):
        if len(found) < 3 and not (found and loglik > found[-1][0] - _DISTINCT):
            found.append((loglik if found else marquardt(x, orders, y, _FINE, *scratch), x))
    return found


def named_coefficients(partial: Array, counts: list[int]) -> dict[str, Array]:
    """The coefficients with these partial autocorrelations, by their `NAMES`."""
    parts = zip(NAMES, _SIGNS, _spans(counts), counts, strict=True)
    return {name: sign * coefficients(partial[span]) for name, sign, span, count in parts if count}


def joined_partials(coefs: Mapping[str, Array]) -> Array:
    """The inverse of `named_coefficients`."""
    parts = zip(NAMES, _SIGNS, strict=True)
    return np.concatenate([partial_autocorrelations(sign * coefs[name]) for name, sign in parts if name in coefs])


def arma_maxima(y: Array, counts: list[int], period: int, first: Array) -> list[tuple[float, dict[str, Array]]]:
    """As `partial_maxima`, with coefficients by name."""
    return [(loglik, named_coefficients(x, counts)) for loglik, x in partial_maxima(y, counts, period, first)]
