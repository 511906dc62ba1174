"""`python -m bench [name ...]` runs the benchmarks and prints one table of ratios.

A name is a module, or one function of it as in `bank.speed_rows`, or `headline` for the main comparisons of speed.
"""

import importlib
import os
import sys
import time
import traceback
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

HEADLINE = [
    "own_models",
    "particle_filters.proposal_rows",
    "particle_filters.avx2_rows",
    "learners.smc2_rows",
    "sampling",
    "fitting.statsforecast_rows",
    "auto.speed_rows",
    "monitoring.speed_rows",
    "bank.speed_rows",
    "first_runs",
]


def line(row):
    verdict = "" if row.target is None else f"{row.target:.3g} {'met' if row.ratio >= row.target else 'MISSED'}"
    ours, peer = (f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}" for value in (row.ours, row.peer))
    return f"| {row.workload} | {ours} | {row.peer_name} | {peer} | {row.unit} | {row.ratio:.3g} | {verdict} |"


def main(names):
    files = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    known = [file.stem for file in files if "\ndef rows(" in file.read_text("utf-8")]
    names = [part for name in names or known for part in (HEADLINE if name == "headline" else [name])]
    if unknown := {name.partition(".")[0] for name in names} - set(known):
        sys.exit(f"no benchmark is called {', '.join(unknown)}; there are headline, {', '.join(known)}")
    print("| workload | ours | peer | peer's | unit | ratio | target |\n|---|---|---|---|---|---|---|")
    failed = []
    for name in names:
        (module, _, function), start = name.partition("."), time.perf_counter()
        try:
            for row in getattr(importlib.import_module(f"bench.{module}"), function or "rows")():
                print(line(row), flush=True)
        except Exception:  # one peer that cannot be installed should not cost the rest of a long run
            traceback.print_exc()
            failed.append(name)
        print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    if failed:
        sys.exit(f"these benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
