"""Short simulated series with known lasting changes, and the F1 score of a set of marks."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Series:
    """`breaks` holds the first position of each new segment."""

    kind: str
    y: np.ndarray
    breaks: list[int]


def f1(truth, marks, margin=5):
    """F1 of `marks`, each of which may match one true break within `margin` steps.

    Position 0 counts as a break in both lists, so that a series with no change has a score.
    """
    unused = sorted({0, *map(int, marks)})
    n_marks, hits = len(unused), 0
    for position in [0, *sorted(truth)]:
        match = next((mark for mark in unused if abs(mark - position) <= margin), None)
        if match is not None:
            unused.remove(match)
            hits += 1
    return 2 * hits / (n_marks + len(truth) + 1)


def _breaks(rng, n, most=4):
    gap = max(8, n // 10)
    count = rng.integers(1, max(1, min(most, n // gap - 3)) + 1)
    slack = np.sort(rng.integers(0, n - (count + 1) * gap + 1, count))
    return (slack + gap * np.arange(1, count + 1)).tolist()


def _piecewise(values, breaks, n):
    return np.repeat(values, np.diff([0, *breaks, n]))


def _steps(rng, n, low=2.0, high=6.0):
    breaks = _breaks(rng, n)
    jumps = rng.uniform(low, high, len(breaks)) * rng.choice([-1, 1], len(breaks))
    return _piecewise(np.cumsum([0, *jumps]), breaks, n), breaks


def _ar(rng, n, coef):
    x = rng.normal(size=n + 100)
    for t in range(1, len(x)):
        x[t] += coef * x[t - 1]
    return x[100:]


def _season(rng, n):
    period = rng.choice([4, 7, 12] if n < 150 else [7, 12, 24])
    angle = 2 * np.pi * np.arange(n) / period
    return sum(np.sin(k * angle + rng.uniform(0, 2 * np.pi)) / k for k in (1, 2, 3))


def _spiked(rng, y):
    at = rng.choice(len(y), max(1, len(y) // 50), replace=False)
    y[at] += rng.uniform(6, 30, len(at)) * rng.choice([-1, 1], len(at))
    return y


def _shifted(background, low=2.0, high=6.0):
    def make(rng, n):
        levels, breaks = _steps(rng, n, low, high)
        return levels + background(rng, n), breaks

    return make


def _unbroken(background):
    return lambda rng, n: (background(rng, n), [])


def _noise(rng, n):
    return rng.normal(size=n)


def _line(rng, n):
    return np.linspace(0, rng.uniform(5, 40) * rng.choice([-1, 1]), n) + _noise(rng, n)


def _seasonal(rng, n):
    return rng.uniform(2, 6) * _season(rng, n) + _noise(rng, n)


def _growth(rng, n):
    return np.exp(np.linspace(0, rng.uniform(0.5, 3), n) + rng.uniform(0.005, 0.06) * _ar(rng, n, 0.4))


def _smooth_growth(rng, n):
    """Like a population: almost no noise, and a rate that wanders a little."""
    return np.cumsum(1 + 0.04 * _ar(rng, n, 0.95) + np.linspace(0, rng.uniform(0, 1), n))


def _kinks(rng, n, smooth=False):
    breaks = _breaks(rng, n, 3)
    turns = rng.uniform(0.7, 1.5, len(breaks)) * (-1) ** np.arange(len(breaks)) * rng.choice([-1, 1])
    slopes = _piecewise(np.cumsum([-turns[0] * rng.uniform(0, 1), *turns]), breaks, n)
    if smooth:
        return np.cumsum(slopes + 0.1 * _ar(rng, n, 0.7)), breaks
    return np.cumsum(slopes) * max(0.4, 60 / n) + _noise(rng, n), breaks


def _variances(rng, n):
    breaks = _breaks(rng, n, 2)
    sd = rng.uniform(3, 6) ** ((np.arange(len(breaks) + 1) + rng.integers(2)) % 2)
    return _piecewise(sd, breaks, n) * _noise(rng, n), breaks


def _counts(rng, n):
    levels, breaks = _steps(rng, n, 1.0, 2.5)
    return rng.poisson((levels - levels.min() + 1.2) ** 2).astype(float), breaks


def _growth_with_a_drop(rng, n):
    breaks = _breaks(rng, n, 1)
    y = np.exp(np.linspace(0, rng.uniform(0.5, 1.5), n) + 0.02 * _noise(rng, n))
    return y * _piecewise([1, rng.uniform(0.6, 0.8)], breaks, n), breaks


KINDS = {
    "level shifts": _shifted(_noise),
    "small shifts": _shifted(_noise, 1.0, 2.0),
    "shifts and outliers": _shifted(lambda rng, n: _spiked(rng, _noise(rng, n))),
    "shifts in heavy tails": _shifted(lambda rng, n: rng.standard_t(3, n), 3, 7),
    "shifts in AR noise": _shifted(lambda rng, n: _ar(rng, n, 0.6), 4, 8),
    "shifts on a trend": _shifted(_line, 4, 8),
    "shifts in a season": _shifted(_seasonal, 4, 8),
    "slope changes": _kinks,
    "smooth slope changes": lambda rng, n: _kinks(rng, n, smooth=True),
    "variance changes": _variances,
    "count shifts": _counts,
    "growth with a drop": _growth_with_a_drop,
    "noise": _unbroken(_noise),
    "noise and outliers": _unbroken(lambda rng, n: _spiked(rng, _noise(rng, n))),
    "AR noise": _unbroken(lambda rng, n: _ar(rng, n, 0.7)),
    "steady trend": _unbroken(_line),
    "steady season": _unbroken(_seasonal),
    "exponential growth": _unbroken(_growth),
    "smooth growth": _unbroken(_smooth_growth),
    "seasonal growth": _unbroken(lambda rng, n: _growth(rng, n) * np.exp(0.15 * _season(rng, n))),
}


def simulated(per_kind=10, seed=0):
    """`per_kind` series of each kind, of 40 to 600 points, in arbitrary units."""
    for number, (kind, make) in enumerate(KINDS.items()):
        for repeat in range(per_kind):
            rng = np.random.default_rng([seed, number, repeat])
            y, breaks = make(rng, int(np.exp(rng.uniform(np.log(40), np.log(600)))))
            yield Series(kind, y if kind == "count shifts" else y * 10 ** rng.uniform(-2, 3), breaks)


def scores(detect, per_kind=10, seed=0):
    """The mean F1 of `detect(y) -> marks` for each kind of series."""
    found = {kind: [] for kind in KINDS}
    for series in simulated(per_kind, seed):
        found[series.kind].append(f1(series.breaks, detect(series.y)))
    return {kind: float(np.mean(values)) for kind, values in found.items()}
