"""The learning filters: speed and memory as rows, and with `python -m bench.learners`, accuracy against time."""

import gc
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

import streamssm as ssm
from bench.harness import Row, best_in_turns, best_seconds, run_peer
from tests.support.posterior import family_loglik, grid_posterior, local_level, local_level_posterior

PARTICLES, UNIT = 10_000, "ns a particle-step"
VARIANCE, SMALL = stats.invgamma(3, scale=2), stats.invgamma(3, scale=0.1)
PRIORS = {"ar.var": stats.invgamma(3, scale=0.3), "ar.mean": stats.norm(-1, 1)}
LIU_WEST, STORVIK, LEARNING, SMC2 = ssm.LiuWestFilter, ssm.StorvikFilter, ssm.ParticleLearningFilter, ssm.SMC2Filter


def unknown(value, prior=VARIANCE):
    """The learners start from the prior, and the bootstrap filter runs on the value."""
    return ssm.Free(value, prior=prior)


def volatility(coef_prior):
    state = ssm.AR(1, unknown([0.97], coef_prior), unknown(0.04, SMALL), unknown(-1.0, stats.norm(-1, 1)))
    return ssm.Model(state, ssm.Volatility())


LEVEL = ssm.Model(ssm.Level(unknown(0.25)), ssm.Gaussian(unknown(1.0)), initial=(0.0, 10.0))
DRIFTING = ssm.Model(
    ssm.Regression(["intercept", "z"], unknown([0.3, 0.3]))
    + ssm.AR(1, unknown([0.9], stats.norm(0.7, 0.3)), unknown(0.5)),
    ssm.Gaussian(unknown(0.5)),
)
STICKY = [unknown(row, stats.dirichlet(20 * np.array(row))) for row in ([0.95, 0.05], [0.05, 0.95])]
RATES = ssm.Switching(
    [ssm.Model(ssm.FixedEffects(["intercept"], unknown([c], stats.norm(1, 2))), ssm.Poisson()) for c in (0.5, 2.0)],
    STICKY,
)
NOISES = ssm.Switching([ssm.Model(ssm.Level(0.1), ssm.Gaussian(unknown(var))) for var in (0.3, 5.0)], STICKY)


def stream(kind, model, ys, inputs=None, **options):
    f = kind(model, **{"n_particles": PARTICLES, "seed": 1} | options)
    for t, y in enumerate(ys):
        f.update(y, inputs and {"z": inputs["z"][t]})
        f.mean  # noqa: B018
    return f


def cost(kind, model, ys, inputs=None):
    return best_seconds(lambda: stream(kind, model, ys, inputs), 3) / PARTICLES / len(ys) * 1e9


def peer_rows():
    model = volatility(stats.beta(20, 1.5))
    ys = model.simulate(500, seed=1).y.tolist()
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "returns.npy", ys)
        found = run_peer("smcx", "smcx==2.1.*", "liu_west", path, PARTICLES)[str(PARTICLES)]
    if abs(found["loglik"] - stream(LIU_WEST, model, ys).loglik) > 2:
        raise RuntimeError("smcx gives another evidence, so it is not running the same filter")
    peer = found["seconds"] / PARTICLES / len(ys) * 1e9
    yield Row("Liu-West, three volatility parameters", cost(LIU_WEST, model, ys), "smcx", peer, UNIT, 4)


def conjugate_rows(steps=2_000):
    z = {"z": np.random.default_rng(0).normal(size=steps).tolist()}
    models = [("local level", LEVEL, None), ("volatility", volatility(stats.norm(0.9, 0.1)), None)]
    for name, model, inputs in [*models, ("drifting regression and AR(1)", DRIFTING, z)]:
        ys = model.simulate(steps, inputs, seed=1).y.tolist()
        works = (partial(stream, kind, model, ys, inputs) for kind in (ssm.ParticleFilter, STORVIK, LEARNING))
        bootstrap, *learners = np.array(best_in_turns(*works, turns=5)) / PARTICLES / steps * 1e9
        for label, ours in zip(("Storvik", "particle learning"), learners, strict=True):
            yield Row(f"{label}, {name}", ours, "our bootstrap filter", bootstrap, UNIT, 1 / 5)


def regime_rows(steps=1_000):
    """A learner's particle runs an exact filter of the rates, and 8 Kalman steps an observation for the level."""
    for name, model in [("two Poisson rates", RATES), ("a level with two noises", NOISES)]:
        ys = model.simulate(steps, seed=1).y.tolist()
        works = (
            partial(stream, kind, model, ys, n_particles=2_000) for kind in (ssm.ParticleFilter, LIU_WEST, LEARNING)
        )
        bootstrap, *learners = np.array(best_in_turns(*works, turns=3)) / 2_000 / steps * 1e9
        for label, ours in zip(("Liu-West", "particle learning"), learners, strict=True):
            yield Row(f"{label}, regimes, {name}", ours, "our bootstrap filter", bootstrap, UNIT, 1 / 5)


def smc2_rows():
    model, y = two_unknowns(500, 0)
    liu_west, smc2 = (
        best_seconds(partial(stream, k, model, y.tolist(), n_particles=n), 2)
        for k, n in [(LIU_WEST, PARTICLES), (SMC2, 1_000)]
    )
    yield Row("SMC², volatility, 500 steps", smc2, "our Liu-West run", liu_west, "s", 1 / 30)


def memory_rows():
    def held(kind, steps):
        """The most that 256 further updates need."""
        ys = local_level(steps + 256, 0).tolist()
        tracemalloc.start()
        f = stream(kind, LEVEL, ys[:steps], n_particles=1_000)
        gc.collect()
        sys._clear_type_cache()  # up to 4,096 attribute names, which Numba's dispatcher makes anew at each call
        tracemalloc.reset_peak()
        for y in ys[steps:]:
            f.update(y)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size / 1e3

    for kind in (LIU_WEST, STORVIK, LEARNING):
        held(kind, 200)
        yield Row(
            f"{kind.__name__}, memory at 10,000 steps", held(kind, 10_000), "itself at 500", held(kind, 500), "kB", 0.9
        )


def rows():
    with warnings.catch_warnings(action="ignore", category=ssm.DegeneracyWarning):
        yield from peer_rows()
        yield from conjugate_rows()
        yield from regime_rows()
        yield from smc2_rows()
        yield from memory_rows()


def level_problem(steps, seed):
    y = local_level(steps, seed, state_var=[0.25, 1, 0.1, 2][seed % 4])
    return LEVEL, y, local_level_posterior(y, VARIANCE)


def two_unknowns(steps, seed):
    state = ssm.AR(1, [0.9], unknown(0.15, PRIORS["ar.var"]), unknown(-1.0, PRIORS["ar.mean"]))
    model = ssm.Model(state, ssm.Volatility())
    return model, model.simulate(steps, seed=seed).y


def volatility_problem(steps, seed):
    model, y = two_unknowns(steps, seed)

    def log_density(value, signal):
        return -0.5 * (np.log(2 * np.pi) + signal + value**2 * np.exp(-signal))

    return model, y, grid_posterior(lambda var, mean: family_loglik(y, log_density, 0.9, var, mean), PRIORS, 19)


def accuracy(seeds=4):
    """Root mean square errors over series and parameters: of the posterior mean, in exact sds, and of the sd."""
    print("| model | steps | filter | particles | error of mean | error of sd | warned | relative time |")
    print("|---|---|---|---|---|---|---|---|")
    for name, build, steps, n in [
        ("local level", level_problem, 300, 20_000),
        ("local level", level_problem, 10_000, 1_000),
        ("volatility", volatility_problem, 500, 10_000),
    ]:
        problems, base = [build(steps, seed) for seed in range(seeds)], None
        for kind in (LIU_WEST, STORVIK, LEARNING, SMC2):
            size, errors, warned, seconds = 1_000 if kind is SMC2 else n, [], 0, 0.0
            stream(kind, problems[0][0], problems[0][1][:150], n_particles=100)
            for seed, (model, y, exact) in enumerate(problems):
                start = time.process_time()
                f = stream(kind, model, y.tolist(), n_particles=size, seed=seed)
                seconds, warned = seconds + time.process_time() - start, warned + f.degenerate
                errors += [exact.errors(key, found.mean, found.sd) for key, found in f.params.items()]
            (mean, sd), base = np.sqrt(np.square(errors).mean(axis=0)), base or seconds
            print(
                f"| {name} | {steps:,} | `{kind.__name__}` | {size:,} | {mean:.2f} | {sd:.0%} | {warned} of {seeds} "
                f"| {seconds / base:.1f} |"
            )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=ssm.DegeneracyWarning):
        accuracy()
