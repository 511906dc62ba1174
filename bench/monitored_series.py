"""Simulated streams in which nothing happens, and incidents to put into them."""

import numpy as np

import streamssm as ssm

DAY = 288

QUIET = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t(3)": lambda rng, n: rng.standard_t(3, n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "random walk": lambda rng, n: rng.normal(size=n).cumsum(),
    "daily cycle": lambda rng, n: 10 * np.sin(2 * np.pi * np.arange(n) / DAY) + rng.normal(size=n),
    "counts": lambda rng, n: rng.poisson(3, n),
    "rare counts": lambda rng, n: rng.poisson(0.05, n),
    "steady growth": lambda rng, n: 0.05 * np.arange(n) + rng.normal(size=n),
}
INCIDENTS = [("shift", "normal"), ("shift", "daily cycle"), ("spike", "daily cycle"), ("spike", "random walk")]


def false_alarm_ratio(kind, n, runs, every=2_000, seed=0, **options):
    """Alarms over promised alarms, in fresh streams of n steps."""
    rng = np.random.default_rng(seed)
    alarms = sum(ssm.Monitor(None, every, **options).run(QUIET[kind](rng, n)).alarm.sum() for _ in range(runs))
    return alarms / (runs * n / every)


def detection_rate(incident, kind, after, runs, seed=0):
    """How often a shift of 3 sd is seen within 10 steps, or a spike of 8 sd towards the median at once."""
    rng, seen = np.random.default_rng(seed), 0
    for _ in range(runs):
        at = after + rng.integers(DAY)
        y = QUIET[kind](rng, at + (10 if incident == "shift" else 1))
        y[at:] += 3 if incident == "shift" else np.copysign(8, np.median(y) - y[at])
        seen += ssm.Monitor(false_alarm_every=10_000).run(y).alarm[at:].any()
    return seen / runs
