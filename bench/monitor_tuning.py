"""Tries other values of the monitor's settings, one at a time: `python -m bench.monitor_tuning [NAME=A,B ...]`.

Most settings follow from a statistical argument. Those in `TUNED` were chosen from such tables, on the tuning files
alone. A value is taken only if it helps on several sets and keeps the false alarms of young streams below twice the
promise: with so few files, a gain of 0.03 on one set is chance.
"""

import sys
from functools import partial

import streamssm as ssm
from bench import labelled_series, nab
from bench.incidents import default_monitor, show
from bench.monitored_series import false_alarm_ratio

TUNED = {
    "burst_size": [4.5, 6],
    "heaviest_shape": [0.25, 0.6],
    "young_allowance": [500, 2_000],
    "structure_margin": [0, 2],
    "record_share": [0, 1],
    "settle_after": [60, 1_500],
    "score_memory": [2, 4],
    "score_drift": [0, 1],
    "pooling_knee": [2, 6],
    "vector_mean_share": [0.1, 1],
}


def try_out(**changes):
    settings = ssm.MonitorSettings(**changes)
    detect = partial(default_monitor, settings=settings)
    young = max(false_alarm_ratio(kind, 5_000, 20, 5_000, settings=settings) for kind in ("t(3)", "lognormal"))
    label = ", ".join(f"{name}={value:g}" for name, value in changes.items()) or "defaults"
    results = [labelled_series.score(name, "tuning", detect) for name in labelled_series.SETS]
    show(f"{label:26} young {young:.1f}", results, nab.score(lambda y: detect(y)[1], "tuning"))


def main():
    asked = {name: map(float, values.split(",")) for name, values in (text.split("=") for text in sys.argv[1:])}
    print("AUC-PR / F1 on", ", ".join(labelled_series.SETS), "and the score on NAB")
    try_out()
    for name, values in (asked or TUNED).items():
        for value in values:
            try_out(**{name: value})


if __name__ == "__main__":
    main()
