"""Five public sets of service metrics with labelled anomalies, and scores of a detector on them.

They are not redistributed. The folder `incidents` of STREAMSSM_OUTSIDE_DATA has a folder for each set, of .npz files
with `values`, `labels` and `start`, the first step that is scored. Nothing is point-adjusted.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bench.harness import outside_path

SETS = ("mscloud", "wsd", "kpi", "asd", "smd")
GRACE = 10  # steps after an event in which an alarm still belongs to it


class Result(NamedTuple):
    average_precision: float  # of the score over steps; the mean over the files that have a label
    f1: float  # of the alarms against the events, pooled over the files


def chosen(items, part):
    """Every third item in the order of their names is "held out" of all tuning; the others are for "tuning"."""
    return [item for i, item in enumerate(sorted(items)) if part == "all" or (i % 3 == 2) == (part == "held out")]


@cache
def files(name, part):
    found = []
    for path in chosen((outside_path("incidents") / name).glob("*.npz"), part):
        with np.load(path) as saved:
            found.append((saved["values"].astype(float), saved["labels"].astype(bool), int(saved["start"])))
    return found


def average_precision(labels, scores):
    """The mean, over the labelled steps, of the precision among the steps that score at least as high."""
    order = np.argsort(-scores, kind="stable")
    last_of_tie = np.searchsorted(-scores[order], -scores[order], side="right") - 1
    precision = np.cumsum(labels[order])[last_of_tie] / (last_of_tie + 1)
    return precision[labels[order]].mean()


def tally(labels, alarms):
    """The events, those with an alarm, the alarms that are first in an event, and those outside all events."""
    starts, stops = np.flatnonzero(np.diff(labels, prepend=False, append=False)).reshape(-1, 2).T
    before, near = np.append(0, np.cumsum(alarms)), np.zeros(len(labels), bool)
    for start, stop in zip(starts, stops, strict=True):
        near[start : stop + GRACE] = True
    found = before[np.minimum(stops + GRACE, len(labels))] > before[starts]
    return np.array([len(starts), found.sum(), len(set(before[starts][found])), (alarms & ~near).sum()])


def score(name, part, detect):
    """`detect(values, start)` gives a score and an alarm for each step."""
    precisions, total = [], np.zeros(4)
    for values, labels, start in files(name, part):
        scores, alarms = (np.asarray(column)[start:] for column in detect(values, start))
        total += tally(labels[start:], alarms)
        precisions += [average_precision(labels[start:], scores)] if labels[start:].any() else []
    events, found, true, false = total
    return Result(float(np.mean(precisions)), 2 * found * true / max(true * events + found * (true + false), 1))
