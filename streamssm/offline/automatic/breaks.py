"""Finding the outliers and level shifts of a series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.models.components.intervention import Intervention
from streamssm.offline.automatic.decomposition import Decomposition, Effect

THRESHOLD = 5.0  # standard deviations, for an outlier or a level shift
_AT_THE_END = 1.5  # times as many for the last values, which may be the start of a shift
_NEIGHBOURS, _ROUNDS, _MOST_SHIFTS, _FEWEST = 3, 6, 5, 12
_LASTING, _FEW_CYCLES = 28, 8
_MOST_OF_IT = 0.6  # the share of a move that must hold for it to last, or be undone for it to end
_GROSS, _FEWEST_OTHERS = 50, 4  # times the range of the other values, and how many of those must not be 0


class Breaks(NamedTuple):
    """The rows of outliers, and the positions of level shifts."""

    outliers: list[int]
    shifts: list[float]


def step_effects(index: Array, shifts: Sequence[float]) -> list[Effect]:
    return [Effect(Intervention(at, name=f"shift{j}"), (index >= at)[:, None] * 1.0) for j, at in enumerate(shifts)]


def find_breaks(z: Array, index: Array, period: int, effects: Sequence[Effect]) -> Breaks:
    """A season of few cycles takes up so much of a break that it hides it, so then one is also sought without it."""
    breaks = _search(z, index, period, effects)
    if not any(breaks) and period > 1 and np.sum(~np.isnan(z)) < _FEW_CYCLES * period:
        breaks = _beyond_the_season(_search(z, index, 1, effects), z, index, period, effects)
    return _with_recovery(breaks, z, index, period, effects)


def _search(z: Array, index: Array, period: int, effects: Sequence[Effect]) -> Breaks:
    """As in Chen and Liu (1993), the largest are taken out and the rest is estimated again, until none stands out.

    An outlier lies far from the values on both sides of it. At a shift, the values after it lie far from those before.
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
    return Breaks(sorted(outliers), sorted(shifts))


def _lasts(x: Array, t: int) -> bool:
    """Whether the move into x[t] holds for as long as can be seen, up to `_LASTING` values, and is no burst."""
    before, after = np.median(x[max(t - _LASTING, 0) : t]), np.median(x[t : t + _LASTING])
    return bool((after - before) / (x[t] - x[t - 1]) > _MOST_OF_IT)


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


def _beyond_the_season(found: Breaks, z: Array, index: Array, period: int, effects: Sequence[Effect]) -> Breaks:
    """The breaks `found` without the season, if they stand out beside it too. Peaks that recur belong to it."""
    phases = (index[found.outliers] % period).tolist()
    lone = [row for row, phase in zip(found.outliers, phases, strict=True) if phases.count(phase) == 1]
    if not any(breaks := Breaks(lone, found.shifts)):
        return breaks
    whole, rest = Decomposition(z, index, period, effects), _decomposed(breaks, z, index, period, effects)
    explained = whole.step_var * whole.n_free - rest.step_var * rest.n_free
    stand_out = explained > (len(lone) + len(found.shifts)) * THRESHOLD**2 * rest.step_var
    return breaks if stand_out else Breaks([], [])


def _with_recovery(breaks: Breaks, z: Array, index: Array, period: int, effects: Sequence[Effect]) -> Breaks:
    """Last values that undo a recent shift, as after a stock-out, are no outliers but the end of that shift."""
    (outliers, shifts), seen = breaks, np.flatnonzero(~np.isnan(z)).tolist()
    if not shifts or seen[-1] not in outliers or np.sum(index[seen] >= shifts[-1]) > _LASTING:
        return breaks
    first = seen[-2] if seen[-2] in outliers else seen[-1]
    if index[first] <= shifts[-1]:
        return breaks
    ended = Breaks([row for row in outliers if row < first], [*shifts, float(index[first])])
    *_, there, back = _shift_sizes(ended, z, index, period, effects)
    return ended if _MOST_OF_IT < -back / there < 1 / _MOST_OF_IT else breaks


def _decomposed(breaks: Breaks, z: Array, index: Array, period: int, effects: Sequence[Effect]) -> Decomposition:
    z = z.copy()
    z[breaks.outliers] = np.nan
    return Decomposition(z, index, period, [*effects, *step_effects(index, breaks.shifts)])


def _shift_sizes(breaks: Breaks, z: Array, index: Array, period: int, effects: Sequence[Effect]) -> Array:
    return np.ravel(_decomposed(breaks, z, index, period, effects).coefs[len(effects) :])


def without_breaks(breaks: Breaks, z: Array, index: Array, period: int, effects: Sequence[Effect]) -> Array:
    """z with its shifts taken out, and NaN for its outliers."""
    z = z - (index[:, None] >= np.array(breaks.shifts)) @ _shift_sizes(breaks, z, index, period, effects)
    z[breaks.outliers] = np.nan
    return z


def gross_outlier(y: Array) -> list[int]:
    """The row of a value that dwarfs all the others, if there is one. This needs no standard deviation."""
    seen = np.flatnonzero(~np.isnan(y))
    distances = abs(y[seen] - y[seen].mean())
    row = int(seen[distances.argmax()])
    others = y[seen[seen != row]]
    if np.count_nonzero(others) < _FEWEST_OTHERS:
        return []
    return [row] if 0 < _GROSS * np.ptp(others) < abs(y[row] - others.mean()) else []
