"""The Kalman filter, likelihood and smoother beside filterpy, fast-kalman and statsmodels; start-up and memory."""

import subprocess
import sys
import time
from collections import deque
from functools import partial

import kalman as fast_kalman
import numpy as np
from filterpy.kalman import KalmanFilter as FilterpyFilter
from statsmodels.tsa.statespace.structural import UnobservedComponents

import streamssm as ssm
from bench.harness import Row, best_in_turns, best_seconds, peak_megabytes

LEVEL = ssm.Model(ssm.Level(0.1), ssm.Gaussian(1.0))
SEASONAL = ssm.Model(ssm.Trend(0.1, 0.001) + ssm.Seasonal(12, 0.01), ssm.Gaussian(1.0))
# The same models in statsmodels: its options, and the variances in its order.
PEERS = {
    "local level": (LEVEL, {"level": "llevel"}, [1.0, 0.1]),
    "13 states": (SEASONAL, {"level": "lltrend", "seasonal": 12}, [1.0, 0.1, 0.001, 0.01]),
}
UPDATES = 5_000


def peer_model(name, y):
    _, options, variances = PEERS[name]
    peer = UnobservedComponents(y, **options)
    peer.update(variances)
    return peer


def stream(model, ys):
    f = ssm.KalmanFilter(model)
    for y in ys:
        f.update(y)


def stream_filterpy(system, ys):
    m = system.k_states
    f = FilterpyFilter(dim_x=m, dim_z=1)
    f.F, f.H, f.R, f.P = np.array(system["transition"]), np.array(system["design"]), np.eye(1), np.eye(m) * 1e6
    f.Q = system["selection"] @ system["state_cov"] @ system["selection"].T
    for y in ys:
        f.predict()
        if y == y:
            f.update(y)


def stream_fast_kalman(ys):
    f = fast_kalman.LinearKalmanFilter(1, 1)
    f.P, f.F, f.Q, f.H, f.R = [1e6], [1.0], [0.1], [1.0], [1.0]
    for y in ys:
        f.update([y])


def update_rows(name, targets):
    model = PEERS[name][0]
    y = model.simulate(UPDATES, seed=1).y
    gappy = np.where(np.random.default_rng(2).random(UPDATES) < 0.1, np.nan, y)
    for ys, label, target in zip((y.tolist(), gappy.tolist()), ("", ", 10% missing"), targets, strict=True):
        system = peer_model(name, y).ssm
        works = partial(stream, model, ys), partial(stream_filterpy, system, ys)
        ours, peer = np.array(best_in_turns(*works, turns=8)) / UPDATES * 1e9
        yield Row(f"Kalman update(), {name}{label}", ours, "filterpy", peer, "ns", target)
        if name == "local level" and not label:
            ours, peer = np.array(best_in_turns(works[0], partial(stream_fast_kalman, ys))) / UPDATES * 1e9
            yield Row(f"Kalman update(), {name}", ours, "fast-kalman", peer, "ns", 1)


def offline_row(task, name, n, target, keep=False):
    """Results that are kept need new memory at each call, which the system must first map."""
    model = PEERS[name][0]
    y = model.simulate(n, seed=1).y
    peer, repeats = peer_model(name, y).ssm, max(1, 4_000 // n)
    ours, theirs = (ssm.offline.loglik, peer.loglike) if task == "log-likelihood" else (ssm.offline.smooth, peer.smooth)

    def repeated(work):
        return lambda: deque((work() for _ in range(repeats)), maxlen=None if keep else 0)

    mine, other = np.array(best_in_turns(repeated(partial(ours, model, y)), repeated(theirs))) / repeats / n * 1e9
    label = f"{task}, {name}, {n:,} points" + keep * f", {repeats} results kept"
    return Row(label, mine, "statsmodels", other, "ns a point", target)


def start_row():
    first = "import streamssm as s; s.KalmanFilter(s.Model(s.Level(1), s.Gaussian(1))).update(1.0)"
    works = (partial(subprocess.run, [sys.executable, "-c", code], check=True) for code in (first, "import numba"))
    ours, peer = best_in_turns(*works, turns=4, clock=time.perf_counter)
    return Row("import and a first update", ours, "import numba", peer, "s", 1 / 3)


def growth_rows():
    y = LEVEL.simulate(10**6, seed=1).y
    short, ys = y[: 10**5], y.tolist()
    long_name, short_name = "smoothing 10^6 points", "ten times 10^5"
    for measure, unit in [(best_seconds, "s"), (peak_megabytes, "MB")]:
        ours, tenth = (measure(lambda part=part: ssm.offline.smooth(LEVEL, part)) for part in (y, short))
        yield Row(long_name, ours, short_name, 10 * tenth, unit)
    ours, tenth = (peak_megabytes(lambda part=part: ssm.offline.loglik(LEVEL, part)) for part in (y, short))
    yield Row("log-likelihood of 10^6 points", ours * 1e3, "10^5 points", tenth * 1e3, "kB")
    ours, tenth = (peak_megabytes(lambda part=part: stream(LEVEL, part)) for part in (ys, ys[: 10**5]))
    yield Row("10^6 Kalman updates", ours * 1e3, "10^5 updates", tenth * 1e3, "kB")


def rows():
    yield from update_rows("local level", (20, 12))
    yield from update_rows("13 states", (15, 12))
    yield offline_row("log-likelihood", "local level", 20_000, 20)
    yield offline_row("log-likelihood", "13 states", 200, 4)
    yield offline_row("smoother", "13 states", 200, 4)
    yield offline_row("smoother", "13 states", 200, 4, keep=True)
    yield start_row()
    yield from growth_rows()
