"""`streamssm filter` from a file to a file: rows a second, and memory at 10**5 against 10**7 rows."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.harness import Row, run_apart

MODEL = "level(var=1) + gaussian(var=10)"
BUDGET_NS = 1e9 / 200_000


def write_file(path, n, dated=False):
    rng, level, size = np.random.default_rng(0), 0.0, 50_000
    with open(path, "w") as file:
        file.write("time,y\n")
        for start in range(0, n, size):
            levels = level + rng.normal(size=size).cumsum()
            level, y = levels[-1], levels + np.sqrt(10) * rng.normal(size=size)
            times = start + np.arange(size)
            times = (np.datetime64("2024-01-01T00:00:00") + times).astype(str) if dated else times
            file.writelines(f"{t},{value:.6f}\n" for t, value in zip(times.tolist(), y.tolist(), strict=True))


def cost(path, output, name="filter"):
    """CPU seconds and peak megabytes of the whole process, start-up included."""
    command = [sys.executable, "-m", "streamssm", name, path, "--model", MODEL]
    with open(output, "wb") as file:
        return run_apart(command, file)[1:]


def rows():
    with tempfile.TemporaryDirectory() as folder:
        data, output = Path(folder, "data.csv"), Path(folder, "out.csv")
        write_file(data, 10**5)
        cost(data, output)  # compiles
        small = cost(data, output)[1]
        cost(data, output, "backtest")
        replayed, filtered = (min(cost(data, output, name)[0] for _ in range(2)) for name in ("backtest", "filter"))
        yield Row("streamssm backtest --model, 10^5 rows", replayed, "streamssm filter", filtered, "s", 1 / 3)
        for dated in (False, True):
            write_file(data, 10**6, dated)
            seconds = min(cost(data, output)[0] for _ in range(2))
            workload = f"streamssm filter, local level, 10^6 rows with {'dates' if dated else 'numbers'} as times"
            yield Row(workload, seconds * 1e3, "200,000 rows a second", BUDGET_NS, "ns a row", 1)
        write_file(data, 10**7)
        yield Row(
            "streamssm filter, peak memory at 10^7 rows", cost(data, os.devnull)[1], "10^5 rows", small, "MB", 0.9
        )


if __name__ == "__main__":
    for row in rows():
        print(row, f"ratio {row.ratio:.2f}")
