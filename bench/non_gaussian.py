"""Laplace and importance likelihoods on the polio counts, and their growth with the series and the draws.

KFAS is in R, so it is not run here: its times are those of version 1.5 on one AMD EPYC core.
"""

import numpy as np

import streamssm as ssm
from bench.harness import Row, best_seconds, peak_megabytes
from streamssm import offline

KFAS = "KFAS 1.5 (recorded)"


def _polio_rows():
    polio = ssm.datasets.polio()
    y, inputs = polio.y, polio.inputs
    unknown = ssm.Model(ssm.AR(1) + ssm.FixedEffects(list(inputs)), ssm.Poisson())
    model = offline.fit(unknown, y, inputs=inputs).model
    workloads = [
        ("Laplace likelihood", 1.0, 2_000, lambda: offline.loglik(model, y, inputs=inputs, likelihood="laplace")),
        ("1,000 importance draws", 57.0, 50, lambda: offline.loglik(model, y, inputs=inputs, likelihood="importance")),
        ("Laplace fit", 335.0, 15, lambda: offline.fit(unknown, y, inputs=inputs)),
    ]
    # The peer's times are fixed, so ours are spread over some seconds, of which not all will be busy ones.
    times = np.min([[best_seconds(work, repeats) for *_, repeats, work in workloads] for _ in range(10)], axis=0)
    for (name, peer, *_), ours in zip(workloads, times, strict=True):
        yield Row(f"polio, {name}", 1e3 * ours, KFAS, peer, "ms", 8)


def _growth_rows():
    model = ssm.Model(ssm.AR(1, [0.9], 0.1), ssm.Poisson())
    y = model.simulate(10**6, seed=1).y
    for name, function in {"Laplace likelihood": offline.loglik, "mode": offline.mode}.items():
        long, short = (1e9 * best_seconds(lambda n=n, f=function: f(model, y[:n]), 3) / n for n in (10**6, 10**5))
        yield Row(f"{name}, 10^6 counts", long, "10^5 counts", short, "ns a point", 0.5)
    many, few = (
        peak_megabytes(lambda n=n: offline.loglik(model, y[:200], likelihood="importance", n_draws=n, seed=1))
        for n in (100_000, 1_000)
    )
    yield Row("importance likelihood, 100,000 draws", many, "1,000 draws", few, "MB", 0.9)


def rows():
    yield from _polio_rows()
    yield from _growth_rows()
