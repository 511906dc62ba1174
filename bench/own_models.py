"""A user's own models with `compile=True`, beside `particles`, filterpy and turbo-ckf."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import gammaln

import streamssm as ssm
from bench.approximate_filters import MOVE, OBS_COV, START, STATE_COV, filterpy_update, radar
from bench.harness import ROOT, Row, best_in_turns, run_peer
from bench.particle_filters import UNIT, cost, returns, stream


def volatility():
    return ssm.Custom(
        initial=lambda n, rng, p: rng.normal(p["mean"], p["sd"] / np.sqrt(1 - p["coef"] ** 2), (1, n)),
        transition=lambda state, step, rng, p: rng.normal(p["mean"] + p["coef"] * (state - p["mean"]), p["sd"]),
        loglik=lambda y, state, step, p: -0.5 * (np.log(2 * np.pi) + state[0] + y * y * np.exp(-state[0])),
        params={"mean": -1.0, "coef": 0.97, "sd": 0.2},
        compile=True,
    )


def growth():
    def transition(x, step):
        return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * step.index)

    return ssm.Nonlinear(transition, lambda x: x**2 / 20, 10.0, 1.0, initial=(0.0, 4.0), compile=True)


def bearings():
    functions = lambda x: MOVE @ x, lambda x: np.arctan2(x[2], x[0])
    return ssm.Nonlinear(*functions, [0, 1e-4, 0, 1e-4], 1e-4, initial=(START, 0.01), compile=True)


def epidemic():
    def transition(state, step, rng, p):
        susceptible, ill, _ = state
        new = rng.binomial(susceptible, -np.expm1(-p["infection"] * ill / 10_000))
        return np.stack([susceptible - new, ill + new - rng.binomial(ill, p["recovery"]), new])

    def loglik(y, state, step, p):
        mean = 0.5 * state[2] + 0.1
        return y * np.log(mean) - mean - gammaln(y + 1)

    return ssm.Custom(
        lambda n, rng, p: np.tile([[9_950], [50], [10]], n),
        transition,
        loglik,
        {"infection": 0.3, "recovery": 0.15},
        sample_y=lambda state, step, rng, p: rng.poisson(0.5 * state[2] + 0.1),
        compile=True,
    )


def tracker():
    options = {"initial": (START, 1.0), "obs_angles": [1], "compile": True}
    return ssm.Nonlinear(lambda x: MOVE @ x, radar, STATE_COV, OBS_COV, **options)


# Each model, its number of particles and its target.
CLOUDS = [(volatility, 10_000, 13), (volatility, 1_000, 15), (growth, 10_000, 12), (bearings, 10_000, 8)]
CLOUDS += [(epidemic, 10_000, 3)]


def particle_rows(turns=3):
    for make, n, target in CLOUDS:
        model = make()
        ys = returns() if make is volatility else model.simulate(100, seed=1).y
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", ssm.DegeneracyWarning)
            np.save(path := Path(folder) / "y.npy", ys)
            timings = []
            for _ in range(turns):
                found = run_peer("own_models", "particles==0.4", make.__name__, path, n)
                timings.append([cost(model, ys, n), found["seconds"] / n / len(ys) * 1e9])
            if abs(found["loglik"] - stream(model, ys, n)) > 200 / n**0.5:
                raise RuntimeError(f"particles gives another likelihood for {make.__name__}, so its model differs")
        ours, peer = np.min(timings, axis=0)
        yield Row(f"own model, {make.__name__}, {n:,} particles", ours, "particles", peer, UNIT, target)


def turbo_update():
    from turbo_ckf import TurboCKF

    f = TurboCKF(4, 2, 1.0, hx=lambda x: radar(x.T).T, fx=lambda x, dt: x @ MOVE.T)
    f.x, f.Q, f.R = START.copy(), STATE_COV, OBS_COV

    def update(y):
        f.predict()
        f.update(y)
        return f.log_likelihood

    return update


def gaussian_rows():
    model = tracker()
    y = list(model.simulate(1_000, seed=1).y)
    for kind, name, peer, target in (
        (ssm.UnscentedKalmanFilter, "filterpy", partial(filterpy_update, True), 30),
        (ssm.UnscentedKalmanFilter, "turbo-ckf", turbo_update, 2),
        (ssm.ExtendedKalmanFilter, "filterpy with Jacobians", partial(filterpy_update, False), 5),
    ):
        works = (lambda make=make: list(map(make(), y)) for make in (lambda kind=kind: kind(model).update, peer))
        ours, theirs = np.array(best_in_turns(*works, turns=3)) / len(y) * 1e6
        yield Row(f"own model, {kind.__name__} update with likelihood", ours, name, theirs, "µs", target)


def first_use():
    """The longest that a model takes to be traced and compiled, where the library's own kernels are cached."""
    longest = 0.0
    for make in volatility, growth, bearings, epidemic, tracker:
        start = time.process_time()
        f = (ssm.ExtendedKalmanFilter if make is tracker else ssm.ParticleFilter)(make())
        f.run([[141.0, 0.8]] * 3 if make is tracker else [5.0 if make is epidemic else 0.8] * 3)
        longest = max(longest, time.process_time() - start)
    return longest


def compile_rows():
    command = [sys.executable, "-c", "from bench.own_models import first_use; print(first_use())"]
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            for kernel in Path(cache).glob("*/traced-*"):
                kernel.unlink()
            done = subprocess.run(
                command, cwd=ROOT, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True, stdout=subprocess.PIPE
            )
    yield Row("own model, tracing and compiling the slowest", float(done.stdout), "a limit", 2.0, "s", 1)


def rows():
    for group in (particle_rows, gaussian_rows, compile_rows):
        yield from group()
