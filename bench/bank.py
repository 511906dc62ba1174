"""A bank's speed beside simdkalman's, and the memory of a million streams."""

import sys
from functools import partial

import numpy as np

import streamssm as ssm
from bench.harness import Row, best_seconds, run_apart

STREAMS, STEPS = 10_000, 100
LEVEL_VAR, SLOPE_VAR, NOISE_VAR = 0.1, 0.01, 1.0

# In a process of its own: how far the peak of resident memory rises, in MB, once the kernels are loaded.
MEMORY = """
import resource, sys
import numpy as np, streamssm as ssm

def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6

model = ssm.Model(ssm.Trend(0.1, 0.01), ssm.Gaussian(var=1.0))
ssm.Bank(model, 1).update([0.0])
before = peak()
bank, y = ssm.Bank(model, {keys}), np.random.default_rng(0).normal(size=10**6)
for _ in range(4):
    bank.update(y)
print(peak() - before)
"""


def simdkalman_means(y):
    import simdkalman

    peer = simdkalman.KalmanFilter([[1, 1], [0, 1]], np.diag([LEVEL_VAR, SLOPE_VAR]), [[1, 0]], NOISE_VAR)
    mean, cov = np.zeros((STREAMS, 2, 1)), np.tile(10 * np.eye(2), (STREAMS, 1, 1))
    for row in y:
        mean, cov = peer.update(mean, cov, row[:, None, None], log_likelihood=True)[:2]
        filtered = mean
        mean, cov = peer.predict_next(mean, cov)
    return filtered[..., 0]


def bank_means(y, initial):
    bank = ssm.Bank(ssm.Model(ssm.Trend(LEVEL_VAR, SLOPE_VAR), ssm.Gaussian(NOISE_VAR), initial=initial), STREAMS)
    for row in y:
        bank.update(row)
    return bank.mean


def speed_rows():
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(STEPS, STREAMS)).cumsum(axis=0)
    gappy = np.where(rng.random(whole.shape) < 0.1, np.nan, whole)
    scale = 1e9 / whole.size
    for label, y, initial in [("", whole, (0, 10)), (", diffuse", whole, None), (", 10% missing", gappy, (0, 10))]:
        np.testing.assert_allclose(bank_means(y, initial), simdkalman_means(y), atol=1e-6)
        # In turns, so that both meet the same state of the machine.
        works = partial(bank_means, y, initial), partial(simdkalman_means, y)
        ours, peer = np.min([[best_seconds(works[0], 10), best_seconds(works[1], 1)] for _ in range(6)], axis=0)
        yield Row(f"bank of 10,000 trends{label}", ours * scale, "simdkalman", peer * scale, "ns an update", 60)


def rows():
    yield from speed_rows()
    for label, keys in [("numbered", "10**6"), ("named", "[f'host-{i}' for i in range(10**6)]")]:
        printed = run_apart([sys.executable, "-c", MEMORY.format(keys=keys)])[0]
        yield Row(f"memory of 10^6 {label} trends", float(printed), "the limit", 300, "MB", 1)
