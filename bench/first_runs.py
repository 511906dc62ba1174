"""The wait of a first run ever, which compiles, for each command and for the library's first calls.

Each stands beside its second run. If STREAMSSM_BASELINE names another checkout, it stands beside the first run there.
"""

import os
import resource
import subprocess
import sys
import tempfile

from bench.harness import ROOT, Row

NILE, POLIO = (str(ROOT / "streamssm" / "datasets" / f"{name}.csv") for name in ("nile", "polio"))
LEVEL = "level(var=1469.1) + gaussian(var=15099)"
COMMANDS = {
    "filter": ["filter", NILE, "--model", LEVEL],
    "watch": ["watch", NILE],
    "fit": ["fit", NILE, "--model", "level"],
    "fit, counts": ["fit", POLIO, "--column", "cases", "--model", "ar(1, mean=free) + poisson"],
    "smooth": ["smooth", NILE, "--model", LEVEL],
    "forecast": ["forecast", NILE, "--model", LEVEL],
    "segment": ["segment", NILE],
    "backtest": ["backtest", NILE, "--model", LEVEL],
    "demo": ["demo"],
}
PREAMBLE = """
import streamssm as ssm
flow, model = ssm.datasets.nile().y, ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099))
"""
CALLS = {
    "Kalman update": "f = ssm.KalmanFilter(model)\nfor y in flow: f.update(y)",
    "particle update": "f = ssm.ParticleFilter(model, seed=1)\nfor y in flow: f.update(y)",
    "monitor, 10 values": "monitor = ssm.Monitor()\nfor y in flow[:10]: monitor.update(y)",
    "monitor, 1,000 values": "monitor = ssm.Monitor()\nfor y in [*flow] * 10: monitor.update(y)",
    "offline.fit": "ssm.offline.fit(ssm.Model(ssm.Level()), flow)",
    "the README's example": """
fit = ssm.offline.fit(ssm.Model(ssm.Level()), flow[:50])
f, monitor = ssm.KalmanFilter(fit.model, history="all"), ssm.Monitor()
for y in flow:
    f.update(y)
    monitor.update(y)
ssm.offline.refit(f).forecast(10).interval(0.95)
""",
}
# These have no baseline, since the first release lacks them.
NEW = {"streamssm forecast, no model": ["-m", "streamssm", "forecast", NILE]}
RUNS = {f"streamssm {name}": ["-m", "streamssm", *arguments] for name, arguments in COMMANDS.items()}
RUNS |= {name: ["-c", PREAMBLE + code] for name, code in CALLS.items()}


def cpu_seconds(arguments, cache, checkout=ROOT):
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(checkout)}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=environment, cwd=checkout)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def rows():
    baseline = os.environ.get("STREAMSSM_BASELINE")
    for name, arguments in (RUNS | NEW).items():
        with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
            workload, first = f"{name}, first run", cpu_seconds(arguments, ours)
            if baseline and name not in NEW:
                yield Row(workload, first, "the baseline", cpu_seconds(arguments, theirs, baseline), "s", 2)
            else:
                yield Row(workload, first, "its second", cpu_seconds(arguments, ours), "s")
