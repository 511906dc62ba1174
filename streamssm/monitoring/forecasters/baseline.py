"""The default forecaster: four references for the next value, from the quickest to the slowest.

STEP      the best exponential smoother, plus the seasons
LOCAL     a level of short memory, plus the seasons
SEASONAL  a level of long memory, plus the seasons
RANGE     the same level without them

Every level follows the stream's steady growth, if a long-run line fits much better than a long-run mean.
"""

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.monitoring.forecasters import history, jobs, seasons, smoothers
from streamssm.monitoring.robust import clip
from streamssm.monitoring.settings import Record

REFERENCES = 4
STEP, LOCAL, SEASONAL, RANGE = range(REFERENCES)
GROWTH_EVIDENCE = 0.5  # the line's squared error over the mean's, below which the stream is growing

BASELINE = np.dtype(
    [
        ("age", "i8"),  # values behind the levels
        ("learnt_at", "f8"),  # the elapsed steps at the last of them
        ("local", "f8"),
        ("cycle_level", "f8"),  # with the memory of one cycle; the seasons learn what it leaves
        ("mean", "f8"),
        ("line", "f8"),
        ("slope", "f8"),
        ("mean_loss", "f8"),
        ("line_loss", "f8"),
        ("growth", "f8"),  # the slope, or 0
        # For the present row:
        ("ahead", "f8"),
        ("effect", "f8"),  # of all the seasons
        ("slack_below", "f8"),  # how far a blurred edge of a season may move the value; not above 0
        ("slack_above", "f8"),
        ("expected", "f8", (REFERENCES,)),
        ("season_count", "i8"),
        ("smoothers", smoothers.SMOOTHERS),
        ("jobs", jobs.JOBS),
        ("history", history.HISTORY),
        ("seasons", seasons.SEASON, (seasons.MOST,)),  # the shortest first
    ]
)


@inline
def long_level(baseline: Record) -> float:
    return baseline.line + baseline.slope * baseline.ahead if baseline.growth else baseline.mean


@routine
def predict(baseline: Record, pace: Record, noise: float, swing: float) -> None:
    """Fills in the references for the present row. `noise` is the standard deviation of a one-step error.

    A seasonal effect beyond `swing` is a narrow peak, which even the RANGE reference has to expect.
    """
    b = baseline
    b.ahead = pace.elapsed - b.learnt_at
    b.effect = b.slack_below = b.slack_above = 0.0
    for i in range(b.season_count):
        season = b.seasons[i]
        season.place = seasons.place_of(season, pace.phase if season.local else pace.elapsed)
        season.effect = seasons.effect_at(season, season.place)
        below, above = seasons.slack(season, noise)
        b.effect += season.effect
        b.slack_below += below
        b.slack_above += above
    moved = b.effect + b.growth * b.ahead
    b.expected[STEP] = smoothers.forecast(b.smoothers, b.smoothers.best, b.ahead) + moved
    b.expected[LOCAL] = b.local + moved
    b.expected[SEASONAL] = long_level(b) + b.effect
    b.expected[RANGE] = b.expected[SEASONAL] - clip(b.effect, swing)


@routine
def learn(baseline: Record, x: float, blurred: float, bounds: Record, settings: Record) -> None:
    """Takes the present row's value. Its error against each reference is cut to that entry of `bounds`.

    `blurred` is the part of the error that lies within the seasons' slack, and has been taken out of x.
    """
    b, level = baseline, x - baseline.effect
    b.age += 1
    b.learnt_at += b.ahead
    n, growth = float(b.age), b.growth * b.ahead
    smoothers.learn(b.smoothers, level, b.ahead, growth, bounds[STEP])
    b.local += growth + clip(level - b.local - growth, bounds[LOCAL]) / min(n, settings.local_memory)

    longest = b.seasons[b.season_count - 1].period if b.season_count else 1.0
    error = level - b.cycle_level - growth
    b.cycle_level += growth + clip(error, bounds[SEASONAL]) / min(n, max(longest, 4.0))
    for i in range(b.season_count):
        own = blurred if i == 0 else 0.0
        seasons.learn(b.seasons[i], error + own, bounds[SEASONAL] / 2, own, settings.season_memory)

    # While they are young, the mean and the line are those of least squares.
    memory = max(settings.level_memory, 2 * longest)
    error = clip(level - b.mean, bounds[SEASONAL] + 4 * np.sqrt(b.mean_loss))
    b.mean += error / min(n, memory)
    b.mean_loss += (error * error - b.mean_loss) / min(n / 2 + 0.5, memory)
    b.line += b.slope * b.ahead
    error, m = clip(level - b.line, bounds[SEASONAL] + 4 * np.sqrt(b.line_loss)), min(n, 2 * memory)
    b.line += error * (4 * m - 2) / (m * (m + 1))
    b.slope += error * 6 / (m * (m + 1) * max(abs(b.ahead), 1.0)) if n > 1 else 0.0
    b.line_loss += (error * error - b.line_loss) / min(n / 2 + 0.5, memory)
    b.growth = b.slope if b.line_loss < GROWTH_EVIDENCE * b.mean_loss else 0.0


@routine
def restart(baseline: Record, level: float, slope: float, age: int) -> None:
    """Puts every level at `level` for the present row, as if it had been learnt from `age` values."""
    b = baseline
    b.learnt_at += b.ahead
    b.ahead = 0.0
    b.local = b.cycle_level = b.mean = b.line = level
    b.slope = b.growth = slope
    b.age, b.smoothers.age = age, min(b.smoothers.age, age)
    for i in range(smoothers.COUNT):
        b.smoothers.level[i], b.smoothers.slope[i] = level, 0.0
