"""Each command's first run ever, when it compiles, beside its second."""

import os
import subprocess
import sys
import tempfile
import time

from bench.harness import ROOT, Row

NILE, POLIO = (str(ROOT / "streamssm" / "datasets" / f"{name}.csv") for name in ("nile", "polio"))
LEVEL = "level(var=1469.1) + gaussian(var=15099)"
DEMO_SECONDS = 30
COMMANDS = {
    "filter": ["filter", NILE, "--model", LEVEL],
    "watch": ["watch", NILE],
    "fit": ["fit", NILE, "--model", "level"],
    "fit, counts": ["fit", POLIO, "--column", "cases", "--model", "ar(1, mean=free) + poisson"],
    "smooth": ["smooth", NILE, "--model", LEVEL],
    "forecast": ["forecast", NILE, "--model", LEVEL],
    "segment": ["segment", NILE],
    "backtest": ["backtest", NILE, "--model", LEVEL],
}


def seconds(arguments, cache):
    start, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-m", "streamssm", *arguments], check=True, capture_output=True, env=environment)
    return time.perf_counter() - start


def rows():
    with tempfile.TemporaryDirectory() as cache:
        yield Row("streamssm demo, first run", seconds(["demo"], cache), "the allowance", DEMO_SECONDS, "s", 1)
    for name, arguments in COMMANDS.items():
        with tempfile.TemporaryDirectory() as cache:
            first, second = (seconds(arguments, cache) for _ in range(2))
        yield Row(f"streamssm {name}, first run", first, "its second", second, "s")
