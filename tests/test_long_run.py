"""Years of a fast stream, one `update` at a time. `make test-long` runs these at full length."""

import math
import resource
import sys
import time

import numpy as np
import pytest
from scipy import signal

import streamssm as ssm

PARTS = 10  # a run is checked after each tenth
BATCH = 100_000


def lengths(short, full):
    return pytest.mark.parametrize(
        "length", [pytest.param(short, marks=pytest.mark.slow), pytest.param(full, marks=pytest.mark.long)]
    )


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def resident_megabytes():
    """The memory in use now. Where the system does not tell, the peak, which earlier tests may have set."""
    try:
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * resource.getpagesize() / 1e6
    except FileNotFoundError:
        return peak_megabytes()


def wandering(rng, season):
    """Batches of a random walk, a fixed season, an AR(1) and noise, with one value in a hundred missing."""
    level, carried = 0.0, np.zeros(1)
    while True:
        walk = level + rng.normal(0, 0.1, BATCH).cumsum()
        cycle, carried = signal.lfilter([1], [1, -0.8], rng.normal(0, 0.5, BATCH), zi=carried)
        level, y = walk[-1], walk + cycle + np.resize(season, BATCH) + rng.normal(size=BATCH)
        y[rng.random(BATCH) < 0.01] = np.nan
        yield y.tolist()


@lengths(2 * 10**6, 10**9)
def test_a_kalman_filter_stays_exact(length):
    """The fixed season is the hard part: its variance falls like 1/t for ever, beside others that stay near 1."""
    model = ssm.Model(ssm.Level(0.01) + ssm.Seasonal(4, 0.0) + ssm.AR(1, [0.8], 0.25), ssm.Gaussian(1.0))
    f, season = ssm.KalmanFilter(model), np.array([3.0, -1.0, 2.0, -4.0])
    batches, at = wandering(np.random.default_rng(0), season), model.state_names.index("seasonal_4")
    sums, memory, information, fits = [], [], [], []
    for _ in range(PARTS):
        sums += [math.fsum(map(f.update, next(batches))) for _ in range(length // PARTS // BATCH)]
        cov, sd = f.cov, np.sqrt(np.diag(f.cov))
        assert np.array_equal(cov, cov.T) and np.linalg.eigvalsh(cov / np.outer(sd, sd)).min() > 0.01
        assert abs(f.mean[at] - season[-1]) < 4 * sd[at]
        memory.append(resident_megabytes())
        information.append(1 / (f.steps * cov[at, at]))
        fits.append(np.mean(sums[-(length // PARTS // BATCH) :]) / BATCH)
    print(f"\n{f.steps:,} updates: {min(memory):.1f} to {max(memory):.1f} MB; information {np.round(information, 5)}")
    assert f.steps == length and f.loglik == pytest.approx(math.fsum(sums), rel=1e-10)
    assert max(memory) - memory[0] < 5
    assert information == pytest.approx([information[0]] * PARTS, rel=1e-3)
    assert fits == pytest.approx([np.mean(fits)] * PARTS, abs=4 * 0.75 / math.sqrt(length / PARTS))


@lengths(2 * 10**6, 10**8)
def test_a_monitor_keeps_its_rate_of_false_alarms(length):
    every, day, rng = 5_000, 288, np.random.default_rng(0)
    monitor, counts, memory, sizes = ssm.Monitor(false_alarm_every=every), [], [], []
    clock = [time.process_time()]
    for _ in range(PARTS):
        counts.append(0)
        for _ in range(length // PARTS // BATCH):
            t = (monitor.steps + np.arange(BATCH)) / day
            peak = 300 * np.exp(-(((t % 1 - 0.58) / 0.2) ** 2)) * np.where(t % 7 >= 5, 0.6, 1)
            y = 100 + peak + 5 * rng.standard_t(5, BATCH)
            counts[-1] += sum(monitor.update(value).alarm for value in y.tolist())
        assert monitor.periods[:2] == pytest.approx([day, 7 * day], rel=1e-3)
        memory.append(resident_megabytes())
        sizes.append(len(monitor.to_bytes()))
        clock.append(time.process_time())
    promised = length / PARTS / every
    print(f"\n{monitor.steps:,} updates: {min(memory):.1f} to {max(memory):.1f} MB; alarms {counts} for {promised:g}")
    print(f"seconds for each tenth: {np.diff(clock).round(1)}")
    assert max(memory) - memory[0] < 5 and max(sizes) < 64_000
    assert 0.8 < np.mean(counts) / promised < 1.1
    assert counts == pytest.approx([np.mean(counts)] * PARTS, abs=4 * math.sqrt(promised))
