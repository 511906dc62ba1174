"""The default monitor: its speed and, run as a script, its false alarms, detection and change points."""

import numpy as np

import streamssm as ssm
from bench import changepoint_series, monitored_series
from bench.harness import Row, best_in_turns, best_seconds
from bench.segmentation import adwin, pelt

DAY = 288


def traffic(days):
    """Five-minute steps with a daily peak, which is lower at weekends."""
    t = np.arange(days * DAY) / DAY
    peak = 300 * np.exp(-(((t % 1 - 0.58) / 0.2) ** 2)) * np.where(t % 7 >= 5, 0.6, 1)
    return 100 + peak + 5 * np.random.default_rng(0).normal(size=len(t))


def updates(monitor, values):
    def work():
        for value in values:
            monitor.update(value)

    work()
    return work


def speed_rows():
    from river import anomaly

    values = traffic(70).tolist()
    monitor, scorer = ssm.Monitor(), anomaly.GaussianScorer(window_size=1_000)
    around = ssm.Monitor(ssm.KalmanFilter(ssm.Model(ssm.Trend(1e-4, 1e-8), ssm.Gaussian(1.0))))
    noise = np.random.default_rng(0).normal(size=len(values)).tolist()

    def theirs():
        for value in values:
            scorer.score_one(None, value)
            scorer.learn_one(None, value)

    seconds = best_in_turns(updates(monitor, values), theirs, updates(around, noise), turns=7)
    default, peer, filtered = np.array(seconds) / len(values) * 1e6
    assert monitor.periods[:2] == [DAY, 7 * DAY], monitor.periods  # the replay of the same values may be a third
    yield Row("default monitor, with a day and a week: update()", default, "River GaussianScorer", peer, "µs", 0.5)
    yield Row("monitor around a KalmanFilter: update()", filtered, "the default monitor", default, "µs", 0.5)
    yield Row("default monitor: a key's state", len(monitor.to_bytes()) / 1e3, "the allowance", 64, "kB", 1)


def rows():
    yield from (found := list(speed_rows()))
    default = found[0].ours
    bank, table = ssm.MonitorBank(range(1_000)), np.random.default_rng(0).normal(size=(700, 1_000))
    young = best_seconds(lambda: [bank.update(row) for row in table[:600]], repeats=1) / 600_000 * 1e6
    grown = best_seconds(lambda: [bank.update(row) for row in table[600:]], repeats=3) / 100_000 * 1e6
    yield Row("bank of 1,000 monitors: a row of the first 600", young, "separate monitors", default, "µs")
    yield Row("bank of 1,000 monitors: a later row", grown, "separate monitors", default, "µs")


def main():
    print("false alarms over those promised in 200,000 steps (one in 2,000), and in the first 5,000 (one in 5,000)")
    for kind in monitored_series.QUIET:
        sizes = (200_000, 1, 2_000), (5_000, 40, 5_000)
        ratios = (monitored_series.false_alarm_ratio(kind, *size, seed=1) for size in sizes)
        print(f"  {kind:16}", *(f"{ratio:6.2f}" for ratio in ratios))

    print("detected, at one false alarm in 10,000 (50 runs): after 1,000 and 3,000 steps")
    for case in monitored_series.INCIDENTS:
        rates = (monitored_series.detection_rate(*case, after, 50) for after in (1_000, 3_000))
        print(f"  {' in '.join(case):24}", *(f"{rate:6.0%}" for rate in rates))

    print("change points: mean F1, margin 5")
    detectors = {
        "Monitor": lambda y: ssm.Monitor().run(y).changepoints,
        "no marks": lambda y: [],
        "ADWIN": adwin,
        "PELT level": pelt("l2", 1),
        "PELT line": pelt("linear", 2),
    }
    for name, detect in detectors.items():
        print(f"  {name:16} {np.mean(list(changepoint_series.scores(detect, seed=2).values())):6.2f}")


if __name__ == "__main__":
    main()
