"""A rough split of a series into seasons, effects, outliers, level shifts and the rest.

It guides the estimation of variances and sets the width of priors. The filters estimate every effect again, exactly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.models.components.base import Component
from streamssm.models.components.intervention import Intervention
from streamssm.models.components.seasonal import Seasonal
from streamssm.offline.automatic.periods import waves

THRESHOLD = 5.0  # standard deviations, for an outlier or a level shift
_AT_THE_END = 1.5  # times as many for the last values, which may be the start of a shift
_NEIGHBOURS, _ROUNDS, _MOST_SHIFTS, _FEWEST = 3, 6, 5, 12
_LASTING, _MOST_MISSING = 28, 0.1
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


def step_effects(index: Array, shifts: Sequence[float]) -> list[Effect]:
    return [Effect(Intervention(at, name=f"shift{j}"), (index >= at)[:, None] * 1.0) for j, at in enumerate(shifts)]


def find_breaks(z: Array, index: Array, period: int, effects: Sequence[Effect]) -> tuple[Array, list[float]]:
    """The rows of outliers, and the positions of level shifts.

    As in Chen and Liu (1993), the largest are taken out and the rest is estimated again, until none stands out. An
    outlier lies far from the values on both sides of it. At a shift, the values after it lie far from those before.
    """
    z, outliers, shifts = z.copy(), list[int](), list[float]()
    most = max(3, len(z) // 50)
    for _ in range(_ROUNDS):
        parts = Decomposition(z, index, period, [*effects, *step_effects(index, shifts)])
        if parts.n_free < _FEWEST:
            break
        spikes, jumps = _break_scores(parts)
        spikes, jumps = spikes * (len(outliers) < most), jumps * (len(shifts) < _MOST_SHIFTS)
        jumps[np.isin(parts.index, shifts)] = 0.0
        for t in np.flatnonzero(jumps >= THRESHOLD).tolist():
            jumps[t] *= _lasts(parts.rest, t)
        if (highest := max(spikes.max(), jumps.max())) < THRESHOLD:
            break
        if spikes.max() < highest:
            shifts.append(float(parts.index[jumps.argmax()]))
        worst = np.argsort(-spikes)[: most - len(outliers)]
        outliers += parts.seen[worst[spikes[worst] >= max(THRESHOLD, 0.6 * highest)]].tolist()
        z[outliers] = np.nan
    return np.array(sorted(outliers), int), sorted(shifts)


def _lasts(x: Array, t: int) -> bool:
    """Whether the move into x[t] holds for as long as can be seen, up to `_LASTING` values, and is no burst."""
    before, after = np.median(x[max(t - _LASTING, 0) : t]), np.median(x[t : t + _LASTING])
    return bool((after - before) / (x[t] - x[t - 1]) > 0.6)


def _break_scores(parts: Decomposition) -> tuple[Array, Array]:
    """How far each value stands out as a spike and as the first after a shift, in standard deviations."""
    k, n = _NEIGHBOURS, len(parts.rest)
    moves = np.diff(parts.rest)
    x = parts.rest - np.median(moves / np.maximum(np.diff(parts.index), 1)) * parts.index
    padded = np.concatenate([x[k:0:-1], x, x[-2 : -k - 2 : -1]])
    medians = np.sort(np.lib.stride_tricks.sliding_window_view(padded, k), axis=1)[:, k // 2]
    before, after = x - medians[:n], x - medians[k + 1 :]
    spikes = np.where(before * after > 0, np.minimum(abs(before), abs(after)), 0.0)
    spikes[-2:] /= _AT_THE_END
    jumps = np.minimum(abs(medians[k:-1] - medians[:n]), abs(np.diff(x, prepend=x[0])))
    # Across a long gap, a small error in the slope that x is rid of would itself make a jump.
    jumps[1:] = np.where(parts.long_gaps, np.minimum(jumps[1:], abs(moves)), jumps[1:])
    jumps[:k] = jumps[n - k + 1 :] = 0.0
    # The largest errors count as the next largest, so that a break does not hide itself.
    errors = np.sort(abs(before))
    sd = np.sqrt(np.sum(np.minimum(errors, errors[-max(4, n // 25)]) ** 2) / parts.n_free) * 1.1
    sd = max(sd, 1e-6 * errors[-1], 1e-9 * abs(x).max(), 1e-300)
    return spikes / sd, jumps / sd
