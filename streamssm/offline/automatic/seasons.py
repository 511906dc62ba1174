"""The components that carry the periods of a series."""

import math
from collections.abc import Sequence

import numpy as np

from streamssm.core.types import Array
from streamssm.models.components.seasonal import Seasonal
from streamssm.offline.automatic.decomposition import Decomposition, Effect
from streamssm.offline.automatic.periods import squares_explained, waves

_LONGEST_WHOLE = 48  # the longest period that gets a state for each of its steps
_FEWEST_HARMONICS, _MOST_HARMONICS = 3, 20


def seasonal_effects(z: Array, index: Array, periods: Sequence[float], on_grid: bool) -> tuple[int, list[Effect]]:
    """The period whose pattern may drift, or 1; and a fixed pattern of a few harmonics for each other period."""
    main = next((int(p) for p in periods if p <= _LONGEST_WHOLE and not p % 1 and on_grid), 1)
    taken, effects = [j / main for j in range(1, main // 2 + 1)], list[Effect]()
    for period in periods:
        free = [j for j in range(1, math.ceil(period / 2))[:200] if all(abs(j / period - f) > 1e-9 for f in taken)]
        if period != main and free:
            harmonics = _harmonics(Decomposition(z, index, main, effects), period, free[:_MOST_HARMONICS])
            taken += [j / period for j in harmonics]
            effects.append(Effect(Seasonal(period, 0.0, "trig", harmonics), waves(index, period, harmonics)))
    return main, effects


def _harmonics(parts: Decomposition, period: float, free: list[int]) -> list[int]:
    """The first few of the `free` harmonics, as many as Akaike's criterion chooses on the steps of the series."""
    free = free[: max(1, parts.n_free // 6)]
    steps = np.diff(np.column_stack([waves(parts.index, period, free), parts.rest]), axis=0)
    if len(steps) <= steps.shape[1]:
        return free[:1]
    gains = squares_explained(steps - steps.mean(axis=0))
    left = np.maximum(gains.sum() - gains.cumsum()[1::2], 1e-20 * gains.sum())
    count = int(np.argmin(len(steps) * np.log(left) + 4 * np.arange(len(left)))) + 1
    return free[: max(count, _FEWEST_HARMONICS)]
