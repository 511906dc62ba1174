"""Fixed seasonal patterns that a series may hold. They are estimated on differences, where a break is one odd value."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamssm.core.types import Array

_MOST_HARMONICS = 26
_ODD = 4.0  # standard deviations


@dataclass(frozen=True, eq=False)
class Season:
    """The pattern's `values` at the observed steps, and the number of parameters that it takes."""

    period: float
    values: Array
    n_params: int

    def penalty(self, n: int) -> float:
        """The code length of its coefficients, and of a period that must be precise to last the series."""
        return (self.n_params / 2 + 2 + (self.period % 1 > 0)) * float(np.log(n))


def harmonics(steps: Array, period: float, n_columns: int) -> Array:
    """Cosines and sines in turn, from the lowest frequency up."""
    column = np.arange(n_columns)
    return np.cos(np.outer(steps % period, 2 * np.pi / period * (column // 2 + 1)) - np.pi / 2 * (column % 2))


def patterns(steps: Array, y: Array, period: float) -> Iterator[Season]:
    """Patterns of one period, from a sine wave up to one value a phase."""
    most = min(int(period) - 1 if period == int(period) else 2 * int(period / 2), 2 * _MOST_HARMONICS, len(y) // 2)
    if most < 1:
        return
    waves = harmonics(steps, period, most)
    design, changes = np.diff(np.column_stack([waves, steps]), axis=0), np.diff(y)
    usual = np.ones(len(changes), bool)
    for _ in range(4):
        rows = design[usual]
        coef = np.linalg.lstsq(rows.T @ rows, rows.T @ changes[usual])[0]
        misses = abs(changes - design @ coef)
        # Where the pattern is exact, the misses are all rounding, and none of them is odd.
        before, usual = usual, misses <= max(_ODD * 1.4826 * np.median(misses), 1e-9 * abs(changes).max())
        if np.array_equal(before, usual):
            break
    for n_params in sorted({min(count, most) for count in (2, 4, 6, 10, 16, 26, most)}):
        yield Season(float(period), waves[:, :n_params] @ coef[:n_params], n_params)


def likely_periods(steps: Array, y: Array) -> list[float]:
    """Periods of which the sharpest spectral peaks could be harmonics, and that fit in the series several times."""
    span = round(steps[-1] - steps[0]) + 1
    longest = max(span / 4, min(12, span / 3))
    if min(len(y), span) < 12 or span > 20 * len(y):
        return []
    changes = np.diff(np.interp(steps[0] + np.arange(span), steps, y))
    changes = changes.clip(*np.quantile(changes, [0.03, 0.97]))
    size = 2 ** int(np.log2(32 * span))
    power = abs(np.fft.rfft(changes - changes.mean(), size)) ** 2
    frequency = np.arange(len(power)) / size
    seasonal = frequency >= 1 / longest - 0.5 / span
    periods: set[float] = set()
    # The first weight suits noise that wanders; the second undoes the differencing, and suits white noise.
    for weight in (1.0, np.sin(np.pi * frequency[seasonal]) ** -2):
        peak = frequency[seasonal][np.argmax(power[seasonal] * weight)]
        periods.add(float(1 / peak))
        for harmonic in (1, 2, 3, 4, 6):
            whole = round(harmonic / peak)
            if abs(harmonic / whole - peak) < 0.5 / span:
                periods.add(float(whole))
    return sorted(period for period in periods if 2 <= period <= longest)
