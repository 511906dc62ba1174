"""The ensemble Kalman filter on the model of Lorenz (1996): its error, its speed, and its memory with many states.

All states are seen every 0.05 with unit noise, and there is no state noise. The options were chosen on other seeds.
"""

import sys
import time

import numpy as np

import streamssm as ssm
from bench.harness import Row, best_seconds, run_apart

WHOLE = {"n_members": 20, "inflation": 1.04}
LOCAL = {"n_members": 20, "inflation": 1.02, "localisation": 7}
SPIN_UP, MANY = 200, 10_000


def slope(x):
    return (np.roll(x, -1, axis=0) - np.roll(x, 2, axis=0)) * np.roll(x, 1, axis=0) - x + 8


def move(x, dt=0.05):
    a = slope(x)
    b = slope(x + dt / 2 * a)
    c = slope(x + dt / 2 * b)
    return x + dt / 6 * (a + 2 * b + 2 * c + slope(x + dt * c))


def lorenz96(m):
    start = np.random.default_rng(1).normal(size=m)
    for _ in range(200):
        start = move(start)
    return ssm.Nonlinear(
        move, lambda x: x, 0.0, 1.0, initial=(start, 1.0), distance=lambda i, j: np.minimum(abs(i - j), m - abs(i - j))
    )


def errors(f, truth):
    return np.sqrt(np.square(f.run(truth.y).mean - truth.states).mean(axis=1))


def filterpy_run(model, y):
    from filterpy.kalman import EnsembleKalmanFilter

    f = EnsembleKalmanFilter(model.params["initial.mean"].copy(), np.eye(40), 40, 0.05, 20, lambda x: x, move)
    f.Q *= 0
    for row in y:
        f.predict()
        f.update(row)


def run_many_states(steps=20):
    truth = (model := lorenz96(MANY)).simulate(steps, seed=11)
    start = time.process_time()
    print(errors(ssm.EnsembleKalmanFilter(model, seed=1, **LOCAL), truth)[-1], (time.process_time() - start) / steps)


def rows():
    model = lorenz96(40)
    truths = [model.simulate(1_200, seed=seed) for seed in (11, 12, 13)]
    for name, options in ("inflation", WHOLE), ("inflation and localisation", LOCAL):
        worst = max(errors(ssm.EnsembleKalmanFilter(model, seed=1, **options), t)[SPIN_UP:].mean() for t in truths)
        yield Row(f"Lorenz-96, 40 states, 20 members, {name}: the worst of 3 runs", worst, "the goal", 0.25, "RMSE", 1)
    y = truths[0].y[:50]
    ours = best_seconds(lambda: ssm.EnsembleKalmanFilter(model, seed=1, **WHOLE).run(y), 3) / len(y) * 1e3
    peer = best_seconds(lambda: filterpy_run(model, y), 3) / len(y) * 1e3
    yield Row("Lorenz-96, 40 states, 20 members, an update", ours, "filterpy", peer, "ms")
    output, _, megabytes = run_apart([sys.executable, "-c", "from bench.ensemble import *; run_many_states()"])
    error, seconds = map(float, output.split())
    workload = f"Lorenz-96, {MANY:,} states, localised ({seconds:.2f} s an update, RMSE {error:.2f} after 20)"
    yield Row(workload, megabytes, "the goal", 1_000, "MB", 1)
