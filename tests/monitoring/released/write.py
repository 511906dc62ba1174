"""Wrote the files beside it, with release 93e52ae. They stand for users' files: never write them again."""

import sys
from pathlib import Path

import numpy as np

import streamssm as ssm

SAVED = 3_040  # rows before the save
STEP = np.arange(4_000)
TIME = np.datetime64("2024-01-01") + 5 * STEP.astype("timedelta64[m]")
NOISE = np.random.default_rng(0).normal(size=len(STEP))
STREAMS = {
    "cycle": 100 + 30.0 * (STEP % 288 >= 144) + NOISE,
    "heavy": np.random.default_rng(1).standard_t(3, len(STEP)),
    "shifted": 50 + NOISE + 20 * (STEP >= SAVED - 40),
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    bank = ssm.MonitorBank(false_alarm_every=20_000)
    for key, y in STREAMS.items():
        bank.update(y[:SAVED], [key] * SAVED, TIME[:SAVED])
    bank.update([1.0, 2.0], ["new"] * 2, TIME[SAVED - 2 : SAVED])
    bank.save(folder / "bank.npz")
    kalman = ssm.Monitor(ssm.KalmanFilter(ssm.Model(ssm.Level(0.001), ssm.Gaussian(1.0)), freq="5min"), 20_000)
    kalman.run(STREAMS["shifted"][:SAVED], time=TIME[:SAVED])
    kalman.save(folder / "kalman.npz")
    for name, monitor in ({key: bank[key] for key in STREAMS} | {"kalman": kalman}).items():
        report = monitor.copy().update(STREAMS.get(name, STREAMS["shifted"])[SAVED], time=TIME[SAVED])
        print(name, monitor.period, monitor.incident, report[-3:])
