"""The default monitor: its speed and, run as a script, its false alarms, detection, NAB score and change points."""

import numpy as np

import streamssm as ssm
from bench import changepoint_series, monitored_series, nab
from bench.harness import Row, best_in_turns, best_seconds
from bench.segmentation import adwin, pelt

ALLOWED_MICROSECONDS = 5
HOLD_OFF = 50


def rows():
    from river import anomaly

    y = monitored_series.QUIET["daily cycle"](np.random.default_rng(0), 20_000)
    values, monitor, scorer = y.tolist(), ssm.Monitor(), anomaly.GaussianScorer(window_size=1_000)

    def ours():
        for value in values:
            monitor.update(value)

    def theirs():
        for value in values:
            scorer.score_one(None, value)
            scorer.learn_one(None, value)

    update, peer = np.array(best_in_turns(ours, theirs)) / len(y) * 1e6
    yield Row("default monitor: update()", update, "the allowance", ALLOWED_MICROSECONDS, "µs", 1)
    yield Row("default monitor: update()", update, "River GaussianScorer", peer, "µs")

    bank, table = ssm.MonitorBank(range(200)), y.reshape(100, 200)
    for row in np.tile(table, (6, 1)):
        bank.update(row)
    batched = best_seconds(lambda: [bank.update(row) for row in table]) / len(y) * 1e6
    yield Row("bank of 200 monitors: a row", batched, "separate monitors", update, "µs")


def river_scores(name, y):
    from river import anomaly, preprocessing

    if name == "GaussianScorer":
        model, arguments = anomaly.GaussianScorer(grace_period=100), lambda value: (None, value)
    elif name == "StandardAbsoluteDeviation":
        model, arguments = anomaly.StandardAbsoluteDeviation(), lambda value: (None, value)
    else:
        model = preprocessing.MinMaxScaler() | anomaly.HalfSpaceTrees(seed=0)
        arguments = lambda value: ({"y": value},)  # noqa: E731
    scores = np.empty(len(y))
    for i, value in enumerate(y.tolist()):
        scores[i] = model.score_one(*arguments(value))
        model.learn_one(*arguments(value))
    return np.nan_to_num(scores)


def held_off(strange):
    """An alarm at each strange row that follows none in the last HOLD_OFF."""
    rows, alarms = np.flatnonzero(strange), np.zeros(len(strange), bool)
    alarms[rows[np.diff(rows, prepend=-HOLD_OFF - 1) > HOLD_OFF]] = True
    return alarms


def best_in_hindsight(name):
    """A River detector's NAB result with a hold-off, at the best of 25 thresholds."""
    scores = {y.tobytes(): river_scores(name, y) for _, y, _ in nab.files()}
    thresholds = np.quantile(np.concatenate(list(scores.values())), 1 - np.geomspace(3e-4, 0.1, 25))
    return max(nab.score(lambda y, least=least: held_off(scores[y.tobytes()] >= least)) for least in thresholds)


def main():
    print("false alarms over those promised (one in 2,000): in 200,000 steps, and in the first 5,000 (40 runs)")
    for kind in monitored_series.QUIET:
        ratios = (monitored_series.false_alarm_ratio(kind, *size) for size in ((200_000, 1), (5_000, 40)))
        print(f"  {kind:16}", *(f"{ratio:6.2f}" for ratio in ratios))

    print("detected, at one false alarm in 10,000 (100 runs): after 1,000, 2,000 and 10,000 steps")
    for case in monitored_series.INCIDENTS:
        rates = (monitored_series.detection_rate(*case, after, 100) for after in (1_000, 2_000, 10_000))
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

    if not nab.FOLDER.exists():
        print("NAB: not run; set NAB_DATA to a folder of its data files")
        return
    print("NAB, standard profile: score, windows found, false alarms")
    for series in (nab.files, nab.every_second_row, nab.backwards):
        result = nab.score(lambda y: ssm.Monitor().run(y).alarm, series)
        print("  {:28} {:5.1f} {:4} {:4}".format(f"Monitor, {series.__name__}", *result))
    for name in ("GaussianScorer", "StandardAbsoluteDeviation", "HalfSpaceTrees"):
        print("  {:28} {:5.1f} {:4} {:4}".format(name, *best_in_hindsight(name)), flush=True)


if __name__ == "__main__":
    main()
