"""What the default monitor expects next.

A fixed set of steady-state Kalman filters, for a local level and for a local linear trend, runs side by side, once
on the values and once on the values less their cycle. The one with the least recent error forecasts.
"""

from typing import Any

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.monitoring.robust import clip
from streamssm.monitoring.season import CYCLES, RECENT, SEASON, correct, effect, remember

LEVEL_GAINS = np.array([1 / 256, 1 / 32, 1 / 8, 1 / 4, 1 / 2, 1.0, 1 / 32, 0.15, 0.4, 0.8, 1.0])
SLOPE_GAINS = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1 / 2048, 0.01, 0.08, 0.4, 1 / 64])
PLAIN = len(LEVEL_GAINS)  # the filters from here on see the cycle
SLOW_TREND = 6
MEMORY = 256
OUTLIER = 4.0  # in standard deviations
SD_PER_ERROR = np.sqrt(np.pi / 2)

BASELINE = np.dtype(
    [
        ("best", "i8"),
        ("best_seasonal", "i8"),
        ("age", "i8"),  # observations behind the levels
        ("loss_age", "i8"),
        ("scale_age", "i8"),
        ("outliers", "i8"),  # in a row, signed by their side
        ("scale", "f8"),  # the standard deviation of a forecast error
        ("floor", "f8"),  # errors below it are rounding
        ("last", "f8"),
        ("level", "f8", (2 * PLAIN,)),  # forecasts for the coming step
        ("slope", "f8", (2 * PLAIN,)),
        ("loss", "f8", (2 * PLAIN,)),
        ("season", SEASON),
    ]
)


@inline
def expected(baseline: Any) -> float:
    cycle = effect(baseline.season, baseline.season.clock) if baseline.best >= PLAIN else 0.0
    return baseline.level[baseline.best] + cycle


@inline
def cycle_gain(baseline: Any) -> float:
    """The error without the cycle over the error with it."""
    if baseline.season.period == 0:
        return 0.0
    plain = baseline.loss[0]
    for i in range(PLAIN):
        plain = min(plain, baseline.loss[i])
    return np.sqrt((plain + baseline.floor**2) / (baseline.loss[baseline.best_seasonal] + baseline.floor**2))


@routine
def learn(baseline: Any, x: float) -> None:
    """Takes one value. A lone outlier moves nothing; a run of them on one side is followed ever faster."""
    b, season = baseline, baseline.season
    error = x - expected(b)
    b.age += 1
    b.loss_age += 1
    bound = OUTLIER * max(b.scale, b.floor) if b.scale_age >= 4 else np.inf
    side = int(error > bound) - int(error < -bound)
    b.outliers = b.outliers + side if side * b.outliers > 0 else side
    reach = bound * 2.0 ** min(max(abs(b.outliers) - 3, 0), 60)
    if x != b.last and b.age > 1:  # a flat stretch says nothing about the size of the noise
        b.scale_age += 1
        b.scale += (SD_PER_ERROR * min(abs(error), bound) - b.scale) / min(b.scale_age, 2 * MEMORY)
    b.last = x

    cycle = effect(season, season.clock)
    foreseen = side != 0 and season.period > 0 and abs(x - cycle - b.level[b.best_seasonal]) < bound
    if season.period:
        # Over a long cycle a quick level would take the shape's errors for its own.
        level = b.level[PLAIN + SLOW_TREND if season.period > RECENT / CYCLES else b.best_seasonal]
        cycle += correct(season, x - cycle - level, bound if b.best >= PLAIN else 4 * bound)
    n = float(b.age)
    # The first steps after a jump would count against the slow filters, which `settle` is about to put right.
    weight = 0.0 if 2 <= abs(b.outliers) <= 10 and not foreseen else 1.0 / min(b.loss_age, max(MEMORY, season.period))
    worst = 4 * bound if foreseen else bound  # a jump that the cycle foresaw counts in full against those that lack it
    for i in range(2 * PLAIN if season.period else PLAIN):
        error = x - b.level[i] - (cycle if i >= PLAIN else 0.0)
        b.loss[i] += weight * (min(abs(error), worst) ** 2 - b.loss[i])
        error = 0.0 if abs(b.outliers) == 1 and abs(error) > bound else clip(error, max(reach, 3 * np.sqrt(b.loss[i])))
        level_gain, slope_gain = LEVEL_GAINS[i % PLAIN], SLOPE_GAINS[i % PLAIN]
        # While young, the gains are those of least squares.
        if slope_gain and n > 1:
            b.slope[i] += max(slope_gain, 6 / (n * (n + 1)) if level_gain < 1 else 1 / (n - 1)) * error
            b.level[i] += max(level_gain, (4 * n - 2) / (n * (n + 1))) * error + b.slope[i]
        else:
            b.level[i] += max(level_gain, 1 / n) * error
    for i in range(2 * PLAIN if season.period else PLAIN):
        if b.loss[i] < 0.99 * b.loss[b.best]:
            b.best = i
        if i >= PLAIN and b.loss[i] < 0.99 * b.loss[b.best_seasonal]:
            b.best_seasonal = i
    remember(season, x)


@routine
def skip(baseline: Any, steps: int) -> None:
    """Lets steps pass unobserved."""
    season = baseline.season
    filled = min(steps, 8192)  # enough to overwrite all that the season remembers
    season.clock += steps - filled
    for _ in range(filled):
        remember(season, expected(baseline))
    for i in range(2 * PLAIN):
        # A slope is trusted about as far ahead as the stretch from which it was learnt.
        baseline.level[i] += baseline.slope[i] * min(steps, 4 / np.sqrt(SLOPE_GAINS[i % PLAIN]))


@routine
def adopt_cycle(baseline: Any) -> None:
    """Starts the filters that see the cycle afresh, on a new period and level with the best of the others."""
    b, season = baseline, baseline.season
    least = b.loss[b.best]
    for i in range(PLAIN):
        b.slope[PLAIN + i] = season.slope if SLOPE_GAINS[i] else 0.0
        b.level[PLAIN + i] = season.level + season.slope
        b.loss[PLAIN + i] = 1.04 * least
    b.best_seasonal = PLAIN + 3
    if b.best >= PLAIN:
        b.best = b.best_seasonal
    b.loss_age = min(b.loss_age, max(season.period // 2, 4))


@routine
def settle(baseline: Any, level: float, slope: float, cycle: float, count: int) -> None:
    """Restarts the slow filters on a line fitted to the `count` values since a change, whose mean cycle was `cycle`."""
    for i in range(2 * PLAIN):
        foreseen = i >= PLAIN and abs(baseline.level[i] - level) < baseline.scale
        if LEVEL_GAINS[i % PLAIN] * count < 4 and not foreseen:
            baseline.level[i] = level + slope + (cycle if i < PLAIN else 0.0)
            baseline.slope[i] = slope if SLOPE_GAINS[i % PLAIN] else 0.0
    baseline.age = min(baseline.age, 2 * count)
    baseline.outliers = 0
