"""A rough split of a series into seasons, effects and the rest.

It guides the estimation of variances and sets the width of priors. The filters estimate every effect again, exactly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.models.components.base import Component
from streamssm.models.components.seasonal import Seasonal
from streamssm.offline.automatic.periods import waves

_MOST_MISSING = 0.1
_LONG_GAP = 28  # times the usual one


class Effect(NamedTuple):
    """A component with constant states, and its design (n, states) at the rows of the series."""

    component: Component
    design: Array


class Decomposition:
    """z = rest + season + effects, by least squares on the steps between the observed values of z.

    `index` holds the rows' positions. The `period` is whole, and 1 for no season. `core` is z without the effects, one
    value a step: a few gaps are interpolated, and many are closed up, so that its values are on average `stride` steps
    apart. The move across one of the `long_gaps` says nothing of the size of a step, so the mean step takes its place.
    """

    def __init__(self, z: Array, index: Array, period: int, effects: Sequence[Effect]) -> None:
        self.period, self.effects, self.seen = period, effects, np.flatnonzero(~np.isnan(z))
        z, self.index = z[self.seen], index[self.seen]
        self.harmonics = range(1, period // 2 + 1)
        blocks = [waves(self.index, period, self.harmonics), *(effect.design[self.seen] for effect in effects)]
        design, widths = np.hstack(blocks), [block.shape[1] for block in blocks]
        changes = np.diff(np.column_stack([design, self.index]), axis=0)
        # Regular gaps can hold a wave still, and a fit to its rounding errors would be huge.
        is_wave = np.repeat([True, *(isinstance(effect.component, Seasonal) for effect in effects)], widths)
        changes[:, np.flatnonzero(is_wave & (abs(changes[:, :-1]).max(axis=0, initial=0) < 1e-8))] = 0.0
        coef = _ridge(changes, np.diff(z))[:-1]
        self.season, *self.coefs = np.split(coef, np.cumsum(widths)[:-1])
        self.rest = z - design @ coef
        self.n_free = max(len(z) - 2 - int(design.any(axis=0).sum()), 1)
        gaps, moves, closed = np.diff(self.index), np.diff(self.rest), self.rest
        self.long_gaps = gaps > _LONG_GAP
        if self.long_gaps.any():
            self.long_gaps &= gaps > _LONG_GAP * np.median(gaps)
            moves[self.long_gaps] = moves[~self.long_gaps].mean()
            closed = self.rest[0] + np.append(0.0, moves.cumsum())
        steps = np.arange(self.index[0], self.index[-1] + 0.5) if np.ptp(self.index) < 2 * len(z) else None
        if steps is None or not len(z) <= len(steps) <= len(z) / (1 - _MOST_MISSING):
            steps, rest = np.arange(len(z)), closed
            usual = gaps[~self.long_gaps]
            self.stride = float(usual.mean()) if usual.any() else 1.0
        else:
            rest, self.stride = np.interp(steps, self.index, self.rest), 1.0
        self.core = rest + (waves(steps, period, self.harmonics) @ self.season if period > 1 else 0.0)
        self.slope = float(_ridge((self.index - self.index.mean())[:, None], self.rest - self.rest.mean())[0])
        self.step_var = float(moves.var() * len(z) / self.n_free) if len(z) > 1 else 0.0

    @property
    def is_patchy(self) -> bool:
        """Whether many steps have no value, or some point of the season has never had one."""
        return self.stride > 1 / (1 - _MOST_MISSING) or len(np.unique(self.index % self.period)) < self.period


def _ridge(design: Array, y: Array) -> Array:
    """Least squares, with just enough of a penalty to settle columns that are 0 or collinear."""
    normal = design.T @ design
    normal[np.diag_indices_from(normal)] += 1e-10 * normal.diagonal() + ~design.any(axis=0)
    return np.linalg.solve(normal, design.T @ y)
