"""Quantiles from a cdf that is costly to evaluate."""

from collections.abc import Callable

import numpy as np

from streamssm.core.types import Array

_ROUNDS = 400
_PRECISION = 1e-9  # of the standard deviation, or of the quantile itself if that is smaller


def invert_cdf(cdf: Callable[[Array], Array], q: float, mean: Array, var: Array, discrete: bool) -> Array:
    """The least y at which each entry's cdf reaches q.

    On the scale of normal scores most cdfs are nearly straight, so secants converge in a few steps. They stay inside a
    bracket, which is halved whenever they do not.
    """
    from scipy.special import ndtri

    q = min(max(q, 1e-300), 1 - 1e-15)
    target, centre, sd = ndtri(q), np.where(np.isfinite(mean), mean, 0.0), np.sqrt(var)
    width = np.where(np.isfinite(sd) & (sd > 0), sd, np.where(centre != 0, abs(centre), 1.0))
    low, high = np.full(centre.shape, -np.inf), np.full(centre.shape, np.inf)
    y, before, last_miss, stride = centre + target * width, np.nan * centre, np.nan * centre, np.inf * width
    with np.errstate(all="ignore"):
        for attempt in range(_ROUNDS):
            y = np.round(y) if discrete else y
            level = cdf(y)
            low, high = np.where(level < q, np.maximum(low, y), low), np.where(level >= q, np.minimum(high, y), high)
            gap = np.maximum(1 if discrete else _PRECISION * np.minimum(width, abs(y)), 4 * np.spacing(abs(y)))
            done = (high - low <= gap) | np.isnan(level)
            if done.all():
                break
            miss = ndtri(np.clip(level, 0, 1)) - target
            move = -miss * ((y - before) / (miss - last_miss) if attempt else width)
            move = np.where(level < q, np.maximum(move, 0.6 * gap), np.minimum(move, -0.6 * gap))
            reach = np.maximum(width, gap) * 2.0**attempt
            useful = np.isfinite(miss - last_miss) if attempt else np.isfinite(miss)
            useful &= (low < y + move) & (y + move < high) & (abs(move) <= reach) & (attempt % 8 < 7)
            useful &= (abs(move) < stride) | np.isinf(high - low)
            blind = np.where(np.isinf(high), low + reach, np.where(np.isinf(low), high - reach, (low + high) / 2))
            before, last_miss, y = y, miss, np.where(done, y, np.where(useful, y + move, blind))
            stride = abs(y - before)
    return np.where(np.isnan(level), np.nan, high + 0.0)  # never -0
