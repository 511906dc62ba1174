"""Finding the periods of a series."""

import math
from collections.abc import Sequence

import numpy as np

from streamssm.core.frequency import DAY
from streamssm.core.timeline import Timeline
from streamssm.core.types import Array

YEAR = 365.25
_COMMONEST = (4.0, 7.0, 12.0)
_USUAL = (*_COMMONEST, 24.0, YEAR / 7, 168.0, YEAR)
_DAYS = (24, 48, 96, 144, 288, 1440)  # periods that are likely to be a day, so that there may be a week too
# The p-values below which a period counts. A season that is kept in error costs little, as its prior shrinks it.
_EXPECTED, _UNEXPECTED = 0.1, 0.01
_MOST_PERIODS, _PEAKS = 3, 4
_ALWAYS_BRIDGED = 8  # steps of a gap
_PHASES = 24  # a longer period is tested on block means, of which it has about this many


def calendar_periods(timeline: Timeline) -> list[float] | None:
    """The hour, day, week and year in steps, as far as they are 2 steps or more; None if the dates do not tell."""
    if not timeline.dated or timeline.freq is None or timeline.freq.is_calendar:
        return None
    unit, size = timeline.freq
    lengths = {
        "us": [DAY / 24] * (size <= DAY / 144) + [DAY, 7 * DAY, YEAR * DAY],
        "day": [7, YEAR],
        "weekday": [5, YEAR * 5 / 7],
    }
    return [length / size for length in lengths.get(unit, [12]) if length / size >= 2]


def waves(index: Array, period: float, harmonics: Sequence[int]) -> Array:
    """The columns cos and sin of each harmonic in turn, as the states of a trigonometric `Seasonal` lie."""
    angles = np.outer(index, 2 * math.pi / period * np.array(harmonics, float))
    columns = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(index), -1)
    return columns[:, :-1] if len(harmonics) and 2 * harmonics[-1] == period else columns


def squares_explained(columns: Array) -> Array:
    """The part of the last column's sum of squares that each of the others explains in turn, and last what is left."""
    return np.asarray(np.linalg.qr(columns, mode="r"))[:, -1] ** 2


def log_p_value(z: Array, period: float, shorter: float = 1.0) -> float:
    """Of an F test of the period's harmonics, beside a trend and two lags of z. It takes the best of a few numbers.

    A long period is tested on means over blocks, so that the lags can stand for slow changes. Each block holds a whole
    number of the `shorter` period.
    """
    from scipy.special import fdtrc

    unit = round(shorter) if period >= 4 * shorter else 1
    size = unit * max(1, int(period / unit / _PHASES))
    if size > 1:
        z, period = z[len(z) % size :].reshape(-1, size).mean(axis=1), period / size
    most, index = min(int(period // 2), _PHASES), np.arange(2.0, len(z))
    seasonal = waves(index, period, range(1, most + 1))
    if len(index) < seasonal.shape[1] + 7:
        return 0.0
    z = z - z.mean()
    lags = np.array([z[1:-1], z[:-2]]).T + 1e-6 * z.std() * np.cos(np.outer(index**2, [1.0, 2.0]))  # never collinear
    gains = squares_explained(np.column_stack([index**0, index, lags, seasonal, z[2:]]))[4:]
    if not gains.sum() > 1e-24 * (z @ z):  # the trend and the lags leave only rounding
        return 0.0
    counts = np.unique(np.minimum([2, 4, 8, 2 * most], seasonal.shape[1]))
    explained, free = gains.cumsum()[counts - 1], len(index) - 4 - counts
    left = np.maximum(gains.sum() - explained, 1e-12 * gains.sum() + 1e-300)
    p = fdtrc(counts, free, explained / counts / (left / free)).min() * math.sqrt(len(counts))
    return math.log(p) if p > 1e-300 else -700 - float(np.max(np.log(explained / counts / left * free)))


def _recurs(z: Array, period: float) -> bool:
    """Whether the steps resemble those a period earlier far more than those half a period earlier, as they do also
    where the pattern drifts too much to leave a mean."""
    steps, lag = np.diff(z) - np.diff(z).mean(), round(period)
    whole, half = (steps[k:] @ steps[:-k] / (steps @ steps) for k in (lag, lag // 2))
    return bool(min(whole, whole - half) > max(0.3, 4 / math.sqrt(len(z))))


def _without(z: Array, period: float) -> Array:
    """z less its mean pattern over the period."""
    index = np.arange(len(z))
    if period % 1:
        columns = waves(index, period, range(1, min(int(period // 2), 10) + 1))
        return z - columns @ np.linalg.lstsq(np.diff(columns, axis=0), np.diff(z), rcond=None)[0]
    phase = index % int(period)
    steps = np.bincount(phase[1:], np.diff(z)) / np.bincount(phase[1:])
    return z - (steps - steps.mean()).cumsum()[phase]


def _suggested(z: Array) -> list[float]:
    """The periods at the highest peaks of the spectrum, and of the autocorrelations of the steps."""
    n, found = len(z), []
    size = 1 << (16 * n).bit_length()
    level, steps = z - np.polyval(np.polyfit(np.arange(n), z, 1), np.arange(n)), np.diff(z) - np.diff(z).mean()
    for values in (level, steps):
        power = abs(np.fft.rfft(values, size)) ** 2
        peaks = np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:])) + 1
        peaks = peaks[peaks >= 3 * size / n]
        found += (size / peaks[np.argsort(-power[peaks])[:_PEAKS]]).tolist()
    found += (2.0 + np.argsort(-np.fft.irfft(power)[2 : n // 3 + 1])[:2]).tolist()

    def plain(period: float) -> float:
        """A usual or a whole period, if it drifts from this one by under a sixth of a cycle over the series."""
        near = [p for p in (*_USUAL, float(round(period))) if abs(n / p - n / period) < 1 / 6]
        return near[0] if near else round(period, 3)

    return [plain(period) for period in found]


def find_periods(z: Array, index: Array, expected: Sequence[float] | None) -> list[float]:
    """Those of the `expected` periods that the values z at the positions `index` show; with None, any that they show.

    Gaps are bridged by straight lines. A long one would split each peak of the spectrum into several, so then only the
    fullest stretch between such gaps is read. A test of given periods bears longer gaps than a search does.
    """
    longest_gap = max(len(z) // 8, _ALWAYS_BRIDGED) if expected is None else len(z)
    stretch = max(np.split(np.arange(len(z)), np.flatnonzero(np.diff(index) > longest_gap) + 1), key=len)
    z, index = z[stretch], index[stretch]
    if np.ptp(index) >= 5 * len(z):  # mostly gaps
        return []
    filled = np.interp(np.arange(index[0], index[-1] + 0.5), index, z)
    return _searched(filled) if expected is None else _confirmed(filled, expected)


def _confirmed(z: Array, expected: Sequence[float]) -> list[float]:
    found: list[float] = []
    for period in sorted(expected):
        if len(z) < 1.9 * period:
            break
        level = _EXPECTED if period <= _PHASES else _UNEXPECTED
        if log_p_value(z, period, max(found, default=1.0)) < math.log(level) or (not found and _recurs(z, period)):
            found.append(period)
            z = _without(z, period) if period != max(expected) else z
    return found


def _searched(z: Array) -> list[float]:
    found: list[float] = []
    spread = np.diff(z).std() if len(z) > 11 else 0.0
    while spread and len(found) < _MOST_PERIODS and np.diff(z).std() > 1e-6 * spread:
        weeks = [7 * p for p in found if p in _DAYS and 7 * p not in found]
        usual = [p for p in {*_USUAL, *weeks} if len(z) >= 2 * p]
        # The less a period is to be expected, the more evidence it needs.
        odds = dict.fromkeys(usual, 10) | dict.fromkeys(() if found else _COMMONEST, 1)
        scores = {
            p: log_p_value(z, p, max((q for q in found if q < p), default=1.0)) + math.log(odds.get(p, 10 * len(z)))
            for p in sorted({*usual, *_suggested(z)} - {*found})
        }
        if not scores or scores[best := min(scores, key=scores.__getitem__)] > math.log(_UNEXPECTED):
            break
        # A week may show more plainly in one of its harmonics than as a whole.
        best = next((week for week in weeks if week in usual and _is_harmonic(best, week, len(z), 50)), best)
        found.append(best)
        z = _without(z, best)
    # A short period that a longer one holds only a few times is one of its harmonics.
    return sorted(p for p in found if not any(q > p and _is_harmonic(p, q, len(z)) for q in found))


def _is_harmonic(period: float, longer: float, n: int, most: int = 6) -> bool:
    order = round(longer / period)
    return 0 < order <= most and abs(n / period - order * n / longer) < 1
