"""The models that `auto` averages for intermittent demand."""

import itertools
import math

import numpy as np

from streamssm.core.types import Array
from streamssm.filters.intermittent import take_demand
from streamssm.models.intermittent import Intermittent
from streamssm.offline.automatic.result import Candidate

_DISCOUNTS = (0.8, 0.9, 0.97)  # the usual range of smoothing constants for such demand
_DAMPINGS = (1.0, 0.95)  # an item lives on, or is becoming obsolete (Teunter, Syntetos and Babai 2011)
_NEGLIGIBLE = 0.05  # of the largest weight


def demand_candidates(y: Array, dt: Array) -> list[Candidate]:
    """Each has the posterior mean of its dispersion, and a weight by its likelihood after the first demand."""
    first, grid = int(np.argmax(y > 0)), np.geomspace(0.05, max(20.0, np.nanmax(y)), 12)
    settings, out = list(itertools.product(_DISCOUNTS, _DAMPINGS)), np.empty((len(y), 3))
    logliks = np.empty((len(settings), len(grid)))
    for i, j in np.ndindex(logliks.shape):
        discount, damping = settings[i]
        take_demand(np.zeros(2), (discount, grid.item(j), damping), dt, y, out)
        logliks[i, j] = out[first + 1 :, 0].sum()
    posterior = np.exp(logliks - logliks.max())
    weights = posterior.sum(axis=1)
    weights *= weights >= _NEGLIGIBLE * weights.max()
    return [
        Candidate(
            f"intermittent, discount {discount}" + ", declining" * (damping < 1),
            Intermittent(discount, math.exp(own @ np.log(grid) / weight), damping),
            weight / weights.sum(),
            True,
        )
        for (discount, damping), own, weight in zip(settings, posterior, weights.tolist(), strict=True)
        if weight
    ]
