"""The Numenta Anomaly Benchmark (Lavin and Ahmad 2015), standard profile, for a fixed set of alarms."""

import json

import numpy as np
import pandas as pd

from bench.harness import outside_path
from bench.labelled_series import chosen

# A folder of NAB's data files, with its combined_windows.json as windows.json. It is not redistributed here.
FOLDER = outside_path("nab")
FALSE_ALARM_COST = 0.11


def files(part="all"):
    """Each file's times, values and labelled windows (first row, last row)."""
    for name, spans in chosen(json.loads((FOLDER / "windows.json").read_text()).items(), part):
        table = pd.read_csv(FOLDER / name, parse_dates=["timestamp"])
        rows = [[int((table.timestamp == pd.Timestamp(end)).argmax()) for end in span] for span in spans]
        yield table.timestamp, table.value.to_numpy(float), rows


def score(detect, part="all"):
    """The score (0 for silence, 100 at best), windows found and false alarms of `detect(y) -> one boolean a row`."""
    total = best = found = false = 0
    for _, y, windows in files(part):
        start = min(int(0.15 * len(y)), 750)
        alarms = start + np.flatnonzero(np.asarray(detect(y))[start:])
        cost = np.full(len(y), FALSE_ALARM_COST)
        for first, last in windows:
            cost[last + 1 :] = FALSE_ALARM_COST * np.tanh(2.5 * np.arange(1, len(y) - last) / (last - first))
            cost[first : last + 1] = 0
            best += 1 + (last >= start)
            if len(inside := alarms[(alarms >= first) & (alarms <= last)]):
                total += 1 + np.tanh(2.5 * (last - inside[0] + 1) / (last - first + 1)) / np.tanh(2.5)
                found += 1
        total -= cost[alarms].sum()
        false += np.count_nonzero(cost[alarms])
    return 100 * total / best, found, false
