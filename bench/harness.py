"""What every benchmark shares. A benchmark is a module here whose `rows()` yields `Row`s."""

import json
import os
import subprocess
import sys
import time
import tracemalloc
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Row:
    """One measurement beside its peer's. The ratio is peer / ours, so more is better; `target` is its least value."""

    workload: str
    ours: float
    peer_name: str
    peer: float
    unit: str
    target: float | None = None

    @property
    def ratio(self):
        return self.peer / self.ours


def outside_path(name):
    """A file or folder of the data that may not be redistributed, or None where it is absent."""
    folder = os.environ.get("STREAMSSM_OUTSIDE_DATA")
    return Path(folder, name) if folder and Path(folder, name).exists() else None


def best_seconds(work, repeats=5, clock=time.process_time):
    """The least time that `work()` takes, after a warm-up call."""
    work()
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def best_in_turns(*works, turns=15, clock=time.process_time):
    """The least time of each. They take turns, so that a change in the machine's load falls on all."""
    rounds = [[best_seconds(work, 2, clock) for work in works] for _ in range(turns)]
    return [min(times) for times in zip(*rounds, strict=True)]


def peak_megabytes(work):
    """The most that `work()` allocates at once, after a warm-up call."""
    work()
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def run_apart(command, output=subprocess.PIPE):
    """Returns what a command prints, its CPU seconds and its peak megabytes.

    A process begins with its parent's peak memory as its own, so a small one stands between.
    """
    code = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stderr=subprocess.DEVNULL);"
        "print(*resource.getrusage(resource.RUSAGE_CHILDREN)[:3], file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", code, *command], check=True, stdout=output, stderr=subprocess.PIPE)
    user, system, peak = map(float, done.stderr.split())
    return done.stdout, user + system, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def run_peer(script, requirement, *arguments):
    """Runs bench/peers/<script>.py in an environment of its own, and returns the JSON on its last line.

    For peers whose pins conflict with ours. The scripts of one `requirement`, such as "particles==0.4", share it.
    """
    environment = ROOT / f".venv-{requirement.partition('==')[0]}"
    python = environment / "bin" / "python"
    if not (environment / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", requirement], check=True)
        (environment / "ready").touch()
    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")
    command = [python, ROOT / "bench" / "peers" / f"{script}.py", *map(str, arguments)]
    variables = os.environ | one_thread | {"PYTHONPATH": ""}  # our `particles` folder must not hide the peer
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=variables)
    return json.loads(output.stdout.splitlines()[-1])
