"""The Numenta Anomaly Benchmark (Lavin and Ahmad 2015), standard profile, for a fixed set of alarms."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd

from bench.harness import ROOT

# A folder of NAB's data files, with its combined_windows.json as windows.json. It is not redistributed here.
FOLDER = Path(os.environ.get("NAB_DATA", ROOT.parent / "shared" / "data" / "outside" / "nab"))
FALSE_ALARM_COST = 0.11


def files():
    """Each file's times, values and labelled windows (first row, last row)."""
    for name, spans in json.loads((FOLDER / "windows.json").read_text()).items():
        table = pd.read_csv(FOLDER / name, parse_dates=["timestamp"])
        rows = [[int((table.timestamp == pd.Timestamp(end)).argmax()) for end in span] for span in spans]
        yield table.timestamp, table.value.to_numpy(float), rows


def backwards():
    for times, y, windows in files():
        yield times, y[::-1], [(len(y) - 1 - last, len(y) - 1 - first) for first, last in windows[::-1]]


def every_second_row():
    for times, y, windows in files():
        yield times[1::2], y[1::2], [(first // 2, min(last // 2, len(y) // 2 - 1)) for first, last in windows]


def score(detect, series=files):
    """The score (0 for silence, 100 at best), windows found and false alarms of `detect(y) -> one boolean a row`."""
    total = best = found = false = 0
    for _, y, windows in series():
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
