"""Time and peak memory of `fit` and `smooth` as the series and the season grow. Each case runs in its own process."""

import json
import sys
import time

import numpy as np

import streamssm as ssm
from bench.harness import ROOT, Row, run_apart

LIMIT = 1_500  # megabytes
GROWING = {"smooth": 100_000, "fit": 2_400}  # rows with a period of 24, which are also tried at 10 times the size
LONG_SEASONS = [(168, 1_680), (365, 1_460)]  # the period and the rows


def series(period, n):
    """With a few gaps, so that a fit needs the filter and its score."""
    rng = np.random.default_rng(0)
    season = rng.normal(size=period) + np.cumsum(0.3 * rng.normal(size=(n // period + 1, period)), axis=0)
    y = np.cumsum(0.3 * rng.normal(size=n)) + season.ravel()[:n] + rng.normal(size=n)
    y[rng.integers(n, size=3)] = np.nan
    return y


def work(task, period, n):
    if task == "fit":
        assert ssm.offline.fit(ssm.Model(ssm.Level() + ssm.Seasonal(period)), series(period, n)).converged
    else:
        model = ssm.Model(ssm.Level(0.1) + ssm.Seasonal(period, 0.05), ssm.Gaussian(1.0))
        assert np.isfinite(ssm.offline.smooth(model, series(period, n)).signal_var).all()


def measured(task, period, n):
    """CPU seconds after a small warm-up, and the whole process's peak megabytes."""
    code = f"import sys; sys.path.insert(0, {str(ROOT)!r}); from bench.smoothing import main; main{task, period, n}"
    printed, _, peak = run_apart([sys.executable, "-c", code])
    return json.loads(printed), peak


def main(task, period, n):
    work(task, 4, 100)
    start = time.process_time()
    work(task, period, n)
    print(time.process_time() - start)


def rows():
    for task, size in GROWING.items():
        measured(task, 4, 100)  # compiling would count towards the peak
        seconds = {}
        for period, n in [(24, size), (24, 10 * size), *LONG_SEASONS]:
            seconds[period, n], peak = measured(task, period, n)
            yield Row(
                f"{task}, period {period}, {n:,} rows, in {seconds[period, n]:.3g} s", peak, "the limit", LIMIT, "MB", 1
            )
        yield Row(
            f"{task}, 10 times the rows", seconds[24, 10 * size], "10 times the time", 10 * seconds[24, size], "s", 0.7
        )
