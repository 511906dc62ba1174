"""The particle filter beside `particles` and smcx, and each family and component beside the volatility model."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from llvmlite.binding import get_host_cpu_features

import streamssm as ssm
from bench.harness import ROOT, Row, best_in_turns, best_seconds, run_peer

STEPS, UNIT = 500, "ns a particle-step"
STATE = ssm.AR(1, coef=[0.97], var=0.04, mean=-1.0)
STOCK = ssm.Model(STATE, ssm.Volatility())
NUMPY_STOCK = ssm.Custom(
    initial=lambda n, rng, p: rng.normal(p["mean"], p["sd"] / np.sqrt(1 - p["coef"] ** 2), (1, n)),
    transition=lambda state, step, rng, p: (
        p["mean"] + p["coef"] * (state - p["mean"]) + p["sd"] * rng.standard_normal(state.shape)
    ),
    loglik=lambda y, state, step, p: -0.5 * (np.log(2 * np.pi) + state[0] + y * y * np.exp(-state[0])),
    params={"mean": -1.0, "coef": 0.97, "sd": 0.2},
)
FAMILIES = [
    ssm.Gaussian(1.0),
    ssm.StudentT(4, 1.0),
    ssm.GaussianMixture([0.9, 0.1], [0, 0], [1, 25]),
    ssm.Poisson(),
    ssm.NegativeBinomial(5),
    ssm.Binomial(5),
    ssm.Multinomial(5),
    ssm.Gamma(2),
    ssm.Volatility(df=8),
]
COMPONENTS = [
    ssm.Level(0.04),
    ssm.Trend(0.04, 1e-4),
    ssm.Seasonal(12, 0.01),
    ssm.Seasonal(12, 0.01, "trig"),
    ssm.Cycle(20, 0.9, 0.04),
    ssm.AR(3, [0.5, 0.2, 0.1], 0.04),
    ssm.ARIMA((1, 1, 1), ar=[0.5], ma=[0.3], var=0.04),
    ssm.Kinematic(1, 1e-3),
    ssm.Regression(["x"], 0.04),
    STATE + ssm.FixedEffects(["x"], [0.5]),
    STATE + ssm.Intervention(50),
    ssm.Linear([[0.9, 0.1], [-0.1, 0.8]], [1, 1], [[0.04, 0.01], [0.01, 0.04]]),
]
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2"}


def returns():
    rng, h, ys = np.random.default_rng(1), -1.0, []
    for _ in range(STEPS):
        h = -1 + 0.97 * (h + 1) + 0.2 * rng.standard_normal()
        ys.append(np.exp(h / 2) * rng.standard_normal())
    return np.array(ys)


def stream(model, ys, n, inputs=None, make=ssm.ParticleFilter):
    """Updates one at a time, reading the filtered mean at each."""
    f = make(model, n_particles=n, seed=1)
    for y, given in zip(ys, inputs or [None] * len(ys), strict=True):
        f.update(y, given)
        _ = f.mean
    return f.loglik


def cost(model, ys, n, threads=1, clock=time.process_time, repeats=7, **options):
    ssm.particles.set_threads(threads)
    try:
        return best_seconds(partial(stream, model, ys.tolist(), n, **options), repeats, clock) / n / len(ys) * 1e9
    finally:
        ssm.particles.set_threads(None)


def peer_rows(ys):
    targets = {"particles": {1_000: 15, 10_000: 8, 100_000: 10}, "smcx": {1_000: None, 10_000: 8, 100_000: None}}
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "returns.npy", ys)
        for name, requirement in (("particles", "particles==0.4"), ("smcx", "smcx==2.1.*")):
            for n, target in targets[name].items():
                models, turns = [STOCK, NUMPY_STOCK] if (name, n) == ("particles", 10_000) else [STOCK], []
                for _ in range(3):
                    found = run_peer(name, requirement, path, n)[str(n)]
                    ours = [cost(model, ys, n, repeats=max(7, 400_000 // n)) for model in models]
                    turns.append([found["seconds"] / n / len(ys) * 1e9, *ours])
                if abs(found["loglik"] - stream(STOCK, ys, n)) > 60 / n**0.5:
                    raise RuntimeError(f"{name} gives another likelihood, so it is not running the same filter")
                peer, ours, *custom = np.min(turns, axis=0)
                yield Row(f"bootstrap filter, {n:,} particles", ours, name, peer, UNIT, target)
                if custom:
                    yield Row("NumPy Custom model, 10,000 particles", custom[0], name, peer, UNIT, 4)


def avx2_rows(turns=3):
    """Each side runs in a process of its own, because the instruction set is chosen at the import of Numba."""
    if not get_host_cpu_features().get("avx512f"):
        print("AVX2 is not set beside AVX-512, which this processor lacks", file=sys.stderr)
        return
    code = "from bench.particle_filters import *; print(cost(STOCK, returns(), 10_000, repeats=20))"

    def apart(environment):
        return float(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=os.environ | environment))

    held, free = np.min([[apart(AVX2), apart({})] for _ in range(turns)], axis=0)
    yield Row("bootstrap filter, 10,000 particles, held to AVX2", held, "AVX-512", free, UNIT, 1 / 1.7)


def machine_rows(ys):
    turns = [[cost(STOCK, ys, 100_000, threads, time.perf_counter, 2) for threads in (1, 2)] for _ in range(20)]
    one, two = np.min(turns, axis=0)
    yield Row("bootstrap filter, 100,000 particles, two threads", two, "one thread", one, UNIT, 1.6)
    for name, model, make in (
        ("bootstrap filter", STOCK, ssm.ParticleFilter),
        ("auxiliary filter", STOCK, ssm.AuxiliaryFilter),
        ("NumPy Custom model", NUMPY_STOCK, ssm.ParticleFilter),
    ):
        stream(model, ys[:30], 40_000, make=make)  # loading compiled code is not the filter's memory
        tracemalloc.start()
        stream(model, ys[:30], 10**6, make=make)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield Row(f"{name}, 1,000,000 particles, memory", peak / 1e6, "five times the cloud", 40.0, "MB", 1)


def part_rows(ys):
    """Each should take at most twice the volatility model's time for each state."""
    models = {repr(family): ssm.Model(STATE, family) for family in FAMILIES}
    models |= {repr(part): ssm.Model(part, ssm.Gaussian(1.0), initial=(0.0, 0.1)) for part in COMPONENTS}
    x = np.cos(np.arange(200.0))
    for name, model in models.items():
        inputs = [{"x": value} for value in x.tolist()] if model.input_names else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ssm.DegeneracyWarning)
            ours = cost(model, model.simulate(len(x), {"x": x}, seed=1).y, 10_000, inputs=inputs) / model.state_dim
        yield Row(
            f"particle filter, {name:.60}", ours, "volatility", cost(STOCK, ys[:200], 10_000), f"{UNIT} a state", 0.5
        )


def proposal_rows():
    for name, make in (("guided", partial(ssm.ParticleFilter, proposal="guided")), ("auxiliary", ssm.AuxiliaryFilter)):
        for model in (STOCK, ssm.Model(STATE, ssm.Gaussian(1.0))):
            y = model.simulate(100, seed=1).y
            works = (partial(stream, model, y.tolist(), 10_000, make=own) for own in (make, ssm.ParticleFilter))
            ours, blind = np.array(best_in_turns(*works, turns=5)) / 10_000 / len(y) * 1e9
            workload = f"{name} filter, {type(model.obs).__name__}, 10,000 particles"
            target = {"guided": 1 / 2.5, "auxiliary": 1 / 4}[name] if model is STOCK else None
            yield Row(workload, ours, "bootstrap", blind, UNIT, target)


def sqmc_rows(ys):
    """The variance of the log-likelihood of 100 rows over 200 seeds, at 1,024 particles, and what a step costs."""
    models = {
        "volatility": STOCK,
        "NumPy Custom model": NUMPY_STOCK,
        "two linear states": ssm.LinearGaussian([[0.4, 0.16], [0.16, 0.4]], np.eye(2), 1.0, 1.0),
        "local trend": ssm.Model(ssm.Trend(0.1, 0.01), ssm.Gaussian(1.0), initial=(0.0, 1.0)),
    }
    quasi = partial(ssm.ParticleFilter, sampler="sqmc")
    for name, model in models.items():
        y = ys[:100] if model in (STOCK, NUMPY_STOCK) else model.simulate(100, seed=1).y
        ours, plain = (
            np.var([make(model, n_particles=1024, seed=seed).run(y).logp.sum() for seed in range(200)], ddof=1)
            for make in (quasi, ssm.ParticleFilter)
        )
        yield Row(f"SQMC, {name}", 1e3 * ours, "SMC", 1e3 * plain, "variance of the log-likelihood, thousandths", 10)
        yield Row(f"SQMC, {name}, time", cost(model, y, 1024, make=quasi), "SMC", cost(model, y, 1024), UNIT)


def rows():
    ys = returns()
    for group in (peer_rows(ys), avx2_rows(), machine_rows(ys), part_rows(ys), proposal_rows(), sqmc_rows(ys)):
        yield from group
