"""The default monitor on real incidents, beside simple detectors: `python -m bench.incidents [--peers]`.

Each detector sees the values alone. The peers are scored on the held-out files only, since River's take minutes. They
have no rule for alarms, so each gets a hold-off and the threshold that is best in hindsight for the set.
"""

import sys

import numpy as np
import pandas as pd

import streamssm as ssm
from bench import labelled_series, nab
from bench.harness import outside_path

HOLD_OFF = 50
WINDOW = 1_000


def default_monitor(values, start=0, settings=None):
    reports = ssm.Monitor(settings=settings).run(values)
    return reports.score, reports.alarm


def held_off(strange):
    """An alarm at each strange row that follows none in the last HOLD_OFF."""
    rows, alarms = np.flatnonzero(strange), np.zeros(len(strange), bool)
    alarms[rows[np.diff(rows, prepend=-HOLD_OFF - 1) > HOLD_OFF]] = True
    return alarms


def rolling_z_score(values, start=0):
    """Against the last WINDOW values; for several metrics, the mean of their sizes."""
    table = pd.DataFrame(values)
    past = table.shift().rolling(WINDOW, min_periods=12)
    scores = ((table - past.mean()).abs() / past.std().where(lambda sd: sd > 1e-9)).fillna(0).mean(axis=1).to_numpy()
    return scores, held_off(scores > 4)


def hotelling(values, start):
    """T², with the mean and covariance frozen on the steps that are not scored."""
    centred = values.reshape(len(values), -1) - values[:start].mean(axis=0)
    cov = np.atleast_2d(np.cov(centred[:start].T)) + 1e-6 * np.eye(centred.shape[1])
    return ((centred @ np.linalg.inv(cov) * centred).sum(axis=1),)


def gaussian_scorer(values, start):
    """River's, with one for each metric."""
    from river import anomaly

    scores = np.zeros(len(values))
    for column in values.reshape(len(values), -1).T:
        scorer = anomaly.GaussianScorer(grace_period=12)
        for i, value in enumerate(column.tolist()):
            scores[i] -= np.log1p(1e-16 - scorer.score_one(None, value))
            scorer.learn_one(None, value)
    return (np.nan_to_num(scores),)


def half_space_trees(values, start):
    from river import anomaly, preprocessing

    model, scores = preprocessing.MinMaxScaler() | anomaly.HalfSpaceTrees(seed=0), np.empty(len(values))
    for i, row in enumerate(values.reshape(len(values), -1).tolist()):
        scores[i] = model.score_one(features := dict(enumerate(row)))
        model.learn_one(features)
    return (np.nan_to_num(scores),)


PEERS = {
    "rolling z-score": rolling_z_score,
    "Hotelling's T²": hotelling,
    "River GaussianScorer": gaussian_scorer,
    "River HalfSpaceTrees": half_space_trees,
}


def thresholds(scores):
    return np.quantile(np.concatenate(list(scores.values())), 1 - np.geomspace(1e-4, 0.1, 16))


def filled(values):
    """With the last value in place of a missing one, which the peers cannot take."""
    return pd.DataFrame(values).ffill().bfill().to_numpy().reshape(values.shape)


def best_in_hindsight(name, peer):
    scores = {
        id(values): peer(filled(values), start)[0] for values, _, start in labelled_series.files(name, "held out")
    }

    def at(least):
        return labelled_series.score(name, "held out", lambda y, _: (scores[id(y)], held_off(scores[id(y)] >= least)))

    return max(map(at, thresholds(scores)), key=lambda result: result.f1)


def best_on_nab(peer):
    scores = {y.tobytes(): peer(filled(y), min(len(y) * 15 // 100, 750))[0] for _, y, _ in nab.files("held out")}
    detectors = (lambda y, least=least: held_off(scores[y.tobytes()] >= least) for least in thresholds(scores))
    return max(nab.score(detect, "held out") for detect in detectors)


def show(label, results, nab_result):
    cells = (f"{result.average_precision:.2f} / {result.f1:.2f}" for result in results)
    print(f"{label:26}", *cells, f"{nab_result[0]:.1f}", sep="   ", flush=True)


def main():
    if not (nab.FOLDER and outside_path("incidents")):
        sys.exit("set STREAMSSM_OUTSIDE_DATA to a folder that holds the folders incidents and nab")
    print(f"{'AUC-PR / F1':26}", *(f"{name:11}" for name in labelled_series.SETS), "NAB", sep="   ")
    for part in ("tuning", "held out", "all"):
        results = [labelled_series.score(name, part, default_monitor) for name in labelled_series.SETS]
        show(f"Monitor(), {part}", results, nab.score(lambda y: default_monitor(y)[1], part))
    for label, peer in PEERS.items() if "--peers" in sys.argv else ():
        show(label, [best_in_hindsight(name, peer) for name in labelled_series.SETS], best_on_nab(peer))


if __name__ == "__main__":
    main()
