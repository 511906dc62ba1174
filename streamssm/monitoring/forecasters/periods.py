"""Finds the length of a cycle from the values alone.

It is a lag at which a series differs much less from itself than at the shorter lags (de Cheveigné and Kawahara 2002).
Lags here are in cells of the series that is searched.
"""

import math
from typing import NamedTuple

import numpy as np

from streamssm._jit.as_written import kernel
from streamssm._jit.decorators import compiler_with
from streamssm._jit.scratch import scratch
from streamssm.core.types import Array
from streamssm.monitoring.robust import median, ranked

CYCLES = 2.2  # seen before a period is believed
EVIDENCE = 4.0  # standard errors by which the best of all lags must dip
HINTED_EVIDENCE = 2.5  # the same for one lag that was named beforehand, such as a week once there is a day
DEEPEST = 4.5  # the most evidence that a dip's log depth can give: two lone events match perfectly at some lag
PEAK = 25.0  # times the power around it, which noise reaches at fewer than one frequency in 100,000
TRIMS = (0.003, 0.04)  # shares pulled in at each end: the first spares narrow jobs, the second removes incidents

# Its sums may be reordered, so that they run in vectors.
_summing = compiler_with(fastmath={"contract", "reassoc"}, _nrt=False, nogil=True)


class Period(NamedTuple):
    """An estimate, and the half-width of the interval in which the period lies."""

    length: float
    error: float


@kernel
def _tame(x: Array, trim: float, tamed: Array, present: Array) -> None:
    """Fills `tamed` with x less its drift and with its extremes pulled in, and `present` with 0 where x is NaN."""
    n, half, work, count = len(x), len(x) // 2, scratch(len(x)), 0
    for i in range(n - half):
        work[count] = x[i + half] - x[i]
        count += work[count] == work[count]
    drift, count = median(work, count) / half if count else 0.0, 0
    for i in range(n):
        present[i] = x[i] == x[i]
        work[count] = x[i] - drift * i
        count += x[i] == x[i]
    cut = min(1 + int(trim * count), (count - 1) // 2)
    low, high = (ranked(work, count, cut), ranked(work, count, count - 1 - cut)) if count else (0.0, 0.0)
    if high - low < 1e-5 * abs(high) + 1e-5 * abs(drift) * n:  # what is left is the rounding of single precision
        high = low
    for i in range(n):
        tamed[i] = min(max(x[i] - drift * i, low), high) - low if present[i] else 0.0


@_summing
def _distances(x: Array, present: Array, distance: Array, depth: Array) -> int:
    """Fills in d(lag) = var(x[t + lag] - x[t]), and its depth log(mean of d at shorter lags / d).

    Returns the lag of least distance among those deep enough to pass if the differences are independent, or 0.
    """
    best, total = 0, 0.0
    for lag in range(1, len(distance)):
        later, also = x[lag:], present[lag:]
        pairs = sums = squares = 0.0
        for i in range(len(later)):
            weight = also[i] * present[i]
            difference = weight * (later[i] - x[i])
            pairs, sums, squares = pairs + weight, sums + difference, squares + difference * difference
        usual = total / max(lag - 1, 1)
        distance[lag] = max(squares / pairs - (sums / pairs) ** 2, 0.0) if pairs >= 6 else usual
        depth[lag] = math.log((usual + 1e-300) / (distance[lag] + 1e-4 * usual + 1e-300))
        total += distance[lag]
        deep = lag > 1 and depth[lag] > EVIDENCE * math.sqrt(2 / pairs)
        if deep and lag < len(distance) - 1 and (best == 0 or distance[lag] < distance[best]):
            best = lag
    return best


class Lags:
    """How much a series, of at most 1,024 values, differs from itself at each lag up to `len(x) / cycles`."""

    def __init__(self, x: Array, trim: float, cycles: float = CYCLES) -> None:
        self.x, self.present = np.empty((2, len(x)))
        self.distance, self.depth = np.zeros((2, int(len(x) / cycles) + 2))
        self._freedoms: dict[int, float] = {}
        _tame(x, trim, self.x, self.present)
        self.deepest: int = _distances(self.x, self.present, self.distance, self.depth)

    def period(self) -> Period | None:
        """The period, if there is one. A day that shows only in the spectrum comes before a dip at many days."""
        by_lag, by_power = self._deepest_dip(), self._spectral_peak()
        return by_power if by_power and (not by_lag or by_lag.length > 4.5 * by_power.length) else by_lag

    def _spectral_peak(self) -> Period | None:
        """A peak of the periodogram, far above its neighbours (Fisher 1929). A wandering level does not hide it."""
        n = len(self.x)
        if n < 64 or not self.distance[1] > 0:
            return None
        if (correlation := 1 - self.distance[1] / self.distance[1:].mean()) < 0.25:  # the level does not wander
            return None
        both = self.present[1:] * self.present[:-1]
        whitened = (self.x[1:] - correlation * self.x[:-1]) * both
        size = 4 << (n - 1).bit_length()
        power = abs(np.fft.rfft(whitened - both * whitened.sum() / both.sum(), size)) ** 2 + 1e-300
        bins, sums = np.arange(len(power)), np.append(0, np.log(power).cumsum())
        reach = np.maximum(bins // 4, 8 * size // n)
        low, high = np.maximum(bins - reach, size // n), np.minimum(bins + reach, len(power))
        ratio = power / np.exp((sums[high] - sums[low]) / (high - low) + np.euler_gamma)
        peaks = 1 + np.flatnonzero((ratio[1:-1] > PEAK) & (power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
        peaks = peaks[(peaks * n >= 4 * size) & (peaks * 4 <= size)]
        # The harmonics of a narrow pulse are peaks too, but the series does not repeat at their periods.
        gain = self._between(size / peaks / 2) - self._between(size / peaks)
        if not len(peaks) or gain.max() < 0.1 * self._between(size / peaks)[gain.argmax()]:
            return None
        peak = int(peaks[gain.argmax()])
        before, at, after = np.log(power[peak - 1 : peak + 2])
        cycles = (peak + (before - after) / (2 * (before + after - 2 * at))) * n / size
        return Period(n / cycles, n / cycles**2 * (0.05 + 2 / math.sqrt(ratio[peak])))

    def _deepest_dip(self) -> Period | None:
        """Of lags that do about as well as the best, the shortest."""
        lag = self.deepest
        if not lag or self.distance[lag + 1] < self.distance[lag] or not self.dips(lag, EVIDENCE):
            return None
        centre, error = self.locate(lag)
        parts = np.arange(1, max(int((centre + error) / 2), 1) + 1)
        least, usual = self.distance[lag], self.distance[1:lag].mean()
        good = least * (1 + 2 * math.sqrt(2 / self.freedom(lag))) + 0.05 * (usual - least)
        is_dip = self.depth[np.clip(np.round(centre / parts).astype(int), 1, lag)] > min(self.depth[lag] / 2, 1.0)
        count = int(parts[(is_dip & (self._between(centre / parts) <= good)) | (parts == 1)][-1])
        if centre / count >= 14 and self.dips(round(centre / count / 7), EVIDENCE):  # the day comes before the week
            count *= 7
        return Period(centre / count, error / count)

    def dips(self, lag: int, evidence: float) -> bool:
        """Whether the dip at this lag is more than chance: the log of a variance ratio has sd √(2 / freedom)."""
        if not 2 <= lag < len(self.depth) or self.depth[lag] <= evidence * math.sqrt(2 / (len(self.x) - lag)):
            return False
        return bool(min(self.depth[lag], DEEPEST) > evidence * math.sqrt(2 / self.freedom(lag)))

    def beats_days(self, day: float) -> bool:
        """Whether the series repeats better after seven of these lags than after three or four."""
        week, *days = self._between(day * np.array([7, 3, 4]))
        return bool(week < 0.85 * min(days))

    def freedom(self, lag: int) -> float:
        """How many independent differences stand behind d(lag): fewer if they are smooth, or if few values matter."""
        if lag not in self._freedoms:
            self._freedoms[lag] = self._count_freedom(lag)
        return self._freedoms[lag]

    def _count_freedom(self, lag: int) -> float:
        both = self.present[lag:] * self.present[:-lag]
        differences = (self.x[lag:] - self.x[:-lag]) * both
        differences -= both * differences.sum() / max(both.sum(), 1)
        covariance = np.fft.irfft(abs(np.fft.rfft(differences, 1 << (4 * len(both) // 3).bit_length())) ** 2)[
            : len(both) // 3 + 1
        ]
        smoothness = 2 * np.sum((covariance / covariance[0]) ** 2) - 1 if covariance[0] > 0 else 1.0
        squares = self.present * (self.x - self.x.sum() / self.present.sum()) ** 2
        squares /= squares.max()
        return float(min(both.sum() / max(smoothness - 0.4, 1.0), squares.sum() ** 2 / (squares**2).sum() - 0.9))

    def locate(self, lag: int) -> Period:
        """The bottom of the dip around a lag, from a parabola through it."""
        d = self.distance
        above = d > d[lag] + 0.25 * (d[1:lag].mean() - d[lag])
        reach = 1
        if (room := min(lag // 4, len(d) - 1 - lag)) > 1:
            reach += int(np.append(above[lag + 1 : lag + room] | above[lag - 1 : lag - room : -1], True).argmax())
        offsets, dip = np.arange(-reach, reach + 1), d[lag - reach : lag + reach + 1]
        bowl = offsets**2 - reach * (reach + 1) / 3
        curve, slope = float(dip @ bowl / (bowl @ bowl)), float(dip @ offsets / (offsets @ offsets))
        if curve <= 0 or abs(slope) > 2 * curve * reach:
            return Period(lag, lag / 8)
        return Period(lag - slope / (2 * curve), 0.15 + 3 * math.sqrt(d[lag] / (curve * self.freedom(lag))))

    def _between(self, lags: Array) -> Array:
        """The distance at lags that need not be whole, by quadratic interpolation."""
        near = np.clip(lags.round().astype(int), 2, len(self.distance) - 2)
        before, at, after, off = self.distance[near - 1], self.distance[near], self.distance[near + 1], lags - near
        return at + off * (after - before) / 2 + off**2 * (after + before - 2 * at) / 2


def rounded(period: Period, preferred: list[float]) -> float:
    """The first `preferred` length that the estimate allows, else a whole number that it allows, else itself."""
    allowed = [length for length in preferred if abs(length - period.length) <= 1.5 * period.error]
    whole = round(period.length)
    return float(allowed[0] if allowed else whole if abs(whole - period.length) <= period.error else period.length)
