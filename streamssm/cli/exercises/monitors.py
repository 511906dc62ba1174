"""The monitor, on streams that are long enough to find a season and to open an incident."""

import numpy as np

import streamssm as ssm
from streamssm.core.types import Array

_ROWS = 1_200
_DATES = np.datetime64("2020-01-01T00") + np.arange(_ROWS)


def _stream(columns: int) -> Array:
    t = np.arange(_ROWS)[:, None]
    y = 5 * np.sin(t * np.pi / 12) + np.random.default_rng(0).standard_normal((_ROWS, columns)) + 30 * (t > 1_000)
    y[7] = np.nan
    return y[:, 0] if columns == 1 else y


def single() -> None:
    for y in (_stream(1), _stream(3)):
        for counter in (False, True):
            monitor = ssm.Monitor(counter=counter)
            monitor.run(y[:-2])
            monitor.score(y[-2])
            monitor.update(y[-2])
            ssm.Monitor.from_bytes(monitor.to_bytes()).update(y[-1])
        monitor = ssm.Monitor(seasons=["1d"], absent_after="3h")
        monitor.run(y[:-1], time=_DATES[:-1])
        monitor.update(y[-1], time=_DATES[-1])
        monitor.tick(_DATES[-1] + 9)


def bank() -> None:
    for y in (_stream(1), _stream(3)):
        for counter in (False, True):
            monitors = ssm.MonitorBank(counter=counter, absent_after="3h")
            monitors.update(y, ["a"] * _ROWS, _DATES)
            monitors.update(y[:2], ["a", "b"], _DATES[-1] + 1)
            monitors.tick(_DATES[-1] + 9)
        ssm.MonitorBank(["a", "b"]).update(y[:2])
