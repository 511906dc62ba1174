"""How many particles make the estimate of a likelihood precise enough."""

import math
from collections.abc import Callable

import numpy as np

from streamssm.core.types import Array

_PILOTS = 32


def enough_particles(estimates: Callable[[int, int], Array], size: int, most: int, wanted: float) -> tuple[int, float]:
    """A size, from this one up, at which the estimated log-likelihood has at most the `wanted` variance; and that.

    `estimates(size, count)` gives independent estimates at one set of values. Their variance falls as 1 / size.
    """
    while True:
        logliks = estimates(size, _PILOTS)
        variance = float(logliks.var(ddof=1)) if np.isfinite(logliks).all() else math.inf
        if variance <= wanted or size >= most:
            return size, variance
        size = min(most, 16 * math.ceil(size * min(max(variance / wanted, 1.5), 8) / 16))
